"""The benchmark `fairness`: how a viewer and a rival share one bottleneck that loses nothing.

Both cross one TUN link. The viewer starts first, and bytes count from when the rival has joined.
The contests run side by side, each on a route of its own between the same two namespaces.
"""

import asyncio
import contextlib
import statistics
import time
from collections.abc import AsyncIterator, Coroutine, Iterator, Sequence
from dataclasses import astuple, dataclass, field
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np

from amc_client.play import Player
from amc_lab.bench.peers import tcp
from amc_lab.bench.peers.namespace import Namespace, Route, route
from amc_lab.bench.processes import Server
from amc_lab.bench.setting import Setting
from amc_netem.relay import Passage
from amc_settings.commands import Playback
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.reader import Title
from amc_wire.loop import settle

_VIEWER = "amcstream"
_SECONDS = 20
_CAPACITY = 1.2  # times the title's bit rate, so that a viewer wants more than half
_DELAY = 0.04
_HEAD_START = 0.1  # of the seconds measured
_PATIENCE = 30  # seconds


@dataclass(frozen=True)
class Split:
    viewer_share: float  # of the bytes delivered, with their headers
    rival_share: float
    utilisation: float  # of the capacity
    queue_delay_p95: float


@dataclass(frozen=True)
class Contest:
    """A viewer beside one rival: means over the rounds, or else why there are none."""

    rival: str
    viewer_share: float | None = None
    rival_share: float | None = None
    utilisation: float | None = None
    queue_delay_p95: float | None = None
    rounds: list[Split] = field(default_factory=list)
    not_run: str | None = None


class _Network(NamedTuple):
    near: Namespace
    far: Namespace
    server: Server
    title: Title

    @property
    def capacity(self) -> float:
        return _CAPACITY * float(self.title.summary["bitrate"])


def split_of(passages: Sequence[Passage], rival: str, start: float, capacity_bytes: float) -> Split:
    """Of the IP packets sent from `start` on. The first of all is the viewer's."""

    def flow(packet: bytes) -> object:
        """Beside TCP, a viewer may reconnect from another port and still be the viewer."""
        return tcp.segment_of(packet)[2:4] if rival == _VIEWER else tcp.is_tcp(packet)

    delivered = [one for one in passages if one.arrivals and one.sent >= start]
    if not delivered:
        raise ConnectionError("nothing crossed the link")
    viewer, total = flow(passages[0].data), sum(one.wire_bytes for one in delivered)
    share = sum(one.wire_bytes for one in delivered if flow(one.data) == viewer) / total
    wait = float(np.percentile([one.wait for one in delivered], 95))
    return Split(share, 1 - share, total / capacity_bytes, wait)


async def _watch(url: str, path: Route, network: _Network) -> None:
    """Loop the title until cancelled."""
    playback = Playback((path.host, network.server.media_port), loop=True)
    await Player(url, playback, Viewer(when_late="skip")).run()


@contextlib.asynccontextmanager
async def _flowing(flow: Coroutine[None, None, None]) -> AsyncIterator[None]:
    """An endless flow, for as long as the block lasts. If it failed meanwhile, the block does."""
    task = asyncio.create_task(flow)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()


async def _first_packet(passages: Sequence[Passage]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not passages:
        if time.monotonic() > deadline:
            raise ConnectionError(f"the viewer had not started after {_PATIENCE} s")
        await asyncio.sleep(0.01)


async def _compete(url: str, path: Route, network: _Network, rival: str, seconds: float) -> Split:
    passages: list[Passage] = []
    path.tunnel.tap = passages.append
    async with _flowing(_watch(url, path, network)):
        await _first_packet(passages)
        await asyncio.sleep(_HEAD_START * seconds)
        joining = _watch(url, path, network) if rival == _VIEWER else tcp.bulk_flow(path, rival)
        start = time.monotonic()
        async with _flowing(joining):
            await asyncio.sleep(seconds)
    # What was still queued at the end was not delivered within the time.
    in_time = [one for one in passages if not one.arrivals or one.arrivals[0] <= start + seconds]
    return split_of(in_time, rival, start, network.capacity * seconds / 8)


async def _round(network: _Network, rivals: Sequence[str], seconds: float) -> list[Split]:
    near, far, server, title = network
    link = LinkSettings(delay=_DELAY, rate=network.capacity)
    with contextlib.ExitStack() as stack:
        # Sessions are opened over a route without limits, as beside the proxy.
        api = stack.enter_context(route(near, far, LinkSettings()))
        url = f"http://{api.host}:{urlsplit(server.url).port}/titles/{title.name}"
        paths = {
            rival: stack.enter_context(route(near, far, link, number))
            for number, rival in enumerate(rivals, 1)
        }
        contests = (_compete(url, path, network, rival, seconds) for rival, path in paths.items())
        return await asyncio.gather(*contests)


def _rounds(setting: Setting, rivals: Sequence[str]) -> list[list[Split]]:
    with Namespace() as near, Namespace() as far:
        title = setting.title
        settle()
        with near.entered():  # which nothing but the viewers can reach
            flags = "--host", "0.0.0.0", "--insecure", "--max-load", "100%"
            starting = Server(title.path.parent, *flags)
        with starting as server, far.entered():
            network, seconds = _Network(near, far, server, title), setting.seconds or _SECONDS
            return [asyncio.run(_round(network, rivals, seconds)) for _ in range(setting.rounds)]


def _name(rival: str) -> str:
    return rival if rival == _VIEWER else f"TCP, {rival.upper()}"


def fairness(setting: Setting) -> Iterator[Contest]:
    rivals = [_VIEWER]
    for control in tcp.CONGESTION_CONTROLS:
        try:
            tcp.check_congestion_control(control)
            rivals.append(control)
        except OSError as error:
            yield Contest(_name(control), not_run=str(error))
    try:
        rounds = _rounds(setting, rivals)
    except OSError as error:
        yield from (Contest(_name(rival), not_run=str(error)) for rival in rivals)
        return
    for rival, splits in zip(rivals, zip(*rounds, strict=True), strict=True):
        means = Split(*map(statistics.fmean, zip(*map(astuple, splits), strict=True)))
        yield Contest(_name(rival), rounds=list(splits), **vars(means))
