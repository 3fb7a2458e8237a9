"""Deciding which packets are missing, and reporting them.

A gap in the sequence numbers shows a loss, once reordering has had its time. So does a sender
report that counts more packets than came. A packet that comes too late to be decoded stays missing:
the loss report says what was decoded without.

The last packets of a picture leave no gap until the next picture, so the clock may call them
overdue. That is only a hint, since they may be in a queue, and the server weighs it. It is not
given until the link has really lost a packet.
"""

import math

from amc_wire.rtcp import LossReport

_FIRST_WAIT = 0.03  # seconds for reordering, on a link that has not yet lost a packet
_LEAST_WAIT = 0.002
_HALF_LIFE = 5.0  # of the memory of a late packet
_REPORTED_SECONDS, _REPORTED_RUNS = 2.0, 100
MAX_GAP = 20_000  # a packet further ahead than this is not believed


class _Lateness:
    """The worst delay seen lately."""

    def __init__(self) -> None:
        self._worst = self._seen_at = 0.0

    def note(self, seconds: float, now: float) -> None:
        faded = self._worst * 0.5 ** (max(now - self._seen_at, 0) / _HALF_LIFE)
        self._worst, self._seen_at = max(faded, seconds), now

    @property
    def wait(self) -> float:
        return _LEAST_WAIT + 1.25 * self._worst


class LossDetector:
    def __init__(self, first_sequence: int, latency: float, *, presumes_lossless: bool) -> None:
        self.unseen = self._since = first_sequence
        self.received = 0
        self.awaited_tick = 0  # the first whose last packet has neither come nor been given up
        self._longest_wait = max(latency, _LEAST_WAIT)
        self._first_wait, self._presumes_lossless = min(_FIRST_WAIT, latency / 2), presumes_lossless
        self._gaps: dict[int, float] = {}  # sequence number: when the gap was seen
        self._missing: dict[int, float] = {}
        self._came_late: set[int] = set()
        self._overdue = self._reports = 0
        self._last_arrival = -math.inf
        self._reordering, self._slowness = _Lateness(), _Lateness()
        self._nacks: list[int] = []
        self.has_changes = False

    def arrive(self, sequence: int, tick: int, marker: bool, due: float | None, now: float) -> bool:
        """Note a packet that should have come at `due`. False if it is a duplicate.

        `due` is None for one that was resent or restored, which tells nothing of the link's timing.
        """
        if sequence >= self.unseen:
            seen_at = now
            if due is not None:
                self._slowness.note(now - max(due, self._last_arrival), now)
                self._last_arrival = now
            self._advance(sequence, tick, marker, is_original=due is not None, now=now)
        elif sequence in self._gaps:
            seen_at = self._gaps.pop(sequence)
        elif sequence in self._missing and sequence not in self._came_late:
            seen_at = self._missing.pop(sequence)
            self.has_changes = True
        else:
            return False
        if due is not None:
            self._reordering.note(now - seen_at, now)
            self.received += 1
        return True

    def _advance(
        self, sequence: int, tick: int, marker: bool, *, is_original: bool, now: float
    ) -> None:
        self.has_changes |= self._overdue > tick  # it had been given up for lost
        self.expect(sequence, 0, now)
        self.unseen = sequence + 1
        if is_original:
            self._overdue, self.awaited_tick = 0, tick + marker
        else:
            self._presumes_lossless = False
            self.awaited_tick = max(self.awaited_tick, tick + marker)

    def expect(self, unseen: int, sent_ticks: int, now: float) -> None:
        """The packets before `unseen`, and all of so many ticks, should have come by now."""
        if unseen < self.unseen + MAX_GAP:
            for skipped in range(self.unseen, unseen):
                self._gaps[skipped] = now
                if self._overdue:  # no second wait
                    self._declare(skipped)
            self.unseen = max(self.unseen, unseen)
            self.awaited_tick = max(self.awaited_tick, sent_ticks)

    @property
    def has_gaps(self) -> bool:
        return bool(self._gaps)

    @property
    def has_missing(self) -> bool:
        return len(self._missing) > len(self._came_late)

    def missed_at(self, sequence: int) -> float:
        return self._gaps.get(sequence, self._missing.get(sequence, math.inf))

    def discard(self, sequence: int, now: float) -> None:
        """The packet that just arrived is of no use any more."""
        self._missing[sequence] = now
        self._came_late.add(sequence)
        self.has_changes = True

    def _wait(self, lateness: _Lateness) -> float:
        return min(lateness.wait, self._longest_wait)

    def gap_deadline(self) -> float:
        if not self._gaps:
            return math.inf
        seen_at = next(iter(self._gaps.values()))
        return seen_at + max(
            self._wait(self._reordering), self._first_wait * self._presumes_lossless
        )

    def tail_deadline(self, due: float) -> float:
        """When to give up on `awaited_tick`, whose packets should come at `due`."""
        if self._presumes_lossless:
            return math.inf
        return max(due, self._last_arrival) + self._wait(self._slowness)

    def give_up_gaps(self, now: float) -> None:
        while now >= self.gap_deadline():
            self._declare(next(iter(self._gaps)))

    def give_up_tail(self) -> None:
        self.awaited_tick += 1
        self._overdue, self.has_changes = self.awaited_tick, True
        self._nacks.append(self.unseen)

    def _declare(self, sequence: int) -> None:
        self._missing[sequence] = self._gaps.pop(sequence)
        self._nacks.append(sequence)
        self.has_changes, self._presumes_lossless = True, False

    def report(self, now: float, useful_from: float = math.inf) -> tuple[list[int], LossReport]:
        """The packets to NACK since the last report, and the whole loss report.

        A packet from `useful_from` on stays in it for as long as it is missing.
        """
        missing, in_order = self._missing, sorted(self._missing)
        starts = [one for one in in_order if one - 1 not in missing]
        runs = [*map(range, starts, [one + 1 for one in in_order if one + 1 not in missing])]
        while (
            runs
            and runs[0][-1] < useful_from
            and (len(runs) > _REPORTED_RUNS or self._missing[runs[0][-1]] < now - _REPORTED_SECONDS)
        ):
            self._since = max(self._since, runs[0][-1] + 1)
            for sequence in runs.pop(0):
                del self._missing[sequence]
                self._came_late.discard(sequence)
        self._reports += 1
        settled = next(iter(self._gaps), self.unseen)
        if len(runs) > _REPORTED_RUNS:  # the rest must wait their turn
            settled = min(settled, runs[_REPORTED_RUNS][0])
        loss_report = LossReport(
            self._reports, self._since, settled, self.unseen, self._overdue, runs[:_REPORTED_RUNS]
        )
        nacks, self._nacks, self.has_changes = self._nacks, [], False
        return nacks, loss_report
