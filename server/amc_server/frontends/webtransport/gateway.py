"""Browsers' way to their sessions: WebTransport, relayed to the media port.

    <amc-player> == QUIC ==> gateway -- SRTP --> (a proxy) --> media port

So a browser's session is like that of `amc play`. Access is decided over HTTP, which gives out a
ticket that opens one tunnel. Nothing in a QUIC handshake says which session it is for, so each
worker's gateway has a UDP port of its own, which the ticket names.
"""

import asyncio
import secrets
import socket
from typing import Any, cast

from aioquic.asyncio.server import QuicServer
from aioquic.h3.connection import H3_ALPN
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection

from amc_server.frontends.webtransport.certificate import Certificate
from amc_server.frontends.webtransport.tunnel import SESSION_PACED, BrowserTunnel, Destination
from amc_server.session.native import NativeSession
from amc_server.session.on_demand.session import LONGEST_OUTAGE
from amc_server.session.session import SILENCE_LIMIT
from amc_server.workers.worker import Worker
from amc_wire import udp
from amc_wire.messages import Description, WebTransportTicket
from amc_wire.srtp import Protection

_QUIC_PACKET = 1280  # holds the largest RTP packet
_LONG_HEADER = 0x80  # of a handshake's packets
_LAST_PORT = 65535
_MAX_STRANGERS = 256  # connections that have shown no ticket yet


def bind_gateway(host: str, port: int | None, http_port: int, worker: int) -> socket.socket:
    """By default from HTTP's number on, as HTTP/3 would be, unless something else has that."""
    first = http_port if port is None else port
    try:
        if first + worker > _LAST_PORT:
            raise OSError(f"WebTransport needs a UDP port for each worker, from {first} on")
        return udp.bind((host, first and first + worker))
    except OSError:
        if port is not None:
            raise
        return udp.bind((host, 0))


def _reachable(bound: udp.Address) -> udp.Address:
    host = udp.ip_address(bound[0])
    loopback = "127.0.0.1" if host.version == 4 else "::1"
    return loopback if host.is_unspecified else bound[0], bound[1]


class _Transport:
    """An `Endpoint`, as aioquic expects asyncio's transport."""

    def __init__(self, endpoint: udp.Endpoint) -> None:
        self.sendto, self.close = endpoint.send, endpoint.close


class Gateway:
    def __init__(self, bound: socket.socket, worker: Worker) -> None:
        self._worker, self._media = worker, _reachable(worker.media.address)
        self._loop = asyncio.get_running_loop()
        self._destinations: dict[bytes, Destination] = {}  # by the path of a ticket
        self._tunnels: set[BrowserTunnel] = set()
        self._strangers: dict[BrowserTunnel, asyncio.TimerHandle] = {}
        self._configuration = QuicConfiguration(
            is_client=False,
            alpn_protocols=H3_ALPN,
            congestion_control_algorithm=SESSION_PACED,
            idle_timeout=LONGEST_OUTAGE,
            max_datagram_frame_size=2 * _QUIC_PACKET,
            max_datagram_size=_QUIC_PACKET,
        )
        self._renew_certificate()
        self._server = QuicServer(configuration=self._configuration, create_protocol=self._accept)
        endpoint = udp.Endpoint(bound, self._receive)
        self._server.connection_made(cast(asyncio.BaseTransport, _Transport(endpoint)))
        self.address = endpoint.address

    def admit(self, session_id: str, proxy: udp.Address | None) -> Description:
        """The description for a browser: with a ticket in place of the keys."""
        session = self._worker.find(session_id)
        assert isinstance(session, NativeSession)
        description = session.description

        def vouch(address: udp.Address, round_trip: float) -> bytes:
            return session.vouch_for(address, round_trip, self._worker.media.now())

        if self._certificate.is_old:
            self._renew_certificate()
        path = f"/{secrets.token_urlsafe()}"
        protection = Protection(description.feedback_key, description.media_key)
        self._destinations[path.encode()] = Destination(
            proxy or self._media, protection, description.viewer_ssrc, None if proxy else vouch
        )
        self._loop.call_later(SILENCE_LIMIT, self._destinations.pop, path.encode(), None)
        ticket = WebTransportTicket(
            port=self.address[1], path=path, certificate_hash=self._certificate.hash
        )
        return description.model_copy(
            update={"web_transport": ticket, "media_key": None, "feedback_key": None}
        )

    async def close(self) -> None:
        self._server.close()
        for tunnel in list(self._tunnels):
            tunnel.disconnect()
            self._forget(tunnel)

    def _renew_certificate(self) -> None:
        self._certificate = Certificate()
        self._configuration.certificate = self._certificate.x509
        self._configuration.private_key = self._certificate.key

    def _receive(self, data: bytes, address: udp.Address) -> None:
        if data and not (data[0] & _LONG_HEADER and len(self._strangers) >= _MAX_STRANGERS):
            self._server.datagram_received(data, address)

    def _accept(self, quic: QuicConnection, **_: Any) -> BrowserTunnel:
        tunnel = BrowserTunnel(quic, self._redeem, self._forget)
        self._tunnels.add(tunnel)
        self._strangers[tunnel] = self._loop.call_later(SILENCE_LIMIT, tunnel.close)
        return tunnel

    def _redeem(self, tunnel: BrowserTunnel, path: bytes) -> Destination | None:
        if destination := self._destinations.pop(path, None):
            self._stop_waiting_for(tunnel)
        return destination

    def _stop_waiting_for(self, tunnel: BrowserTunnel) -> None:
        if timer := self._strangers.pop(tunnel, None):
            timer.cancel()

    def _forget(self, tunnel: BrowserTunnel) -> None:
        self._stop_waiting_for(tunnel)
        self._tunnels.discard(tunnel)
