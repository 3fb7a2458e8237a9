"""One browser's QUIC connection, which carries the datagrams of one session.

The path of its CONNECT request is a ticket. The query may hold the viewer's first report. QUIC has
already proved the browser's address, so media can then follow the answer with no challenge.
"""

import base64
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple
from urllib.parse import parse_qs

from aioquic.asyncio.protocol import QuicConnectionProtocol
from aioquic.h3.connection import H3Connection
from aioquic.h3.events import DatagramReceived, HeadersReceived
from aioquic.h3.exceptions import H3Error
from aioquic.quic.congestion.base import QuicCongestionControl, register_congestion_control
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import ConnectionTerminated, ProtocolNegotiated, QuicEvent
from aioquic.quic.packet_builder import QuicSentPacket

from amc_wire import udp
from amc_wire.rtcp import RtcpCompound, sender_ssrc
from amc_wire.rtp import MAX_DATAGRAM, PacketError, is_rtcp
from amc_wire.srtp import Protection

SESSION_PACED = "amcstream"


class _SessionPaced(QuicCongestionControl):
    """The session controls congestion (RFC 8888). QUIC's own would take random loss for it."""

    def __init__(self, *, max_datagram_size: int) -> None:
        self.congestion_window = 1 << 30

    def on_packet_acked(self, *, now: float, packet: QuicSentPacket) -> None: ...
    def on_packet_sent(self, *, packet: QuicSentPacket) -> None: ...
    def on_packets_expired(self, *, packets: Iterable[QuicSentPacket]) -> None: ...
    def on_packets_lost(self, *, now: float, packets: Iterable[QuicSentPacket]) -> None: ...
    def on_persistent_congestion(self) -> None: ...
    def on_rtt_measurement(self, *, now: float, rtt: float) -> None: ...


register_congestion_control(SESSION_PACED, _SessionPaced)


class Destination(NamedTuple):
    """Where a ticket leads."""

    address: udp.Address  # the media port, or a proxy before it
    protection: Protection  # as the viewer's end has it
    viewer_ssrc: int
    # From the gateway's address and the round trip, it makes the echo of a challenge.
    # There is none where a proxy's address is what the session sees.
    vouch: Callable[[udp.Address, float], bytes] | None


def _first_report(query: bytes) -> bytes:
    """Return nothing if the query has none. The viewer's next report then starts the session."""
    try:
        return base64.urlsafe_b64decode(parse_qs(query)[b"report"][0] + b"==")
    except (KeyError, ValueError):
        return b""


class BrowserTunnel(QuicConnectionProtocol):
    """QUIC encrypts, so SRTP ends here. A datagram is sent at once, in a packet of its own."""

    def __init__(
        self,
        quic: QuicConnection,
        redeem: Callable[["BrowserTunnel", bytes], Destination | None],
        on_end: Callable[["BrowserTunnel"], None],
    ) -> None:
        super().__init__(quic)
        self._redeem, self._on_end = redeem, on_end
        self._http: H3Connection | None = None
        self._stream: int | None = None
        self._upstream: udp.Endpoint | None = None

    def disconnect(self) -> None:
        if self._upstream:
            self._upstream.close()
        self._upstream = None

    def quic_event_received(self, event: QuicEvent) -> None:
        if isinstance(event, ProtocolNegotiated):
            self._http = H3Connection(self.quic_connection, enable_webtransport=True)
        elif isinstance(event, ConnectionTerminated):
            self.disconnect()
            self._on_end(self)
        for message in self._http.handle_event(event) if self._http else ():
            if isinstance(message, DatagramReceived) and message.stream_id == self._stream:
                self._to_session(message.data)
            elif isinstance(message, HeadersReceived):
                try:
                    self._answer(message)
                except (H3Error, OSError) as error:
                    self.close(reason_phrase=str(error))

    def _answer(self, request: HeadersReceived) -> None:
        assert self._http
        headers = dict(request.headers)
        asked = headers.get(b":method"), headers.get(b":protocol")
        is_first = self._stream is None and asked == (b"CONNECT", b"webtransport")
        ticket, _, query = headers.get(b":path", b"").partition(b"?")
        destination = self._redeem(self, ticket) if is_first else None
        if destination is None:
            self._http.send_headers(request.stream_id, [(b":status", b"403")], end_stream=True)
            return
        self._stream, self._destination = request.stream_id, destination
        self._upstream = udp.Endpoint(udp.connect(destination.address), self._to_browser)
        answer = [(b":status", b"200"), (b"sec-webtransport-http3-draft", b"draft02")]
        self._http.send_headers(request.stream_id, answer)
        if report := _first_report(query):
            self._to_session(report + self._echo(self._upstream.address))

    def _echo(self, address: udp.Address) -> bytes:
        destination = self._destination
        round_trip = self.quic_connection._loss._rtt_min  # aioquic has no public name for it
        if destination.vouch is None or round_trip == math.inf:
            return b""
        challenge = destination.vouch(address, round_trip)
        return RtcpCompound(destination.viewer_ssrc, challenge=challenge).serialise()

    def _to_session(self, data: bytes) -> None:
        is_feedback = is_rtcp(data) and len(data) <= MAX_DATAGRAM
        if self._upstream and is_feedback and sender_ssrc(data) == self._destination.viewer_ssrc:
            self._upstream.send(self._destination.protection.protect(data))

    def _to_browser(self, data: bytes, _address: udp.Address) -> None:
        assert self._http and self._stream is not None
        try:
            self._http.send_datagram(self._stream, self._destination.protection.unprotect(data))
        except (PacketError, H3Error):  # a duplicate, or the browser has left
            return
        self.transmit()
