"""Each repair mode, and the options that they share, on the virtual clock."""

import itertools

import pytest
from virtual import network, shortfall

from amc_lab.simulate import simulate
from amc_netem.traces import read_rate_trace
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.prepare import prepare
from support import FRAMES, REPAIRS, SIZE, SLICES, ffmpeg_decode, skipping, whole

SLOW = {"loss": 0.05, "delay": 0.1}


@pytest.mark.parametrize("repair", sorted({*REPAIRS, "reencode"} - {"auto", "replay"}))
@pytest.mark.parametrize("delay", [0.04, 0.1])
def test_the_stream_decodes_in_ffmpeg_to_the_pictures_shown(
    grouped_title, video, tmp_path, repair, delay
):
    shown, fed = tmp_path / "shown.yuv", tmp_path / "fed.264"
    viewer = Viewer(repair, reference=video, output=shown, save_stream=fed)
    report = simulate(grouped_title, LinkSettings(loss=0.2, burst=3, delay=delay), viewer)
    assert report.frames == FRAMES and report.macroblocks_concealed > 0
    assert (report.overhead > 0) == (repair != "none" and (repair, delay) != ("resend", 0.1))
    assert ffmpeg_decode(fed) == shown.read_bytes()


@pytest.mark.parametrize("repair", ["auto", "resend"])
def test_resends_give_the_loss_free_pictures_when_there_is_time(title, video, repair):
    viewer = {"repair": repair, "latency": 0.15}
    lost, report = shortfall(title, video, {"loss": 0.05, "delay": 0.01}, viewer, runs=20)
    assert abs(lost).max() < 1e-9
    assert report.macroblocks_replaced == 0 and 0.02 < report.overhead < 0.1


def test_nothing_is_resent_that_would_come_too_late(title):
    assert simulate(title, LinkSettings(**SLOW), Viewer("resend"), runs=3).overhead == 0


@pytest.mark.parametrize(
    ("round_trip", "latency"), list(itertools.product([0.02, 0.08, 0.3], [0.03, 0.1]))
)
def test_auto_is_as_good_as_the_better_of_its_parts(title, video, round_trip, latency):
    link = LinkSettings(loss=0.08, delay=round_trip / 2)
    auto, resend, amc = (
        simulate(
            title, link, Viewer(mode, latency=latency, ahead=0, reference=video), runs=4
        ).psnr_y
        for mode in ("auto", "resend", "amc")
    )
    assert auto >= max(resend, amc) - 0.1


def test_replay_returns_to_the_very_default_pictures(title, video):
    lost, _ = shortfall(title, video, {"delay": 0.15}, {"repair": "replay"}, drop=whole(0, 20))
    assert lost[0] > 3 and lost[20] > 1
    assert not lost[12:20].any() and not lost[32:].any()


def test_one_intra_picture_answers_a_loss(title, video):
    viewer = {"repair": "keyframe", "conceal": "copy"}
    lost, _ = shortfall(title, video, viewer=viewer, drop=[(8, 1), (9, 2)], feedback_delay=3)
    assert lost[10] > 3 and lost[11:].max() < 2
    with network(title, {"delay": 0.05}, viewer) as net:
        net.lets_through = lambda _datagram: net.session.meter.frames_sent not in (9, 10)
        net.run()
    assert net.session.meter.key_frames_encoded == 1


def test_parity_restores_a_whole_picture_at_any_delay(title, video):
    viewer = {"repair": "fec", "fec_rate": 0.5}
    lost, report = shortfall(
        title, video, {"delay": 0.4}, viewer, drop=[(0, 1), *whole(8), (59, 3)]
    )
    assert not lost.any()
    assert report.overhead == pytest.approx(0.5, rel=0.05)


