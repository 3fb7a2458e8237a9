"""What the default mode promises, on the public clips and on links of finite capacity."""

import numpy as np
import pytest

from amc_lab.simulate import simulate
from amc_netem.traces import read_rate_trace
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.prepare import prepare
from support import LINKS, REPAIRS, ffmpeg, measure_curve, skipping

CLIPS = {
    "foreman": ("foreman_cif.264", 250),
    "mobile": ("mobile_cif.264", 250),
    "carphone": ("carphone_qcif.mp4", 300),
    "bunny": ("bunny_720p.mp4", 250),
}
RIVALS = [mode for mode in REPAIRS if mode != "auto"]


class Clip:
    """Ten seconds of a clip, looped."""

    def __init__(self, data, folder, name):
        source, frames = CLIPS[name]
        self.video = folder / f"{name}.mkv"
        looped = "-vf", "loop=-1:300,setpts=N/FRAME_RATE/TB", "-frames:v", frames
        ffmpeg("-i", data / "video" / source, "-an", *looped, "-c:v", "ffvhuff", self.video)
        self.title = prepare(
            self.video, folder / f"{name}.amc", Encoding(qp=28, profile="baseline")
        )
        self.clean = self.run({})

    def run(self, link, capacity=None, runs=1, **viewer):
        rate = capacity and capacity * self.title.summary["bitrate"]
        viewer = skipping(reference=self.video, **viewer)
        return simulate(self.title, LinkSettings(**link, rate=rate), viewer, runs=runs)


@pytest.fixture(scope="module")
def clips(data, tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("clips"), {}
    yield lambda name: made.get(name) or made.setdefault(name, Clip(data, folder, name))
    for clip in made.values():
        clip.video.unlink()


@pytest.mark.parametrize("delay", [0.04, 0.3])
@pytest.mark.parametrize("name", CLIPS)
def test_without_loss_half_as_much_again_is_enough(clips, name, delay):
    clip = clips(name)
    report = clip.run({"delay": delay}, 1.5)
    assert report.psnr_y_by_frame == clip.clean.psnr_y_by_frame
    assert (report.frames_damaged, report.overhead) == (0, 0)
    assert report.queue_delay_p95 < 0.1


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("name", CLIPS)
def test_on_the_three_links_it_is_as_without_loss(clips, name, link):
    clip = clips(name)
    report = clip.run(LINKS[link], 2, runs={"foreman": 16, "bunny": 2}.get(name, 4))
    assert report.packets_lost > 2 and clip.clean.psnr_y - report.psnr_y <= 0.2
    assert report.overhead <= 0.1 and report.queue_delay_p95 < 0.1
    assert name != "foreman" or report.start_delay <= (0.65 if link == "far" else 0.45)


@pytest.mark.parametrize("repair", RIVALS[:-1])
def test_no_mode_takes_a_queued_key_picture_for_lost(clips, repair):
    report = clips("foreman").run({"delay": 0.04}, 1.5, repair=repair)
    assert report.packets_late > 0
    assert (report.overhead, report.macroblocks_replaced, report.packets_lost) == (0, 0, 0)
    assert report.frames_damaged == report.frames_held


@pytest.mark.parametrize("ahead", [None, 0])
@pytest.mark.parametrize("link", [{"delay": 0.04}, LINKS["bursty"]], ids=["clean", "bursty"])
@pytest.mark.parametrize("capacity", [0.4, 0.8])
def test_a_slow_link_shows_clean_pictures_or_holds_the_last(clips, tmp_path, capacity, link, ahead):
    clip, shown, clean = clips("carphone"), tmp_path / "shown.yuv", tmp_path / "clean.yuv"
    clip.run({}, output=clean)
    report = clip.run(link, capacity, ahead=ahead, output=shown)
    shown, clean = (np.fromfile(path, np.uint8).reshape(300, -1) for path in (shown, clean))
    is_clean, is_held = (shown == clean).all(axis=1), (shown == np.roll(shown, 1, 0)).all(axis=1)
    assert (is_clean | is_held).all()
    bytes_shown = sum(clip.title.size(index) for index in np.flatnonzero(is_clean))
    # The last of the five groups may be out of reach, and then the link has nothing to carry.
    assert bytes_shown > 0.7 * capacity * clip.title.metadata.default_bytes * 4 / 5
    assert report.frames_damaged == report.frames_held == (~is_clean).sum()
    assert report.link_too_slow > 1


@pytest.mark.parametrize("trace", ["verizon_evdo.down", "verizon_lte.down", "outage"])
def test_no_mode_is_better_where_capacity_comes_and_goes(clips, data, trace):
    if trace == "outage":
        times, runs = tuple(at for at in range(50, 20_000, 50) if not 2000 < at < 7000), 1
    else:
        times, runs = read_rate_trace(data / "traces" / trace), 3
    link = {"loss": 0.02, "delay": 0.04, "rate_trace": times}
    auto, *others = (
        clips("carphone").run(link, runs=runs, repair=mode).psnr_y for mode in ("auto", *RIVALS)
    )
    assert auto >= max(others)


@pytest.fixture(scope="module")
def short(data, tmp_path_factory):
    video, path = data / "video/foreman_qcif.mkv", tmp_path_factory.mktemp("short") / "a.amc"
    title = prepare(video, path, Encoding(qp=28, profile="baseline"), frames=120)
    return title, video, measure_curve(video, Encoding(qp=28, profile="baseline"), frames=120)


@pytest.mark.parametrize(
    ("loss", "burst", "round_trip", "latency", "capacity"),
    [
        (0, None, 0.2, 0.1, 2),
        (0.01, None, 0.6, 0.1, None),
        (0.05, None, 0.02, 0.03, 2),
        (0.05, 3, 0.2, 0.1, None),
        (0.05, None, 0.6, 0.4, None),
        (0.2, None, 0.2, 0.1, 2),
    ],
)
def test_at_a_fixed_buffer_no_mode_is_cheaper(short, loss, burst, round_trip, latency, capacity):
    """A few cells of `amc lab grid`."""
    title, video, curve = short
    rate = capacity and capacity * title.summary["bitrate"]
    link = LinkSettings(loss, burst, round_trip / 2, rate=rate)

    def price(mode):
        viewer = Viewer(mode, latency=latency, ahead=0, reference=video)
        report = simulate(title, link, viewer, runs=6)
        return curve.price(report.wire_bytes, report.psnr_y)

    assert price("auto") <= min(map(price, RIVALS)) + 0.1
