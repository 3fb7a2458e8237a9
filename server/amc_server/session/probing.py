"""When a session reports to a viewer that acknowledges every packet.

Lost packets that nothing follows leave no gap, but a sender report counts them. So reports probe
while packets are unacknowledged. They also follow one another quickly after a change.
"""

import math

from amc_server.session.native import NativeSession
from amc_server.session.session import REPORT_INTERVAL

_FIRST_REPEAT = 0.02  # seconds; each later one waits twice as long
_REPORT_BYTES = 120
_REPORT_SHARE = 0.08  # of the capacity, at the most


class ProbingSession(NativeSession):
    _longest_probe_gap = 0.1
    _repeat = REPORT_INTERVAL

    def start_at(self, at: float) -> None:
        super().start_at(at)
        self._next_report = at + REPORT_INTERVAL

    def _on_control(self, now: float) -> None:
        self._next_report = min(self._next_report, now)
        self._repeat = _FIRST_REPEAT

    def _report_deadline(self) -> float:
        """A routine report can wait as long as the viewer's, and so needs no turn of its own."""
        return self._next_report + self._agenda.patience * (self._repeat == REPORT_INTERVAL)

    def _is_report_due(self, now: float) -> bool:
        is_probe_due = now >= self._agenda.probe_at and self.pacer.has_unacknowledged
        return is_probe_due or super()._is_report_due(now)

    def _report(self, now: float) -> None:
        super()._report(now)
        agenda = self._agenda
        least_gap = _REPORT_BYTES / (_REPORT_SHARE * (self.pacer.capacity or math.inf))
        self._next_report = now + max(self._repeat, least_gap)
        self._repeat = min(2 * max(self._repeat, least_gap), REPORT_INTERVAL)
        if now >= agenda.probe_at:
            agenda.probes += 1
            gap = min(2 * _FIRST_REPEAT * agenda.probes, self._longest_probe_gap)
            agenda.probe_at = now + max(gap, least_gap)