def test_the_live_encoder_needs_its_source_and_beats_no_repair(title, video):
    lost, _ = shortfall(
        title, video, viewer={"repair": "reencode"}, drop=whole(8), feedback_delay=1
    )
    assert lost[8] > 1 > lost[9:].max()
    with pytest.raises(ValueError, match="needs the source"):
        simulate(title, None, Viewer("reencode"))


def test_in_the_bound_only_the_picture_that_was_hit_suffers(title, video):
    lost, _ = shortfall(title, video, viewer={"repair": "bound"}, drop=[(8, 1), (9, 1), (30, 3)])
    assert lost.nonzero()[0].tolist() == [8, 9, 30]


@pytest.mark.parametrize("repair", ["auto", "amc1", "amc2", "replay", "keyframe", "fec"])
def test_the_cap_holds_and_what_it_allows_is_used(title, video, repair):
    link, cap = {"loss": 0.15, "delay": 0.04}, 0.4 if repair == "keyframe" else 0.12
    _, capped = shortfall(title, video, link, {"repair": repair, "max_overhead": cap})
    _, free = shortfall(title, video, link, {"repair": repair})
    assert cap / 4 < capped.overhead <= cap < free.overhead


@pytest.mark.parametrize("trace", ["verizon_evdo.down", "verizon_lte.down"])
def test_the_cap_holds_on_the_capacity_traces(data, title, trace):
    link = LinkSettings(loss=0.1, delay=0.04, rate_trace=read_rate_trace(data / "traces" / trace))
    report = simulate(title, link, skipping(max_overhead=0.05))
    assert report.frames == FRAMES and 0 < report.overhead <= 0.05


@pytest.mark.parametrize("repair", ["amc1", "amc2"])
def test_replacing_all_costs_more_than_replacing_where_it_pays(title, video, repair):
    adaptive, everything = (
        shortfall(title, video, SLOW, {"repair": repair, "replace": rule})[1]
        for rule in ("adaptive", "all")
    )
    assert everything.overhead > 1.15 * adaptive.overhead
    assert abs(everything.psnr_y - adaptive.psnr_y) < 0.5


def test_with_acknowledgements_silence_alone_starts_a_repair(title):
    for feedback, is_repaired in ("ack", True), ("nack", False):
        with network(title, viewer={"feedback": feedback}) as net:
            net.run(until=0.5)
            assert net.session.meter.macroblocks_replaced == 0
            net.link.configure(LinkSettings(loss=1, feedback_loss=1))
            net.run(until=0.7)
        assert (net.session.meter.macroblocks_replaced > 0) == is_repaired


def test_acknowledgements_heal_without_a_nack(title, video):
    viewer = {"feedback": "ack", "conceal": "copy"}
    lost, _ = shortfall(title, video, viewer=viewer, drop=[(8, 1)], feedback_delay=2)
    assert lost[9] > 1 > lost[10:].max()


def test_the_papers_kinds_of_alternative_all_heal_at_rising_cost(data, tmp_path):
    video, overheads = data / "video/foreman_qcif.mkv", []
    for kind in "references", "regions", "intra":
        encoding = Encoding(refs=1, slices=9, alternatives=kind, alt_qp=22, profile="baseline")
        title = prepare(video, tmp_path / f"{kind}.amc", encoding, frames=60)
        lost, report = shortfall(title, video, {"loss": 0.05}, feedback_delay=1)
        assert lost.mean() < 1.5
        overheads.append(report.overhead)
    assert overheads[0] < overheads[1] < overheads[2]


def test_intra_refresh_recovers_without_feedback(video, tmp_path):
    encoding = Encoding(gop=10, intra_refresh=True, slices=SLICES)
    title = prepare(video, tmp_path / "a.amc", encoding, size=SIZE, frames=FRAMES)
    lost, report = shortfall(
        title, video, viewer={"repair": "none", "conceal": "copy"}, drop=whole(8)
    )
    assert title.metadata.key_pictures == [0]
    assert lost[8] > 3 and lost[40:].max() < 0.2 and report.overhead == 0
