"""Writing pictures to a file or a pipe. What has been written when a sink closes is playable."""

import io
import sys
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

from amc_codec.errors import VideoError
from amc_codec.video.picture import Picture

STANDARD_OUTPUT = Path("-")
RAW_SUFFIXES = (".y4m", ".yuv")
CONTAINERS = {".mp4": "mp4", ".mkv": "matroska"}


def check_suffix(path: Path, allowed: tuple[str, ...]) -> None:
    if path != STANDARD_OUTPUT and path.suffix.lower() not in allowed:
        raise ValueError(f"{path}: the output must end in {', '.join(allowed)}, or be - for a pipe")


class _NamingFile(io.FileIO):
    """An error in writing names the file, as one in opening does."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.name)) from error


def open_output(path: Path) -> BinaryIO:
    return io.BufferedWriter(_NamingFile(path, "w"))


class RawSink:
    """Planar 4:2:0 as `.yuv`, or as Y4M for any other name."""

    def __init__(self, path: Path, rate: Fraction, file: BinaryIO | None = None) -> None:
        """`file` is written in place of `path`, and is the caller's to close."""
        file = file or (sys.stdout.buffer if path == STANDARD_OUTPUT else None)
        self._file, self._is_borrowed = file or open_output(path), file is not None
        self._is_y4m = path.suffix.lower() != ".yuv"
        self._rate = rate
        self._size: tuple[int, int] | None = None

    def write(self, picture: Picture) -> None:
        if self._is_y4m:
            if self._size is None:
                self._size, rate = picture.size, f"{self._rate.numerator}:{self._rate.denominator}"
                header = (
                    f"YUV4MPEG2 W{picture.size[0]} H{picture.size[1]} F{rate} Ip A1:1 C420mpeg2\n"
                )
                self._file.write(header.encode())
            if picture.size != self._size:
                raise VideoError("the picture size changes, which Y4M cannot hold: write a .yuv")
            self._file.write(b"FRAME\n")
        self._file.write(picture.to_bytes())
        self._file.flush()

    def close(self) -> None:
        if not self._is_borrowed:
            self._file.close()
