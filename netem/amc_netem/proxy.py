"""The UDP relay. Each client address is a flow, with its own link and its own socket upstream."""

import logging
from dataclasses import dataclass
from functools import partial

from amc_netem.link import Link
from amc_netem.relay import MAX_FLOWS, Relay
from amc_settings.link import LinkSettings
from amc_wire import udp
from amc_wire.udp import Address, Alarm, Endpoint

IDLE_SECONDS = 30.0

log = logging.getLogger(__name__)


@dataclass
class _Flow:
    link: Link
    upstream: Endpoint
    last_received: float


class Proxy(Relay):
    def __init__(
        self, listen: Address, server: Address, link: LinkSettings, **sharing: bool
    ) -> None:
        super().__init__(link, **sharing)
        self._server = server
        self._flows: dict[Address, _Flow] = {}
        self._sweeper = Alarm(self._sweep)
        self._listener = Endpoint(udp.bind(listen), self._from_client)
        self.address = self._listener.address

    def close(self) -> None:
        super().close()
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
        flow = self._flows[client] = _Flow(self._add_link(), upstream, now)
        self._sweeper.ring_by(now + IDLE_SECONDS)
        return flow

    def _from_client(self, data: bytes, client: Address) -> None:
        now = self._now()
        if flow := self._flows.get(client) or self._open_flow(client, now):
            flow.last_received = now
            self._forward(flow.link.to_server(now), now, flow.upstream, data, None)

    def _from_server(self, client: Address, data: bytes, _server: Address) -> None:
        flow = self._flows[client]
        now = flow.last_received = self._now()
        self._to_client(flow.link, now, self._listener, data, client)

    def _sweep(self) -> None:
        now = self._now()
        for client, flow in list(self._flows.items()):
            if now - flow.last_received >= IDLE_SECONDS:
                self._flows.pop(client).upstream.close()
                self._remove_link(flow.link)
        if self._flows:
            self._sweeper.ring_by(now + IDLE_SECONDS / 4)
