"""The relay for RTSP. It passes the connection on, and puts its own ports into each SETUP.

So the UDP media of every track crosses the connection's link. The connection itself, and media
interleaved in it, is not touched: TCP would repair it anyway.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from amc_netem.link import Link
from amc_netem.relay import MAX_FLOWS, Relay
from amc_settings.link import LinkSettings
from amc_wire import rtsp, tcp, udp
from amc_wire.latch import Latch
from amc_wire.udp import Address, Endpoint

_MAX_TRACKS = 4

log = logging.getLogger(__name__)


@dataclass
class _Track:
    """Each list holds RTP, then RTCP."""

    client_ports: tuple[int, int]
    client: list[Latch]
    server: list[Address] = field(default_factory=list)
    toward_client: list[Endpoint] = field(default_factory=list)
    toward_server: list[Endpoint] = field(default_factory=list)


def _ports(pair: list[Endpoint]) -> tuple[int, int]:
    return pair[0].address[1], pair[1].address[1]


async def _pass_on(
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    edit: Callable[[rtsp.RtspMessage], None],
) -> None:
    with contextlib.suppress(EOFError, OSError, rtsp.RtspError), contextlib.closing(writer):
        while True:
            item = await rtsp.read_next(reader)
            if isinstance(item, rtsp.RtspMessage):
                edit(item)
            writer.write(item.serialise())
            await writer.drain()


class RtspProxy(Relay):
    def __init__(
        self, listen: Address, server: Address, link: LinkSettings, **sharing: bool
    ) -> None:
        super().__init__(link, **sharing)
        self._server = server
        self._listener = tcp.Listener(listen, rtsp.PATIENCE, MAX_FLOWS)
        self.address = self._listener.getsockname()
        self._listening = asyncio.create_task(self._listen())

    def close(self) -> None:
        super().close()
        self._listening.cancel()

    async def _listen(self) -> None:
        serving = asyncio.start_server(self._serve, sock=self._listener, backlog=tcp.BACKLOG)
        with contextlib.closing(await serving):
            await asyncio.Future()

    async def _serve(self, reader: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        with contextlib.ExitStack() as cleanup, contextlib.suppress(asyncio.CancelledError):
            cleanup.callback(client.close)
            if (accepted := self._listener.connection_of(client)) is None:
                return
            cleanup.callback(self._remove_link, link := self._add_link())
            try:
                answers, server = await asyncio.open_connection(*udp.resolve(self._server)[1][:2])
            except OSError as error:
                log.warning("cannot reach %s: %s", udp.show_address(self._server), error)
                return
            tracks: dict[str, _Track] = {}  # by the CSeq of their SETUP

            def on_request(request: rtsp.RtspMessage) -> None:
                if request.first_line.startswith("PAUSE "):
                    for paused in tracks.values():
                        paused.client[0].reopen()
                transport = request.get("Transport")
                if (ports := rtsp.number_pair(transport, "client_port")) and len(
                    tracks
                ) < _MAX_TRACKS:
                    track = self._open_track(link, ports, client, server, cleanup)
                    tracks[request.get("CSeq")] = track
                    own = _ports(track.toward_server)
                    request.set("Transport", rtsp.with_number_pair(transport, "client_port", own))

            def on_answer(answer: rtsp.RtspMessage) -> None:
                if answer.get("Session"):
                    accepted.work()  # from here on, the server limits its silence
                transport, track = answer.get("Transport"), tracks.get(answer.get("CSeq"))
                if track and (ports := rtsp.number_pair(transport, "server_port")):
                    track.server = [(server.get_extra_info("peername")[0], port) for port in ports]
                    asked, own = track.client_ports, _ports(track.toward_client)
                    transport = rtsp.with_number_pair(transport, "client_port", asked)
                    answer.set("Transport", rtsp.with_number_pair(transport, "server_port", own))

            await asyncio.gather(
                _pass_on(reader, server, on_request), _pass_on(answers, client, on_answer)
            )

    def _open_track(
        self,
        link: Link,
        ports: tuple[int, int],
        client: asyncio.StreamWriter,
        server: asyncio.StreamWriter,
        cleanup: contextlib.ExitStack,
    ) -> _Track:
        host = client.get_extra_info("peername")[0]
        track = _Track(ports, [Latch((host, port)) for port in ports])
        for side, endpoints, receive in (
            (client, track.toward_client, self._from_client),
            (server, track.toward_server, self._from_server),
        ):
            for index, one in enumerate(udp.bind_pair(side.get_extra_info("sockname")[0])):
                endpoints.append(Endpoint(one, partial(receive, link, track, index)))
                cleanup.callback(endpoints[-1].close)
        return track

    def _from_client(
        self, link: Link, track: _Track, index: int, data: bytes, source: Address
    ) -> None:
        if track.client[index].admits(source) and track.server:
            now, through = self._now(), track.toward_server[index]
            self._forward(link.to_server(now), now, through, data, track.server[index])

    def _from_server(self, link: Link, track: _Track, index: int, data: bytes, _: Address) -> None:
        now, through = self._now(), track.toward_client[index]
        self._to_client(link, now, through, data, track.client[index].address)
