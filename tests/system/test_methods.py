"""The companion papers' methods, from a title to the pictures shown."""

import functools

import numpy as np
import pytest
from test_sockets import LATENCY, watch
from virtual import network, shortfall

from amc_codec.decode.stream import decode_file
from amc_codec.syntax.nal import join_annex_b, split_annex_b
from amc_lab.simulate import simulate
from amc_netem.link import Link
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.prepare import prepare
from amc_title.reader import Title
from support import PICTURE_BYTES, SIZE, amc, amc_json, ffmpeg_decode

COUNT = 36
LOSSY = {"loss": 0.1}
DROP = [(4, 2), (4, 3), (9, 1), (14, 4), (19, 2), (19, 3), (24, 1)]
# The share of DROP's harm that a method must remove, where that is not three quarters.
CURES = dict.fromkeys(["moments", "maps", "random refresh", "cyclic refresh"], 0.5)
CURES |= {"decoders": 0.4, "side information": 0.2, "nnec": 0.15}
CURES |= dict.fromkeys(["checkerboard, amc1", "checkerboard, amc2", "switch"], 0.7)
# For each method: how the title is made, and how it is watched.
METHODS = {
    "decoders": ({"loss_aware": "decoders", "decoders": 8, "expected_loss": 0.1}, {}),
    "moments": ({"loss_aware": "moments", "expected_loss": 0.1}, {}),
    "maps": ({"loss_aware": "maps", "expected_loss": 0.1}, {}),
    "random refresh": ({"random_refresh": 0.2}, {}),
    "cyclic refresh": ({"cyclic_refresh": 0.2}, {}),
    "redundant slices": ({"redundant_qp": 36}, {}),
    "side information": ({"side_info": True}, {}),
    "nnec": ({"nnec": True, "fmo": "checkerboard"}, {"conceal": "nnec"}),
    "checkerboard, amc1": ({"fmo": "checkerboard"}, {"repair": "amc1"}),
    "checkerboard, amc2": ({"fmo": "checkerboard"}, {"repair": "amc2"}),
    "interleaved, auto": (
        {"fmo": "interleaved"},
        {"repair": "auto", "latency": 0.3, "when_late": "skip"},
    ),
    "interleaved, amc": ({"fmo": "interleaved"}, {"repair": "amc", "latency": 0.01}),
    "all with amc": (
        {"loss_aware": "maps", "nnec": True, "redundant_qp": 40, "side_info": True},
        {"repair": "amc", "conceal": "nnec"},
    ),
    "sp alternatives": ({"alternatives": "sp"}, {"repair": "amc1"}),
    "switch": ({"sp_interval": 4}, {"repair": "switch"}),
    "sp pictures, amc": ({"sp_interval": 4}, {"repair": "amc"}),
    "feedback1": ({}, {"repair": "feedback1"}),
    "feedback2": ({}, {"repair": "feedback2"}),
    "feedback3": ({}, {"repair": "feedback3"}),
    "packed, amc1": ({}, {"repair": "amc1", "interleave": 3}),
}


@pytest.fixture(scope="module")
def made(video, tmp_path_factory):
    @functools.cache
    def make(**settings):
        encoding = Encoding(**{"encoder": "native", "slices": 6, "max_size": 100} | settings)
        path = tmp_path_factory.mktemp("methods") / "a.amc"
        return prepare(video, path, encoding, size=SIZE, frames=COUNT)

    return make


def decoded(title, path):
    if title.unusual_feature:
        return b"".join(one.picture.to_bytes() for one in decode_file(path))
    return ffmpeg_decode(path)


@pytest.mark.parametrize("name", METHODS)
def test_each_method_helps_and_leaves_a_sound_stream(made, video, tmp_path, name):
    title, link = made(**METHODS[name][0]), LinkSettings(loss=0.1, delay=0.02)
    plain = {"repair": "none", "conceal": "boundary", "reference": video}
    files = {"output": tmp_path / "shown.yuv", "save_stream": tmp_path / "fed.264"}
    report = simulate(title, link, Viewer(**plain | METHODS[name][1] | files), runs=4)
    baseline = simulate(made(), link, Viewer(**plain), runs=4).psnr_y
    assert report.frames == COUNT and report.psnr_y > baseline + 0.5
    assert decoded(title, files["save_stream"]) == files["output"].read_bytes()


@pytest.mark.parametrize("name", METHODS)
def test_each_method_removes_its_share_of_the_same_losses(made, video, name):
    def harm(settings, options):
        viewer = Viewer(**{"repair": "none", "conceal": "boundary", "reference": video} | options)
        clean, hit = (
            simulate(made(**settings), LinkSettings(delay=0.02), viewer, drop=drop).psnr_y
            for drop in ((), DROP)
        )
        return clean - hit

    settings, options = METHODS[name]
    without = harm({"fmo": settings["fmo"]} if "fmo" in settings else {}, {})
    assert without > 5 and harm(settings, options) < (1 - CURES.get(name, 0.75)) * without


