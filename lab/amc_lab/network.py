"""Sessions, links and receivers on one virtual clock."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

from amc_client.receiver import Receiver
from amc_client.receivers import AnyReceiver
from amc_client.screen import Screen
from amc_netem.link import Link
from amc_server.repair.policy import Job
from amc_server.session.clocked import ClockedSession
from amc_server.session.native import NativeSession
from amc_wire.rtp import is_rtcp

_VIEWER = ("viewer", 0)


class SimulatedFlow(Protocol):
    @property
    def deadline(self) -> float:
        """Infinite once it has ended."""

    def step(self, now: float) -> None:
        """Do one thing that is due."""


def run_together(
    flows: Sequence[SimulatedFlow], now: float = 0.0, until: float = math.inf
) -> float:
    """For flows that share a bottleneck. Give the time reached."""
    while True:
        deadline, index = min((flow.deadline, index) for index, flow in enumerate(flows))
        if deadline == math.inf:
            return now
        if (now := max(now, min(deadline, until))) >= until:
            return now
        flows[index].step(now)


class Network:
    """Carries datagrams between one session and one receiver."""

    def __init__(
        self, session: NativeSession, receiver: AnyReceiver, link: Link, screen: Screen
    ) -> None:
        self.session, self.receiver, self.link, self.screen = session, receiver, link, screen
        self.now = 0.0
        self.lets_through: Callable[[bytes], bool] = lambda _datagram: True
        self.spares_first_picture = False
        self.first_sent_at: float | None = None  # of the media
        self.first_shown_at: float | None = None
        self.waits: list[float] = []  # for the link's capacity, once playback has started
        self._in_flight: list[tuple[float, int, bool, bytes]] = []
        self._order = itertools.count()

    @property
    def deadline(self) -> float:
        if self.receiver.is_finished:
            return math.inf
        self._sending_at = self.session.deadline
        arrival = self._in_flight[0][0] if self._in_flight else math.inf
        return min(arrival, self._sending_at, self.receiver.deadline)

    def run(self, until: float = math.inf) -> None:
        self.now = run_together([self], self.now, until)

    def step(self, now: float) -> None:
        self.now = now
        if self._in_flight and self._in_flight[0][0] <= now:
            _, _, to_client, data = heapq.heappop(self._in_flight)
            if to_client:
                self.receiver.receive(data, now)
            else:
                self.session.receive(data, _VIEWER, now)
        elif self._sending_at <= now:
            for data, _ in self.session.poll(now):
                self._send(data, now)
            session = self.session
            if isinstance(session, ClockedSession) and (job := session.scheduler.take_job()):
                self.run_job(job)
        elif self.receiver.is_abandoned(now):
            raise ConnectionError(f"nothing crossed the link for {self.receiver.silence_limit:g} s")
        else:
            self._play(now)

    def run_job(self, job: Job) -> None:
        """On the virtual clock, work takes no time."""
        assert isinstance(self.session, ClockedSession)
        self.session.scheduler.complete(job, job.run(), self.now)

    def _send(self, data: bytes, now: float) -> None:
        if self.first_sent_at is None and not is_rtcp(data):
            self.first_sent_at = now
        arrivals = self.link.to_client(data, now)
        if arrivals and self.first_shown_at is not None:
            self.waits.append(self.link.last_wait)
        if self.spares_first_picture and self.session.meter.frames_sent == 1:
            arrivals = arrivals or [now + self.link.settings.delay]
        self._launch(arrivals if self.lets_through(data) else [], data, to_client=True)

    def _play(self, now: float) -> None:
        feedback, due = self.receiver.poll(now)
        for data in feedback:
            self._launch(self.link.to_server(now), data, to_client=False)
        for picture in due:
            seen = self.screen.show(picture)
            if seen and self.first_shown_at is None:
                self.first_shown_at = now
            if seen and seen.checksum is not None and isinstance(self.receiver, Receiver):
                self.receiver.note_checksum(picture.tick, seen.checksum)

    def _launch(self, arrivals: list[float], data: bytes, *, to_client: bool) -> None:
        for arrival in arrivals:
            heapq.heappush(self._in_flight, (arrival, next(self._order), to_client, data))
