"""One RTP stream, put back in order. The server resends until every packet has come."""

import math
from collections.abc import Iterator

from amc_client.losses import MAX_GAP, LossDetector
from amc_wire.rtp import RtpPacket, unwrap

_MOST_REORDERING = 0.1  # seconds
_MAX_NACKS = 24


class OrderedStream:
    def __init__(self, first_sequence: int) -> None:
        self.losses = LossDetector(first_sequence, _MOST_REORDERING, presumes_lossless=True)
        self.next_sequence = first_sequence
        self._early: dict[int, RtpPacket] = {}

    @property
    def blocked_since(self) -> float:
        """When the packet whose turn it is was first missed. It is infinite if none is."""
        return self.losses.missed_at(self.next_sequence)

    def add(self, packet: RtpPacket, now: float, *, is_original: bool) -> Iterator[RtpPacket]:
        """Yield the packets whose turn has come, with their sequence numbers unwrapped."""
        sequence = unwrap(packet.sequence, self.losses.unseen, 16)
        if sequence >= self.next_sequence + MAX_GAP:
            return
        if self.losses.arrive(sequence, 0, False, now if is_original else None, now):
            self._early[sequence] = packet._replace(sequence=sequence)
        while self.next_sequence in self._early:
            self.next_sequence += 1
            yield self._early.pop(self.next_sequence - 1)

    def nacks(self, now: float) -> list[int]:
        """List the oldest packets that are missing, each time, since any report may be lost."""
        _, loss_report = self.losses.report(now, useful_from=-math.inf)
        return [sequence for run in loss_report.missing for sequence in run][:_MAX_NACKS]
