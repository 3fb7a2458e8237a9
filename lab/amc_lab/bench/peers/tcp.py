"""Connections of the kernel's own TCP, across a route."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import AsyncIterator
from pathlib import Path

from amc_lab.bench.peers.namespace import Namespace, Route

CONGESTION_CONTROLS = "cubic", "bbr"
_AVAILABLE = Path("/proc/sys/net/ipv4/tcp_available_congestion_control")


def check_congestion_control(name: str) -> None:
    """Asking a socket instead would have the kernel load a module."""
    if name not in _AVAILABLE.read_text().split():
        raise OSError(f"the kernel has no congestion control {name} loaded")


def is_tcp(packet: bytes) -> bool:
    return packet[9] == socket.IPPROTO_TCP


def segment_of(packet: bytes) -> bytes:
    """What follows the IPv4 header."""
    return packet[4 * (packet[0] & 15) :]


def has_payload(packet: bytes) -> bool:
    segment = segment_of(packet)
    return is_tcp(packet) and len(segment) > 4 * (segment[12] >> 4)


def _socket_in(namespace: Namespace) -> socket.socket:
    with namespace.entered():
        made = socket.socket()
    made.setblocking(False)
    # Closing resets the connection. One that lingered would keep its namespace alive.
    made.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    return made


@contextlib.asynccontextmanager
async def connection(
    route: Route, congestion_control: str
) -> AsyncIterator[tuple[socket.socket, socket.socket]]:
    """The server's end and the viewer's, after the handshake."""
    check_congestion_control(congestion_control)
    loop = asyncio.get_running_loop()
    with _socket_in(route.server) as listener, _socket_in(route.viewer) as viewer:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion_control.encode())
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        listener.bind((route.host, 0))
        listener.listen()
        await loop.sock_connect(viewer, listener.getsockname())
        server, _ = await loop.sock_accept(listener)
        with server:
            yield server, viewer


async def bulk_flow(route: Route, congestion_control: str) -> None:
    """Send toward the viewer as fast as TCP will, until cancelled."""
    loop, block = asyncio.get_running_loop(), bytes(1 << 16)

    async def read(viewer: socket.socket) -> None:
        while await loop.sock_recv(viewer, len(block)):
            await asyncio.sleep(0)  # sock_recv does not yield while there is data

    async with connection(route, congestion_control) as (server, viewer):
        reading = asyncio.create_task(read(viewer))
        try:
            while True:
                await loop.sock_sendall(server, block)
        finally:
            reading.cancel()
            await asyncio.wait([reading])
