import asyncio
import contextlib
import itertools
import json
import socket
import statistics
from dataclasses import replace
from random import Random

import httpx
import pytest

from amc_netem.link import Link
from amc_netem.loss import SharedFate, independent
from amc_netem.proxy import Proxy
from amc_netem.traces import read_loss_trace, read_rate_trace
from amc_settings.link import LinkSettings
from amc_wire import udp
from amc_wire.rtcp import RtcpCompound
from support import get, proxy, wait_for

pytestmark = pytest.mark.realtime

PACKET = bytes(972)  # 1,000 bytes with its headers


def arrivals(count, gap=0.001, **settings):
    link = Link(LinkSettings(**settings))
    return [link.to_client(PACKET, gap * index) for index in range(count)]


@pytest.mark.parametrize(("loss", "burst"), [(0.05, None), (0.05, 3), (0.2, 8), (0.01, 1)])
def test_loss_and_burst_length_are_as_asked(loss, burst):
    lost = [not times for times in arrivals(200_000, loss=loss, burst=burst)]
    runs = [len(list(run)) for is_lost, run in itertools.groupby(lost) if is_lost]
    assert statistics.fmean(lost) == pytest.approx(loss, rel=0.06)
    assert statistics.fmean(runs) == pytest.approx(burst or 1 / (1 - loss), rel=0.05)


def test_the_seed_alone_decides_which_media_packets_are_lost():
    link = Link(LinkSettings(loss=0.3, jitter=0.01, reorder=0.5))
    report = RtcpCompound(1).serialise()
    with_others = [
        (link.to_client(report, 0), bool(link.to_client(PACKET, 0)))[1] for _ in range(200)
    ]
    assert with_others == list(map(bool, arrivals(200, loss=0.3)))
    assert with_others != list(map(bool, arrivals(200, loss=0.3, seed=2)))


def test_packets_that_are_not_rtp_have_one_loss_process_whatever_their_bytes():
    link = Link(LinkSettings(loss=0.3, burst=3))
    packets = (bytes([0x45, second]) + PACKET for second in [*range(256)] * 4)
    fates = [bool(link.to_client(packet, 0)) for packet in packets]
    assert fates == list(map(bool, arrivals(1024, loss=0.3, burst=3)))


def test_jitter_spreads_the_delay_and_keeps_order():
    times = [time for (time,) in arrivals(2000, gap=0.015, delay=0.05, jitter=0.01)]
    delays = [time - 0.015 * index for index, time in enumerate(times)]
    assert times == sorted(times)
    assert (min(delays), max(delays)) == pytest.approx((0.04, 0.06), abs=0.001)


def test_reordering_duplicates_and_feedback_loss():
    times = [time for (time,) in arrivals(10_000, reorder=0.1)]
    assert sum(a > b for a, b in itertools.pairwise(times)) == pytest.approx(950, rel=0.15)
    assert sum(map(len, arrivals(10_000, duplicate=0.2))) == pytest.approx(12_000, rel=0.02)
    link = Link(LinkSettings(loss=1, feedback_loss=0.25, delay=0.1))
    assert [link.to_server(0) for _ in range(4000)].count([0.1]) == pytest.approx(3000, rel=0.04)


def test_a_bottleneck_queues_and_then_drops():
    times = [time for one in arrivals(2000, rate=4e6, queue=0.1) for time in one]
    assert len(times) == pytest.approx(1050, abs=3)
    assert times[-1] == pytest.approx(2.1, abs=0.005)


@pytest.mark.parametrize("capacity", [{"rate": 8e5}, {"rate_trace": (15,)}])
def test_links_on_one_bottleneck_wait_for_each_other(capacity):
    settings, full = LinkSettings(**capacity), bytes(1472)
    first, apart = Link(settings), Link(settings, 1)
    second = Link(settings, 2, bottleneck=first.bottleneck)
    links = first, second, first, apart
    passages = [(*link.to_client(full, 0), link.last_wait) for link in links]
    expected = [(0.015, 0), (0.03, 0.015), (0.045, 0.03), (0.015, 0)]
    assert passages == [pytest.approx(one) for one in expected]
    first.to_client(full, 1)
    assert first.last_wait == 0


@pytest.mark.parametrize("capacity", [{"rate": 8e5}, {"rate_trace": (15,)}])
def test_the_queue_outlasts_a_change_of_settings(capacity):
    link, full = Link(LinkSettings(**capacity)), bytes(1472)
    link.to_client(full, 0)
    link.configure(replace(link.settings, delay=0.1))
    assert link.to_client(full, 0) == pytest.approx([0.13])
    link.configure(LinkSettings(rate=4e5, delay=0.1))
    assert link.to_client(full, 0) == pytest.approx([0.16])
    link.configure(LinkSettings())
    link.to_client(full, 0)
    assert link.last_wait == 0


@pytest.mark.parametrize(("flags", "overflowed"), [((), 0), (("--shared",), 1)])
def test_a_shared_proxy_drops_one_flow_for_the_queue_of_another(flags, overflowed):
    """A packet holds this link for 80 s, so the machine's speed does not matter."""
    with udp.bind(("127.0.0.1", 0)) as server, contextlib.ExitStack() as stack:
        server.settimeout(20)
        to = udp.show_address(server.getsockname())
        relay = stack.enter_context(proxy(to, "--rate", "100", "--control", ":0", *flags))
        for count in 1, 2:
            client = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            client.sendto(b"hello", ("127.0.0.1", int(relay.address.partition(":")[2])))
            server.sendto(PACKET, server.recvfrom(100)[1])
            wait_for(lambda count=count: get(relay, "link")["counters"]["packets"] == count)
            change = {"delay": 0.01 * count}
            httpx.patch(f"{relay.url}/api/link", json=change, trust_env=False).raise_for_status()
        assert get(relay, "link")["counters"]["overflowed"] == overflowed


