"""Titles of several renditions, and sessions that switch among them, on the virtual clock."""

import contextlib
import functools
import itertools
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from forge import Forgery
from hypothesis import given, settings
from hypothesis import strategies as st
from virtual import network

from amc_client.export import export
from amc_client.reference import ReferenceVideo
from amc_codec.decode.stream import decode_stream
from amc_codec.syntax.nal import split_annex_b
from amc_codec.video.quality import psnr
from amc_lab.experiments.bottleneck import Step, with_steps
from amc_lab.simulate import Scenario, simulate
from amc_server.session.renditions.chooser import Chooser
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.format import TitleError
from amc_title.prepare import prepare
from amc_title.reader import Title
from amc_wire.rtp import Position, RtpPacket
from support import REPAIRS, SIZE, ffmpeg, ffmpeg_decode, skipping, source_pictures


@pytest.fixture(scope="module")
def foreman(data):
    return data / "video/foreman_cif.264"


@pytest.fixture(scope="module")
def small(video, tmp_path_factory):
    """Four groups of 15 pictures in four renditions, and two sizes."""
    folder = tmp_path_factory.mktemp("small")
    ffmpeg(
        "-i", video, "-frames", 60, "-vf", "scale=248:140,gblur=2", "-c:v", "ffv1", folder / "a.mkv"
    )
    title = prepare(folder / "a.mkv", folder / "a.amc", Encoding(gop=15, slices=3, renditions=4))
    assert [one.sps.size == SIZE for one in title.renditions] == [True, True, True, False]
    return title


def test_each_rendition_has_about_half_the_rate_and_the_first_is_as_without_them(
    ladder, foreman, tmp_path
):
    rates = [one["bitrate"] for one in ladder.summary["renditions"]]
    assert np.divide(rates[1:], rates[:-1]) == pytest.approx(0.5, abs=0.08)
    alone = prepare(foreman, tmp_path / "a.amc", frames=60)
    assert [*map(alone.nals, range(60))] == [*map(ladder.nals, range(60))]
    assert ladder.file_size < 2.1 * 3 * ladder.metadata.default_bytes


@pytest.mark.parametrize(
    "options",
    [{}, {"qp": 24}, {"bitrate": 300_000}, {"profile": "baseline"}, {"gop": 1}, {"bframes": 0}],
    ids=str,
)
def test_neighbours_share_their_parameter_sets(video, tmp_path, options):
    encoding = Encoding(**{"gop": 10, "renditions": 3} | options)
    title = prepare(video, tmp_path / "a.amc", encoding, size=SIZE, frames=13)
    title.verify()
    assert all(one.parameter_nals == title.parameter_nals for one in title.renditions)
    assert (np.diff([one.metadata.default_bytes for one in title.renditions]) < 0).all()


def test_each_rendition_is_exported_with_the_sound(flashes, tmp_path):
    source = flashes.path.with_suffix(".mkv")
    title = prepare(source, tmp_path / "a.amc", Encoding(renditions=3), frames=30)
    for one in title.renditions:
        with (path := tmp_path / "a.mkv").open("wb") as file:
            export(one, file, path)
        assert len(ffmpeg_decode(path)) == 30 * np.prod(one.sps.size) * 3 // 2
        assert np.frombuffer(ffmpeg("-i", path, "-vn", "-f", "f32le", "-"), np.float32).max() > 0.2
    with pytest.raises(ValueError, match="no rendition 3: a has renditions 0 to 2"):
        title.rendition(3)


