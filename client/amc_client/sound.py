"""A session's sound, cut into one piece for each tick, whatever has arrived of it."""

from collections import deque
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from amc_codec.sound.opus import PACKET_SAMPLES, SAMPLE_RATE, OpusDecoder, Samples, silence


class SoundPacket(NamedTuple):
    start: int  # in samples from the session's first tick
    payload: bytes


def first_sample(tick: int, rate: Fraction) -> int:
    return tick * SAMPLE_RATE * rate.denominator // rate.numerator


class SoundTrack:
    def __init__(self, rate: Fraction) -> None:
        self._rate, self._decoder = rate, OpusDecoder()
        self._packets: deque[SoundPacket] = deque()
        self._held, self._reached = silence(0), 0  # samples decoded ahead, and where they end
        self.concealed = 0  # packets

    def take(self, tick: int, packets: Iterable[SoundPacket]) -> Samples:
        """`packets` are those that start before the tick ends, in order."""
        self._packets += packets
        start, end = first_sample(tick, self._rate), first_sample(tick + 1, self._rate)
        if start != self._reached - len(self._held):  # after a pause
            self._held, self._reached = silence(0), start
        pieces = [self._held]
        while self._reached < end:
            pieces.append(self._next_piece())
            self._reached += len(pieces[-1])
        samples = np.concatenate(pieces)
        self._held = samples[end - start :]
        return samples[: end - start]

    def _next_piece(self) -> Samples:
        """After a jump, packets start at other places than those before, and leave or lap a bit."""
        ahead = self._packets[0].start - self._reached if self._packets else PACKET_SAMPLES
        if ahead <= 0:
            return self._decoder.decode(self._packets.popleft().payload)[-ahead:]
        self.concealed += ahead >= PACKET_SAMPLES
        return self._decoder.decode(None)[:ahead]
