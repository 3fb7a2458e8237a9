"""From a viewer's store of groups to its screen and its files. The tests fill the store."""

import contextlib
import math
from dataclasses import replace

import av
import numpy as np
import pytest
from virtual import RecordingScreen, clean_pictures

from amc_client.groups.playout import GroupPlayout
from amc_client.groups.store import HeldPicture
from amc_client.report import ReportBuilder
from amc_codec.sound.opus import first_packet
from amc_codec.video.picture import Picture
from amc_codec.video.quality import psnr
from amc_server.session.description import describe
from amc_settings.viewer import Viewer
from amc_wire.request import SessionRequest
from support import FRAMES, RATE, ffmpeg, ffmpeg_decode, flashes_and_beeps


class Watcher:
    def __init__(self, title, playout, screen):
        self.title = title
        self.playout = playout
        self.screen = screen
        self.now = 0.0

    @property
    def order(self):
        return [number for number, _ in self.screen.shown]

    def give(self, pictures):
        """Add pictures, by their numbers in decoding order, and their share of the sound."""
        store = self.playout.store
        for number in pictures:
            store.add_picture(number, HeldPicture(0, self.title.nals(number)))
            first = first_packet(number, self.title.rate)
            for index, packet in enumerate(self.title.picture(number).sound, first):
                store.add_sound(index, packet)
        self.playout.start_if_ready(self.now)

    def play(self, pictures=math.inf):
        """Show so many pictures, or as many as can be shown."""
        end = len(self.order) + pictures
        while self.playout.deadline < math.inf and len(self.order) < end:
            self.now = self.playout.deadline
            for due in self.playout.poll(self.now):
                self.screen.show(due)


@contextlib.contextmanager
def watching(title, **options):
    viewer = Viewer(**options)
    request = replace(SessionRequest.of(viewer, title.name), sound=True)
    description = describe(title, request, viewer.mode, secure=False)
    with RecordingScreen(viewer, description, ReportBuilder()) as screen:
        screen.start(description, None)
        yield Watcher(title, GroupPlayout(description, viewer, 0.0), screen)


@pytest.fixture(scope="module")
def clean(high_title):
    return clean_pictures(high_title)


def are_exact(watcher, clean):
    return all(one.to_bytes() == clean[number].to_bytes() for number, one in watcher.screen.shown)


def recorded(path):
    """Return the pictures that a player shows, and the interval of each."""
    with av.open(str(path)) as container:
        frames = list(container.decode(video=0))
    return [*map(Picture.of_frame, frames)], [round(RATE * frame.time) for frame in frames]


@pytest.mark.parametrize("decoder", ["av", "native"])
def test_a_seek_shows_exactly_its_picture_even_in_a_pause(high_title, clean, decoder):
    targets = [*range(FRAMES - 2, -1, -1), 7, 7, 8]
    with watching(high_title, decoder=decoder) as watcher:
        watcher.give(range(FRAMES))
        watcher.play(1)
        watcher.playout.set_paused(True, watcher.now)
        for target in targets:
            watcher.playout.seek(target, watcher.now)
            watcher.play()
            assert watcher.playout.shown_position == target
        watcher.playout.set_paused(False, watcher.now)
        watcher.play()
    assert watcher.order == [0, *targets, *range(9, FRAMES)]
    assert are_exact(watcher, clean)


def test_a_dry_buffer_waits_and_then_shows_the_next_picture(high_title, clean):
    with watching(high_title) as watcher:
        watcher.give(range(14))
        watcher.play()
        assert watcher.playout.is_stalled
        watcher.now += 0.5
        watcher.give(range(14, 20))
        assert watcher.playout.is_stalled, "so little would only stutter"
        watcher.now += 0.25
        watcher.give(range(20, FRAMES))
        watcher.play()
    assert watcher.order == list(range(FRAMES))
    assert are_exact(watcher, clean)
    assert watcher.playout.stalled_seconds == pytest.approx(0.75)


def test_a_held_start_shows_nothing_until_it_is_allowed(high_title):
    with watching(high_title) as watcher:
        watcher.playout.hold_start()
        watcher.give(range(FRAMES))
        assert watcher.playout.deadline == math.inf
        watcher.playout.allow_start(3.0)
        assert watcher.playout.deadline == 3.0
        watcher.play(1)
        watcher.playout.hold_start()
        assert watcher.playout.poll(5.0) == []
        watcher.playout.allow_start(5.0)
        assert watcher.playout.deadline == pytest.approx(5 + 1 / RATE)
        assert watcher.playout.stalled_seconds == 0


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
@pytest.mark.parametrize("first", [1, 14, 29, 30, 47, 59])
def test_a_recording_begins_with_the_first_picture_shown(
    high_title, clean, tmp_path, first, suffix
):
    path = tmp_path / f"a{suffix}"
    with watching(high_title, start=first / RATE, output=path) as watcher:
        watcher.give(range(FRAMES))
        watcher.play()
    pictures, intervals = recorded(path)
    assert intervals == list(range(FRAMES - first))
    assert ffmpeg_decode(path) == b"".join(one.to_bytes() for one in pictures)
    scores = [psnr(one.y, other.y) for one, other in zip(pictures, clean[first:], strict=True)]
    recoded = -first % 30 if suffix == ".mkv" else 0
    assert all(score > 45 for score in scores[:recoded])
    assert all(score == 100 for score in scores[recoded:])


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_a_recording_follows_seeks(high_title, clean, tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    with watching(high_title, output=path) as watcher:
        watcher.give(range(FRAMES))
        for pictures, target in (6, 41), (7, 3), (1, 30), (2, 22):
            watcher.play(pictures)
            watcher.playout.seek(target, watcher.now)
        watcher.play()
    pictures, intervals = recorded(path)
    assert intervals == list(range(len(pictures)))
    assert len(ffmpeg_decode(path)) == len(pictures) * len(clean[0].to_bytes())
    numbers = [np.argmax([psnr(one.y, other.y) for other in clean]) for one in pictures]
    # Where B pictures were shown, the later picture that they predict from is seen too.
    remaining = iter(numbers)
    assert all(number in remaining for number in watcher.order)
    assert len(numbers) <= len(watcher.order) + 2 * high_title.structure.reorder_depth


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_sound_stays_in_step_after_a_start_and_a_seek(flashes, tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    with watching(flashes, start=5.1, output=path) as watcher:
        watcher.give(range(flashes.frames))
        watcher.play(RATE)
        watcher.playout.seek(RATE + 7, watcher.now)
        watcher.play(2 * RATE)
        assert watcher.screen._builder.report().sound_packets_concealed == 0
    lights, beeps = flashes_and_beeps(path)
    assert lights == pytest.approx([0.4, 1 + 8 / RATE, 2 + 8 / RATE], abs=0.001)
    assert beeps == pytest.approx(lights, abs=0.005)


def test_sound_has_its_full_level_from_the_first_picture(flashes, tmp_path):
    path = tmp_path / "a.mkv"
    with watching(flashes, start=2.57, output=path) as watcher:
        watcher.give(range(flashes.frames))
        watcher.play(3)
    samples = np.frombuffer(ffmpeg("-i", path, "-ac", 1, "-f", "f32le", "-"), np.float32)
    levels = abs(samples[:3840]).reshape(8, -1).mean(axis=1)
    assert levels.min() > 0.8 * levels.max() > 0.1
