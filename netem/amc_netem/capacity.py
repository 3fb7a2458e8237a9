"""A bottleneck with a drop-tail queue, at a fixed rate or by a trace."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

from amc_settings.link import LinkSettings

_TRACE_PACKET = 1500


class Admission(NamedTuple):
    wait: float  # seconds behind earlier packets, without the packet's own transmission
    leaves: float


class _Trace:
    """It starts, at `offset` seconds in, with the first packet, and repeats."""

    def __init__(self, milliseconds: Sequence[int], offset: float) -> None:
        self._times, self._offset = milliseconds, offset
        self._origin: float | None = None
        self._spent = 0  # bytes of capacity used or gone by

    def send(self, size: int, now: float, deadline: float) -> float | None:
        """When the packet has left, or None if that would be after the deadline."""
        if self._origin is None:
            self._origin = now - self._offset
        times = self._times
        laps, within = divmod(1000 * (now - self._origin), times[-1])
        gone_by = int(laps) * len(times) + bisect.bisect_left(times, within)
        spent = max(self._spent, gone_by * _TRACE_PACKET) + size
        laps, index = divmod((spent - 1) // _TRACE_PACKET, len(times))
        leaves = self._origin + (laps * times[-1] + times[index]) / 1000
        if leaves > deadline:
            return None
        self._spent = spent
        return leaves


class Bottleneck:
    """One capacity and one queue. Links that are given the same one compete for it."""

    def __init__(self) -> None:
        self._settings = LinkSettings()
        self._trace: _Trace | None = None
        self._free_at = -math.inf

    def configure(self, settings: LinkSettings, trace_offset: float = 0.0) -> None:
        """Queued packets keep their places, and a trace that is unchanged plays on."""
        if (times := settings.rate_trace) != self._settings.rate_trace:
            self._trace = _Trace(times, trace_offset) if times else None
        self._settings = settings

    def admit(self, size: int, now: float) -> Admission | None:
        """Queue a packet, unless it would wait too long."""
        rate, longest_wait = self._settings.rate, self._settings.queue
        wait = max(self._free_at - now, 0.0)
        if self._trace:
            leaves = self._trace.send(size, now, now + longest_wait)
        elif rate:
            leaves = max(self._free_at, now) + 8 * size / rate if wait <= longest_wait else None
        else:
            return Admission(0.0, now)
        if leaves is None:
            return None
        self._free_at = max(self._free_at, leaves)
        return Admission(wait, self._free_at)
