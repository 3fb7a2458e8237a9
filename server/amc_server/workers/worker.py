"""One worker's sessions, as the API sees them. All that goes in and out can be pickled."""

import asyncio
import socket
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from pydantic import Field

from amc_server.session.description import WorkerIndex
from amc_server.session.session import Session
from amc_server.workers.load import Load
from amc_server.workers.media_port import MediaPort
from amc_title.catalog import Catalog
from amc_wire.messages import Description, Message, SessionStats
from amc_wire.request import SessionRequest

SAMPLE_INTERVAL = 0.5
_SAMPLES = 240


class SessionEndedError(Exception):
    pass


class Sample(Message):
    time: float = Field(description="Unix time.")
    bitrate: float
    fraction_lost: float
    round_trip_time: float | None
    nack_count: int
    macroblocks_replaced: int
    overhead: float


class MacroblockMap(Message):
    id: str
    columns: int
    cells: str = Field(description="Row by row: 0 clean, 1 to 3 damaged, L lost, R replaced.")


class Status(NamedTuple):
    is_full: bool
    load: float
    sessions: int


class Totals(NamedTuple):
    opened: int
    open_by_repair: Counter[str]
    counters: Counter[tuple[str, str]]


@dataclass(frozen=True)
class WorkerSettings:
    folder: Path
    index: WorkerIndex
    srtp: bool
    max_load: float


class Worker:
    def __init__(self, settings: WorkerSettings, bound: socket.socket) -> None:
        self.catalog = Catalog(settings.folder)
        self.media = MediaPort(bound, settings.index, secure=settings.srtp)
        self._table, self._load = self.media.table, Load(settings.max_load)
        # The fields of `Sample`, as tuples, which take less memory.
        self._histories = WeakKeyDictionary[Session, deque[tuple[Any, ...]]]()
        self._sampling = asyncio.create_task(self._sample())

    def close(self) -> None:
        self._sampling.cancel()
        self.media.close()

    def status(self) -> Status:
        count = len(self._table.sessions)
        return Status(count > 0 and self._load.is_full, self._load.share, count)

    def open(self, request: SessionRequest) -> Description:
        session = self._table.open(self.catalog.find(request.title), request, self.media.now())
        session.description.media_port = self.media.address[1]
        self._start_sampling(session)
        return session.description

    def add(self, session: Session) -> None:
        self._table.add(session)
        self._start_sampling(session)

    def _start_sampling(self, session: Session) -> None:
        self._histories[session] = deque(maxlen=_SAMPLES)
        self._load.expect(session.title, self.media.now())
        self.media.wake(session)

    def find(self, session_id: str) -> Session:
        if session := self._table.sessions.get(session_id):
            return session
        if session_id in self._table.ended:
            raise SessionEndedError("the session has ended")
        raise LookupError("there is no such session")

    def all_stats(self) -> list[SessionStats]:
        return [session.stats(self.media.now()) for session in self._table.sessions.values()]

    def stats(self, session_id: str) -> SessionStats:
        return self._table.ended.get(session_id) or self.find(session_id).stats(self.media.now())

    def end(self, session_id: str) -> SessionStats:
        if session_id not in self._table.ended:
            self.media.end(self.find(session_id), "it was closed over HTTP")
        return self.stats(session_id)

    def pause(self, session_id: str) -> SessionStats:
        return self._steer(session_id, Session.pause)

    def resume(self, session_id: str) -> SessionStats:
        return self._steer(session_id, Session.resume)

    def seek(self, session_id: str, seconds: float) -> SessionStats:
        return self._steer(session_id, lambda session, now: session.seek(seconds, now))

    def _steer(self, session_id: str, action: Callable[[Session, float], None]) -> SessionStats:
        session, now = self.find(session_id), self.media.now()
        action(session, now)
        self.media.wake(session)
        return session.stats(now)

    def history(self, session_id: str) -> list[Sample]:
        names, rows = Sample.model_fields, self._histories[self.find(session_id)]
        return [Sample(**dict(zip(names, row, strict=True))) for row in rows]

    def macroblock_map(self, session_id: str) -> MacroblockMap:
        session = self.find(session_id)
        cells = session.sender.macroblock_map(self.media.now())
        return MacroblockMap(id=session_id, columns=session.title.sps.columns, cells=cells)

    def totals(self) -> Totals:
        modes = Counter(session.request.viewer.repair for session in self._table.sessions.values())
        return Totals(self._table.opened, modes, self._table.totals())

    async def _sample(self) -> None:
        while True:
            now, unix_time = self.media.now(), time.time()
            for session in self._table.sessions.values():
                meter = session.meter
                rates = meter.bitrate(now), meter.fraction_lost, session.pacer.round_trip
                counts = meter.nack_count, meter.macroblocks_replaced, meter.overhead
                self._histories[session].append((unix_time, *rates, *counts))
            pictures = map(self._table.total, ("frames_sent", "frames_late"))
            self._load.sample(now, time.thread_time(), *pictures)
            await asyncio.sleep(SAMPLE_INTERVAL)
