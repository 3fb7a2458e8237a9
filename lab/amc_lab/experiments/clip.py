"""The pictures that an experiment's titles are made of."""

import contextlib
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from amc_codec.video.sink import RawSink
from amc_codec.video.source import VideoSource
from amc_title.prepare import check_whole


class Clip(NamedTuple):
    video: Path
    frames: int | None = None
    fps: Fraction | None = None


def lasting(clip: Clip, seconds: float, folder: Path, period: int | None = None) -> Clip:
    """The clip cut or looped to `seconds`, or to its `frames` if those are fewer.

    A loop has at most `period` pictures. It is written into `folder`, uncompressed.
    """
    with VideoSource(clip.video, None, clip.fps, period) as source:
        rate, wanted = source.rate, max(round(seconds * source.rate), 1)
        wanted = min(wanted, clip.frames or wanted)
        length = sum(1 for _ in zip(range(wanted), source, strict=False))
        if length == wanted:
            return clip._replace(frames=wanted)
        check_whole(source)
    path = folder / "loop.y4m"
    with contextlib.closing(RawSink(path, rate)) as sink:
        for done in range(0, wanted, length):
            with VideoSource(clip.video, None, clip.fps, min(length, wanted - done)) as source:
                for picture in source:
                    sink.write(picture)
    return Clip(path)
