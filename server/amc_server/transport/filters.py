"""Running estimates of a path."""

import math
from collections import deque

_LOSS_MEMORY = 600  # packets
_PRIOR_PACKETS = 25  # taken to have arrived before the first, so that one early loss is not 10 %


class WindowedMinimum:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._rising: deque[tuple[float, float]] = deque()

    @property
    def value(self) -> float:
        return self._rising[0][1] if self._rising else math.inf

    def add(self, value: float, now: float) -> None:
        rising = self._rising
        while rising and rising[-1][1] >= value:
            rising.pop()
        rising.append((now, value))
        while rising[0][0] < now - self._seconds:
            rising.popleft()

    def reset(self, value: float, now: float) -> None:
        self._rising.clear()
        self.add(value, now)


class DeliveryRate:
    """Bytes over time, of the newest packets that arrived on the heels of another."""

    _MOST_PACKETS = 64
    _LEAST_BYTES, _LEAST_SECONDS = 2500, 0.02
    _RESOLUTION = 1 / 1024  # of arrival times

    def __init__(self) -> None:
        self._samples: deque[tuple[int, float]] = deque()
        self._bytes, self._seconds = 0, 0.0

    def __bool__(self) -> bool:
        return bool(self._samples)

    @property
    def is_sound(self) -> bool:
        """A link may let a frame's worth of packets through at once, however slow it is."""
        return self._bytes >= self._LEAST_BYTES or self._seconds >= self._LEAST_SECONDS

    def add(self, size: int, gap: float, span: float) -> None:
        """The estimate covers about `span` seconds of gaps."""
        samples = self._samples
        samples.append((size, gap))
        self._bytes, self._seconds = self._bytes + size, self._seconds + gap
        while len(samples) > self._MOST_PACKETS or self._seconds - samples[0][1] >= span:
            size, gap = samples.popleft()
            self._bytes, self._seconds = self._bytes - size, self._seconds - gap

    def rate(self, doubt: float = 0.0) -> float:
        """Bytes a second, if the time was overstated by `doubt`."""
        return self._bytes / max(self._seconds - doubt, self._seconds / 2, self._RESOLUTION)


class LossEstimate:
    """The share of packets that are lost, and how many in a row."""

    def __init__(self) -> None:
        self._packets, self._lost, self._bursts = float(_PRIOR_PACKETS), 0.0, 0.0
        self._was_lost = False

    def add(self, *, is_lost: bool) -> None:
        kept = 1 - 1 / _LOSS_MEMORY
        self._packets = kept * self._packets + 1
        self._lost = kept * self._lost + is_lost
        self._bursts = kept * self._bursts + (is_lost and not self._was_lost)
        self._was_lost = is_lost

    @property
    def share(self) -> float:
        return self._lost / self._packets

    @property
    def burst(self) -> float:
        return (self._lost + 1) / (self._bursts + 1)