def test_traces_repeat():
    assert list(map(bool, arrivals(6, loss_trace=(True, False, False)))) == [False, True, True] * 2
    times = [time for (time,) in arrivals(6, gap=0, rate_trace=(10, 10, 50))]
    assert times == pytest.approx([0.01, 0.01, 0.01, 0.05, 0.06, 0.06])


def test_flows_share_losses_picture_by_picture_though_one_joins_late():
    fate, lost = SharedFate(independent(0.5, Random(1))), {"a": {}, "b": {}}
    for picture in range(50):
        for flow, packets in [("a", 4), ("b", 6)][: 1 + (picture >= 10)]:
            lost[flow][picture] = [fate.is_lost(flow, bytes([picture])) for _ in range(packets)]
    assert all(lost["a"][picture] == lost["b"][picture][:4] for picture in range(10, 50))
    assert len({tuple(pattern) for pattern in lost["a"].values()}) > 8


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_traces_read_the_same_however_they_were_saved(tmp_path, encoding):
    path = tmp_path / "trace"
    path.write_bytes("\r\n01\r\n\r\n 10 \r\n".encode(encoding))
    assert read_loss_trace(path) == (False, True, True, False)
    assert read_rate_trace(path) == (1, 10)


def test_faults_in_settings_and_traces_are_named(tmp_path):
    (tmp_path / "trace").write_text("01\n0x\n")
    with pytest.raises(ValueError, match="line 2: expected 0 or 1, found 'x'"):
        read_loss_trace(tmp_path / "trace")
    with pytest.raises(ValueError, match="burst must be at least 4 at 80% loss"):
        LinkSettings(loss=0.8, burst=2)


def test_a_queue_of_bytes_keeps_its_packets_through_an_outage():
    link = Link(LinkSettings(rate_trace=tuple(range(15_000, 15_100)), queue_size=4500))
    full = bytes(1472)
    assert [link.to_client(full, now) for now in range(4)] == [[15], [15.001], [15.002], []]
    assert link.to_client(full, 15.0005) == [15.003]


def test_a_queue_of_bytes_takes_the_place_of_the_longest_wait():
    link = Link(LinkSettings(rate=12e3, queue_size=4500))
    assert [link.to_client(bytes(1472), 0) for _ in range(4)] == [[1], [2], [3], []]


def test_steps_in_json_become_a_trace_that_keeps_its_outages(tmp_path):
    steps = [(30, 1200), (100, 0), (15, 400), (5, 1200), (50, 0)]
    entries = [{"duration_ms": ms, "bandwidth_kbps": kbps, "latency_ms": 9} for ms, kbps in steps]
    (tmp_path / "ride").write_text(json.dumps(entries, indent=1), "utf-16")
    assert read_rate_trace(tmp_path / "ride") == (10, 20, 30, 150, 200)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ('[\n{"duration_ms": 1', "line 2: not valid JSON"),
        ('{"duration_ms": 1}', "expected a list of steps"),
        ("[1]", "step 1 is not an object"),
        ('[{"duration_ms": 1}]', "step 1 has no bandwidth_kbps"),
        ('[{"duration_ms": -1, "bandwidth_kbps": 1}]', "duration_ms must be a number from 0 up"),
        ('[{"duration_ms": 1, "bandwidth_kbps": NaN}]', "bandwidth_kbps must be a number"),
        ('[{"duration_ms": 1000, "bandwidth_kbps": 0}]', "no capacity"),
        ('[{"duration_ms": 1e9, "bandwidth_kbps": 1e9}]', "check its units"),
    ],
)
def test_faults_in_json_traces_are_named(tmp_path, text, fault):
    (tmp_path / "ride.json").write_text(text)
    with pytest.raises(ValueError, match=f"ride.json.*{fault}"):
        read_rate_trace(tmp_path / "ride.json")


def test_the_public_traces_read(data):
    assert statistics.fmean(read_loss_trace(data / "traces/internet_loss_5.txt")) == 0.0554
    assert len(read_rate_trace(data / "traces/verizon_lte.down")) > 10_000


def test_the_proxy_keeps_many_flows_apart():
    async def echo_through_proxy():
        answers = asyncio.Queue()
        with contextlib.ExitStack() as stack:

            def opened(thing):
                return stack.enter_context(contextlib.closing(thing))

            anywhere = ("127.0.0.1", 0)
            echo = opened(
                udp.Endpoint(udp.bind(anywhere), lambda data, peer: echo.send(data, peer))
            )
            relay = opened(Proxy(anywhere, echo.address, LinkSettings(delay=0.01)))
            for number in range(40):

                def take(data, _peer, number=number):
                    answers.put_nowait((number, data))

                opened(udp.Endpoint(udp.connect(relay.address), take)).send(bytes([number]))
            return [await asyncio.wait_for(answers.get(), 20) for _ in range(40)], relay.flow_count

    answers, flows = asyncio.run(echo_through_proxy())
    assert sorted(answers) == [(number, bytes([number])) for number in range(40)]
    assert flows == 40
