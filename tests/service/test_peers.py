"""That the peers are measured rightly. Who wins is not judged here."""

import asyncio
import json
import os
import socket
from pathlib import Path

import pytest

from amc_lab.bench.peers import http, srt, tcp, viewer
from amc_lab.bench.peers.comparison import Score, peer_scores
from amc_lab.bench.peers.fairness import split_of
from amc_lab.bench.peers.namespace import Namespace, route
from amc_lab.bench.peers.outcome import count_damaged, decoded_checksums, start_and_stall
from amc_lab.bench.processes import Server
from amc_netem.relay import Passage
from amc_settings.link import LinkSettings
from support import AMC, Process, amc, tool

pytestmark = pytest.mark.realtime

HTTP = [f"HTTP, {name}{kind}" for name in ("CUBIC", "BBR") for kind in ("", ", hindsight")]


@pytest.fixture
def namespaces():
    tool("ip")
    try:
        for name in tcp.CONGESTION_CONTROLS:
            tcp.check_congestion_control(name)
        with Namespace() as near, near.tun("probe", "10.99.0.1", "10.99.0.2"):
            pass
    except OSError as error:
        pytest.skip(str(error))


def test_a_buffered_player_stalls_until_it_has_two_seconds_again():
    whole = [0.1, 0.2, 0.3, 3.0, 3.1, 3.2, 3.5, 3.6]  # half a second of video each
    assert http.buffered_start_and_stall(whole, 0.5) == pytest.approx((0.2, 3.5 - 1.7))
    assert http.hindsight_start(whole, 0.5) == pytest.approx(1.5)
    assert http.buffered_start_and_stall(whole[:3], 0.5) == (0.2, 0)


def test_a_missing_first_picture_does_not_move_the_start():
    assert start_and_stall({2: 11.0, 3: 11.5, 4: 12.25}, 0.5) == (10, 0.25)


def test_a_lost_message_damages_the_rest_of_its_group(grouped_title):
    sent = srt.messages_of(list(grouped_title.access_units()))
    lost = next(one for one in sent if one[0] == 20)
    units, _ = srt.reassemble(sent, [(0, one[1]) for one in sent if one is not lost])
    checksums = decoded_checksums(units)
    wrong = [one for one in range(60) if checksums.get(one) != grouped_title.checksum(one)]
    assert wrong == list(range(20, 30))
    assert count_damaged(grouped_title, checksums) == 10


def test_shares_count_only_what_was_delivered_after_the_start():
    def passage(protocol, port, size, sent, arrivals=(9,)):
        data = b"\x45" + bytes(8) + bytes([protocol]) + bytes(12) + port.to_bytes(2)
        return Passage(data, size, sent, 0.1, list(arrivals))

    early, dropped = passage(17, 1, 999, 0), passage(17, 1, 999, 2, ())
    for rival, protocol, port in ("amcstream", 17, 2), ("cubic", 6, 1):
        passages = [early, passage(protocol, port, 300, 1), passage(17, 1, 100, 2), dropped]
        split = split_of(passages, rival, 1, 800)
        assert (split.viewer_share, split.rival_share, split.utilisation) == (0.25, 0.75, 0.5)


def test_without_loss_no_contestant_is_damaged_and_all_pay_for_headers(title, namespaces):
    tool("srt-live-transmit")
    link = LinkSettings(delay=0.02)

    async def all_three():
        return await asyncio.gather(
            viewer.play(server, title, link),
            srt.play(title, link, 1),
            http.download(title, link, "cubic"),
        )

    with Server(title.path.parent) as server:
        ours, over_srt, over_http = asyncio.run(all_three())
    assert over_srt.frames_damaged == over_http.player.frames_damaged == 0
    assert ours.frames_damaged < title.frames  # a busy machine can make a packet late
    size = title.metadata.default_bytes
    for outcome in ours, over_srt, over_http.hindsight:
        assert outcome.wire_bytes > size + 40 * size / 1500
        assert outcome.start_delay >= link.delay


@pytest.mark.parametrize("control", tcp.CONGESTION_CONTROLS)
def test_tcp_crosses_the_lossy_link_in_packets_that_fit_the_mtu(namespaces, control):
    passages, data = [], os.urandom(200_000)

    async def transfer():
        loop, received = asyncio.get_running_loop(), b""
        link = LinkSettings(loss_trace=(False,) * 19 + (True,))
        with Namespace() as near, Namespace() as far, route(near, far, link) as path:
            path.tunnel.tap = passages.append
            async with tcp.connection(path, control) as (sender, receiver):
                used = sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16)
                sending = asyncio.create_task(loop.sock_sendall(sender, data))
                while len(received) < len(data):
                    received += await loop.sock_recv(receiver, len(data))
                await sending
        return used.rstrip(b"\0").decode(), received

    home, devices = Path("/proc/thread-self/ns/net").readlink(), socket.if_nameindex()
    assert asyncio.run(transfer()) == (control, data)
    assert max(one.wire_bytes for one in passages) == 1500
    assert sum(not one.arrivals for one in passages) == len(passages) // 20
    assert (Path("/proc/thread-self/ns/net").readlink(), socket.if_nameindex()) == (home, devices)


def test_a_peer_that_cannot_run_is_named_and_the_others_run(
    title, namespaces, monkeypatch, tmp_path
):
    (tmp_path / "ip").symlink_to(tool("ip"))
    (tmp_path / "available").write_text("reno cubic\n")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(tcp, "_AVAILABLE", tmp_path / "available")
    scores = asyncio.run(peer_scores(Score("clean", "", 60), title, [LinkSettings()]))
    by_name = {score.name: score for score in scores}
    assert "srt-live-transmit is not installed" in by_name["SRT"].not_run
    assert "no congestion control bbr" in by_name["HTTP, BBR"].not_run
    assert by_name["HTTP, BBR"].start_delay is None
    assert by_name["HTTP, CUBIC"].frames_damaged == 0


def test_without_the_right_to_make_namespaces_the_command_says_so(video, namespaces):
    program = [tool("setpriv"), "--bounding-set=-sys_admin", *AMC]
    with Process("bench", "fairness", "--video", video, program=program) as bench:
        assert bench.process.wait(100) == 0, bench.log
        assert bench.output.count("not run: network namespaces need root") == 3


def test_the_command_reports_every_contestant_on_every_link(video, namespaces):
    tool("srt-live-transmit")
    flags = "--video", video, "--frames", 8, "--rounds", 1, "--seconds", 1, "--json"
    done = amc("bench", "peers", "fairness", *flags)
    scores, contests = json.loads(done.stdout).values()
    names = "amcstream", "SRT", "SRT, hindsight", *HTTP
    expected = [(link, name) for link in ("random", "bursty", "far") for name in names]
    assert [(one["link"], one["name"]) for one in scores] == expected
    for score in scores:
        assert score["not_run"] is None and score["frames"] > 8
        assert score["start_delay"] >= (0.3 if score["link"] == "far" else 0.1)
        assert f"{score['link']}, {score['name']}: starts in" in done.stderr
    assert [one["frames_damaged"] for one in scores if one["name"] in HTTP] == [0] * 12
    assert [one["rival"] for one in contests] == ["amcstream", "TCP, CUBIC", "TCP, BBR"]
    assert all(0 < one["utilisation"] <= 1.1 for one in contests)
    assert "Traceback" not in done.stderr
