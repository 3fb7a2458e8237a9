"""That `amc bench watch` measures rightly. Who wins is not judged here."""

import json
import subprocess
from fractions import Fraction

import av
import pytest

from amc_codec.video.picture import Picture
from amc_lab.bench.watch import needs
from amc_lab.bench.watch.comparison import mean_results
from amc_lab.bench.watch.links import Activity, choose_links
from amc_lab.bench.watch.material import numbered_film
from amc_lab.bench.watch.scoring import (
    SeenSeek,
    Sighting,
    WatchFigures,
    median_figures,
    score_playback,
    seek_figures,
)
from amc_title.reader import Title
from support import AMC, amc, ffmpeg, tool

pytestmark = pytest.mark.realtime

RATE = 25
FRAMES = 75
LOOK = 0.02  # seconds between two looks of the probe


def looks_at(shown, blind=(0, 0), seconds=8):
    """Return what the probe notes of a player that shows picture `shown(time)`."""
    sightings = []
    for look in range(round(seconds / LOOK)):
        now = look * LOOK + LOOK / 2
        number = min(int(shown(now) * RATE), FRAMES - 1)
        if blind[0] < now < blind[1]:
            continue
        if sightings and sightings[-1].number == number:
            sightings[-1] = sightings[-1]._replace(last=now)
        else:
            sightings.append(Sighting(number, now, now))
    return sightings


@pytest.mark.parametrize(
    ("position", "blind", "start", "frozen", "never_shown", "behind"),
    [
        pytest.param(lambda t: max(t - 2, 0), (0, 0), 2, 0, 0, 0, id="a still first picture"),
        pytest.param(lambda t: min(t, max(t - 2, 1)), (0, 0), 0, 2, 0, 2, id="a wait"),
        pytest.param(lambda t: 1 if 1 < t < 2 else t, (0, 0), 0, 0.96, 0.96, 0, id="a lost scene"),
        pytest.param(lambda t: t + (t > 1), (0, 0), 0, 0, 1, 0, id="a jump"),
        pytest.param(lambda t: min(t, 2), (0, 0), 0, 0, 1, 0, id="an early end"),
        pytest.param(lambda t: t / 2, (0, 0), 0, 0, 0, 2.9, id="stutter"),
        pytest.param(lambda t: t, (1, 2), 0, 0, 0, 0, id="a blind probe"),
        pytest.param(lambda t: min(t, max(t - 1, 1)), (1, 2.5), 0, 1, 0, 1, id="a wait unseen"),
    ],
)
def test_the_figures_say_what_the_player_did(position, blind, start, frozen, never_shown, behind):
    figures = score_playback(looks_at(position, blind), {}, FRAMES, RATE).figures
    found = figures.start_seconds, figures.frozen_seconds, figures.never_shown_seconds
    assert found == pytest.approx((start, frozen, never_shown), abs=1.5 / RATE)
    assert figures.behind_seconds == pytest.approx(behind, abs=1.5 / RATE)


def test_a_seek_is_exact_only_if_it_may_have_shown_the_picture_asked_for():
    def miss(landed, unseen_since):
        return seek_figures(SeenSeek(50, 1.0, landed, 1.5, unseen_since), RATE)

    assert miss(50, unseen_since=1.48) == (0.5, 0)
    assert miss(40, unseen_since=1.0) == (0.5, 10)
    assert miss(52, unseen_since=1.48) == (0.5, 2)
    assert miss(52, unseen_since=1.4) == (0.5, 0)


def test_a_failure_never_flatters_a_median_or_a_mean():
    good = WatchFigures(start_seconds=1, frozen_seconds=0, psnr=40)
    poor = WatchFigures(start_seconds=2, frozen_seconds=2, psnr=30)
    assert median_figures([good, None, poor]) == poor
    assert median_figures([good, None, None]) is None
    medians = {("a", "amc"): good, ("a", "hls.js"): poor, ("b", "amc"): None, ("b", "hls.js"): good}
    ours, _ = mean_results(["a"], ["amc", "hls.js"], medians)
    assert ours.waiting_ratio == 0.25
    ours, theirs = mean_results(["a", "b"], ["amc", "hls.js"], medians)
    assert (ours.figures, ours.failure) == (None, "no median on b")
    assert theirs.figures.psnr == 35


