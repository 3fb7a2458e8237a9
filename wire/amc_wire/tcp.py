"""A TCP listener that idle and slow peers cannot fill.

A connection is either busy, or waiting for its peer. Waiting has a time limit, and when the
listener is full, a waiting connection gives way to the newcomer. All this is done on the sockets
themselves, so it holds for whatever is spoken on them, from before a TLS handshake.
"""

import asyncio
import contextlib
import itertools
import resource
import socket
from collections.abc import Sequence
from typing import Any

from amc_wire import udp

MAX_CONNECTIONS = 1000
BACKLOG = 2048
_ACCEPTS_AT_ONCE = 16  # so that a newcomer's request is read before a flood can displace it
_DESCRIPTOR_SHARE = 4  # waiting connections may take one in so many


class AcceptedSocket(socket.socket):
    def __init__(self, accepted: socket.socket, peer: udp.Address, listener: "Listener") -> None:
        self.ends = peer[:2], accepted.getsockname()[:2]
        super().__init__(accepted.family, accepted.type, accepted.proto, accepted.detach())
        self._listener, self._host = listener, peer[0]
        self._timer: asyncio.TimerHandle | None = None
        listener.connections[self.ends] = self
        self.wait()

    def wait(self) -> None:
        """The next move is the peer's, and its time starts now."""
        self.work()
        listener = self._listener
        if listener.connections.get(self.ends) is self:
            self._timer = asyncio.get_running_loop().call_later(listener.patience, self.drop)
            listener.waiting.setdefault(self._host, {})[self] = None

    def work(self) -> None:
        """The connection is in use, for as long as that takes."""
        if self._timer:
            self._timer.cancel()
            self._timer, waiting = None, self._listener.waiting
            del waiting[self._host][self]
            if not waiting[self._host]:
                del waiting[self._host]

    def drop(self) -> None:
        """Its transport sees the connection end, and closes it."""
        self._forget()
        with contextlib.suppress(OSError):
            self.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._forget()
        super().close()

    def _forget(self) -> None:
        self.work()
        if self._listener.connections.get(self.ends) is self:
            del self._listener.connections[self.ends]


class Listener(socket.socket):
    """For asyncio's servers. A peer gets `patience` seconds for each of its moves."""

    def __init__(self, address: udp.Address, patience: float, limit: int = MAX_CONNECTIONS) -> None:
        bound = udp.bind(address, socket.SOCK_STREAM)
        super().__init__(bound.family, bound.type, bound.proto, bound.detach())
        self.patience, self._limit = patience, limit
        self.connections: dict[tuple[udp.Address, udp.Address], AcceptedSocket] = {}
        self.waiting: dict[str, dict[AcceptedSocket, None]] = {}  # by host, the longest first
        self._calls = itertools.count(1)

    def accept(self) -> tuple[socket.socket, Any]:
        if next(self._calls) % _ACCEPTS_AT_ONCE == 0:
            raise BlockingIOError  # asyncio comes back after a turn of the loop
        accepted, peer = super().accept()
        connection = AcceptedSocket(accepted, peer, self)
        if self._is_overfull():
            host = max(self.waiting, key=lambda one: len(self.waiting[one]))
            next(iter(self.waiting[host])).drop()
        return connection, peer

    def find(self, peer: Sequence[Any] | None, own: Sequence[Any] | None) -> AcceptedSocket | None:
        """The connection between two addresses, unless it has ended."""
        return self.connections.get((tuple(peer[:2]), tuple(own[:2]))) if peer and own else None

    def connection_of(self, writer: asyncio.StreamWriter) -> AcceptedSocket | None:
        return self.find(writer.get_extra_info("peername"), writer.get_extra_info("sockname"))

    def _is_overfull(self) -> bool:
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        waiting = sum(map(len, self.waiting.values()))
        return len(self.connections) > self._limit or 0 < descriptors < _DESCRIPTOR_SHARE * waiting
