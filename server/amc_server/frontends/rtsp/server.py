"""RTSP's sockets: a TCP port for conversations, and one pair of UDP ports for all their media."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator
from functools import partial

from amc_server.frontends.rtsp.methods import MethodHandler
from amc_server.frontends.rtsp.request import Request, Transport
from amc_server.session.session import Outlet
from amc_server.session.standard import Track
from amc_server.workers.pool import WorkerPool
from amc_wire import rtsp, udp
from amc_wire.access import Access
from amc_wire.rtsp import Frame, RtspError, RtspMessage
from amc_wire.web import MAX_CONNECTIONS

_IDLE_SECONDS = 30  # for a connection without a session
_MAX_BACKLOG = 8 << 20  # bytes that a viewer over TCP may fall behind


class _Ports:
    def __init__(self, host: str, port: int) -> None:
        self.hearers: dict[udp.Address, Outlet] = {}  # by the viewer's RTCP address
        media, control = udp.bind_pair(host, port)
        self.media = udp.Endpoint(media, lambda _data, _address: None)
        self.control = udp.Endpoint(control, self._receive)

    def _receive(self, data: bytes, address: udp.Address) -> None:
        if receive_rtcp := self.hearers.get(address[:2]):
            receive_rtcp(data)

    def close(self) -> None:
        self.media.close()
        self.control.close()


class _Connection:
    def __init__(self, writer: asyncio.StreamWriter, ports: _Ports) -> None:
        self._writer, self._ports = writer, ports
        self._peer = writer.get_extra_info("peername") or ("", 0)
        self._channels: dict[int, Outlet] = {}
        self._claimed: dict[str, tuple[udp.Address, Outlet]] = {}  # by track

    def open_track(
        self, name: str, transport: Transport, receive_rtcp: Outlet
    ) -> tuple[Track, str]:
        self._release(name)
        if transport.is_interleaved:
            free = min(2 * len(self._channels), 254)
            first, second = transport.numbers or (free, free + 1)
            self._channels[second] = receive_rtcp
            track = Track(partial(self._interleave, first), partial(self._interleave, second))
            return track, f"{transport.profile}/TCP;unicast;interleaved={first}-{second}"
        assert transport.numbers
        ports, (first, second) = self._ports, transport.numbers
        media, control = ((self._peer[0], port, *self._peer[2:]) for port in (first, second))
        self._claimed[name] = control[:2], receive_rtcp
        ports.hearers[control[:2]] = receive_rtcp
        track = Track(
            partial(ports.media.send, address=media), partial(ports.control.send, address=control)
        )
        own = f"server_port={ports.media.address[1]}-{ports.control.address[1]}"
        return track, f"{transport.profile};unicast;client_port={first}-{second};{own}"

    def _release(self, name: str) -> None:
        address, receive_rtcp = self._claimed.pop(name, ((), None))
        if self._ports.hearers.get(address) is receive_rtcp:
            self._ports.hearers.pop(address, None)

    def _interleave(self, channel: int, data: bytes) -> None:
        transport = self._writer.transport
        if transport.get_write_buffer_size() > _MAX_BACKLOG:
            transport.abort()
        elif not transport.is_closing():
            transport.write(Frame(channel, data).serialise())

    def hang_up(self) -> None:
        asyncio.get_running_loop().call_soon(self._writer.close)  # after the goodbyes

    def close(self) -> None:
        for name in list(self._claimed):
            self._release(name)
        self._writer.close()

    async def _reply(self, answer: RtspMessage, status: int, sequence: str) -> None:
        answer.first_line = f"{rtsp.VERSION} {status} {rtsp.REASONS[status]}"
        answer.headers = ({"CSeq": sequence} if sequence else {}) | answer.headers
        self._writer.write(answer.serialise())
        await asyncio.wait_for(self._writer.drain(), _IDLE_SECONDS)

    async def _refuse(self, error: RtspError, sequence: str = "") -> None:
        headers = error.headers | {"Content-Type": "text/plain; charset=utf-8"}
        await self._reply(RtspMessage("", headers, f"{error}\n".encode()), error.status, sequence)

    async def serve(self, reader: asyncio.StreamReader, conversation: MethodHandler) -> None:
        while True:
            try:
                async with asyncio.timeout(None if conversation.session else _IDLE_SECONDS):
                    item = await rtsp.read_next(reader)
            except RtspError as error:
                return await self._refuse(error)
            if isinstance(item, Frame):
                self._channels.get(item.channel, lambda _data: None)(item.data)
            else:
                try:
                    await self._reply(
                        await conversation.answer(Request(item)), 200, item.get("CSeq")
                    )
                except RtspError as error:
                    await self._refuse(error, item.get("CSeq"))
            await asyncio.sleep(0)  # a flood must not keep the loop from sending


@contextlib.asynccontextmanager
async def serving_rtsp(
    pool: WorkerPool, address: udp.Address, access: Access
) -> AsyncIterator[str]:
    """Serve within the block, which is given the base URL. UDP uses the same port and the next."""
    tasks: set[asyncio.Task[None]] = set()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = _Connection(writer, ports)
        conversation = MethodHandler(pool, access, connection)
        try:
            with contextlib.suppress(EOFError, OSError):
                await connection.serve(reader, conversation)
        finally:
            conversation.close("its connection closed")
            connection.close()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(tasks) >= MAX_CONNECTIONS:
            return writer.close()
        tasks.add(task := asyncio.create_task(serve(reader, writer)))
        return task.add_done_callback(tasks.discard)

    with (
        udp.bind(address, socket.SOCK_STREAM) as listener,
        contextlib.closing(_Ports(*address)) as ports,
        contextlib.closing(await asyncio.start_server(accept, sock=listener)),
    ):
        try:
            yield f"rtsp://{udp.show_address(listener.getsockname())}"
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
