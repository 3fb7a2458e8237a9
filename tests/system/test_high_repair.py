"""Stored and mirrored alternatives beyond Baseline: in default titles, and in copied files."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from virtual import network, shortfall

from amc_codec.decode.stream import decode_file
from amc_codec.syntax.slice_header import B_SLICE, P_SLICE
from amc_lab.simulate import simulate
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.prepare import prepare
from support import LINKS, SIZE, baseline, ffmpeg, ffmpeg_decode, measure_curve, skipping

COUNT = 30
ALL_ALTERNATIVES = 100  # as max_size
COPIED = {
    "x264's defaults": "slices=3",
    "one slice": "crf=14:ref=5",
    "temporal": "slices=3:direct=temporal:cqm=jvt:b-adapt=0:chroma-qp-offset=3",
    "cavlc": "slices=3:cabac=0:b-adapt=0:partitions=all",
    "sixteen references": "slices=3:ref=16:bframes=1:keyint=20",
}


@pytest.fixture(scope="module")
def fading(video, tmp_path_factory):
    """A fade makes x264 weight its predictions, and list a picture twice."""
    path = tmp_path_factory.mktemp("fading") / "a.mkv"
    shaping = f"scale={SIZE[0]}:{SIZE[1]},fade=out:12:60:color=gray,format=yuv420p"
    ffmpeg("-i", video, "-frames", COUNT, "-vf", shaping, "-c:v", "ffv1", path)
    return path


@pytest.fixture(scope="module", params=["default", "no B pictures", "cuts", *COPIED])
def any_title(request, fading, cut_video, tmp_path_factory):
    """With its source."""
    folder, kind = tmp_path_factory.mktemp("kind"), request.param
    if kind in COPIED:
        ffmpeg("-i", fading, "-c:v", "libx264", "-x264-params", COPIED[kind], folder / "a.mp4")
        encoding = Encoding(max_size=ALL_ALTERNATIVES)
        return prepare(folder / "a.mp4", folder / "a.amc", encoding, copy=True), fading
    source, bframes = cut_video if kind == "cuts" else fading, 0 if "no B" in kind else None
    encoding = Encoding(slices=3, bframes=bframes, max_size=ALL_ALTERNATIVES)
    return prepare(source, folder / "a.amc", encoding), source


def our_decode(path):
    return b"".join(one.picture.to_bytes() for one in decode_file(path))


@settings(max_examples=6)
@given(
    link=st.builds(
        LinkSettings,
        loss=st.floats(0.05, 0.3),
        burst=st.none() | st.floats(1, 4),
        delay=st.floats(0, 0.12),
        seed=st.integers(0, 1000),
    ),
    repair=st.sampled_from(["amc1", "amc2", "amc"]),
    conceal=st.sampled_from(["copy", "motion", "boundary", "adaptive"]),
    decoder=st.sampled_from(["av", "native"]),
)
def test_repaired_and_concealed_streams_decode_alike(any_title, link, repair, conceal, decoder):
    title = any_title[0]
    sent, fed, shown = (title.path.with_name(name) for name in ("s.264", "f.264", "shown.yuv"))
    viewer = Viewer(repair, conceal, decoder=decoder, save_stream=fed, output=shown)
    report = simulate(title, link, viewer, drop=[(1, 0)], save_sent=sent)
    assert report.macroblocks_replaced > 0
    assert ffmpeg_decode(sent) == our_decode(sent)
    assert ffmpeg_decode(fed) == our_decode(fed) == shown.read_bytes()


@pytest.mark.parametrize("repair", ["amc1", "amc2"])
def test_any_picture_that_others_depend_on_is_healed(any_title, repair):
    title, source = any_title
    structure, viewer = title.structure, {"repair": repair, "conceal": "copy"}
    anchors = [one for one in range(COUNT) if structure.slice_type(one) == P_SLICE]
    worst_unhealed = 0
    for hit in filter(title.is_tracked, range(8)):
        options = {"drop": [(hit, 0)], "feedback_delay": 2}
        lost, _ = shortfall(title, source, viewer=viewer, **options)
        plain, _ = shortfall(title, source, viewer=viewer | {"repair": "none"}, **options)
        # B pictures have no alternatives, and may still list the two pictures before the repair.
        healed_from = structure.display([one for one in anchors if one >= hit + 2][2])
        assert lost[healed_from:].max() < max(2, lost.max() / 10), hit
        worst_unhealed = max(worst_unhealed, plain[healed_from:].max())
    assert worst_unhealed > 4


@pytest.mark.parametrize("seed", [1, 2])
def test_the_viewers_checksums_agree_with_the_mirror(any_title, seed):
    link = {"loss": 0.15, "delay": 0.03, "seed": seed}
    with network(any_title[0], link, {"repair": "amc2"}, loop=True) as net:
        net.run(until=2)
    assert net.session.meter.macroblocks_replaced and not net.session.meter.disagreements


def test_only_p_pictures_have_alternatives(high_title):
    for picture in range(high_title.frames):
        kind = high_title.structure.slice_type(picture)
        assert high_title.is_tracked(picture) == (kind != B_SLICE)
    assert high_title.metadata.alternative_bytes > high_title.metadata.default_bytes


def size_ratio(title):
    return (title.path.stat().st_size - title.metadata.sound_bytes) / title.metadata.default_bytes


@pytest.mark.parametrize("name", ["akiyo_qcif.mkv", "carphone_qcif.mp4", "mobile_cif.264"])
def test_a_title_is_at_most_five_times_its_stream(data, tmp_path, name):
    assert size_ratio(prepare(data / "video" / name, tmp_path / "a.amc", frames=120)) <= 5


def test_the_alternatives_of_a_flat_and_still_video_shrink_with_it(tmp_path):
    ffmpeg("-f", "lavfi", "-i", "smptehdbars=640x360:30:2", "-c:v", "ffv1", tmp_path / "a.mkv")
    title = prepare(tmp_path / "a.mkv", tmp_path / "a.amc")
    pictures = sum(map(title.is_tracked, range(title.frames)))
    assert title.metadata.alternative_bytes < 2 * title.sps.macroblocks * pictures
    lost, _ = shortfall(title, tmp_path / "a.mkv", drop=[(0, 0)], feedback_delay=8)
    assert lost[30:].max() < lost[0] / 2


def test_at_720p_stored_alternatives_gain_three_decibels(data, tmp_path):
    video = data / "video/bunny_720p.mp4"
    title = prepare(video, tmp_path / "a.amc", frames=60, sound=False)
    healed, plain = (
        simulate(title, LinkSettings(0.03), Viewer(one, reference=video), feedback_delay=2, runs=2)
        for one in ("amc1", "none")
    )
    assert title.summary["level"] == 3.1 and size_ratio(title) <= 5
    assert healed.psnr_y >= plain.psnr_y + 3


@pytest.fixture(scope="module")
def foreman(data, tmp_path_factory):
    """The default title, and what Baseline reaches at each size when nothing is lost."""
    video = data / "video/foreman_qcif.mkv"
    title = prepare(video, tmp_path_factory.mktemp("foreman") / "a.amc", frames=120)
    return video, title, measure_curve(video, baseline(), 120)


@pytest.mark.parametrize("ahead", [0, 10])
@pytest.mark.parametrize("link", LINKS)
def test_at_equal_wire_bytes_it_beats_baseline(foreman, tmp_path, link, ahead):
    video, high, curve = foreman
    old = prepare(video, tmp_path / "a.amc", baseline(qp=30), frames=120)
    viewer = skipping(ahead=ahead, reference=video)
    reports = [simulate(one, LinkSettings(**LINKS[link]), viewer, runs=4) for one in (high, old)]
    assert np.diff([curve.price(one.wire_bytes, one.psnr_y) for one in reports]) > 0
