"""Finding an RTSP client's UDP port behind a NAT (latching, RFC 7362)."""

from amc_wire.udp import Address

LEAST_PORT = 1024  # those below belong to services, which a client cannot have media sent to


class Latch:
    """Where to send: the port that a client names, until its own datagrams show another.

    Only the host of the connection is ever sent to. The first port that it sends from is kept,
    so that another program there cannot take a stream over, unless the named port itself speaks.
    """

    def __init__(self, named: Address) -> None:
        self.address = self._named = named
        self._is_set = False

    def admits(self, source: Address, *, is_proven: bool = False) -> bool:
        """Whether a datagram is the client's. `is_proven`: it shows knowledge of the stream."""
        if source[0] != self._named[0] or source[1] < LEAST_PORT:
            return False
        if is_proven or not self._is_set or source[1] == self._named[1]:
            self.address, self._is_set = source, True
        return source[:2] == self.address[:2]

    def reopen(self) -> None:
        """A NAT forgets a silent port, and gives the client another."""
        self._is_set = False
