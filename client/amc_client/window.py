"""A window with sound, through SDL."""

import ctypes
import logging
import os
import sys
import threading
from enum import Enum, auto
from typing import Any

from av.video.reformatter import VideoReformatter

from amc_codec.sound.opus import SAMPLE_RATE, Samples
from amc_codec.video.picture import Picture

_BYTES_A_SECOND = 4 * SAMPLE_RATE
_CHUNK = 512  # samples that the device takes at once
_CUSHION, _LONGEST_LAG = 0.02, 0.08  # seconds
_DISPLAY_VARIABLES = "DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER"
PAUSED = "paused"
WAITING = "waiting"

log = logging.getLogger(__name__)


class Key(Enum):
    PAUSE = auto()
    BACK = auto()
    FORWARD = auto()
    FAR_BACK = auto()
    FAR_FORWARD = auto()
    HOME = auto()


_KEYS = {
    "space": Key.PAUSE,
    "k": Key.PAUSE,
    "left": Key.BACK,
    "right": Key.FORWARD,
    "down": Key.FAR_BACK,
    "up": Key.FAR_FORWARD,
    "home": Key.HOME,
}


def load_pygame() -> Any:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    os.environ.setdefault("SDL_NO_SIGNAL_HANDLERS", "1")
    try:
        import pygame
        import pygame._sdl2
    except ImportError as error:
        raise OSError("--window needs pygame: install amcstream with the extra `window`") from error
    return pygame


def _start_display(pygame: Any) -> None:
    pygame.display.init()
    is_unseen = pygame.display.get_driver() in ("offscreen", "dummy")
    if is_unseen and "SDL_VIDEODRIVER" not in os.environ:
        raise pygame.error("there is no display")


def why_no_window() -> str | None:
    # SDL would otherwise complain aloud, or take over the console.
    if sys.platform == "linux" and not any(map(os.environ.get, _DISPLAY_VARIABLES)):
        return "there is no display"
    try:
        pygame = load_pygame()
    except OSError:
        return "a window needs amcstream's extra `window`"
    try:
        _start_display(pygame)
    except pygame.error:
        return "there is no display"
    finally:
        pygame.display.quit()  # the thread that shows pictures starts its own
    return None


class _Loudspeaker:
    """The pictures set the pace. Sound that falls behind them is dropped."""

    def __init__(self, sdl: Any) -> None:
        self._waiting, self._lock = bytearray(), threading.Lock()
        sdl.init_subsystem(sdl.INIT_AUDIO)
        self._device = sdl.AudioDevice(
            None, False, SAMPLE_RATE, sdl.AUDIO_S16, 2, _CHUNK, 0, self._fill
        )
        self._device.pause(0)
        self._library = ctypes.CDLL(sdl.audio.__file__)

    def _fill(self, _device: object, buffer: memoryview) -> None:
        with self._lock:
            buffer[:] = self._waiting[: len(buffer)].ljust(len(buffer), b"\0")
            del self._waiting[: len(buffer)]

    def play(self, samples: Samples) -> None:
        with self._lock:
            if not 0 < len(self._waiting) < _LONGEST_LAG * _BYTES_A_SECOND:
                self._waiting[:] = bytes(4 * round(_CUSHION * SAMPLE_RATE))
            self._waiting += samples.tobytes()

    def close(self) -> None:
        # pygame would keep the GIL while it waits for a `_fill` that needs it. ctypes lets it go.
        self._library.SDL_PauseAudioDevice(self._device.deviceid, 1)
        self._device.close()


class Window:
    """Opens with the first picture, in the thread that shows it."""

    def __init__(self, caption: str, matrix: int) -> None:
        self._pygame, self._caption, self._matrix = load_pygame(), caption, matrix
        self._scaler = VideoReformatter()
        self._surface: Any = None
        self._status = ""
        self._loudspeaker: _Loudspeaker | None = None

    def _open(self, size: tuple[int, int], *, with_sound: bool) -> None:
        pygame = self._pygame
        try:
            _start_display(pygame)
            self._surface = pygame.display.set_mode(size, pygame.SCALED | pygame.RESIZABLE)
        except pygame.error as error:
            raise OSError(f"cannot open a window: {error}") from error
        pygame.display.set_caption(self._caption)
        try:
            self._loudspeaker = _Loudspeaker(pygame._sdl2) if with_sound else None
        except RuntimeError as error:
            log.warning("playing without sound: %s", error)

    def show(self, picture: Picture, samples: Samples | None) -> None:
        pygame = self._pygame
        if self._surface is None:
            self._open(picture.size, with_sound=samples is not None)
        if self._loudspeaker and samples is not None and self._status != PAUSED:
            self._loudspeaker.play(samples)
        frame = self._scaler.reformat(picture.to_frame(self._matrix), format="rgb24", threads=1)
        pixels = frame.to_ndarray().tobytes()
        self._surface.blit(pygame.image.frombuffer(pixels, picture.size, "RGB"), (0, 0))
        pygame.display.flip()

    def poll(self, status: str) -> list[Key]:
        """Show a status in the caption, and return the keys that have been pressed.

        Call it often, even while no pictures come.
        """
        pygame = self._pygame
        if self._surface is None:
            return []
        if status != self._status:
            self._status = status
            pygame.display.set_caption(f"{self._caption} ({status})" if status else self._caption)
        keys = []
        for event in pygame.event.get():
            name = pygame.key.name(event.key) if event.type == pygame.KEYDOWN else ""
            if event.type == pygame.QUIT or name in ("escape", "q"):
                raise BrokenPipeError("the window was closed")
            if event.type == pygame.WINDOWEXPOSED:
                pygame.display.flip()
            elif name == "f":
                pygame.display.toggle_fullscreen()
            elif name in _KEYS:
                keys.append(_KEYS[name])
        return keys

    def close(self) -> None:
        if self._loudspeaker:
            self._loudspeaker.close()
        self._pygame.quit()
