"""The promises, on the virtual clock."""

from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from virtual import network, saved_pictures, shortfall

from amc_codec.repair.schedule import INTRA_INTERVAL
from amc_codec.syntax.nal import split_annex_b
from amc_lab.simulate import simulate
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.methods import CONCEALMENTS
from amc_settings.viewer import Viewer
from amc_title.prepare import prepare
from amc_wire.rtp import MAX_PAYLOAD
from support import (
    FRAMES,
    PICTURE_BYTES,
    SIZE,
    SLICES,
    ffmpeg_decode,
    libav_decode,
    skipping,
    whole,
)

HEALED = 1.0  # dB below the loss-free picture
POOR_CONCEALMENT = {"conceal": "copy"}  # so that healing cannot be mistaken for good concealment


@pytest.mark.parametrize(
    "link", [{}, {"delay": 0.2, "jitter": 0.02, "reorder": 0.3, "duplicate": 0.3}]
)
@pytest.mark.parametrize("repair", ["auto", "amc1", "amc2", "resend", "keyframe"])
def test_nothing_lost_nothing_paid(grouped_title, tmp_path, link, repair):
    sent, fed = tmp_path / "sent.264", tmp_path / "fed.264"
    report = simulate(
        grouped_title,
        LinkSettings(**link),
        skipping(repair, latency=0.2, save_stream=fed),
        save_sent=sent,
    )
    assert sent.read_bytes() == fed.read_bytes() == b"".join(grouped_title.access_units())
    assert (report.overhead, report.macroblocks_replaced, report.packets_lost) == (0, 0, 0)


@pytest.mark.parametrize("delay", [1, 2, 7, 20, 45])
@pytest.mark.parametrize(
    "drop",
    [[(8, 1)], [(8, SLICES - 1)], [(0, 2)], whole(0), whole(8), whole(6, 7, 8)],
    ids=["slice", "tail", "idr slice", "first picture", "picture", "three pictures"],
)
@pytest.mark.parametrize("repair", ["amc1", "amc2"])
def test_heals_as_soon_as_feedback_allows(full_title, video, drop, delay, repair):
    lost, _ = shortfall(
        full_title,
        video,
        viewer=POOR_CONCEALMENT | {"repair": repair},
        drop=drop,
        feedback_delay=delay,
    )
    first, last = drop[0][0], drop[-1][0]
    assert not lost[:first].any()
    assert lost[first : first + delay].min() > HEALED
    # From a grey first picture, the mirror's replacements take two more pictures to get there.
    settling = 2 if (repair, drop) == ("amc2", whole(0)) else 0
    assert lost[last + delay + settling :].max() < HEALED
    assert lost[last + delay :].max() < max(HEALED, lost[first] / 15)


@pytest.mark.parametrize("repair", ["amc1", "amc2"])
def test_repair_is_coarser_and_cheaper_just_before_a_key_picture(full_title, video, repair):
    viewer = POOR_CONCEALMENT | {"repair": repair}
    (early, dear), (late, cheap) = (
        shortfall(full_title, video, viewer=viewer, drop=whole(at), feedback_delay=1)
        for at in (60, 114)
    )
    assert 0 < cheap.overhead < dear.overhead
    assert early[61:].max() < HEALED and late[115:].max() < late[114] / 10