@pytest.mark.parametrize(
    ("options", "cause"), [({"copy": True}, "one rendition"), ({"nnec": True}, "nnec cannot go")]
)
def test_what_cannot_have_renditions_is_refused(video, tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        encoding = Encoding(renditions=2, nnec="nnec" in options)
        prepare(video, tmp_path / "a.amc", encoding, copy="copy" in options)


def test_damage_to_any_rendition_is_found(small, tmp_path):
    data = bytearray(small.path.read_bytes())
    data[small.renditions[3]._index["offset"][20] + 40] ^= 1
    (tmp_path / "a.amc").write_bytes(data)
    title = Title(tmp_path / "a.amc")
    with pytest.raises(TitleError, match="picture 20"):
        title.verify()
    with pytest.raises(TitleError, match="picture 20"):
        simulate(title, None, Viewer(rendition=3))


def test_two_sizes_under_one_id_are_refused(high_title, title, tmp_path):
    forgery = Forgery(high_title)
    forgery.pictures *= 2
    other = Forgery(title).metadata
    sizes = {"default_bytes": forgery.metadata["default_bytes"] - 50}
    forgery.metadata["other_renditions"] = [forgery.metadata | sizes | {"sps": other["sps"]}]
    forgery.sections["references 1"] = b""
    with pytest.raises(TitleError, match="parameter sets clash"):
        forgery.open(tmp_path / "a.amc")


@pytest.mark.parametrize("number", range(4))
def test_a_pinned_viewer_gets_that_rendition_in_the_first_ones_size(small, tmp_path, number):
    viewer = Viewer(rendition=number, save_stream=tmp_path / "a.264", output=tmp_path / "a.yuv")
    report = simulate(small, LinkSettings(0.05, delay=0.01), viewer)
    assert report.rendition_by_frame == [number] * 60
    assert viewer.save_stream.read_bytes() == b"".join(small.rendition(number).access_units())
    assert viewer.output.stat().st_size == 60 * np.prod(SIZE) * 3 // 2


class Scripted(Chooser):
    def __init__(self, context, *, script, **options):
        super().__init__(context, **options)
        self._script = script

    def _decide(self, tick, _options, _now):
        return self._script(tick)


def switched(title, script, link=None, viewer=None, save_sent=None, **options):
    chooser = functools.partial(Scripted, script=script)
    scenario = Scenario(
        title, link or LinkSettings(), viewer or skipping(), chooser=chooser, **options
    )
    return scenario.run(0, None, save_sent)


def assert_decoders_agree(path):
    nals = split_annex_b(path.read_bytes())
    ours = b"".join(one.picture.to_bytes() for one in decode_stream(nals))
    options = "-fps_mode", "passthrough", "-autoscale", 0, "-f", "rawvideo", "-"
    assert ffmpeg("-xerror", "-i", path, *options) == ours


def test_down_is_at_once_and_up_or_smaller_at_a_key_picture(small, tmp_path):
    wanted = [0] * 5 + [3] * 15 + [0] * 15 + [1] * 25
    report = switched(small, wanted.__getitem__, save_sent=tmp_path / "a.264")
    sent = [report.rendition_by_frame[small.structure.display(one)] for one in range(60)]
    assert sent == [0] * 5 + [2] * 10 + [3] * 15 + [0] * 5 + [1] * 25
    assert (report.overhead, report.frames_damaged) == (0, 0)
    assert_decoders_agree(tmp_path / "a.264")


@pytest.mark.parametrize("repair", REPAIRS)
@settings(max_examples=3)
@given(st.integers(0, 1000), st.sampled_from(["av", "native"]))
def test_any_switches_under_loss_are_real_h264(small, repair, seed, decoder):
    random, (sent, fed) = Random(seed), (small.path.with_name(one) for one in ("s.264", "f.264"))
    wanted = [one for _ in range(10) for one in [random.randrange(4)] * 6]
    viewer = Viewer(repair, ahead=0, decoder=decoder, save_stream=fed)
    link = LinkSettings(0.1, burst=2, delay=0.03, seed=seed)
    assert switched(small, wanted.__getitem__, link, viewer, sent).frames == 60
    assert_decoders_agree(sent)
    assert_decoders_agree(fed)


def scores(net, clean):
    return np.array([psnr(picture.y, clean[at].y) for at, picture in net.screen.shown])


@pytest.mark.parametrize("repair", ["amc1", "amc2"])
@pytest.mark.parametrize(("hit", "switch_at", "to"), [(5, 7, 1), (60, 60, 3)])
def test_a_loss_before_or_at_a_switch_is_healed(ladder, foreman, repair, hit, switch_at, to):
    def run(mode, drop):
        viewer = Viewer(mode, "copy", reference=foreman)
        script = functools.partial(Scripted, script=lambda tick: to * (tick >= switch_at))
        scenario = Scenario(ladder, LinkSettings(), viewer, 3, drop, chooser=script)
        with contextlib.closing(
            ReferenceVideo(foreman, ladder.sps.size, ladder.rate, keep=False)
        ) as source:
            return np.mean(scenario.run(0, source).psnr_y_by_frame[hit + 20 : hit + 45])

    drop, clean = [(hit, 0), (hit, 1)], run("none", ())
    assert clean - run(repair, drop) < 1.5 and clean - run("none", drop) > 3


@pytest.mark.parametrize("seed", [1, 2])
def test_the_mirror_follows_the_viewer_through_switches(small, seed):
    link, random = {"loss": 0.08, "delay": 0.03, "seed": seed}, Random(seed)
    with network(small, link, {"repair": "amc2"}, loop=True) as net:
        for step in range(1, 25):
            net.session.chooser.pin(random.randrange(4))
            net.run(until=step / 4)
            net.session.sender.macroblock_map(net.now)
    assert net.session.meter.macroblocks_replaced and not net.session.meter.disagreements


@pytest.mark.parametrize("repair", ["none", "replay"])
def test_a_new_size_is_found_although_its_key_picture_is_lost(small, tmp_path, repair):
    viewer = Viewer(repair, save_stream=tmp_path / "a.264")
    drop = [(15, index) for index in range(3)]
    report = switched(
        small, lambda tick: 3 * (tick >= 15), LinkSettings(delay=0.12), viewer, drop=drop
    )
    assert report.frames == 60 and report.rendition_by_frame[20:] == [3] * 40
    assert report.frames_damaged == 15 if repair == "none" else 0 < report.frames_damaged < 10
    assert_decoders_agree(tmp_path / "a.264")


def test_the_extension_carries_the_rendition():
    for position in Position(3, 70_000), Position(0, 5, 2):
        packet = RtpPacket(1, 2, 3, True, b"x", position)
        assert RtpPacket.parse(packet.serialise()) == packet


def through_steps(title, first, steps, seconds, seed=1, loss=0.01, **viewer):
    """The rendition of each picture shown, and its PSNR."""
    link = LinkSettings(loss, delay=0.04, rate=first * title.summary["bitrate"], seed=seed)
    link = with_steps(link, [Step(at, multiple / first) for at, multiple in steps], seconds)
    with network(title, vars(link), {"repair": "auto"} | viewer, loop=True) as net:
        net.run(until=seconds)
    return net, net.screen._builder.report().rendition_by_frame


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_it_follows_a_fall_in_capacity_and_comes_back(ladder, foreman, seed):
    net, renditions = through_steps(ladder, 1.6, [(1, 0.45), (15, 1.6)], 23, seed)
    lowest = simulate(ladder, None, Viewer(rendition=3, reference=foreman)).psnr_y_by_frame
    below = [lowest[at] for at, _ in net.screen.shown] - scores(
        net, source_pictures(foreman, 120, None)
    )
    assert np.mean(below > 2) <= 0.01
    back_at = net.first_shown_at + (np.flatnonzero(renditions)[-1] + 1) / float(ladder.rate)
    assert 15 < back_at <= 20 and max(renditions[100:300]) < 3


@pytest.mark.parametrize("multiple", [0.2, 0.4, 0.8, 1.5])
def test_on_a_steady_link_it_starts_at_once_and_settles(ladder, multiple):
    link = {"rate": multiple * ladder.summary["bitrate"], "delay": 0.04}
    with network(ladder, link, {"repair": "auto"}, loop=True) as net:
        net.run(until=20)
    report = net.screen._builder.report()
    assert net.first_shown_at - net.first_sent_at < 0.6
    assert not any(due.is_held for due in net.screen.dues[60:])
    assert set(report.rendition_by_frame[150:]) == {[1.5, 0.8, 0.4, 0.2].index(multiple)}
    assert not net.session.stats(net.now).is_link_slow


def test_stepping_down_in_mid_group_holds_fewer_pictures_than_waiting(ladder):
    def held(waits_for_key):
        link = LinkSettings(delay=0.04, rate=3 * ladder.summary["bitrate"])
        with network(ladder, vars(link), {"repair": "auto", "ahead": 1}, loop=True) as net:
            net.session.chooser.waits_for_key = waits_for_key
            net.run(until=6.5)
            assert net.session.stats(net.now).rendition == 0
            net.link.configure(replace(link, rate=0.12 * link.rate))
            net.run(until=12)
        return len(net.screen.held)

    assert 2 * held(False) < held(True)


def test_a_seek_on_a_known_link_goes_on_with_the_best(ladder):
    with network(ladder, {"rate": 5e6, "delay": 0.02}, {"repair": "auto", "ahead": 0}) as net:
        net.run(until=1)
        net.session.seek(0, net.now)
        net.run(until=2)
    renditions = net.screen._builder.report().rendition_by_frame
    assert [one for one, _ in itertools.groupby(renditions)] == [3, 0]
