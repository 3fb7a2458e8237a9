"""Titles with two layers: stored, exported, and streamed."""

import csv
from dataclasses import replace

import pytest
from forge import Forgery

import amcstream
from amc_codec.decode.stream import decode_file
from amc_codec.encode.coded import Role
from amc_lab import simulate as simulation
from amc_lab.experiments.gains import bjontegaard_gain
from amc_lab.layer_loss import LayerLoss
from amc_lab.simulate import Scenario, simulate
from amc_lab.tap import Tap
from amc_papers.scalable.sending import LayeredTitle
from amc_server.session.description import as_played
from amc_server.session.renditions.chooser import wire_rate
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.format import TitleError
from amc_title.prepare import prepare
from amc_title.reader import Title
from amc_wire.h264 import is_enhancement
from amc_wire.request import SessionRequest
from amc_wire.rtp import RESEND, RtpPacket, is_rtcp
from support import DATA, amc, amc_json, server, skipping

VIDEO = DATA / "video/foreman_qcif.mkv"


@pytest.fixture(scope="module")
def titles(tmp_path_factory):
    if not VIDEO.exists():
        pytest.skip(f"no public test data in {DATA}: set AMC_TEST_DATA")
    folder = tmp_path_factory.mktemp("layers")
    return {
        layers: prepare(
            VIDEO, folder / f"{layers}.amc", Encoding(layers=layers, **more), frames=frames
        )
        for layers, frames, more in [
            ("spatial", 132, {"bframes": 15, "gop": 33}),
            ("quality", 40, {"gop": 20}),
        ]
    }


def test_a_title_is_prepared_exported_decoded_and_simulated_by_commands(titles, tmp_path):
    title, stream, played = (tmp_path / name for name in ("a.amc", "a.264", "played.yuv"))
    flags = "--layers", "spatial", "--bframes", 15, "--frames", 20, "--gop", 18
    summary = amc_json("prepare", VIDEO, "-o", title, *flags)
    assert [(one["width"], one["height"]) for one in summary["layers"]] == [(88, 72), (176, 144)]
    assert (summary["width"], summary["bitrate"]) == (176, summary["layers"][1]["bitrate"])
    amc("export", title, "-o", stream)
    simulate(Title(title), viewer=Viewer(output=played))
    assert played.read_bytes() == b"".join(one.picture.to_bytes() for one in decode_file(stream))
    report = amc_json(
        "simulate", title, "--layer-loss", "0%,50%", "--repair", "none", "--conceal", "ru"
    )
    assert report["frames"] == 20 and report["macroblocks_concealed"] > 0


@pytest.mark.parametrize("layers", ["spatial", "quality"])
def test_nothing_lost_nothing_left_out(titles, layers):
    title = titles[layers]
    title.verify()
    report = simulate(title, LinkSettings(delay=0.05), Viewer(reference=VIDEO))
    assert (report.frames, report.frames_damaged, report.overhead) == (title.frames, 0, 0)
    assert set(report.rendition_by_frame) == {0} and report.psnr_y > 35
    assert report.sent_bytes == pytest.approx(title.summary["default_bytes"], rel=0.03)


@pytest.mark.parametrize("layers", ["spatial", "quality"])
def test_a_viewer_that_does_not_ask_gets_the_base_layer_with_its_repairs(titles, layers, tmp_path):
    title, viewer, sent = titles[layers], Viewer("amc1", layer=0), tmp_path / "sent.264"
    assert as_played(title, SessionRequest(Viewer(), title.name, 3), viewer.mode)[0] is title
    report = simulate(
        title, LinkSettings(), viewer, feedback_delay=2, drop=[(1, 0)], save_sent=sent
    )
    assert report.macroblocks_replaced > 0
    assert {one.picture.size for one in decode_file(sent)} == {title.sps.size}


