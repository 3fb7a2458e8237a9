"""Small JPEG copies of pictures, for the dashboard."""

from fractions import Fraction

import av
from av.video.reformatter import Colorspace, VideoReformatter

from amc_codec.video.picture import UNSPECIFIED, Picture

_MAX_SIDE = 640
_QUANTISER = "3"  # fine enough that what is seen is the stream's damage, not the JPEG's


class JpegCoder:
    def __init__(self, size: tuple[int, int], matrix: int = UNSPECIFIED) -> None:
        self._matrix = matrix
        scale = min(_MAX_SIDE / max(size), 1)
        self._size = max(round(size[0] * scale), 2), max(round(size[1] * scale), 2)
        self._scaler = VideoReformatter()
        context = av.CodecContext.create("mjpeg", "w")
        assert isinstance(context, av.VideoCodecContext)
        context.width, context.height = self._size
        context.pix_fmt, context.time_base, context.thread_count = "yuvj420p", Fraction(1, 25), 1
        context.options = {"qmin": _QUANTISER, "qmax": _QUANTISER, "huffman": "default"}
        self._context = context

    def code(self, picture: Picture) -> bytes:
        frame = self._scaler.reformat(
            picture.to_frame(self._matrix),
            *self._size,
            "yuvj420p",
            dst_colorspace=Colorspace.ITU601,
            threads=1,
        )
        return b"".join(map(bytes, self._context.encode(frame)))
