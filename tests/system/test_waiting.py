"""`--when-late` and `--start` in `simulate`, above all for viewers that keep no groups."""

import av
import numpy as np
import pytest
from virtual import clean_pictures, network

from amc_lab.simulate import simulate
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from support import FRAMES, PICTURE_BYTES, RATE, flashes_and_beeps, skipping

WAIT = {"when_late": "wait"}
VIEWERS = {
    "default": {},
    "auto at a fixed buffer": WAIT | {"ahead": 0},
    "auto with a cap": {"max_overhead": 0.5},
    "amc1": WAIT | {"repair": "amc1"},
    "replay ahead": {"repair": "replay", "ahead": 3},
}


@pytest.fixture(scope="module")
def clean(high_title):
    return b"".join(picture.to_bytes() for picture in clean_pictures(high_title))


@pytest.mark.parametrize("name", VIEWERS)
def test_on_a_slow_link_a_file_gets_each_picture_once(high_title, clean, tmp_path, name):
    viewer = Viewer(output=tmp_path / "a.yuv", **VIEWERS[name])
    link = LinkSettings(delay=0.04, rate=0.5 * high_title.summary["bitrate"], queue=2)
    report = simulate(high_title, link, viewer)
    assert viewer.output.read_bytes() == clean
    assert (report.frames_skipped, report.frames_held) == (0, 0)
    # At half the rate it waits for the title's length at least, but never beside an idle link.
    waited = report.start_delay + report.stalled_seconds
    assert high_title.duration < waited < 8 * report.wire_bytes / link.rate


def test_it_waits_for_no_more_than_is_sent_of_a_lesser_rendition(ladder):
    link = {"delay": 0.05, "rate": 0.07 * ladder.summary["bitrate"]}
    with network(ladder, link, WAIT | {"repair": "auto", "max_overhead": 0.3}, loop=True) as net:
        net.run(until=30)
        shown = len(net.screen.shown)
        net.run(until=40)
    assert net.receiver.stalled_seconds > 10
    assert len(net.screen.shown) > shown + RATE


def test_a_viewer_that_skips_counts_what_it_missed(high_title, clean, tmp_path):
    viewer = skipping(output=tmp_path / "a.yuv")
    link = LinkSettings(delay=0.04, rate=0.5 * high_title.summary["bitrate"])
    report = simulate(high_title, link, viewer)
    shown = np.fromfile(viewer.output, np.uint8).reshape(FRAMES, -1)
    is_missed = (shown != np.frombuffer(clean, np.uint8).reshape(FRAMES, -1)).any(axis=1)
    assert report.frames_skipped == is_missed.sum() > 10
    assert report.stalled_seconds == 0


@pytest.mark.parametrize("name", VIEWERS)
def test_on_a_good_link_nobody_waits(high_title, name):
    report = simulate(high_title, LinkSettings(delay=0.1), Viewer(**VIEWERS[name]))
    assert (report.frames, report.stalled_seconds) == (FRAMES, 0)


@pytest.mark.parametrize("repair", ["auto", "replay"])
def test_a_fixed_buffer_waits_for_a_resend(high_title, clean, tmp_path, repair):
    viewer = Viewer(repair, ahead=0, output=tmp_path / "a.yuv", **WAIT)
    report = simulate(high_title, LinkSettings(delay=0.15), viewer, drop=[(9, 1)])
    assert viewer.output.read_bytes() == clean
    assert 0.1 < report.stalled_seconds < 0.6


def test_a_loss_that_is_never_resent_is_concealed_without_a_wait(high_title):
    report = simulate(high_title, LinkSettings(delay=0.05), Viewer("amc1", **WAIT), drop=[(9, 1)])
    assert report.macroblocks_concealed > 0
    assert (report.frames, report.frames_skipped, report.stalled_seconds) == (FRAMES, 0, 0)


@pytest.mark.parametrize("repair", ["auto", "amc1", "resend"])
def test_an_outage_costs_time_and_no_picture(flashes, repair):
    viewer = WAIT | {"repair": repair, "ahead": 0, "latency": 0.3}
    with network(flashes, {"delay": 0.03}, viewer) as net:
        net.run(until=2)
        net.lets_through = lambda _datagram: False
        net.run(until=6)
        assert net.receiver.is_stalled
        net.lets_through = lambda _datagram: True
        net.run()
    assert [number for number, _ in net.screen.shown] == list(range(flashes.frames))
    assert not net.screen.held and net.session.meter.frames_skipped == 0
    assert net.receiver.stalled_seconds == pytest.approx(4, abs=0.7)


