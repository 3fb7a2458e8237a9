"""The uncompressed picture that passes between stages."""

import zlib
from typing import NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

Plane = NDArray[np.uint8]


class Picture(NamedTuple):
    """8-bit 4:2:0 planes, each indexed [row, column]."""

    y: Plane
    cb: Plane
    cr: Plane

    @property
    def size(self) -> tuple[int, int]:
        return self.y.shape[1], self.y.shape[0]

    def copy(self) -> "Picture":
        return Picture(*(plane.copy() for plane in self))

    def to_bytes(self) -> bytes:
        return b"".join(plane.tobytes() for plane in self)

    def checksum(self) -> int:
        return zlib.crc32(self.to_bytes())

    def to_frame(self) -> av.VideoFrame:
        frame = av.VideoFrame(*self.size, "yuv420p")
        for target, plane in zip(Picture.of_frame(frame), self, strict=True):
            target[:] = plane
        return frame

    @classmethod
    def of_frame(cls, frame: av.VideoFrame) -> "Picture":
        """Views of a frame in yuv420p."""
        return cls(
            *(
                np.frombuffer(memoryview(plane), np.uint8).reshape(plane.height, -1)[
                    :, : plane.width
                ]
                for plane in frame.planes
            )
        )