def test_resends_restore_both_layers(titles):
    viewer = Viewer("resend", latency=1, rendition=0)
    report = simulate(titles["spatial"], LinkSettings(delay=0.02), viewer, layer_loss=(0.1, 0.1))
    assert report.packets_lost > 15 and report.frames_damaged == 0


def test_a_loss_in_either_layer_counts_as_damage(titles):
    for lost in (19, 0), (19, 1):  # the last picture of a group has one slice in each
        report = simulate(titles["quality"], viewer=Viewer("none"), drop=[lost])
        assert (report.frames_damaged, report.macroblocks_concealed) == (1, 99)


def resends_in(monkeypatch, scenario):
    """Each with its temporal level."""
    resends, structure, levels = [], scenario.title.structure, {}

    class Watching(Tap):
        def lets_through(self, datagram):
            if not is_rtcp(datagram):
                packet = RtpPacket.parse(datagram)
                levels.setdefault(
                    packet.timestamp, structure.layer(min(len(levels), len(structure) - 1))
                )
                if packet.payload_type == RESEND:
                    resends.append((is_enhancement(packet.payload[2:]), levels[packet.timestamp]))
            return super().lets_through(datagram)

    monkeypatch.setattr(simulation, "Tap", Watching)
    return scenario.run(0, None), resends


def test_the_viewer_asks_for_key_pictures_only(titles, monkeypatch):
    viewer = Viewer("resend", latency=1, rendition=0, resend="keys")
    scenario = Scenario(titles["spatial"], LinkSettings(delay=0.02), viewer, drop=[(1, 0), (5, 0)])
    report, resends = resends_in(monkeypatch, scenario)
    assert resends == [(False, 0)] and report.frames_damaged == 1
    assert resends_in(monkeypatch, replace(scenario, drop=[(5, 0)]))[1] == []


def test_the_base_layer_is_resent_first(titles, monkeypatch):
    viewer = Viewer("resend", latency=1, rendition=0)
    lost = [(5, 1), (6, 0), (6, 1), (7, 0)]  # one burst, which starts with an enhancement slice
    scenario = Scenario(
        titles["spatial"],
        LinkSettings(delay=0.02),
        replace(viewer, ahead=5, when_late="skip"),
        drop=lost,
    )
    layers = [layer for layer, _ in resends_in(monkeypatch, scenario)[1]]
    assert layers == [False, False, True, True]


def test_each_operation_point_costs_less_and_shows_less(titles):
    title, viewer = titles["spatial"], Viewer("none", reference=VIDEO)
    count = len(LayeredTitle(title).renditions)
    reports = [simulate(title, viewer=replace(viewer, rendition=one)) for one in range(count)]
    for name in "sent_bytes", "psnr_y":
        values = [getattr(one, name) for one in reports]
        assert values == sorted(set(values), reverse=True)
    assert [one.frames_damaged for one in reports] == [0, 0, 0, 0, 96, 120]
    assert not any(one.frames_held for one in reports)


def test_temporal_levels_come_back_within_a_group(titles, tmp_path):
    encoding = Encoding(layers="spatial", bframes=15, gop=97)
    title = prepare(VIDEO, tmp_path / "a.amc", encoding, frames=97)
    link = LinkSettings(delay=0.05, rate=0.6 * title.summary["bitrate"])
    report = simulate(title, link, skipping())
    assert max(report.rendition_by_frame) > 3 and set(report.rendition_by_frame[-16:]) == {3}
    assert report.frames_held < title.frames / 4
    best, *_, base, keys = LayeredTitle(title).renditions
    assert base.can_follow(keys, 1) and not base.can_follow(keys, 2)
    assert not best.can_follow(keys, 1)


def test_a_slow_link_loses_layers_and_not_pictures(titles):
    title, viewer = titles["spatial"], skipping(reference=VIDEO, latency=0.5)
    fitting = 8 * wire_rate(LayeredTitle(title).rendition(2), with_sound=False)
    link = LinkSettings(delay=0.02, rate=1.1 * fitting)
    free, pinned = (simulate(title, link, replace(viewer, rendition=one)) for one in (None, 0))
    assert max(free.rendition_by_frame) > 0
    assert free.frames_held < pinned.frames_held / 2 and free.psnr_y > pinned.psnr_y + 1