def test_a_stalled_viewer_follows_a_pause_and_a_seek(grouped_title):
    link = {"delay": 0.02, "rate": 0.4 * grouped_title.summary["bitrate"]}
    with network(grouped_title, link, WAIT) as net:
        for steer in "pause", "seek":
            while not net.receiver.is_stalled:
                net.run(until=net.now + 0.01)
            if steer == "pause":
                net.session.pause(net.now)
                net.run(until=net.now + 20)
                net.session.resume(net.now)
            else:
                net.session.seek(1.5, net.now)
        net.run()
    assert [number for number, _ in net.screen.shown][-15:] == list(range(45, FRAMES))
    assert not net.screen.held and net.receiver.stalled_seconds < 5


def test_sound_waits_with_the_pictures(flashes, tmp_path):
    link = LinkSettings(delay=0.04, rate=0.7 * flashes.summary["bitrate"], queue=2)
    report = simulate(flashes, link, Viewer("amc1", output=tmp_path / "a.mkv", **WAIT))
    lights, beeps = flashes_and_beeps(tmp_path / "a.mkv")
    assert report.stalled_seconds > 2 and report.sound_packets_concealed == 0
    assert lights == pytest.approx(np.arange(8) + 0.5, abs=0.001)
    assert beeps == pytest.approx(lights, abs=0.005)


@pytest.mark.parametrize("options", [{}, {"when_late": "skip"}, {"repair": "amc"}], ids=str)
@pytest.mark.parametrize("first", [1, 30, 44, 59])
def test_it_starts_at_exactly_the_picture_asked_for(high_title, clean, tmp_path, first, options):
    viewer = Viewer(start=(first + 0.5) / RATE, output=tmp_path / "a.yuv", **options)
    report = simulate(high_title, LinkSettings(delay=0.02), viewer)
    assert viewer.output.read_bytes() == clean[first * PICTURE_BYTES :]
    assert (report.frames, report.frames_skipped) == (FRAMES - first, 0)


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
@pytest.mark.parametrize("repair", ["auto", "replay"])
def test_a_recording_from_a_later_start_has_its_sound_in_step(flashes, tmp_path, repair, suffix):
    viewer = Viewer(repair, start=2.2, output=tmp_path / f"a{suffix}")
    simulate(flashes, LinkSettings(delay=0.15), viewer, drop=[(10, 1), (70, 1)])
    with av.open(str(viewer.output)) as container:
        assert sum(1 for _ in container.decode(video=0)) == flashes.frames - 66
    lights, beeps = flashes_and_beeps(viewer.output)
    assert lights == pytest.approx(np.arange(6) + 0.3, abs=0.001)
    assert beeps == pytest.approx(lights, abs=0.005)


def test_damage_is_counted_alike_from_a_later_start(grouped_title):
    whole = simulate(grouped_title, None, Viewer("amc1"), drop=[(35, 1)], feedback_delay=2)
    later = simulate(
        grouped_title, None, Viewer("amc1", start=1.1), drop=[(5, 1)], feedback_delay=2
    )
    assert later.frames_damaged == whole.frames_damaged > 0


@pytest.mark.parametrize(
    ("viewer", "message"),
    [
        (Viewer(start=2), "cannot start at 2 s: the title ends at 2 s"),
        (Viewer("amc1", start=95), "cannot start at 95 s"),
        (Viewer("bound", start=1), "bound plays only from the title's start"),
    ],
)
def test_an_impossible_start_is_refused(title, viewer, message):
    with pytest.raises(ValueError, match=message):
        simulate(title, None, viewer)


@pytest.mark.parametrize("when_late", ["wait", "skip"])
def test_a_simulation_counts_the_sound_although_nothing_records_it(flashes, tmp_path, when_late):
    link = LinkSettings(delay=0.02, rate=1.1 * flashes.summary["bitrate"])
    unheard = simulate(flashes, link, Viewer(when_late=when_late))
    heard = simulate(flashes, link, Viewer(when_late=when_late, output=tmp_path / "a.mkv"))
    assert unheard.wire_bytes == heard.wire_bytes
    assert unheard.stalled_seconds == heard.stalled_seconds
    assert unheard.frames_skipped == heard.frames_skipped
    assert unheard.stalled_seconds + unheard.frames_skipped > 0
