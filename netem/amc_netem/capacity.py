"""A bottleneck with a drop-tail queue, at a fixed rate or by a trace."""

import bisect
import math
from collections.abc import Sequence
from typing import Protocol

_TRACE_PACKET = 1500


class Bottleneck(Protocol):
    def admit(self, size: int, now: float, longest_wait: float) -> float | None:
        """Queue a packet and say when it has left, or None if it would wait too long."""


class FixedRate:
    def __init__(self, bits_per_second: float) -> None:
        self._rate = bits_per_second
        self._free_at = -math.inf

    def admit(self, size: int, now: float, longest_wait: float) -> float | None:
        if self._free_at - now > longest_wait:
            return None
        self._free_at = max(self._free_at, now) + 8 * size / self._rate
        return self._free_at


class TracedRate:
    """The trace starts, at `offset` seconds in, with the first packet, and repeats."""

    def __init__(self, milliseconds: Sequence[int], offset: float) -> None:
        self._times, self._offset = milliseconds, offset
        self._origin: float | None = None
        self._spent = 0  # bytes of capacity used or gone by

    def admit(self, size: int, now: float, longest_wait: float) -> float | None:
        if self._origin is None:
            self._origin = now - self._offset
        times = self._times
        laps, within = divmod(1000 * (now - self._origin), times[-1])
        gone_by = int(laps) * len(times) + bisect.bisect_left(times, within)
        spent = max(self._spent, gone_by * _TRACE_PACKET) + size
        laps, index = divmod((spent - 1) // _TRACE_PACKET, len(times))
        leaves = self._origin + (laps * times[-1] + times[index]) / 1000
        if leaves - now > longest_wait:
            return None
        self._spent = spent
        return leaves
