"""Sound packets that wait for their tick, and those that are missing."""

from fractions import Fraction

from amc_client.losses import MAX_GAP, LossDetector
from amc_client.sound import SoundPacket, first_sample
from amc_codec.sound.opus import PACKET_SAMPLES, SAMPLE_RATE
from amc_wire.messages import SoundDescription
from amc_wire.rtp import RtpPacket, unwrap

_MAX_NACKS = 24


class SoundBuffer:
    def __init__(
        self, description: SoundDescription, rate: Fraction, latency: float, seconds: float
    ) -> None:
        """It holds so many `seconds` at the most."""
        self._description, self._rate = description, rate
        self._room = seconds * SAMPLE_RATE / PACKET_SAMPLES
        self._packets: dict[int, bytes] = {}  # by first sample
        self.losses = LossDetector(description.first_sequence, latency, presumes_lossless=True)

    def add(self, packet: RtpPacket, tick: int, now: float, *, is_original: bool) -> None:
        """`tick` is the next to be played."""
        sequence = unwrap(packet.sequence, self.losses.unseen, 16)
        if sequence >= self.losses.unseen + MAX_GAP or len(self._packets) >= self._room:
            return
        if self.losses.arrive(sequence, 0, False, now if is_original else None, now):
            playing = first_sample(tick, self._rate)
            start = unwrap(packet.timestamp - self._description.first_timestamp, playing, 32)
            self._packets[start] = packet.payload

    def nacks(self, now: float) -> list[int]:
        """All that is missing, each time, since any one report may be lost."""
        _, loss_report = self.losses.report(now)
        return [sequence for run in loss_report.missing for sequence in run][-_MAX_NACKS:]

    def release(self, tick: int) -> list[SoundPacket]:
        """Those that start in this tick. Earlier ones came too late."""
        start, end = first_sample(tick, self._rate), first_sample(tick + 1, self._rate)
        due = [(first, self._packets.pop(first)) for first in sorted(self._packets) if first < end]
        return [SoundPacket(*packet) for packet in due if packet[0] >= start - 1]
