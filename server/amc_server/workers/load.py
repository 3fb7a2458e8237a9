"""How busy a worker's event loop is, and whether it can take another viewer."""

from collections import deque

from amc_title.reader import Title

_WINDOW = 2.0  # seconds
# What a newcomer is taken to cost, in seconds of CPU, until it shows in the measurement.
_A_PICTURE, _A_BYTE = 80e-6, 40e-9
_TOO_LATE = 0.05  # the share of late pictures at which a worker is full, whatever its load


class Load:
    def __init__(self, limit: float) -> None:
        self._limit = limit
        self._samples: deque[tuple[float, float, int, int]] = deque()
        self._newcomers: deque[tuple[float, float]] = deque()
        self._measured = self._late = 0.0

    def sample(self, now: float, cpu_seconds: float, sent: int, late: int) -> None:
        """All three are totals so far. `sent` and `late` count pictures."""
        self._samples.append((now, cpu_seconds, sent, late))
        while len(self._samples) > 2 and self._samples[1][0] <= now - _WINDOW:
            self._samples.popleft()
        then, cpu_before, sent_before, late_before = self._samples[0]
        self._measured = (cpu_seconds - cpu_before) / (now - then) if now > then else 0.0
        self._late = (late - late_before) / max(sent - sent_before, 1)
        while self._newcomers and self._newcomers[0][0] < then + _WINDOW / 2:
            self._newcomers.popleft()

    def expect(self, title: Title, now: float) -> None:
        cost = (title.frames * _A_PICTURE + title.metadata.default_bytes * _A_BYTE) / title.duration
        self._newcomers.append((now, cost))

    @property
    def share(self) -> float:
        """Of one core."""
        return self._measured + sum(cost for _, cost in self._newcomers)

    @property
    def is_full(self) -> bool:
        is_behind = self._late > _TOO_LATE and self._measured > self._limit / 2
        return self._limit < 1 and (self.share >= self._limit or is_behind)