@pytest.fixture(scope="module")
def small_title(video, tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "clip.amc"
    return prepare(
        video, path, Encoding(gop=120, slices=SLICES, profile="baseline"), size=SIZE, frames=120
    )


@pytest.mark.parametrize("delay", [1, 2, 7, 20, 45])
@pytest.mark.parametrize(
    "drop", [[(8, 1)], [(0, 2)], whole(0), whole(6, 7, 8), [(8, 1), (9, 1), (10, 1)]], ids=str
)
def test_a_title_of_the_default_size_heals_after_a_bounded_wait(small_title, video, drop, delay):
    lost, _ = shortfall(
        small_title, video, viewer=POOR_CONCEALMENT, drop=drop, feedback_delay=delay
    )
    first, known = drop[0][0], drop[-1][0] + delay
    wait = 0 if (len(drop), delay) == (1, 1) else min(known - first + 2, INTRA_INTERVAL)
    assert lost[first] > 3 * HEALED and lost[known + wait :].max() < HEALED


def test_without_repair_the_damage_stays(title, video):
    viewer = POOR_CONCEALMENT | {"repair": "none"}
    lost, report = shortfall(title, video, viewer=viewer, drop=whole(8), feedback_delay=1)
    assert lost[8:].min() > 3 * HEALED
    assert report.overhead == 0


@pytest.mark.parametrize("drop", [[(8, 1), (9, 1), (10, 1)], [(0, 1), (1, 1), (2, 2)]])
def test_heals_when_repairs_are_lost_too(full_title, video, drop):
    lost, _ = shortfall(full_title, video, viewer=POOR_CONCEALMENT, drop=drop, feedback_delay=1)
    assert lost[drop[-1][0]] > HEALED > lost[drop[-1][0] + 1 :].max()


@pytest.mark.parametrize(
    "link",
    [
        {"loss": 0.05},
        {"loss": 0.05, "burst": 3, "delay": 0.02},
        {"loss": 0.05, "feedback_loss": 0.2, "delay": 0.02},
        {"loss": 0.05, "reorder": 0.2, "duplicate": 0.2, "jitter": 0.005, "delay": 0.02},
    ],
    ids=["random", "bursts", "feedback loss", "untidy"],
)
def test_random_losses(title, video, link):
    """One run's median jumps where half its pictures are damaged, so this takes many."""
    healed, plain = (
        np.concatenate(
            [
                shortfall(title, video, link | {"seed": seed}, viewer | {"latency": 0.5})[0]
                for seed in range(1, 9)
            ]
        )
        for viewer in (POOR_CONCEALMENT, POOR_CONCEALMENT | {"repair": "none"})
    )
    assert np.median(healed) < 2
    assert healed.mean() < plain.mean() - 3


def test_heals_when_most_feedback_is_lost(title, video):
    link = {"feedback_loss": 0.7, "delay": 0.02}
    lost, _ = shortfall(title, video, link, POOR_CONCEALMENT, drop=whole(8), runs=10)
    assert lost[8] > 3 * HEALED and lost[-10:].max() < HEALED


def test_a_one_picture_buffer_heals_by_intra(video, tmp_path):
    encoding = Encoding(refs=1, buffer=1, slices=SLICES, profile="baseline")
    title = prepare(video, tmp_path / "a.amc", encoding, size=SIZE, frames=20)
    lost, _ = shortfall(title, video, viewer=POOR_CONCEALMENT, drop=[(8, 1)], feedback_delay=1)
    assert title.sps.max_references == 1
    assert lost[8] > HEALED > lost[9:].max()


def test_a_large_repair_is_cut_into_slices_that_each_fit_a_packet(video, tmp_path):
    title, sent = (
        prepare(video, tmp_path / "a.amc", Encoding(profile="baseline"), frames=3),
        tmp_path / "sent.264",
    )
    drop = [(0, index) for index in range(len(title.slices(0)))]
    simulate(title, None, Viewer("amc1"), drop=drop, feedback_delay=1, save_sent=sent)
    nals = split_annex_b(sent.read_bytes())
    assert len(nals) > len(split_annex_b(b"".join(title.access_units()))) + 10
    assert max(map(len, nals)) <= MAX_PAYLOAD


@pytest.fixture(scope="module")
def cuts(cut_video):
    encoding = Encoding(crf=22, slices=3, profile="baseline")
    return prepare(cut_video, cut_video.with_suffix(".amc"), encoding), cut_video


@pytest.mark.parametrize("picture", [0, 5, 6, 13])
def test_intra_neighbours_survive_the_splice(cuts, tmp_path, picture):
    sent = tmp_path / "sent.264"
    drop = [(picture, index) for index in range(3)]
    lost, _ = shortfall(*cuts, drop=drop, feedback_delay=1, save_sent=sent)
    assert lost[picture + 1 :].max() < HEALED
    assert ffmpeg_decode(sent) == libav_decode(sent)


@pytest.mark.parametrize("conceal", CONCEALMENTS)
def test_the_saved_stream_is_what_was_shown_with_either_decoder(grouped_title, tmp_path, conceal):
    link, results = LinkSettings(loss=0.15, burst=3, delay=0.04), []
    for decoder in "av", "native":
        shown, fed = tmp_path / "shown.yuv", tmp_path / "fed.264"
        viewer = Viewer("amc1", conceal, decoder=decoder, output=shown, save_stream=fed)
        report = simulate(grouped_title, link, viewer, drop=[(0, 1), (15, 2), *whole(30)])
        assert report.macroblocks_replaced and report.frames == FRAMES
        assert ffmpeg_decode(fed) == shown.read_bytes()
        results.append(shown.read_bytes())
    assert results[0] == results[1]
    assert len(results[0]) == FRAMES * PICTURE_BYTES


@settings(max_examples=30)
@given(
    st.builds(
        LinkSettings,
        loss=st.floats(0, 0.5),
        burst=st.none() | st.floats(1, 8),
        delay=st.floats(0, 0.4),
        jitter=st.floats(0, 0.08),
        reorder=st.floats(0, 0.3),
        duplicate=st.floats(0, 0.3),
        feedback_loss=st.floats(0, 0.4),
        seed=st.integers(0, 1000),
    ),
    st.floats(0, 0.2),
    st.sampled_from([*CONCEALMENTS]),
)
def test_any_link_gives_every_picture_and_real_h264(cuts, tmp_path_factory, link, latency, conceal):
    title, fed = cuts[0], tmp_path_factory.mktemp("any") / "fed.264"
    viewer = {"conceal": conceal, "latency": latency, "decoder": "native", "save_stream": fed}
    with network(title, asdict(link), viewer) as net:
        net.run()
    assert [index for index, _ in net.screen.shown] == list(range(title.frames))
    saved = saved_pictures(net, fed)
    for due, (_, picture) in zip(net.screen.dues, net.screen.shown, strict=True):
        # A picture that was open to late packets may have been saved with them.
        assert due.is_held or due.still_open or saved[due.tick] == picture.to_bytes()


@pytest.mark.parametrize("suffix", [".y4m", ".mp4", ".mkv"])
def test_every_output_format_holds_the_pictures_shown(grouped_title, tmp_path, suffix):
    for path in tmp_path / "a.yuv", tmp_path / f"a{suffix}":
        simulate(grouped_title, LinkSettings(loss=0.1), Viewer("amc1", output=path))
    assert ffmpeg_decode(path) == (tmp_path / "a.yuv").read_bytes()


def test_runs_repeat_by_seed(title, video):
    def run(seed):
        return simulate(
            title, LinkSettings(loss=0.1, jitter=0.01, seed=seed), Viewer(reference=video), runs=2
        )

    assert run(1) == run(1) != run(2)


def test_foreman_stays_within_a_decibel_for_fifteen_percent(data, tmp_path):
    video = data / "video/foreman_qcif.mkv"
    title = prepare(
        video,
        tmp_path / "a.amc",
        Encoding(qp=28, gop=60, refs=5, slices=5, profile="baseline"),
        frames=120,
    )
    options = {"link": {"loss": 0.05}, "feedback_delay": 1, "runs": 50}
    lost, healed = shortfall(title, video, **options)
    _, plain = shortfall(title, video, viewer={"repair": "none"}, **options)
    assert lost.mean() <= 1.0
    assert healed.psnr_y >= plain.psnr_y + 2
    assert healed.overhead <= 0.15