@pytest.mark.realtime
@pytest.mark.parametrize("name", METHODS)
def test_each_method_gives_the_same_pictures_on_sockets(made, video, name):
    """The burst comes before any repair, so that both paths lose the same packets."""
    title, options = made(**METHODS[name][0]), METHODS[name][1] | {"latency": LATENCY}
    link = {"loss_trace": (*[False] * 30, *[True] * 4, *[False] * 2000), "delay": 0.04}
    viewer = Viewer(**{"repair": "none", "conceal": "copy", "reference": video} | options)
    (real,), virtual = watch(title, (link, viewer)), simulate(title, LinkSettings(**link), viewer)
    assert (real.frames, real.packets_lost) == (COUNT, 4)
    if viewer.repair in ("none", "auto"):  # nothing hangs on timing
        assert real.psnr_y_by_frame == virtual.psnr_y_by_frame
    else:  # without repair, the burst would still cost these pictures about 10 dB
        last, expected = (np.mean(one.psnr_y_by_frame[-8:]) for one in (real, virtual))
        assert last == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(("delay", "healed"), [(1, 8), (4, 12)])
def test_switching_returns_to_the_very_default_pictures(made, video, delay, healed):
    viewer, title = {"repair": "switch", "conceal": "copy"}, made(sp_interval=4)
    drop = [(5, index) for index in range(6)]
    lost, _ = shortfall(title, video, viewer=viewer, drop=drop, feedback_delay=delay)
    assert lost[5:healed].min() > 1 and not lost[healed:].any()


@pytest.mark.parametrize("mode", [1, 2, 3])
@pytest.mark.parametrize("delay", [1, 3])
def test_feedback_ends_the_damage(made, video, mode, delay):
    viewer = Viewer(f"feedback{mode}", "copy", reference=video)
    hit, clean = (
        simulate(made(), None, viewer, drop=drop, feedback_delay=delay).psnr_y_by_frame
        for drop in ([(9, 2), (9, 3)], ())
    )
    lost = np.subtract(clean, hit)
    assert lost[9] > 3 and lost[9 + delay :].max() < 1


def test_the_live_encoder_keeps_to_its_rate(made):
    report = simulate(made(), LinkSettings(**LOSSY), Viewer("feedback2", live_bitrate=100_000))
    assert report.sent_bytes * 8 / made().duration == pytest.approx(100_000, rel=0.08)


def test_feedback_saves_most_of_the_side_information(made, video):
    always, needed, never = (
        shortfall(
            made(side_info=True),
            video,
            LOSSY,
            {"repair": "none", "send_side_info": when},
            feedback_delay=1,
            runs=6,
        )[1]
        for when in ("always", "feedback", "none")
    )
    assert always.overhead / 2 > needed.overhead > never.overhead == 0
    assert min(always.psnr_y, needed.psnr_y) > never.psnr_y + 0.5


def test_interleaving_spreads_a_lost_packet_over_the_picture(made):
    with network(made(qp=34), viewer={"repair": "none", "interleave": 2}) as net:
        net.run(until=0.5)
        sent = net.session.sender.sent_packets.pictures[-1]
    assert [one.places[0] - sent.slices[0].places[0] for one in sent.slices] == [0, 1] * 3


def test_bit_errors_hit_long_packets_more_often():
    link = Link(LinkSettings(bit_errors=2e-5))
    for size in 100, 1200:
        lost = sum(not link.to_client(bytes(size), 0.0) for _ in range(20_000)) / 20_000
        assert lost == pytest.approx(1 - (1 - 2e-5) ** (8 * size), rel=0.15)


@pytest.mark.parametrize(
    ("settings", "repair", "cause"),
    [({}, "switch", "--sp-interval"), ({"fmo": "checkerboard"}, "keyframe", "slice groups")],
)
def test_a_mode_that_does_not_suit_the_title_says_why(made, settings, repair, cause):
    with pytest.raises(ValueError, match=cause):
        simulate(made(**settings), None, Viewer(repair))


def test_secondary_sp_macroblocks_are_read_only_where_they_are_declared(made, tmp_path):
    title, sent, fed = made(alternatives="sp"), tmp_path / "sent.264", tmp_path / "fed.264"
    simulate(title, None, Viewer("amc1", save_stream=fed), drop=DROP, save_sent=sent)
    assert [len([*decode_file(path)]) for path in (sent, fed)] == [COUNT, COUNT]
    nals = [nal for nal in split_annex_b(sent.read_bytes()) if nal not in title.declarations]
    sent.write_bytes(join_annex_b(nals))
    decode = "decode", sent, "-o", tmp_path / "a.yuv"
    assert "a slice is damaged" in amc(*decode, check=False).stderr
    assert amc_json(*decode, "--sp-macroblocks")["frames"] == COUNT


def test_a_title_that_does_not_declare_them_sends_none(made, tmp_path):
    title, sent = Title(made(alternatives="sp").path), tmp_path / "sent.264"
    settings = {name: one for name, one in title.metadata.settings.items() if one != "sp"}
    title._describe(title.metadata.model_copy(update={"settings": settings}))
    assert not title.declarations
    report = simulate(title, None, Viewer("amc1"), drop=DROP, save_sent=sent)
    assert report.macroblocks_replaced and len(ffmpeg_decode(sent)) == COUNT * PICTURE_BYTES
