"""A bottleneck with a drop-tail queue, at a fixed rate or by a trace."""

import bisect
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from amc_settings.link import LinkSettings

TRACE_PACKET = 1500  # the bytes that may leave at each time of a trace


class Admission(NamedTuple):
    wait: float  # seconds behind earlier packets, without the packet's own transmission
    leaves: float


class _Trace:
    """It starts at `offset` seconds in, with the first packet at the latest, and repeats."""

    def __init__(self, milliseconds: Sequence[int], offset: float) -> None:
        self._times, self._offset = milliseconds, offset
        self._origin: float | None = None
        self._spent = 0  # bytes of capacity used or gone by

    def start(self, now: float) -> float:
        """Start unless it has. Return the time at which its first millisecond began."""
        if self._origin is None:
            self._origin = now - self._offset
        return self._origin

    def send(self, size: int, now: float, deadline: float) -> float | None:
        """When the packet has left, or None if that would be after the deadline."""
        origin = self.start(now)
        times = self._times
        laps, within = divmod(1000 * (now - origin), times[-1])
        gone_by = int(laps) * len(times) + bisect.bisect_left(times, within)
        spent = max(self._spent, gone_by * TRACE_PACKET) + size
        laps, index = divmod((spent - 1) // TRACE_PACKET, len(times))
        leaves = origin + (laps * times[-1] + times[index]) / 1000
        if leaves > deadline:
            return None
        self._spent = spent
        return leaves


class _Backlog:
    """The packets that have been admitted and have not left yet."""

    def __init__(self) -> None:
        self._packets: deque[tuple[float, int]] = deque()  # when each leaves, and its size
        self._bytes = 0

    def add(self, size: int, leaves: float) -> None:
        self._packets.append((leaves, size))
        self._bytes += size

    def bytes_at(self, now: float) -> int:
        while self._packets and self._packets[0][0] <= now:
            self._bytes -= self._packets.popleft()[1]
        return self._bytes


class Bottleneck:
    """One capacity and one queue. Links that are given the same one compete for it."""

    def __init__(self) -> None:
        self._settings = LinkSettings()
        self._trace: _Trace | None = None
        self._free_at = -math.inf
        self._backlog = _Backlog()

    def configure(self, settings: LinkSettings, trace_offset: float = 0.0) -> None:
        """Queued packets keep their places, and a trace that is unchanged plays on."""
        if (times := settings.rate_trace) != self._settings.rate_trace:
            self._trace = _Trace(times, trace_offset) if times else None
        self._settings = settings

    def start_trace(self, now: float) -> None:
        """Let the trace run from now, and not only from the first packet."""
        if self._trace:
            self._trace.start(now)

    def admit(self, size: int, now: float) -> Admission | None:
        """Queue a packet, unless it would wait too long or the queue has no room for it."""
        rate = self._settings.rate
        longest_wait = self._settings.queue
        queued = self._backlog.bytes_at(now)
        if room := self._settings.queue_size:
            if queued and queued + size > room:
                return None
            longest_wait = math.inf  # such a queue keeps its packets through an outage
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
        self._backlog.add(size, self._free_at)
        return Admission(wait, self._free_at)
