"""Sending ahead, starting, and the cures of mode auto, on the virtual clock."""

import gc
import tracemalloc

import av
import numpy as np
import pytest
from virtual import clean_pictures, network, shortfall

from amc_codec.video.quality import psnr
from amc_lab.simulate import simulate
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.prepare import prepare
from amc_wire.rtp import is_rtcp
from support import FRAMES, PICTURE_BYTES, RATE, SIZE, SLICES, ffmpeg_decode, skipping, whole

AUTO = {"repair": "auto"}
FIXED = AUTO | {"ahead": 0}


def order_shown(net):
    return [picture for picture, _ in net.screen.shown]


def are_clean(net, title):
    clean = clean_pictures(title)
    return all(one.to_bytes() == clean[index].to_bytes() for index, one in net.screen.shown)


@pytest.mark.parametrize("viewer", [AUTO, FIXED], ids=["ahead", "fixed"])
def test_playback_starts_one_latency_after_the_first_picture_is_whole(title, video, viewer):
    link = {"delay": 0.1}
    _, quick = shortfall(title, video, link, viewer)
    lost, resent = shortfall(title, video, link, viewer, drop=[(0, 1)])
    assert quick.start_delay == pytest.approx(0.1 + 0.1, abs=0.01)
    assert resent.start_delay == pytest.approx(0.1 + 0.2 + 0.1, abs=0.05)
    assert not lost.any()


@pytest.mark.parametrize("ahead", [0, 1, 3])
def test_the_buffer_grows_to_what_was_asked_and_no_further(title, ahead):
    """Even where the first picture had to be resent, and others piled up meanwhile."""
    with network(title, {"delay": 0.1}, AUTO | {"ahead": ahead}, loop=True) as net:
        net.link.to_drop = 2
        net.run(until=4)
        in_flight_and_latency = 0.1 + 0.1
        lead = (net.session.meter.frames_sent - len(net.screen.shown)) / RATE
        assert lead == pytest.approx(ahead + in_flight_and_latency, abs=1.5 / RATE)
        stats = net.session.stats(net.now)
    assert stats.ahead == pytest.approx(ahead, abs=1.5 / RATE)
    assert stats.position == pytest.approx((order_shown(net)[-1] / RATE + 0.2) % 2, abs=2 / RATE)


def test_a_pause_is_prompt_and_keeps_the_buffer(title):
    with network(title, {"delay": 0.03, "loss": 0.03}, AUTO, loop=True) as net:
        net.run(until=2)
        shown, position = len(net.screen.shown), net.session.position(net.now)
        net.session.pause(net.now)
        net.run(until=30)
        assert len(net.screen.shown) <= shown + 2 and net.session.position(net.now) == position
        net.session.resume(net.now)
        net.lets_through = is_rtcp
        net.run(until=32)
    assert order_shown(net) == [n % FRAMES for n in range(len(net.screen.shown))]
    assert len(net.screen.shown) > shown + 55 and are_clean(net, title)


def test_a_seek_does_not_wait_for_the_buffer_to_be_played(grouped_title):
    with network(grouped_title, {"delay": 0.03, "loss": 0.03}, AUTO, loop=True) as net:
        net.run(until=4.2)
        before = len(net.screen.shown)
        assert net.session.stats(net.now).ahead > 8
        net.session.seek(1.6, net.now)
        assert net.session.position(net.now) == 1.5
        net.run(until=6)
    order = order_shown(net)
    jump = order.index(45, before)
    assert jump - before <= 0.25 * RATE and len(order) >= 5.8 * RATE - 3
    assert order[:jump] == [n % FRAMES for n in range(jump)]
    assert order[jump:] == [(45 + n) % FRAMES for n in range(len(order) - jump)]
    assert are_clean(net, grouped_title)


def test_a_title_that_is_all_sent_can_still_be_sought_in(grouped_title):
    with network(grouped_title, {"delay": 0.03}, AUTO) as net:
        net.run(until=1.5)
        assert (net.session.meter.frames_sent, net.session.state(net.now)) == (FRAMES, "playing")
        net.session.seek(0.5, net.now)
        net.run()
    assert order_shown(net)[-46:] != list(range(14, FRAMES))
    assert order_shown(net)[-45:] == list(range(15, FRAMES)) and are_clean(net, grouped_title)


def test_the_servers_memory_does_not_grow_with_the_buffer(grouped_title):
    def held_by_the_server(ahead):
        with network(grouped_title, {"delay": 0.05}, AUTO | {"ahead": ahead}, loop=True) as net:
            net.screen.show = lambda _due: None
            tracemalloc.start()
            net.run(until=25)
            while net.session.stats(net.now).ahead <= ahead - 0.1 and net.now < 26.1:
                net.run(until=net.now + 0.005)  # to when a clump has just left
            assert net.session.stats(net.now).ahead > ahead - 0.1
            gc.collect()
            only = tracemalloc.Filter(True, "*/amc_server/*")
            sizes = [one.size for one in tracemalloc.take_snapshot().filter_traces([only]).traces]
            tracemalloc.stop()
        return sum(sizes)

    held_by_the_server(0)  # fills the caches that all viewers share
    assert held_by_the_server(60) < 1.2 * held_by_the_server(6), "both send in clumps"


