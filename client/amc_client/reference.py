"""The source video, for measuring the quality of what is shown."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

from amc_codec.errors import VideoError
from amc_codec.video.files import videos_in
from amc_codec.video.picture import Picture
from amc_codec.video.source import VideoSource

_KEPT_BYTES = 256 << 20


def find_reference(path: Path, title: str) -> Path:
    """`path` itself, or in a folder, the video that the title is named after."""
    if not path.is_dir():
        return path
    for video in videos_in(path):
        if video.stem == title:
            return video
    raise VideoError(f"{path}: holds no video named {title!r} to use as the reference")


class ReferenceVideo:
    """Scaled and timed as `amc prepare` would, so that its pictures match the title's."""

    def __init__(self, path: Path, size: tuple[int, int], rate: Fraction, *, keep: bool) -> None:
        """`keep` holds the first pictures in memory, for a caller that will come back to them."""
        self._path, self._size, self._rate = path, size, rate
        self._room = _KEPT_BYTES // (size[0] * size[1] * 3 // 2) if keep else 0
        self._kept: list[Picture] = []
        self._open()

    def _open(self) -> None:
        self._source = VideoSource(self._path, self._size, self._rate)
        self._pictures: Iterator[Picture] = iter(self._source)
        self._next = 0

    def picture(self, index: int) -> Picture:
        if index < len(self._kept):
            return self._kept[index]
        if index < self._next:
            self.close()
            self._open()
        for picture in self._pictures:
            if self._next == len(self._kept) < self._room:
                self._kept.append(picture.copy())
            self._next += 1
            if self._next > index:
                return picture
        raise VideoError(
            f"{self._path}: the reference ends after {self._next} pictures, before the title"
        )

    def close(self) -> None:
        self._source.close()
