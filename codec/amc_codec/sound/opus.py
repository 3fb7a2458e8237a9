"""Opus at 48 kHz. Packet n of a title decodes to its nth 20 ms, with no offset to allow for."""

from fractions import Fraction

import av
import numpy as np
from numpy.typing import NDArray

SAMPLE_RATE, PACKET_SAMPLES = 48_000, 960
LOOKAHEAD = 312  # samples by which libopus delays what it codes
Samples = NDArray[np.int16]  # [sample, channel], in stereo

_BITS_A_SECOND = 80_000


def first_packet(picture: int, rate: Fraction) -> int:
    """The first that starts in a picture's interval, or after it."""
    return -(-picture * SAMPLE_RATE * rate.denominator // (PACKET_SAMPLES * rate.numerator))


def picture_of_packet(number: int, rate: Fraction) -> int:
    """Return the picture in whose interval a packet starts."""
    return number * PACKET_SAMPLES * rate.numerator // (SAMPLE_RATE * rate.denominator)


def silence(count: int) -> Samples:
    return np.zeros((count, 2), np.int16)


def to_frame(samples: Samples, first: int) -> av.AudioFrame:
    frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "s16", "stereo")
    frame.sample_rate, frame.time_base, frame.pts = SAMPLE_RATE, Fraction(1, SAMPLE_RATE), first
    return frame


def of_frame(frame: av.AudioFrame) -> Samples:
    return np.asarray(frame.to_ndarray(), np.int16).reshape(-1, 2)


def _context(mode: str) -> av.AudioCodecContext:
    context = av.CodecContext.create("libopus", "r" if mode == "decode" else "w")
    assert isinstance(context, av.AudioCodecContext)
    context.sample_rate, context.layout, context.format = SAMPLE_RATE, "stereo", "s16"
    return context


class OpusEncoder:
    def __init__(self) -> None:
        self._context, self._count = _context("encode"), 0
        self._context.bit_rate = _BITS_A_SECOND

    def encode(self, samples: Samples) -> bytes:
        (packet,) = self._context.encode(to_frame(samples, self._count))
        self._count += PACKET_SAMPLES
        return bytes(packet)


class OpusDecoder:
    def __init__(self) -> None:
        self._context = _context("decode")
        self._filler: bytes | None = None

    def decode(self, packet: bytes | None) -> Samples:
        """For a lost packet, libopus gets an empty frame, and conceals (RFC 6716, 3.2.1)."""
        data, frames = packet or self._filler, []
        if data:
            self._filler = bytes([data[0] & 0xFC])
            try:
                frames = self._context.decode(av.Packet(data))
            except av.FFmpegError:
                self._filler = None
        is_whole = len(frames) == 1 and frames[0].samples == PACKET_SAMPLES
        return of_frame(frames[0]) if is_whole else silence(PACKET_SAMPLES)
