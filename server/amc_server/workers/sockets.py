"""One UDP port for all workers. The kernel hands each datagram to the worker of its session."""

import contextlib
import ctypes
import socket
import struct

from amc_wire import udp

_SO_ATTACH_REUSEPORT_CBPF = 51
_LOAD_WORD, _MODULO, _RETURN = 0x20, 0x94, 0x16  # classic BPF
_SSRC_OFFSET = 4  # in RTCP, which SRTP leaves in the clear


def bind_shared(address: udp.Address, workers: int) -> list[socket.socket]:
    """Socket n gets the feedback whose SSRC leaves n when divided by their number."""
    alone = udp.bind(address)  # a port that another server shares would not seem to be in use
    if workers == 1:
        return [alone]
    with alone:
        family, resolved = alone.family, alone.getsockname()
    steps = (_LOAD_WORD, _SSRC_OFFSET), (_MODULO, workers), (_RETURN, 0)
    program = ctypes.create_string_buffer(b"".join(struct.pack("HxxI", *step) for step in steps))
    with contextlib.ExitStack() as cleanup:
        sockets = [
            cleanup.enter_context(socket.socket(family, socket.SOCK_DGRAM)) for _ in range(workers)
        ]
        try:
            for one in sockets:
                one.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
                one.bind(resolved)
            reference = struct.pack("HP", len(steps), ctypes.addressof(program))
            sockets[0].setsockopt(socket.SOL_SOCKET, _SO_ATTACH_REUSEPORT_CBPF, reference)
        except OSError as error:
            raise OSError(f"this system cannot share a port between workers: {error}") from error
        cleanup.pop_all()
    return sockets
