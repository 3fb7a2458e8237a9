"""All of a server's stations as one.

The first runs in the server's own process. It also holds the sessions that need to be near their
connection: RTSP, WebRTC, and those that send previews.
"""

import asyncio
import contextlib
import re
import socket
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Concatenate, ParamSpec, TypeVar

from amc_server.repair.modes import Mode
from amc_server.session.description import describe
from amc_server.session.standard import StockSession, Wiring
from amc_server.workers.remote import RemoteStation, WorkerDownError
from amc_server.workers.worker import Station, StationSettings
from amc_title.reader import Title
from amc_wire.messages import Description, SessionRequest

P = ParamSpec("P")
T = TypeVar("T")


class ServerFullError(Exception):
    pass


class Fleet:
    def __init__(
        self, settings: StationSettings, sockets: list[socket.socket], max_sessions: int
    ) -> None:
        self.local = Station(settings, sockets[0])
        self._remotes = [
            RemoteStation(replace(settings, share=settings.share._replace(worker=index)), bound)
            for index, bound in enumerate(sockets[1:], 1)
        ]
        self._max_sessions, self._door = max_sessions, asyncio.Lock()

    async def wait_until_ready(self) -> None:
        await asyncio.gather(*(remote.started for remote in self._remotes))

    async def close(self) -> None:
        self.local.close()
        await asyncio.gather(*(remote.close() for remote in self._remotes))

    async def _call(self, worker: int, method: Callable[..., T], *arguments: Any) -> T:
        if worker == 0:
            return method(self.local, *arguments)
        result: T = await self._remotes[worker - 1].call(method.__name__, *arguments)
        return result

    async def ask_all(self, method: Callable[[Station], T]) -> dict[int, T]:
        """By worker, leaving out those that are down."""
        answers = {}

        async def ask(worker: int) -> None:
            with contextlib.suppress(WorkerDownError):
                answers[worker] = await self._call(worker, method)

        await asyncio.gather(*map(ask, range(len(self._remotes) + 1)))
        return dict(sorted(answers.items()))

    async def ask(
        self,
        method: Callable[Concatenate[Station, str, P], T],
        session_id: str,
        *arguments: P.args,
        **_: P.kwargs,
    ) -> T:
        """Of the station that holds a session."""
        number = int(session_id, 16) if re.fullmatch("[0-9a-f]{16}", session_id) else 0
        return await self._call(number % (len(self._remotes) + 1), method, session_id, *arguments)

    async def _admit(self, *, only_local: bool) -> int:
        statuses = await self.ask_all(Station.status)
        if sum(status.sessions for status in statuses.values()) >= self._max_sessions:
            raise ServerFullError(f"the server is at its limit of {self._max_sessions} sessions")
        worker = 0 if only_local else min(statuses, key=statuses.__getitem__)
        if statuses[worker].is_full:
            raise ServerFullError("the server is at capacity: another viewer would slow the rest")
        return worker

    async def open(self, request: SessionRequest) -> Description:
        async with self._door:
            worker = await self._admit(only_local=request.monitor)
            return await self._call(worker, Station.open, request)

    async def open_stock(
        self, title: Title, request: SessionRequest, mode: Mode, wiring: Wiring, **numbers: Any
    ) -> StockSession:
        """`numbers` replaces fields of the description that were settled elsewhere."""
        title.check_stock()
        async with self._door:
            await self._admit(only_local=True)
            media, hub = self.local.media, self.local.media.hub
            drawn = describe(title, request, mode, secure=False, share=hub.share)
            description = drawn.model_copy(update=numbers)
            session = StockSession(
                title, request, mode, description, wiring, media.now(), hub.epoch
            )
            self.local.add(session)
            return session
