"""A title as one HTTP download over the kernel's TCP, and two players of that download.

The body is the bare Annex B stream. A player has no effect on a download that is never paused, so
both are worked out afterwards from the time at which each picture was whole.
"""

import asyncio
import bisect
import itertools
import math
import socket
from collections.abc import Sequence
from typing import NamedTuple

from amc_lab.bench.peers import tcp
from amc_lab.bench.peers.namespace import Namespace, route
from amc_lab.bench.peers.outcome import (
    LinkMeter,
    PeerResult,
    count_damaged,
    decoded_checksums,
    without_loss,
)
from amc_settings.link import LinkSettings
from amc_title.reader import Title

# Seconds of video to have before starting, and before going on after a stall: ExoPlayer's defaults.
START_BUFFER, RESUME_BUFFER = 1.0, 2.0


class Download(NamedTuple):
    player: PeerResult
    hindsight: PeerResult


def buffered_start_and_stall(whole: Sequence[float], interval: float) -> tuple[float, float]:
    """Of a player that waits for its buffer to fill, at first and whenever it has run dry."""

    def filled(picture: int, seconds: float) -> float:
        return whole[min(picture + math.ceil(seconds / interval), len(whole)) - 1]

    start, stalled = filled(0, START_BUFFER), 0.0
    for picture, arrived in enumerate(whole):
        due = start + stalled + picture * interval
        if arrived > due:
            stalled += filled(picture, RESUME_BUFFER) - due
    return start, stalled


def hindsight_start(whole: Sequence[float], interval: float) -> float:
    """The earliest start that would have had no stall."""
    return max(arrived - picture * interval for picture, arrived in enumerate(whole))


async def _respond(server: socket.socket, response: bytes) -> None:
    loop = asyncio.get_running_loop()
    await loop.sock_recv(server, 1 << 16)  # the request is one segment
    await loop.sock_sendall(server, response)


async def _fetch(viewer: socket.socket, name: str, ends: list[int]) -> tuple[bytes, list[float]]:
    """The response, and when it had reached each of the offsets `ends`."""
    loop, response, times = asyncio.get_running_loop(), bytearray(), list[float]()
    request = f"GET /{name}.264 HTTP/1.1\r\nHost: {viewer.getpeername()[0]}\r\n\r\n"
    await loop.sock_sendall(viewer, request.encode())
    while len(times) < len(ends):
        if not (data := await loop.sock_recv(viewer, 1 << 20)):
            raise ConnectionError("the download was cut short")
        response += data
        times += [loop.time()] * (bisect.bisect_right(ends, len(response)) - len(times))
    return bytes(response), times


async def download(title: Title, link: LinkSettings, congestion_control: str) -> Download:
    """Each download has new namespaces, so that TCP remembers nothing of the path."""
    body = list(title.access_units())
    head = f"HTTP/1.1 200 OK\r\nContent-Length: {sum(map(len, body))}\r\n\r\n".encode()
    offsets = list(itertools.accumulate(map(len, [head, *body])))
    with Namespace() as near, Namespace() as far, route(near, far, without_loss(link)) as path:
        path.tunnel.tap = meter = LinkMeter(tcp.has_payload)
        async with tcp.connection(path, congestion_control) as (server, viewer):
            path.tunnel.configure(link)
            _, (response, whole) = await asyncio.gather(
                _respond(server, b"".join([head, *body])), _fetch(viewer, title.name, offsets[1:])
            )
    units = [response[start:end] for start, end in itertools.pairwise(offsets)]
    damaged = count_damaged(title, await asyncio.to_thread(decoded_checksums, units))
    interval = float(1 / title.rate)
    starts = buffered_start_and_stall(whole, interval), (hindsight_start(whole, interval), 0.0)
    return Download(
        *(
            PeerResult(meter.since_first_media(start), damaged, stalled, meter.wire_bytes)
            for start, stalled in starts
        )
    )
