"""One session's counters and measurements."""

from collections import deque
from dataclasses import dataclass, field

from amc_wire.rtcp import ReceptionReport
from amc_wire.rtp import CLOCK_RATE

_RATE_WINDOW, _LOSS_WINDOW = 1.0, 2.0  # seconds
_SMOOTHING = 1 / 8


@dataclass
class Meter:
    frames_sent: int = 0
    packets_sent: int = 0
    bytes_sent: int = 0
    default_bytes: int = 0
    macroblocks_replaced: int = 0
    nack_count: int = 0
    packets_lost: int = 0
    jitter: float = 0.0
    round_trip: float | None = None
    least_round_trip: float = 0.0
    heal_count: int = 0
    heal_seconds: float = 0.0
    _sizes: deque[tuple[float, int]] = field(default_factory=deque)
    _reports: deque[tuple[float, int, int]] = field(default_factory=deque)

    def count_picture(self, payloads: list[bytes], default_bytes: int, now: float) -> None:
        size = sum(map(len, payloads))
        self.frames_sent += 1
        self.packets_sent += len(payloads)
        self.bytes_sent += size
        self.default_bytes += default_bytes
        self._sizes.append((now, size))
        while self._sizes[0][0] <= now - _RATE_WINDOW:
            self._sizes.popleft()

    def count_round_trip(self, seconds: float) -> None:
        if self.round_trip is None:
            self.round_trip = self.least_round_trip = seconds
        self.round_trip += _SMOOTHING * (seconds - self.round_trip)
        self.least_round_trip = min(self.least_round_trip, seconds)

    def count_report(self, report: ReceptionReport, now: float) -> None:
        self.packets_lost = max(report.packets_lost, 0)
        self.jitter = report.jitter / CLOCK_RATE
        self._reports.append((now, report.highest_sequence, self.packets_lost))
        while self._reports[0][0] < now - _LOSS_WINDOW:
            self._reports.popleft()

    def count_healing(self, seconds: float) -> None:
        self.heal_count += 1
        self.heal_seconds += seconds

    def bitrate(self, now: float) -> float:
        return 8 * sum(size for at, size in self._sizes if at > now - _RATE_WINDOW) / _RATE_WINDOW

    @property
    def fraction_lost(self) -> float:
        if not self._reports:
            return 0.0
        (_, first, lost_before), (_, last, lost) = self._reports[0], self._reports[-1]
        return min(max((lost - lost_before) / max(last - first, 1), 0.0), 1.0)

    @property
    def overhead(self) -> float:
        return self.bytes_sent / self.default_bytes - 1 if self.default_bytes else 0.0

    @property
    def time_to_heal(self) -> float | None:
        return self.heal_seconds / self.heal_count if self.heal_count else None
