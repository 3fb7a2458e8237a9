"""The delay that the proxy adds to a steady stream, by the kernel's own arrival times."""

import contextlib
import socket
import struct
import time
from collections.abc import Iterator

import numpy as np

from amc_lab.bench.processes import Program, pinned
from amc_lab.bench.setting import Figure, Setting, compare
from amc_wire import udp

_RATE, _SIZE = 20_000, 1200
_SO_TIMESTAMPNS = 35
_SENT, _ARRIVED = struct.Struct("12xd"), struct.Struct("ll")


def _delays(
    sender: socket.socket, to: udp.Address, receiver: socket.socket, seconds: float
) -> tuple[float, float]:
    """The 99th percentile in milliseconds, and the share lost."""
    start, sent, delays = time.time(), 0, []
    while (now := time.time()) < start + seconds + 0.1:
        if sent < min(now - start, seconds) * _RATE:
            sender.sendto(_SENT.pack(now).ljust(_SIZE), to)
            sent += 1
        with contextlib.suppress(BlockingIOError):
            data, ((_, _, stamp),), *_ = receiver.recvmsg(_SIZE, 64, socket.MSG_DONTWAIT)
            whole, nanoseconds = _ARRIVED.unpack(stamp)
            delays.append(whole + nanoseconds / 1e9 - _SENT.unpack_from(data)[0])
    return 1000 * float(np.percentile(delays, 99)), 1 - len(delays) / (seconds * _RATE)


def proxy(setting: Setting) -> Iterator[Figure]:
    seconds, pairs, lost = setting.seconds or 3, [], 0.0
    with udp.bind(("127.0.0.1", 0)) as server, udp.bind(("127.0.0.1", 0)) as client:
        client.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        server.settimeout(10)
        with pinned(0):
            starting = Program(
                "netem", "--listen", ":0", "--to", udp.show_address(server.getsockname())
            )
        with starting as relay, pinned(-1):
            client.sendto(b"hello", ("127.0.0.1", int(relay.expect(r"UDP \S+:(\d+) to"))))
            _, upstream = server.recvfrom(100)
            for _ in range(setting.rounds):
                delay, share = _delays(server, upstream, client, seconds)
                pairs.append((delay, _delays(server, client.getsockname(), client, seconds)[0]))
                lost = max(lost, share)
    note = f"{_RATE:,} packets a second, {lost:.2%} missing"
    yield compare("Proxy's delay, 99th percentile", "ms", "no proxy", pairs, note)