def test_whole_pictures_are_lost_at_the_rate_of_their_layer(titles):
    viewer, loss = Viewer("none", rendition=0), LayerLoss(0, 0.3, by_picture=True)
    report = Scenario(titles["spatial"], LinkSettings(), viewer, layer_loss=loss).run(0, None)
    pictures, rest = divmod(report.macroblocks_concealed, 120)
    assert rest == 0 and 25 < pictures < 55


def test_methods_that_do_not_fit_are_refused(titles, tmp_path):
    plain = prepare(VIDEO, tmp_path / "plain.amc", Encoding(profile="baseline"), frames=2)
    for wish in {"repair": "amc"}, {"conceal": "boundary"}, {"interleave": 2}:
        with pytest.raises(ValueError, match="cannot go with two layers: --layer 0"):
            simulate(titles["quality"], viewer=Viewer(**wish))
    for wish in {"conceal": "blskip"}, {"resend": "keys"}, {"layer": 1}:
        with pytest.raises(ValueError, match="prepared with --layers"):
            simulate(plain, viewer=Viewer(**wish))
    with pytest.raises(ValueError, match="prepared with --layers"):
        simulate(plain, layer_loss=(0, 0.1))


def test_a_title_whose_layer_is_malformed_is_refused(titles, tmp_path):
    title = titles["quality"]
    forgery = Forgery(title)
    forgery.sections["enhancement sizes"] = title.enhancement_sizes.tobytes()
    units = forgery.pictures[3].units
    units[:] = [one for one in units if one[0] != Role.PREFIX]
    with pytest.raises(TitleError, match="its enhancement layer is malformed"):
        forgery.open(tmp_path / "a.amc").picture(3)


@pytest.mark.realtime
def test_a_server_streams_both_layers_or_the_base(titles):
    with server(titles["quality"].path.parent) as running:
        for layer, size in (None, (176, 144)), (0, (88, 72)):
            viewer = amcstream.Viewer(layer=layer)
            picture = next(iter(playing := amcstream.play(f"{running.url}/titles/spatial", viewer)))
            playing.close()
            assert picture.y.shape[::-1] == size


def test_bjontegaard_gains():
    anchor = [(100 * 2**step, 30 + 3 * step) for step in range(4)]
    assert bjontegaard_gain(anchor, [(rate, y + 1.5) for rate, y in anchor]) == pytest.approx(1.5)
    assert bjontegaard_gain(anchor, [(2 * rate, y) for rate, y in anchor]) == pytest.approx(-3)
    assert bjontegaard_gain(anchor, [(9 * rate, y) for rate, y in anchor]) is None


def test_the_lab_gives_gains_beside_the_published_ones(titles, tmp_path):
    (tmp_path / "a.toml").write_text("""
        title = "Gains"
        settings = { layers = "spatial", repair = "none", layer_loss = "0%,30%", rendition = 0 }
        [[section]]
        name = "Two layers"
        series = [{ label = "Copy", conceal = "copy" }, { label = "BLSkip", conceal = "blskip" }]
        sweep = { qp = [30, 38] }
        gain_over = "Copy"
        published_gains = { BLSkip = 2.3 }
    """)
    amc(
        "lab",
        tmp_path / "a.toml",
        "--video",
        VIDEO,
        "--frames",
        16,
        "--runs",
        2,
        "--jobs",
        1,
        "-o",
        tmp_path,
    )
    *_, mean = csv.DictReader((tmp_path / "gains.csv").read_text().splitlines())
    assert (mean["point"], mean["published"]) == ("Mean", "2.3") and float(mean["db_gained"]) > 1
    assert "gain over Copy" in (tmp_path / "report.html").read_text()
