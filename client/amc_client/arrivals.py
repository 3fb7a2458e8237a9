"""When each RTP packet arrived, for the server's congestion control (RFC 8888)."""

import math
from dataclasses import dataclass, field

from amc_wire.arrivals import CLOCK_RATE, ArrivalReport, StreamArrivals
from amc_wire.rtp import unwrap

_MOST_REPORTED = 120  # packets in one report, which must fit a datagram beside the loss report
_REPEATED, _REPEATED_SECONDS = 6, 2.0  # of the packets in the last report, which may be lost
_LOOK_BACK = 48  # packets; the most that a report goes back, for a late one or over a gap


@dataclass(slots=True)
class _Stream:
    unreported: int
    unseen: int
    times: dict[int, float] = field(default_factory=dict)


class ArrivalLog:
    def __init__(self, first_sequences: dict[int, int]) -> None:
        """By SSRC."""
        self._streams = {ssrc: _Stream(first, first) for ssrc, first in first_sequences.items()}
        self.pending = 0  # packets to report

    def add(self, ssrc: int, sequence: int, now: float) -> None:
        stream = self._streams[ssrc]
        sequence = unwrap(sequence, stream.unseen, 16)
        if sequence in stream.times or sequence < stream.unreported - _LOOK_BACK:
            return
        if stream.unreported == stream.unseen:
            stream.unreported = max(stream.unreported, sequence - _LOOK_BACK)
        stream.times[sequence] = now
        stream.unreported = min(stream.unreported, sequence)
        stream.unseen = max(stream.unseen, sequence + 1)
        self.pending += 1

    def report(self, now: float) -> ArrivalReport:
        blocks, room, self.pending = [], _MOST_REPORTED, 0
        for ssrc, stream in self._streams.items():
            first, times = stream.unreported, stream.times
            while (
                stream.unreported - first < _REPEATED
                and times.get(first - 1, -math.inf) > now - _REPEATED_SECONDS
            ):
                first -= 1
            if reported := range(first, stream.unseen)[:room]:
                ages = [now - times[one] if one in times else None for one in reported]
                blocks.append(StreamArrivals(ssrc, reported.start, ages))
                room = room - len(reported)
                stream.unreported = max(reported.stop, stream.unreported)
                oldest = stream.unreported - _LOOK_BACK
                stream.times = {one: at for one, at in times.items() if one >= oldest}
            self.pending += stream.unseen - stream.unreported
        return ArrivalReport(round(now * CLOCK_RATE), blocks)
