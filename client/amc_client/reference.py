"""The source video, for measuring the quality of what is shown."""

import logging
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

from amc_codec.errors import VideoError
from amc_codec.video.files import videos_in
from amc_codec.video.media_file import MediaFile
from amc_codec.video.picture import Picture, Plane
from amc_codec.video.quality import psnr
from amc_codec.video.source import VideoSource

_KEPT_BYTES = 256 << 20

# Coding loses detail, but even at its coarsest it keeps the mean brightness of a macroblock.
_CODING_KEEPS = 28.0  # dB, between those means
_UNRELATED_BELOW, _LEAST_CORRELATION = 20.0, 0.5
_ENOUGH_UNRELATED = 8  # pictures in a row

log = logging.getLogger(__name__)


def find_reference(path: Path, title: str) -> Path:
    """`path` itself, or in a folder, the video that the title is named after."""
    if not path.is_dir():
        return path
    for video in videos_in(path):
        if video.stem == title:
            return video
    raise VideoError(f"{path}: holds no video named {title!r} to use as the reference")


def _block_means(plane: Plane) -> Plane:
    side = min(16, *plane.shape)
    rows, columns = (length // side for length in plane.shape)
    blocks = plane[: rows * side, : columns * side].reshape(rows, side, columns, side)
    return np.asarray(blocks.mean(axis=(1, 3)).round(), np.uint8)


def _are_correlated(first: Plane, second: Plane) -> bool:
    one, other = first - first.mean(), second - second.mean()
    return bool((one * other).mean() > _LEAST_CORRELATION * one.std() * other.std())


class ReferenceVideo:
    """Scaled and timed as `amc prepare` would, so that its pictures match the title's."""

    def __init__(self, path: Path, size: tuple[int, int], rate: Fraction, *, keep: bool) -> None:
        """`keep` holds the first pictures in memory, for a caller that will come back to them."""
        self._path, self._size, self._rate = path, size, rate
        self._room = _KEPT_BYTES // (size[0] * size[1] * 3 // 2) if keep else 0
        self._kept: list[Picture] = []
        self._media = MediaFile(path).keep()
        self._compared = self._different = self._unrelated = 0
        self._open()

    def _open(self) -> None:
        self._source = VideoSource(self._media, self._size, self._rate, with_sound=True)
        self._pictures: Iterator[Picture] = iter(self._source)
        self._next = 0

    def picture(self, index: int) -> Picture:
        if index < len(self._kept):
            return self._kept[index]
        if index < self._next:
            self._source.close()
            self._open()
        for picture in self._pictures:
            if self._next == len(self._kept) < self._room:
                self._kept.append(picture.copy())
            self._next += 1
            if self._next > index:
                return picture
        raise self._refusal(f"it ends after {self._next} pictures, before the title")

    def _refusal(self, sign: str) -> VideoError:
        self._different = 0  # which leaves nothing to warn of
        return VideoError(f"{self._path}: the reference is not the title's source: {sign}")

    def score(self, index: int, shown: Picture, *, is_damaged: bool) -> float:
        """Luma PSNR. Undamaged pictures also tell whether this is the right video at all."""
        source = self.picture(index).y
        score = psnr(shown.y, source)
        if not is_damaged:
            self._compared += 1
            if score < _CODING_KEEPS:
                self._judge(_block_means(shown.y), _block_means(source))
            else:
                self._unrelated = 0
        return score

    def _judge(self, shown: Plane, source: Plane) -> None:
        score = psnr(shown, source)
        self._different += score < _CODING_KEEPS
        is_unrelated = score < _UNRELATED_BELOW and not _are_correlated(shown, source)
        self._unrelated = self._unrelated + 1 if is_unrelated else 0
        if self._unrelated >= _ENOUGH_UNRELATED:
            raise self._refusal("it is another video")

    def close(self) -> None:
        self._source.close()
        self._media.close()
        if self._different > self._compared / 4:
            log.warning(
                "%s: the reference may be another video than the title's source, or another cut: "
                "%d of %d undamaged pictures differ by more than coding explains",
                self._path,
                self._different,
                self._compared,
            )