def test_rides_are_chosen_together_or_by_name(tmp_path):
    with pytest.raises(ValueError, match="holds no rides"):
        choose_links([], tmp_path)
    for name in "bus", "tram":
        (tmp_path / f"{name}.json").write_text('[{"duration_ms": 1000, "bandwidth_kbps": 120}]')
    assert [link.name for link in choose_links(["rides"], tmp_path)] == ["bus", "tram"]
    far, tram = choose_links(["far", "tram"], tmp_path)
    assert (far.activity, tram.activity) == (Activity.OPENING, Activity.WHOLE_FILM)
    assert tram.settings.rate_trace == tuple(range(100, 1001, 100))
    with pytest.raises(ValueError, match="the link 'boat' is none of clean"):
        choose_links(["boat"], tmp_path)


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    """It has sound and two groups, and is narrower than its numbers."""
    path = tmp_path_factory.mktemp("watch") / "clip.mkv"
    pictures = f"testsrc2=size=96x62:rate={RATE}"
    inputs = "-f", "lavfi", "-i", pictures, "-f", "lavfi", "-i", "sine"
    ffmpeg(*inputs, "-t", FRAMES / RATE, "-c:v", "ffv1", "-c:a", "flac", path)
    return path


@pytest.fixture
def equipped():
    tool("chromium")
    tool("ip")
    try:
        needs.find_hls_script()
        needs.check_kernel()
    except OSError as error:
        pytest.skip(str(error))


def test_hls_carries_the_titles_own_pictures_and_sound(clip, tmp_path):
    film = numbered_film(clip, None, clip.parent / "kept", tmp_path, print)
    renditions = Title(film.title).renditions
    assert len(renditions) == 4
    for number, title in enumerate(renditions):
        parts = film.hls / f"rendition{number}.mp4", *sorted(film.hls.glob(f"*{number}-*.m4s"))
        whole = tmp_path / "whole.mp4"
        whole.write_bytes(b"".join(part.read_bytes() for part in parts))
        with av.open(whole) as container:
            frames = list(container.decode(video=0))
        stored = av.CodecContext.create("h264", "r")
        packets = [*map(av.Packet, title.access_units()), None]
        expected = [frame for packet in packets for frame in stored.decode(packet)]
        assert len(frames) == FRAMES
        for ours, theirs in zip(expected, frames, strict=True):
            assert (Picture.of_frame(ours).y == Picture.of_frame(theirs).y).all()
        steps = [(frame.pts - frames[0].pts) * frame.time_base for frame in frames]
        assert steps == [Fraction(picture, RATE) for picture in range(FRAMES)]
        with av.open(whole) as container:
            sound = [bytes(packet) for packet in container.demux(audio=0) if packet.size]
        assert sound == [one for picture in range(FRAMES) for one in title.picture(picture).sound]


def test_both_players_are_seen_across_the_link(clip, equipped):
    kept = clip.parent / "kept"
    flags = "--video", clip, "--keep", kept, "--rounds", 1, "--link", "random", "--json"
    done = amc("bench", "watch", *flags)
    medians = [one for one in json.loads(done.stdout)["watch"] if one["kind"] == "median"]
    assert [(one["player"], one["failure"]) for one in medians] == [("amc", None), ("hls.js", None)]
    (title,) = kept.glob("*/film.amc")
    least_bytes = Title(title).renditions[-1].metadata.default_bytes
    for median in medians:
        figures = median["figures"]
        assert figures["start_seconds"] > 0.2  # the link's round trip
        assert figures["link_bytes"] > least_bytes
        assert figures["pictures_unseen"] < FRAMES - 1
        assert 20 < figures["psnr"] < 60
        assert f"random, {median['player']}, median: starts in" in done.stderr


def test_what_is_missing_is_named(clip, equipped, tmp_path, monkeypatch):
    command = [*AMC, "bench", "watch", "--video", clip, "--link", "clean"]
    without_rights = tool("setpriv"), "--bounding-set=-sys_admin"
    done = subprocess.run([*without_rights, *command], capture_output=True, text=True)
    assert done.returncode == 1 and "network namespaces need root" in done.stderr
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(OSError, match="Chromium is not installed"):
        needs.find_chromium()
    monkeypatch.setattr(needs, "_HLS_SCRIPT", "node_modules/absent.js")
    with pytest.raises(OSError, match=r"hls\.js is not installed: run `npm ci`"):
        needs.find_hls_script()
