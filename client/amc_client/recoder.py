"""Coding pictures again, for a recording that begins or goes on in the middle of a group."""

import io
from fractions import Fraction
from typing import NamedTuple

import av

from amc_codec.encode.x264 import open_context
from amc_codec.video.picture import Colour, Picture, VideoFormat

# The quantiser is so fine that the second coding is not seen.
_OPTIONS = {"preset": "superfast", "tune": "zerolatency", "qp": "12"}


class RecodedPicture(NamedTuple):
    access_unit: bytes  # in Annex B
    idr: bool


class Recoder:
    """Each picture comes out at once, so they are decoded in the order in which they are shown."""

    def __init__(self, size: tuple[int, int], rate: Fraction, key_picture: bytes) -> None:
        """The colours are tagged as those of `key_picture`, which is an access unit."""
        with av.open(io.BytesIO(key_picture), "r", "h264") as probe:
            tags = probe.streams.video[0].codec_context
            colour = Colour(tags.color_primaries, tags.color_trc, tags.colorspace)
        self._context = open_context(VideoFormat(size, rate, colour))
        self._context.options = dict(_OPTIONS)
        self._count = 0

    def code(self, picture: Picture) -> RecodedPicture:
        frame = picture.to_frame()
        frame.pts = self._count
        self._count += 1
        (packet,) = self._context.encode(frame)
        return RecodedPicture(bytes(packet), packet.is_keyframe)
