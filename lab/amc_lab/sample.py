"""The demo's generated clip: balloons over scrolling, textured hills. It loops without a cut."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np
from numpy.typing import NDArray

from amc_codec.video.files import open_media, pick_video
from amc_codec.video.media_file import MediaFile
from amc_codec.video.muxing import Muxer
from amc_title.draft import drafting

WIDTH, HEIGHT, RATE, FRAMES = 512, 288, 30, 240
_QP = 8

Field = NDArray[np.float32]


def _noise(random: np.random.Generator, rows: int, columns: int, roughness: float) -> Field:
    """Fractal noise of unit variance, which tiles because it is made from a spectrum."""
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    spectrum = np.fft.rfft2(random.standard_normal((rows, columns)))
    spectrum *= np.exp(-12 * frequency**2) / np.maximum(frequency, 3 / columns) ** roughness
    field = np.fft.irfft2(spectrum, (rows, columns))
    return np.asarray((field - field.mean()) / field.std(), np.float32)


def _colour(*channels: float) -> Field:
    return np.array(channels, np.float32)


def _sky(random: np.random.Generator) -> Field:
    height = np.linspace(0, 1.4, HEIGHT, dtype=np.float32)[:, None, None].clip(0, 1)
    sky = (1 - height) * _colour(58, 120, 200) + height * _colour(250, 214, 170)
    cloud = (0.45 * _noise(random, HEIGHT, WIDTH, 1.6) - 0.05).clip(0, 0.9)[..., None]
    return np.asarray(sky + cloud * (250 - sky), np.float32)


def _hills(
    random: np.random.Generator, width: int, level: int, colour: Field
) -> tuple[Field, Field]:
    """A strip's colours and how opaque it is."""
    ridge = level + 13 * _noise(random, 1, width, 1.7)
    depth = np.arange(HEIGHT, dtype=np.float32)[:, None] - ridge
    shade = 1.08 + 0.11 * _noise(random, HEIGHT, width, 1.1) - depth / 300
    return colour * shade[..., None], (depth / 1.5).clip(0, 1)[..., None]


def _scrolled(strip: Field, offset: float) -> Field:
    columns, fraction = np.arange(WIDTH + 1) + int(offset), offset % 1
    window = strip.take(columns, axis=1, mode="wrap")
    return np.asarray((1 - fraction) * window[:, :-1] + fraction * window[:, 1:], np.float32)


def _draw_balloon(
    image: Field, x: float, y: float, radius: int, turn: float, colour: Field
) -> None:
    left, top = int(x) - radius - 1, int(y) - radius - 1
    down, across = np.mgrid[top : top + 2 * radius + 3, left : left + 2 * radius + 3]
    u, v = (across - x) / radius, (down - y) / radius
    toward = np.sqrt((1 - u**2 - v**2).clip(0))
    stripe = (4 * np.sin(6 * np.arctan2(u, toward) + turn)).clip(-1, 1)[..., None] / 2 + 0.5
    light = (0.55 + 0.45 * toward - 0.2 * (u + v))[..., None]
    opacity = (radius * (1 - np.hypot(u, v))).clip(0, 1)[..., None]
    patch = image[top : top + len(down), left : left + len(down)]
    patch += opacity * (light * (stripe * colour + (1 - stripe) * 240) - patch)


def _pictures() -> Iterator[NDArray[np.uint8]]:
    random = np.random.default_rng(1)
    sky = _sky(random)
    hills = [
        _hills(random, 600, 160, _colour(112, 124, 160)),
        _hills(random, 780, 205, _colour(74, 120, 96)),
        _hills(random, 1100, 255, _colour(126, 140, 60)),
    ]
    balloons = [
        (26, _colour(240, 180, 40)),
        (34, _colour(30, 150, 170)),
        (46, _colour(220, 60, 50)),
    ]
    for index in range(FRAMES):
        phase = index / FRAMES
        image = _scrolled(sky, phase * WIDTH)
        for colours, opacity in hills:
            offset = phase * colours.shape[1]
            image += _scrolled(opacity, offset) * (_scrolled(colours, offset) - image)
        for number, (radius, colour) in enumerate(balloons):
            angle = 2 * math.pi * (phase + number / 3)
            x = WIDTH / 2 + (WIDTH / 2 - 70) * math.sin(angle)
            y = 120 + 55 * math.sin((number + 1) * angle + number)
            _draw_balloon(image, x, y, radius, 6 * angle, colour)
        yield image.clip(0, 255).astype(np.uint8)


def is_sample(path: Path) -> bool:
    """By its size and length, and by the settings that x264 notes in its first picture."""
    with open_media(MediaFile(path)) as container:
        stream = pick_video(container)
        if stream is None or len(container.streams) > 1:
            return False
        shape = stream.width, stream.height, stream.frames
        first = bytes(next(container.demux(stream)))
        return shape == (WIDTH, HEIGHT, FRAMES) and f" qp={_QP} ".encode() in first


def write_sample(path: Path) -> None:
    """Write the clip as a nearly lossless MP4."""
    with drafting(path) as file, contextlib.closing(Muxer(file, "mp4")) as muxer:
        stream = muxer.container.add_stream(
            "libx264", RATE, {"preset": "ultrafast", "qp": str(_QP)}
        )
        stream.width, stream.height, stream.pix_fmt = WIDTH, HEIGHT, "yuv420p"
        for image in _pictures():
            muxer.mux(*stream.encode(av.VideoFrame.from_ndarray(image, "rgb24")))
        muxer.mux(*stream.encode(None))
