"""`amc play` on demand: a later start, the window's keys, and a server that dies."""

import asyncio
import json
import logging
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest

import amcstream
from amc_client.groups import receiver
from amc_client.play import Player
from amc_client.streams import on_demand
from amc_client.window import load_pygame
from amc_codec.video.picture import Picture
from amc_netem.run import relaying
from amc_server.run import running
from amc_server.workers import ticks
from amc_settings.commands import Playback, ServerSettings
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.prepare import prepare
from support import (
    FRAMES,
    PICTURE_BYTES,
    RATE,
    Process,
    amc,
    amc_json,
    ffmpeg,
    ffmpeg_decode,
    get,
    proxy,
    server,
    wait_for,
)

pytestmark = pytest.mark.realtime

SETTINGS = ServerSettings(port=0, media_port=0, rtsp=False)


def decoded(title, folder):
    path = folder / "title.264"
    path.write_bytes(b"".join(title.access_units()))
    return ffmpeg_decode(path)


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """Twenty seconds in groups of four seconds, with sound. No two pictures are alike."""
    video = tmp_path_factory.mktemp("source") / "film.mkv"
    sources = "-f", "lavfi", "-i", "testsrc2=128x96:10:20", "-f", "lavfi", "-i", "sine=d=20"
    ffmpeg(*sources, "-c:v", "ffv1", "-c:a", "flac", video)
    return prepare(video, tmp_path_factory.mktemp("film") / "film.amc", Encoding(gop=40))


def test_it_starts_at_the_picture_asked_for(high_title, tmp_path):
    shown, clean = tmp_path / "shown.yuv", decoded(high_title, tmp_path)
    with server(high_title.path.parent) as one:
        url = f"{one.url}/titles/clip"
        report = amc_json("play", url, "--start", "1.45s", "-o", shown)
        fixed = Viewer("amc1", latency=1, start=1.45)
        pictures = b"".join(picture.to_bytes() for picture in amcstream.play(url, fixed))
        beyond = amc("play", url, "--start", "95s", check=False)
        with pytest.raises(OSError, match="cannot start at 2 s"):
            next(amcstream.play(url, replace(fixed, start=2)))
        assert get(one, "sessions") == []
    assert shown.read_bytes() == pictures == clean[43 * PICTURE_BYTES :]
    assert (report["frames"], report["frames_skipped"]) == (FRAMES - 43, 0)
    assert beyond.returncode == 1
    assert beyond.stderr.endswith("cannot start at 95 s: the title ends at 2 s\n")


@pytest.mark.parametrize("flags", [("--start", "1s"), ("--when-late", "wait")])
def test_viewers_in_step_can_neither_wait_nor_start_later(flags):
    done = amc("play", "http://127.0.0.1:9/titles/a", "--monitor", "--loop", *flags, check=False)
    assert done.returncode == 2 and flags[0] in done.stderr


