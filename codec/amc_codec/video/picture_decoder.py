"""Decoding a video track into frames whose times rise, each with the shape of its pixels."""

import heapq
import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

import av

from amc_codec.video.timeline import Packet
from amc_codec.video.timing import MOST_REORDERED, Timed

# libavcodec's own decoders of these pass over the transparency that WebM stores beside them.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}


class DecodedFrame(NamedTuple):
    pixels: av.VideoFrame
    aspect: Fraction  # of a pixel


def _context_for(stream: av.VideoStream) -> av.VideoCodecContext:
    name = _ALPHA_DECODERS.get(stream.codec_context.name)
    has_alpha = any(key.lower() == "alpha_mode" for key in stream.metadata)
    if not (name and has_alpha and name in av.codecs_available):
        return stream.codec_context
    context = av.CodecContext.create(name, "r")
    assert isinstance(context, av.VideoCodecContext)
    context.options = stream.codec_context.options
    return context


class PictureDecoder:
    """Like a player, it goes on past a picture that is damaged.

    Some files stamp their packets in decoding order, so the frames come out with each other's
    times. A frame therefore waits while an earlier time may yet come out, and takes the earliest.
    """

    def __init__(self, stream: av.VideoStream, interval: float, *, is_timed: bool) -> None:
        """`interval` is the duration of a frame that states none."""
        self._context, self._interval = _context_for(stream), interval
        self._unit = float(stream.time_base or 0) if is_timed else 0.0
        declared = stream.sample_aspect_ratio
        is_codecs_own = declared == self._context.sample_aspect_ratio
        self._container_aspect = None if is_codecs_own else declared
        self._awaited: dict[int, Fraction] = {}  # the pixels' shape, by timestamp
        self.damaged = 0  # pictures so far that could not be decoded cleanly

    @property
    def _aspect(self) -> Fraction:
        """Of the last packet, which may be several frames ahead of the last frame."""
        return self._container_aspect or self._context.sample_aspect_ratio or Fraction(1)

    def _frames(self, packets: Iterable[Packet]) -> Iterator[DecodedFrame]:
        for number, packet in enumerate(itertools.chain(packets, [None])):
            if packet and not self._unit:
                packet.pts = number
            try:
                frames = self._context.decode(packet)
            except av.FFmpegError:
                self.damaged += 1
                continue
            if packet and packet.pts is not None and not packet.is_discard:
                self._awaited[packet.pts] = self._aspect
            for frame in frames:
                self.damaged += frame.is_corrupt
                aspect = None if frame.pts is None else self._awaited.pop(frame.pts, None)
                yield DecodedFrame(frame, aspect or self._aspect)

    def decode(self, packets: Iterable[Packet]) -> Iterator[Timed[DecodedFrame]]:
        held, stamps = deque[DecodedFrame](), list[int]()

        def oldest() -> Timed[DecodedFrame]:
            frame, time = held.popleft(), None
            if frame.pixels.pts is not None:
                stamp = heapq.heappop(stamps)
                time = self._unit * stamp if self._unit else None
                for lost in [one for one in self._awaited if one < stamp]:
                    del self._awaited[lost]
            return Timed(time, self._unit * frame.pixels.duration or self._interval, frame)

        for frame in self._frames(packets):
            held.append(frame)
            if frame.pixels.pts is not None:
                heapq.heappush(stamps, frame.pixels.pts)
            while held and not (
                stamps
                and min(self._awaited, default=stamps[0]) < stamps[0]
                and len(held) <= MOST_REORDERED
            ):
                yield oldest()
        while held:
            yield oldest()
