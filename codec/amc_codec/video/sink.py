"""Writing pictures to a file or a pipe. What has been written when a sink closes is playable."""

import io
import sys
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import av

from amc_codec.errors import VideoError
from amc_codec.video.picture import Picture

STANDARD_OUTPUT = Path("-")
RAW_SUFFIXES = (".y4m", ".yuv")
CONTAINERS = {".mp4": "mp4", ".mkv": "matroska"}


def check_suffix(path: Path, allowed: tuple[str, ...]) -> None:
    if path != STANDARD_OUTPUT and path.suffix.lower() not in allowed:
        raise ValueError(f"{path}: the output must end in {', '.join(allowed)}, or be - for a pipe")


class RawSink:
    """Planar 4:2:0 as `.yuv`, or as Y4M for any other name."""

    def __init__(self, path: Path, rate: Fraction) -> None:
        self._is_pipe = path == STANDARD_OUTPUT
        self._file: BinaryIO = sys.stdout.buffer if self._is_pipe else path.open("wb")
        self._is_y4m = path.suffix.lower() != ".yuv"
        self._rate = rate
        self._size: tuple[int, int] | None = None

    def write(self, picture: Picture) -> None:
        if self._is_y4m:
            if self._size is None:
                self._size, rate = picture.size, f"{self._rate.numerator}:{self._rate.denominator}"
                header = f"YUV4MPEG2 W{picture.size[0]} H{picture.size[1]} F{rate} Ip C420mpeg2\n"
                self._file.write(header.encode())
            if picture.size != self._size:
                raise VideoError("the picture size changes, which Y4M cannot hold: write a .yuv")
            self._file.write(b"FRAME\n")
        self._file.write(picture.to_bytes())
        self._file.flush()

    def close(self) -> None:
        if not self._is_pipe:
            self._file.close()


class ContainerSink:
    """H.264 access units in MP4 or Matroska, as they are: nothing is coded again."""

    def __init__(self, path: Path, rate: Fraction) -> None:
        self._file = path.open("wb")
        self._container = av.open(self._file, "w", CONTAINERS[path.suffix.lower()])
        self._rate = rate
        self._count = 0

    def write(self, access_unit: bytes, *, idr: bool) -> None:
        if self._count == 0:
            with av.open(io.BytesIO(access_unit), "r", "h264") as probe:
                stream = self._container.add_stream_from_template(probe.streams.video[0])
                stream.time_base = 1 / self._rate
        packet = av.Packet(access_unit)
        packet.stream = self._container.streams[0]
        packet.time_base, packet.duration = 1 / self._rate, 1
        packet.pts = packet.dts = self._count
        packet.is_keyframe = idr
        self._container.mux(packet)
        self._count += 1

    def close(self) -> None:
        with self._file:
            self._container.close()