def test_on_a_slow_link_it_says_that_it_waits_and_loses_nothing(film, tmp_path):
    shown, rate = tmp_path / "shown.yuv", round(0.6 * film.summary["bitrate"])
    with server(film.path.parent) as one, proxy(one.media, "--rate", rate) as link:
        flags = "--via", link.address, "--start", "16s", "-o", shown, "--json"
        done = amc("play", f"{one.url}/titles/film", *flags)
    report = json.loads(done.stdout)
    assert "waiting for the link" in done.stderr
    assert report["stalled_seconds"] > 0 and report["frames_skipped"] == 0
    whole = decoded(film, tmp_path)
    assert shown.read_bytes() == whole[len(whole) * 4 // 5 :]


def restarted(one, folder):
    ports = {"port": one.url.rpartition(":")[2], "media_port": one.media.rpartition(":")[2]}
    return server(folder, **ports)


def holding(one, seconds):
    return wait_for(lambda: [each for each in get(one, "sessions") if each["ahead"] >= seconds])


def test_a_viewer_whose_server_is_killed_goes_on_with_the_next(film, tmp_path):
    shown = tmp_path / "shown.yuv"
    flags = "--start", "8s", "--ahead", "8s", "-o", shown, "--json"
    with (
        server(film.path.parent) as one,
        Process("play", f"{one.url}/titles/film", *flags) as viewer,
    ):
        holding(one, 7)
        one.kill()
        with restarted(one, film.path.parent):
            assert viewer.process.wait(120) == 0, viewer.log
        assert "new session" in viewer.log
        report = json.loads(viewer.output)
    assert report["frames_skipped"] == 0 and report["start_delay"] is None
    whole = decoded(film, tmp_path)
    assert shown.read_bytes() == whole[len(whole) * 2 // 5 :]


def test_a_viewer_that_holds_all_the_rest_needs_no_server(high_title, tmp_path):
    shown = tmp_path / "shown.yuv"
    with (
        server(high_title.path.parent) as one,
        Process("play", f"{one.url}/titles/clip", "-o", shown) as viewer,
    ):
        wait_for(lambda: shown.exists() and shown.stat().st_size > RATE * PICTURE_BYTES)
        one.kill()
        assert viewer.process.wait(60) == 0, viewer.log
    assert shown.read_bytes() == decoded(high_title, tmp_path)


def test_a_title_that_has_changed_is_not_joined_to_the_old(film, high_title, tmp_path):
    shutil.copy(film.path, tmp_path / "a.amc")
    with (
        server(tmp_path) as one,
        Process("play", f"{one.url}/titles/a", "--ahead", "2s", "--json") as viewer,
    ):
        holding(one, 1)
        one.stop()
        shutil.copy(high_title.path, tmp_path / "a.amc")
        with restarted(one, tmp_path):
            assert viewer.process.wait(60) == 1
        assert "has changed" in viewer.log


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(receiver, "DRY_LIMIT", 3.0)
    for module in receiver, on_demand:
        monkeypatch.setattr(module, "QUIET_LIMIT", 1.0)


def test_it_gives_up_although_the_server_keeps_opening_sessions(film, tmp_path, impatient, caplog):
    """Only the media's way is cut. What has been recorded by then can be played."""
    caplog.set_level(logging.INFO, "amc_server")
    viewer = Viewer(ahead=1, output=tmp_path / "a.mp4")

    async def run():
        async with (
            running(film.path.parent, SETTINGS) as one,
            relaying(("127.0.0.1", 0), one.media_address, LinkSettings()) as (link, _),
        ):

            def cut(_picture):
                loop.call_soon_threadsafe(link.configure, LinkSettings(loss=1))

            loop = asyncio.get_running_loop()
            await Player(f"{one.url}/titles/film", Playback(link.address), viewer, cut).run()

    with pytest.raises(ConnectionError, match=r"nothing more came from UDP .* in 3 s"):
        ticks.run(run())
    assert caplog.text.count("opened") > 1
    assert ffmpeg_decode(viewer.output)


class Keyboard:
    """Plays a title in a window, and tells its pictures by their checksums."""

    def __init__(self, title, folder):
        data, self._title = decoded(title, folder), title
        size = len(data) // title.frames
        self._numbers = {
            Picture.of_bytes(data[size * number :][:size], title.sps.size).checksum(): number
            for number in range(title.frames)
        }
        self.shown = []

    def play(self, viewer, script):
        async def run():
            async with running(self._title.path.parent, SETTINGS) as one:
                player = Player(f"{one.url}/titles/film", Playback(), viewer, self._note)
                async with asyncio.timeout(60), asyncio.TaskGroup() as tasks:
                    playing = tasks.create_task(player.run())
                    await self.until(lambda: len(self.shown) > 2)
                    await script()
                    self.press("q")
                return playing.result()

        return ticks.run(run())

    def _note(self, picture):
        self.shown.append(self._numbers.get(picture.checksum()))

    def press(self, name):
        pygame = load_pygame()
        pygame.event.post(pygame.event.Event(pygame.KEYDOWN, key=pygame.key.key_code(name)))

    async def until(self, condition):
        while not condition():
            await asyncio.sleep(0.01)

    async def pause(self):
        self.press("space")
        await self.until(lambda: load_pygame().display.get_caption()[0] == "film (paused)")


@pytest.fixture
def keyboard(film, tmp_path, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    return Keyboard(film, tmp_path)


def test_keys_pause_and_seek_exactly(keyboard):
    shown, expected = keyboard.shown, []

    async def script():
        await keyboard.pause()
        expected.extend(range(len(shown)))
        last = shown[-1]
        for key, target in (
            ("right", last + 50),
            ("right", last + 100),
            ("left", last + 50),
            ("home", 0),
        ):
            expected.append(target)
            keyboard.press(key)
            await keyboard.until(lambda: len(shown) == len(expected))
        await asyncio.sleep(0.3)
        assert shown == expected
        keyboard.press("k")
        await keyboard.until(lambda: len(shown) > len(expected) + 2)

    keyboard.play(Viewer(window=True, ahead=2), script)
    assert shown[len(expected) :][:3] == [1, 2, 3]


def test_at_a_fixed_buffer_the_keys_go_to_key_pictures(keyboard):
    shown = keyboard.shown

    async def script():
        await keyboard.pause()
        keyboard.press("space")
        keyboard.press("right")
        await keyboard.until(lambda: shown[-1] > len(shown) + 5)

    keyboard.play(Viewer("amc1", latency=0.5, window=True), script)
    first_after_jump = next(number for index, number in enumerate(shown) if number > index + 5)
    assert first_after_jump % 40 == 0


CLOSE_WHILE_BUSY = """
import time
from amc_client.window import _Loudspeaker, load_pygame

for step in range(40):
    loudspeaker = _Loudspeaker(load_pygame()._sdl2)
    time.sleep(0.02)
    busy_until = time.monotonic() + step / 2500
    while time.monotonic() < busy_until:
        pass
    loudspeaker.close()
"""


def test_the_loudspeaker_closes_while_the_device_asks_for_sound():
    """It runs in a process of its own, since a deadlock would hold the GIL."""
    environment = os.environ | {"SDL_AUDIODRIVER": "dummy"}
    subprocess.run(
        [sys.executable, "-c", CLOSE_WHILE_BUSY], env=environment, check=True, timeout=60
    )
