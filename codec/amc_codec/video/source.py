"""Any video file as 8-bit 4:2:0 pictures of one size, at a constant rate."""

import contextlib
import itertools
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Self

import av
from av.format import Flags
from av.video.reformatter import VideoReformatter

from amc_codec.errors import VideoError
from amc_codec.video.picture import Picture

_USUAL_RATE = Fraction(25)
# libavformat would draw text files as pictures.
_TEXT_FORMATS = {"tty", "bin", "xbin", "adf", "idf"}
_VIDEO_SUFFIXES = {
    ".264", ".3gp", ".avi", ".flv", ".gif", ".h264", ".m2ts", ".m4v", ".mkv", ".mov", ".mp4",
    ".mpeg", ".mpg", ".mts", ".mxf", ".ogv", ".ts", ".webm", ".wmv", ".y4m",
}  # fmt: skip


def videos_in(folder: Path) -> list[Path]:
    files = (path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    return sorted(path for path in files if path.suffix.lower() in _VIDEO_SUFFIXES)


class VideoSource:
    """`size` scales. `rate` drops or repeats pictures, or times a stream that has no timestamps."""

    def __init__(
        self,
        path: Path,
        size: tuple[int, int] | None = None,
        rate: Fraction | None = None,
        limit: int | None = None,
    ) -> None:
        self._path, self._limit = path, limit
        with contextlib.ExitStack() as cleanup:
            self._container = cleanup.enter_context(self._open(cleanup))
            streams = self._container.streams.video
            if not streams or self._container.format.name in _TEXT_FORMATS:
                raise VideoError(f"{path}: not a video file (it holds no pictures)")
            self._stream = streams[0]
            self._frames = self._decode()
            self._first = next(self._frames, None)
            if self._first is None:
                raise VideoError(f"{path}: not a video file (no picture could be decoded)")
            self._cleanup = cleanup.pop_all()
        # 4:2:0 needs even sides.
        self.size = size or (max(self._first.width & ~1, 2), max(self._first.height & ~1, 2))
        self._timed = Flags.no_timestamps not in Flags(self._container.format.flags)
        self.rate = rate or self._own_rate()

    def _open(self, cleanup: contextlib.ExitStack) -> av.container.InputContainer:
        # Through a file object, a name such as "concat:a|b" or "http://..." is only a name.
        file = cleanup.enter_context(self._path.open("rb"))
        try:
            return av.open(file, "r", options={"protocol_whitelist": "file"})
        except (av.FFmpegError, OSError) as error:
            raise VideoError(f"{self._path}: not a video file ({error.strerror})") from error

    def _own_rate(self) -> Fraction:
        stream = self._stream
        declared = stream.guessed_rate if self._timed else stream.codec_context.framerate
        rate = declared or stream.average_rate or _USUAL_RATE
        return Fraction(rate.numerator, rate.denominator)

    @property
    def expected_count(self) -> int | None:
        """Good enough for a progress bar."""
        duration = self._container.duration
        counts = [round(duration / av.time_base * self.rate)] if duration else []
        return min(counts + ([self._limit] if self._limit else []), default=None)

    def _decode(self) -> Iterator[av.VideoFrame]:
        try:
            yield from self._container.decode(self._stream)
        except av.FFmpegError as error:
            raise VideoError(f"{self._path}: cannot decode the video ({error.strerror})") from error

    def _at_constant_rate(self, frames: Iterator[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        """Each interval shows the last frame that starts before its middle."""
        held, shown = next(frames), 0
        start, end = held.time, 0.0
        for frame in frames:
            end = end + 1 if frame.pts is None else (frame.time - start) * float(self.rate)
            while shown + 0.45 < end:  # short of a half, since timestamps are rounded
                yield held
                shown += 1
            held = frame
        length = held.duration * (held.time_base or 0) or 1 / self._own_rate()
        for _ in range(shown, max(round(end + float(length * self.rate)), 1)):
            yield held

    def __iter__(self) -> Iterator[Picture]:
        assert self._first is not None
        frames: Iterator[av.VideoFrame] = itertools.chain([self._first], self._frames)
        if self._timed and self._first.pts is not None:
            frames = self._at_constant_rate(frames)
        scaler = VideoReformatter()
        for frame in itertools.islice(frames, self._limit):
            yield Picture.of_frame(
                scaler.reformat(frame, *self.size, "yuv420p", interpolation="LANCZOS")
            )

    def close(self) -> None:
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
