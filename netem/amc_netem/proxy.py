"""The UDP relay. Each client address is a flow, with its own link and its own socket upstream."""

import asyncio
import heapq
import itertools
import logging
from dataclasses import dataclass
from functools import partial
from random import Random

from amc_netem.link import Counters, Link, loss_model
from amc_netem.loss import SharedFate
from amc_netem.settings import LinkSettings
from amc_wire import udp
from amc_wire.udp import Address, Alarm, Endpoint

MAX_FLOWS = 900  # below the usual limit of 1,024 open files
IDLE_SECONDS = 30.0
_MAX_IN_FLIGHT = 200_000

log = logging.getLogger(__name__)


@dataclass
class _Flow:
    link: Link
    upstream: Endpoint
    last_heard: float


class Proxy:
    """Runs on the current event loop from construction until `close`."""

    def __init__(
        self, listen: Address, server: Address, settings: LinkSettings, *, same_losses: bool = False
    ) -> None:
        """With `same_losses`, all flows lose the same packets of the same pictures."""
        self._server = server
        self._same_losses = same_losses
        self._loop = asyncio.get_running_loop()
        self._flows: dict[Address, _Flow] = {}
        self._flow_numbers, self._order = itertools.count(), itertools.count()
        self._in_flight: list[tuple[float, int, Endpoint, bytes, Address | None]] = []
        self._alarm, self._sweeper = Alarm(self._deliver), Alarm(self._sweep)
        self.counters = Counters()
        self.configure(settings)
        self._listener = Endpoint(udp.bind(listen), self._from_client)
        self.address = self._listener.address

    @property
    def flow_count(self) -> int:
        return len(self._flows)

    def configure(self, settings: LinkSettings) -> None:
        """Change the link for every flow, at once."""
        self.settings = settings
        model = loss_model(settings, Random(settings.seed), from_start=True)
        self._shared_fate = SharedFate(model) if self._same_losses else None
        for flow in self._flows.values():
            flow.link.configure(settings)
            flow.link.shared_fate = self._shared_fate

    def drop_burst(self, packets: int) -> None:
        for flow in self._flows.values():
            flow.link.to_drop = packets

    def close(self) -> None:
        self._alarm.cancel()
        self._sweeper.cancel()
        self._listener.close()
        for flow in self._flows.values():
            flow.upstream.close()

    def _open_flow(self, client: Address, now: float) -> _Flow | None:
        if len(self._flows) >= MAX_FLOWS:
            return None
        try:
            upstream = Endpoint(udp.connect(self._server), partial(self._from_server, client))
        except OSError as error:
            log.warning("%s", error)
            return None
        link = Link(self.settings, next(self._flow_numbers), self.counters)
        link.shared_fate = self._shared_fate
        flow = self._flows[client] = _Flow(link, upstream, now)
        self._sweeper.ring_by(now + IDLE_SECONDS)
        return flow

    def _from_client(self, data: bytes, client: Address) -> None:
        now = self._loop.time()
        if flow := self._flows.get(client) or self._open_flow(client, now):
            flow.last_heard = now
            for arrival in flow.link.to_server(now):
                self._forward(arrival, now, flow.upstream, data, None)

    def _from_server(self, client: Address, data: bytes, _server: Address) -> None:
        flow = self._flows[client]
        now = flow.last_heard = self._loop.time()
        for arrival in flow.link.to_client(data, now):
            self._forward(arrival, now, self._listener, data, client)

    def _forward(
        self, arrival: float, now: float, through: Endpoint, data: bytes, to: Address | None
    ) -> None:
        if arrival <= now and not self._in_flight:
            through.send(data, to)
        elif len(self._in_flight) < _MAX_IN_FLIGHT:
            heapq.heappush(self._in_flight, (arrival, next(self._order), through, data, to))
            self._alarm.ring_by(arrival)

    def _deliver(self) -> None:
        waiting, now = self._in_flight, self._loop.time()
        while waiting and waiting[0][0] <= now:
            _, _, through, data, to = heapq.heappop(waiting)
            through.send(data, to)
        if waiting:
            self._alarm.ring_by(waiting[0][0])

    def _sweep(self) -> None:
        now = self._loop.time()
        for client, flow in list(self._flows.items()):
            if now - flow.last_heard >= IDLE_SECONDS:
                self._flows.pop(client).upstream.close()
                if self._shared_fate:
                    self._shared_fate.forget(flow.link)
        if self._flows:
            self._sweeper.ring_by(now + IDLE_SECONDS / 4)
