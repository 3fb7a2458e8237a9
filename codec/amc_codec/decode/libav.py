"""libavcodec, for streams whose pictures come out in the order that they go in."""

import av

from amc_codec.syntax.nal import join_annex_b
from amc_codec.video.picture import Picture


class LibavDecoder:
    def __init__(self) -> None:
        context = av.CodecContext.create("h264", "r")
        assert isinstance(context, av.VideoCodecContext)
        context.thread_count = 1
        # Concealment needs whole macroblocks, so cropping is left to the caller.
        context.options = {"flags": "+low_delay", "flags2": "+ignorecrop"}
        self._context = context

    def decode(self, nals: list[bytes]) -> Picture | None:
        """The uncropped picture of one access unit, or None if libavcodec finds fault with it."""
        try:
            frames = self._context.decode(av.Packet(join_annex_b(nals)))
        except av.FFmpegError:
            return None
        return Picture.of_frame(frames[-1]) if frames else None
