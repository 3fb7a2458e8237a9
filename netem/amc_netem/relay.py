"""What the proxies share: a link for each flow, and holding datagrams until they are due."""

import asyncio
import heapq
import itertools
from collections.abc import Callable
from random import Random
from typing import NamedTuple, Protocol

from amc_netem.capacity import Bottleneck
from amc_netem.link import Link, loss_model
from amc_netem.loss import SharedFate
from amc_settings.link import LinkCounters, LinkSettings
from amc_wire.udp import Address, Alarm

MAX_FLOWS = 900  # below the usual limit of 1,024 open files
_MAX_IN_FLIGHT = 200_000


class Outlet(Protocol):
    def send(self, data: bytes, address: Address | None, /) -> None: ...


class Passage(NamedTuple):
    """What became of a packet toward a client."""

    data: bytes
    wire_bytes: int  # with its IP and transport headers
    sent: float
    wait: float  # for capacity
    arrivals: list[float]  # none if it was lost


class Relay:
    """Runs on the current event loop from construction until `close`."""

    address: Address

    def __init__(
        self, settings: LinkSettings, *, same_losses: bool = False, shared: bool = False
    ) -> None:
        """With `same_losses`, all flows lose the same packets of the same pictures.

        With `shared`, they have one capacity and one queue between them.
        """
        self._bottleneck = Bottleneck() if shared else None
        self._same_losses = same_losses
        self._now = asyncio.get_running_loop().time
        self._links: set[Link] = set()
        self._flow_numbers, self._order = itertools.count(), itertools.count()
        self._in_flight: list[tuple[float, int, Outlet, bytes, Address | None]] = []
        self._alarm = Alarm(self._deliver)
        self.counters = LinkCounters()
        self.tap: Callable[[Passage], None] | None = None
        self.configure(settings)

    @property
    def flow_count(self) -> int:
        return len(self._links)

    def configure(self, settings: LinkSettings) -> None:
        """Change the link for every flow, at once."""
        self.settings = settings
        model = loss_model(settings, Random(settings.seed), from_start=True)
        self._shared_fate = SharedFate(model) if self._same_losses else None
        for link in self._links:
            link.configure(settings)
            link.shared_fate = self._shared_fate

    def drop_burst(self, packets: int) -> None:
        for link in self._links:
            link.to_drop = packets

    def close(self) -> None:
        self._alarm.cancel()

    def _add_link(self) -> Link:
        flow = next(self._flow_numbers)
        link = Link(self.settings, flow, self.counters, bottleneck=self._bottleneck)
        link.shared_fate = self._shared_fate
        self._links.add(link)
        return link

    def _remove_link(self, link: Link) -> None:
        self._links.discard(link)
        if self._shared_fate:
            self._shared_fate.forget(link)

    def _to_client(
        self, link: Link, now: float, through: Outlet, data: bytes, to: Address | None
    ) -> None:
        arrivals = link.to_client(data, now)
        if self.tap:
            wait = link.last_wait if arrivals else 0.0
            self.tap(Passage(data, len(data) + link.header_bytes, now, wait, arrivals))
        self._forward(arrivals, now, through, data, to)

    def _forward(
        self, arrivals: list[float], now: float, through: Outlet, data: bytes, to: Address | None
    ) -> None:
        for arrival in arrivals:
            if arrival <= now and not self._in_flight:
                through.send(data, to)
            elif len(self._in_flight) < _MAX_IN_FLIGHT:
                heapq.heappush(self._in_flight, (arrival, next(self._order), through, data, to))
                self._alarm.ring_by(arrival)

    def _deliver(self) -> None:
        waiting, now = self._in_flight, self._now()
        while waiting and waiting[0][0] <= now:
            _, _, through, data, to = heapq.heappop(waiting)
            through.send(data, to)
        if waiting:
            self._alarm.ring_by(waiting[0][0])
