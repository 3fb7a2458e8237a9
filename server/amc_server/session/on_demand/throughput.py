"""What the link has carried lately: the bytes that arrived, over the time that it took for them."""

import math
from dataclasses import dataclass

from amc_server.transport.pacer import CongestionController

# Half-lives, in seconds for which the link was busy.
_RECENT = 0.5
_USUAL = 8.0
_SWING_MEMORY = 30.0

_SETTLED = 0.5  # seconds, before which the rates are too rough to compare
# The logarithm of the ratio between the recent rate and the usual one.
_STEADY_SWING = 0.1
_WILD_SWING = 0.35
_MOST_FLATTERY = 3.0  # how far the usual rate is believed to exceed the recent one


@dataclass
class _Average:
    half_life: float
    size: float = 0.0
    seconds: float = 0.0

    def add(self, size: int, seconds: float) -> None:
        kept = 0.5 ** (seconds / self.half_life)
        weight = (1 - kept) * self.half_life / math.log(2) / seconds if seconds else 1.0
        self.size = kept * self.size + weight * size
        self.seconds = kept * self.seconds + weight * seconds

    @property
    def rate(self) -> float:
        return self.size / self.seconds if self.size and self.seconds else math.inf


class Throughput:
    """Rates are in bytes a second on the wire, less what resends will take."""

    def __init__(self, pacer: CongestionController) -> None:
        self._pacer = pacer
        self._recent = _Average(_RECENT)
        self._usual = _Average(_USUAL)
        self._delivered = 0
        self._swing = 0.0
        self._busy_seconds = 0.0

    @property
    def is_known(self) -> bool:
        return self._pacer.capacity is not None

    def update(self) -> None:
        path = self._pacer.path
        for average in self._recent, self._usual:
            average.add(path.delivered - self._delivered, path.busy_seconds - self._busy_seconds)
        if self._usual.seconds > _SETTLED:
            swing = abs(math.log(self._recent.rate / self._usual.rate))
            faded = self._swing * 0.5 ** ((path.busy_seconds - self._busy_seconds) / _SWING_MEMORY)
            self._swing = max(swing, faded)
        self._delivered = path.delivered
        self._busy_seconds = path.busy_seconds

    @property
    def wildness(self) -> float:
        """From 0 for a steady link to 1, by the widest swing of its rate lately."""
        return min(max(self._swing - _STEADY_SWING, 0) / (_WILD_SWING - _STEADY_SWING), 1)

    @property
    def recent(self) -> float:
        """The rate to expect in the next seconds."""
        pacer = self._pacer
        return min(self._recent.rate, pacer.capacity or math.inf) * (1 - pacer.loss.share)

    @property
    def usual(self) -> float:
        """The rate to expect over a longer time."""
        usual = self._usual.rate * (1 - self._pacer.loss.share)
        return min((usual + self.recent) / 2, _MOST_FLATTERY * self.recent)
