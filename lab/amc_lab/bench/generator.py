"""Many viewers in one process. Each is the client's own receiver, without the decoder."""

import asyncio
import contextlib
from collections import Counter
from random import Random

import httpx

from amc_client.api import ServerApi
from amc_client.connection import Connection
from amc_client.receivers import open_receiver
from amc_settings.viewer import Viewer
from amc_wire import udp
from amc_wire.messages import Description
from amc_wire.request import SessionRequest

ROUND_TRIP = 0.2
_COUNTERS = (
    "framesSent",
    "packetsSent",
    "packetsLate",
    "framesSkipped",
    "fallbacks",
    "macroblocksReplaced",
)


class _Member(Connection):
    """It loses packets itself, and holds back its feedback, so that no proxy takes a core."""

    def __init__(
        self, description: Description, viewer: Viewer, loss: float, random: Random
    ) -> None:
        self._loss, self._random = loss, random.random
        loop = asyncio.get_running_loop()
        receiver = open_receiver(description, viewer, loop.time())
        super().__init__(receiver, ("127.0.0.1", description.media_port), lambda _due: None)
        self._later = loop.call_later
        self.done.add_done_callback(lambda done: done.cancelled() or done.exception())

    def _receive(self, data: bytes, address: udp.Address) -> None:
        if self._random() >= self._loss:
            super()._receive(data, address)

    def _send(self, data: bytes) -> None:
        self._later(ROUND_TRIP, super()._send, data)


class LoadGenerator(contextlib.AbstractAsyncContextManager["LoadGenerator"]):
    def __init__(self, url: str, loss: float) -> None:
        self._url, self._loss, self._random = url, loss, Random(1)
        self._api = ServerApi(url, None, None)
        self._http = httpx.AsyncClient(trust_env=False, timeout=30)
        self.members: list[Connection] = []

    async def add(self, repair: str, count: int = 1, over: float = 0.0) -> None:
        """Arrivals are spread `over` some seconds, so that key pictures do not coincide."""
        viewer = Viewer(repair, when_late="skip")
        loop = asyncio.get_running_loop()
        start, request = loop.time(), SessionRequest.of(viewer, "clip", loop=True)
        for offset in sorted(self._random.uniform(0, over) for _ in range(count)):
            await asyncio.sleep(start + offset - loop.time())
            description = await self._api.open(request)
            self.members.append(_Member(description, viewer, self._loss, self._random))

    def remove(self, index: int = 0, *, politely: bool = True) -> None:
        self.members.pop(index).close(politely=politely)

    async def counters(self) -> Counter[str]:
        """Summed over the server's open sessions."""
        sessions = (await self._http.get(f"{self._url}/api/sessions")).json()
        return Counter({name: sum(one[name] for one in sessions) for name in _COUNTERS})

    async def __aexit__(self, *_: object) -> None:
        while self.members:
            self.remove()
        await self._api.aclose()
        await self._http.aclose()
