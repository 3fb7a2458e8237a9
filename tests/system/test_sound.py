"""Sound, and its step with the pictures."""

import os

import httpx
import numpy as np
import pytest

from amc_lab.simulate import simulate
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.prepare import prepare
from support import Process, amc_json, ffmpeg, flashes_and_beeps, get, proxy, server, wait_for

pytestmark = pytest.mark.realtime


@pytest.mark.parametrize("suffix", [".mkv", ".mp4"])
def test_without_loss_they_coincide(flashes, tmp_path, suffix):
    simulate(flashes, None, Viewer(output=tmp_path / f"a{suffix}"))
    lights, beeps = flashes_and_beeps(tmp_path / f"a{suffix}")
    assert len(lights) == 8 and beeps == pytest.approx(lights, abs=0.005)


def test_after_loss_and_a_seek_they_stay_within_40_ms(flashes, tmp_path):
    shown = tmp_path / "a.mkv"
    with (
        server(flashes.path.parent) as one,
        proxy(one.media, "--loss", "5%", "--delay", "20ms") as link,
        Process(
            "play",
            f"{one.url}/titles/flashes",
            "--via",
            link.address,
            "--latency",
            "400ms",
            "-o",
            shown,
        ) as viewer,
    ):
        (session,) = wait_for(
            lambda: [
                each
                for each in get(one, "sessions")
                if each["position"] % 4 > 1.8 and each["position"] % 1 > 0.8
            ]
        )
        httpx.post(
            f"{one.url}/api/sessions/{session['id']}/seek", json={"position": 4}, trust_env=False
        )
        assert viewer.process.wait(60) == 0
    lights, beeps = flashes_and_beeps(shown)
    assert 6 <= len(lights) <= 8 and beeps == pytest.approx(lights, abs=0.04)


def tone(path, *sound):
    ffmpeg("-f", "lavfi", "-i", "testsrc2=64x48:25:2", *sound, path)
    return prepare(path, path.with_suffix(".amc"))


def loudness(path):
    """Of each 20 ms."""
    samples = np.frombuffer(ffmpeg("-i", path, "-ac", 1, "-f", "f32le", "-"), np.float32)
    return abs(samples[: len(samples) // 960 * 960]).reshape(-1, 960).mean(axis=1)


def test_lost_sound_is_concealed_not_silent(tmp_path):
    title = tone(tmp_path / "a.mkv", "-f", "lavfi", "-i", "sine=440:d=2")
    report = simulate(title, LinkSettings(loss=0.1), Viewer("none", output=tmp_path / "out.mkv"))
    levels = loudness(tmp_path / "out.mkv")[5:95]
    assert report.sound_packets_concealed > 4 and levels.min() > np.median(levels) / 4 > 0.01


def test_surround_sound_is_mixed_down_and_a_late_start_is_kept(tmp_path):
    centre = "-itsoffset", 1, "-f", "lavfi", "-i", "sine=440:d=0.5,pan=5.1|FC=c0"
    simulate(
        tone(tmp_path / "a.mkv", *centre, "-c:a", "flac"), None, Viewer(output=tmp_path / "out.mkv")
    )
    loud = np.flatnonzero(loudness(tmp_path / "out.mkv") > 0.01)
    assert (loud[0], loud[-1]) == pytest.approx((50, 74), abs=1)


def test_sound_can_be_left_out(flashes, tmp_path):
    video = flashes.path.with_suffix(".mkv")
    assert (
        amc_json("prepare", video, "-o", tmp_path, "--frames", 3, "--no-sound")["sound_bytes"] == 0
    )


def test_the_window_plays_the_sound(flashes, tmp_path):
    heard = tmp_path / "heard.raw"
    sdl = {"SDL_VIDEODRIVER": "dummy", "SDL_AUDIODRIVER": "disk", "SDL_DISKAUDIOFILE": str(heard)}
    with (
        server(flashes.path.parent) as one,
        Process(
            "play", f"{one.url}/titles/flashes", "--window", "--seconds", 2, env=os.environ | sdl
        ) as viewer,
    ):
        assert viewer.process.wait(60) == 0, viewer.log
    left = np.fromfile(heard, np.int16)[::2]
    assert abs(np.fft.rfft(left)).argmax() * 48_000 / len(left) == pytest.approx(880, abs=20)