@pytest.mark.parametrize("decoder", ["av", "native"])
def test_a_late_resend_brings_back_the_very_default_pictures(title, video, decoder):
    viewer = FIXED | {"decoder": decoder}
    lost, report = shortfall(title, video, {"delay": 0.15}, viewer, drop=[(20, 1)])
    assert lost[20] > 0 and not lost[:20].any() and not lost[28:].any()
    assert report.macroblocks_replaced == 0 and report.packets_late == 1
    assert report.frames_damaged == np.count_nonzero(lost)


@pytest.mark.parametrize("repair", ["auto", "replay"])
@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_recordings_hold_late_packets(grouped_title, tmp_path, repair, suffix):
    fed, clean = tmp_path / "fed.264", tmp_path / "clean.yuv"
    simulate(grouped_title, None, Viewer(output=clean))
    viewer = Viewer(repair, ahead=0, save_stream=fed, output=tmp_path / f"a{suffix}")
    drop = [(13, 0), *whole(15), (FRAMES - 1, SLICES - 1)]
    report = simulate(grouped_title, LinkSettings(delay=0.15), viewer, drop=drop)
    assert report.frames == FRAMES and report.frames_damaged > 5
    assert fed.read_bytes() == b"".join(grouped_title.access_units())
    assert ffmpeg_decode(viewer.output) == clean.read_bytes()


def test_a_recording_keeps_its_time_across_gaps(flashes, tmp_path):
    link, path = LinkSettings(rate=0.7 * flashes.summary["bitrate"]), tmp_path / "a.mkv"
    report = simulate(flashes, link, skipping(output=path))
    with av.open(str(path)) as container:
        times = [round(RATE * frame.time) for frame in container.decode(video=0)]
        assert container.duration / 1e6 == pytest.approx(flashes.duration, abs=0.05)
    assert 120 in times and 119 not in times
    assert report.frames_held > 20 and report.sound_packets_concealed < 25


def test_parity_follows_the_loss_and_only_where_resends_are_late(title):
    def parity_share(loss, **viewer):
        with network(title, {"loss": loss, "delay": 0.2}, AUTO | viewer, loop=True) as net:
            net.screen.show = lambda _due: None
            net.run(until=5)
            meter = net.session.meter
            before = meter.fec_packets_sent, meter.retransmitted_packets_sent, meter.frames_sent
            net.run(until=20)
        parity, resends, pictures = np.subtract(
            (meter.fec_packets_sent, meter.retransmitted_packets_sent, meter.frames_sent), before
        )
        assert meter.macroblocks_replaced == 0
        # What parity restores is not also resent.
        assert not parity or resends < 0.25 * loss * SLICES * pictures
        return parity / (SLICES * pictures)

    assert 0 == parity_share(0.1) == parity_share(0, ahead=0) < parity_share(0.02, ahead=0)
    assert 1.5 * parity_share(0.02, ahead=0) < parity_share(0.1, ahead=0)


def test_after_an_outage_stored_alternatives_spare_the_wait_for_a_key_picture(video, tmp_path):
    long_title = prepare(
        video, tmp_path / "a.amc", Encoding(gop=180, profile="baseline"), size=SIZE, frames=180
    )
    rate = 1.6 * long_title.summary["bitrate"]
    with network(long_title, {"delay": 0.02, "rate": rate}, FIXED) as net:
        net.run(until=0.5)
        net.lets_through = lambda _datagram: False
        net.run(until=3)
        net.lets_through = lambda _datagram: True
        net.run()
    clean = clean_pictures(long_title)
    scores = np.array([psnr(one.y, clean[index].y) for index, one in net.screen.shown])
    is_held = np.array([due.is_held for due in net.screen.dues])
    assert net.session.meter.macroblocks_replaced > 0 and net.session.meter.frames_skipped > 60
    assert not is_held[4 * RATE :].any() and scores[RATE:][~is_held[RATE:]].min() > 36


def test_lost_sound_is_resent(flashes, tmp_path):
    link = LinkSettings(loss=0.1, delay=0.03)
    resent, plain = (
        simulate(flashes, link, skipping(mode, latency=0.3, output=tmp_path / "a.mkv"))
        for mode in ("auto", "amc1")
    )
    assert resent.sound_packets_concealed == 0 and plain.sound_packets_concealed > 20


@pytest.mark.parametrize("repair", ["none", "amc1", "keyframe"])
def test_damaged_pictures_are_those_that_differ_from_the_stream_sent(title, tmp_path, repair):
    shown, sent = tmp_path / "shown.yuv", tmp_path / "sent.264"
    viewer = Viewer(repair, output=shown, replace="all")
    report = simulate(title, None, viewer, drop=whole(8), feedback_delay=2, save_sent=sent)
    shown, sent = (
        np.frombuffer(data, np.uint8).reshape(-1, PICTURE_BYTES)
        for data in (shown.read_bytes(), ffmpeg_decode(sent))
    )
    assert report.frames_damaged == (shown != sent).any(axis=1).sum() > 0


def test_wire_bytes_are_all_that_the_link_was_given(title):
    with network(title, {"loss": 0.1, "delay": 0.1}, FIXED) as net:
        net.run()
    counters = net.link.counters
    assert net.session.meter.wire_bytes == counters.bytes + 28 * counters.packets
