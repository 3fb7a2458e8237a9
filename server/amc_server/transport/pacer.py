"""What a session's policies may know of its path. The kernels in `congestion.py` measure it.

Rates are in bytes a second on the wire.
"""

import math

from amc_server.transport.congestion import LEAST_RATE
from amc_server.transport.flow import Flow
from amc_server.transport.pacing import BURST_SECONDS
from amc_server.transport.runs import PacketRun

_PACING_GAIN = 2.5
_INITIAL_GAIN = 2.0  # times the title's rate, until the path is measured
_CONGESTED = 0.1  # seconds of queue
_BELIEVED_FOR = 6.0  # seconds; some receivers report only every five


class Pacer:
    """For a receiver that sends only receiver reports, and keeps a clock of its own.

    Its capacity is not known, so pictures leave at a few times the title's rate, and quicker where
    that is needed for them to be in time. A round trip that has grown shows a queue, and repair,
    which would lengthen it, then holds back.
    """

    def __init__(self, flow: Flow, title_rate: float, latency: float) -> None:
        self._control = control = flow.congestion
        self._pacing, self._history, self.loss = control.pacing, control.history, control.loss
        self.title_rate = self._pacing.rate = title_rate
        self.least_rate = title_rate  # of the lowest rendition that the session may take
        self._picture_seconds = max(latency / 2, BURST_SECONDS)

    @property
    def capacity(self) -> float | None:
        """What the path gives this session, where that is measured."""
        return self._control.capacity or None

    @property
    def is_slower_than_title(self) -> bool:
        return 0 < self._control.capacity < self.least_rate

    @property
    def has_unacknowledged(self) -> bool:
        return self._history.in_flight < self._history.end

    @property
    def round_trip(self) -> float | None:
        seconds = self._pacing.round_trip
        return None if seconds < 0 else seconds

    @property
    def least_round_trip(self) -> float:
        return self._pacing.least_round_trip

    @property
    def reported_until(self) -> float:
        """The last feedback could tell the fate of packets that left the bottleneck before this."""
        return self._pacing.reported_until

    def backlog(self, now: float, *, is_urgent: bool = False) -> float:
        """How long a picture queued now would wait behind others; or else a resend."""
        pacing = self._pacing
        is_believed = now < pacing.measured_at + _BELIEVED_FOR
        return pacing.last_round_trip - pacing.least_round_trip if is_believed else 0.0

    def is_congested(self, now: float) -> bool:
        return self.backlog(now) > _CONGESTED

    def on_picture(self, runs: list[PacketRun], *, is_first: bool) -> None:
        """The packets of a picture are about to leave."""
        size = sum(run.wire_size for run in runs)
        self._pacing.rate = max(_PACING_GAIN * self.title_rate, size / self._picture_seconds)

    def on_feedback(self, now: float) -> None:
        self._pacing.reported_until = now - self.least_round_trip - self.backlog(now)


class CongestionController(Pacer):
    """For a viewer that reports when each packet arrived."""

    def __init__(self, flow: Flow, title_rate: float, latency: float) -> None:
        super().__init__(flow, title_rate, latency)
        self._urgent, self._pictures, self.path = flow.urgent, flow.pictures, self._control.path
        flow.has_arrivals = True
        rate = max(_INITIAL_GAIN * title_rate, LEAST_RATE)
        self._pacing.rate = self._control.believed_rate = rate

    def open_at(self, rate: float) -> None:
        """Send at this rate, after a first window, until the path is measured."""
        self._pacing.rate = self._control.believed_rate = max(rate, LEAST_RATE)
        self._control.is_opening = True

    @property
    def report_time(self) -> float | None:
        """Of the newest report, on the viewer's clock."""
        at = self._control.report_time
        return None if at == -math.inf else at

    def backlog(self, now: float, *, is_urgent: bool = False) -> float:
        pacing, path, control = self._pacing, self.path, self._control
        standing = path.recent - path.base if control.capacity else 0.0
        queued = self._urgent.size if is_urgent else self._urgent.size + self._pictures.size
        size = max(pacing.free_at - now - standing, 0.0) * pacing.rate + queued * pacing.passing
        return size / control.believed_rate

    def is_congested(self, now: float) -> bool:
        return False  # what would congest the path waits here

    def on_picture(self, runs: list[PacketRun], *, is_first: bool) -> None:
        self._control.is_opening = is_first

    def on_feedback(self, now: float) -> None:
        """The kernel has had it."""
