"""One worker's sessions, as the API sees them. All that goes in and out can be pickled."""

import asyncio
import inspect
import socket
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

from pydantic import Field

from amc_server.session.description import WorkerIndex, describe
from amc_server.session.session import Session
from amc_server.session.standard import StandardSession, Tracks
from amc_server.workers.baseline_versions import Failure, Uncoded, baseline_version, next_uncoded
from amc_server.workers.load import Load, Usage
from amc_server.workers.media_port import MediaPort
from amc_server.workers.methods import MethodLoader
from amc_server.workers.read_ahead import ReadAhead, read_from
from amc_settings.methods import RepairMode
from amc_title.catalog import Catalog, FileId
from amc_title.reader import Title
from amc_title.transcoding import Transcoding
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
    rendition: int
    ahead: float
    available_outgoing_bitrate: float | None


class MacroblockMap(Message):
    id: str
    columns: int
    cells: str = Field(description="Row by row: 0 clean, 1 to 3 damaged, L lost, R replaced.")


class Status(NamedTuple):
    is_full: bool
    are_threads_full: bool
    load: float
    sessions: int

    def refuses(self, mode: RepairMode) -> bool:
        return self.is_full or (self.are_threads_full and mode.needs_threads)


class Totals(NamedTuple):
    opened: int
    open_by_repair: Counter[str]
    counters: Counter[tuple[str, str]]
    # Of the open sessions:
    renditions: Counter[int]
    buffers: list[float]
    capacities: list[float]


@dataclass(frozen=True)
class WorkerSettings:
    folder: Path
    index: WorkerIndex
    srtp: bool
    max_load: float
    more_folders: tuple[Path, ...] = ()


class Frontend(Protocol):
    """A worker's share of a protocol: it carries the packets of that worker's sessions."""

    async def close(self) -> None: ...


FrontendMaker = Callable[["Worker"], Frontend]


class Worker:
    def __init__(
        self, settings: WorkerSettings, bound: socket.socket, frontends: Sequence[FrontendMaker]
    ) -> None:
        self.catalog = Catalog(settings.folder, *settings.more_folders)
        self.methods = MethodLoader()
        self.media = MediaPort(bound, settings.index, secure=settings.srtp)
        self._table, self._load = self.media.table, Load(settings.max_load, self.media.threads)
        self._read_ahead = ReadAhead()
        # The fields of `Sample`, as tuples, which take less memory.
        self._histories = WeakKeyDictionary[Session, deque[tuple[Any, ...]]]()
        self._sampling = asyncio.create_task(self._sample())
        self._frontends = [make(self) for make in frontends]
        self._by_class = {type(one).__name__: one for one in (self, *self._frontends)}

    async def call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """A method of this class or of a front end's. Those that wait are coroutines."""
        result = method(self._by_class[method.__qualname__.partition(".")[0]], *arguments)
        return await result if inspect.isawaitable(result) else result

    async def close(self) -> None:
        self._sampling.cancel()
        for frontend in self._frontends:
            await frontend.close()
        self.media.close()

    def status(self) -> Status:
        sessions, load = self._table.sessions.values(), self._load
        is_coding = any(one.request.viewer.mode.needs_threads for one in sessions)
        full = bool(sessions) and load.is_full, is_coding and load.are_threads_full
        return Status(*full, load.loop_share + load.thread_share, len(sessions))

    def faults(self) -> dict[FileId, str]:
        return self.catalog.faults()

    async def find_title(self, name: str) -> Title:
        """With its start read from the disk."""
        title = await asyncio.to_thread(self.catalog.find, name)
        await read_from(title, 0)
        return title

    async def open(self, request: SessionRequest) -> Description:
        await self.methods.load_mode(request.viewer)
        title = await self.find_title(request.title)
        await self.methods.load_coder(title)
        session = self._table.open(title, request, self.media.now())
        session.description.media_port = self.media.address[1]
        self._start_sampling(session)
        return session.description

    async def open_standard(
        self,
        request: SessionRequest,
        mode: RepairMode,
        protocol: str,
        transcodings: Sequence[Transcoding],
    ) -> str:
        """The id of a session without tracks. With `transcodings`, it is of a Baseline version."""
        stored = await self.find_title(request.title)
        title = baseline_version(stored, transcodings) if transcodings else stored
        await self.methods.load_coder(title)
        description = describe(title, request, mode, secure=False, index=self._table.index)
        session = StandardSession(
            title, request, mode, description, self.media.now(), self._table.epoch
        )
        self._table.add(session.connect(Tracks(protocol)))
        self._start_sampling(session)
        return description.id

    async def next_uncoded(self, session_id: str, failure: Failure | None) -> Uncoded | None:
        return await next_uncoded(self.find_standard(session_id), failure)

    def _start_sampling(self, session: Session) -> None:
        self._histories[session] = deque(maxlen=_SAMPLES)
        self._read_ahead.keep_up(session, self.media.now())
        self._load.expect(session.title, session.request.viewer.mode, self.media.now())
        self.media.wake(session)

    def find(self, session_id: str) -> Session:
        if session := self._table.sessions.get(session_id):
            return session
        if session_id in self._table.ended:
            raise SessionEndedError("the session has ended")
        raise LookupError("there is no such session")

    def find_standard(self, session_id: str) -> StandardSession:
        session = self.find(session_id)
        assert isinstance(session, StandardSession)
        return session

    def session_ids(self) -> set[str]:
        """Of those that `stats` answers for."""
        return self._table.sessions.keys() | self._table.ended.keys()

    def all_stats(self) -> list[SessionStats]:
        return [session.stats(self.media.now()) for session in self._table.sessions.values()]

    def stats(self, session_id: str) -> SessionStats:
        return self._table.ended.get(session_id) or self.find(session_id).stats(self.media.now())

    def end(self, session_id: str) -> SessionStats:
        if session_id not in self._table.ended:
            self.media.end(self.find(session_id), "it was closed over HTTP")
        return self.stats(session_id)

    def pause(self, session_id: str) -> SessionStats:
        return self._steer(session_id, lambda session, now: session.pause(now))

    def resume(self, session_id: str) -> SessionStats:
        return self._steer(session_id, lambda session, now: session.resume(now))

    async def seek(self, session_id: str, seconds: float) -> SessionStats:
        if 0 <= seconds < (title := self.find(session_id).title).duration:
            await read_from(title, title.key_before(int(seconds * title.rate)))
        return self._steer(session_id, lambda session, now: session.seek(seconds, now))

    def pin(self, session_id: str, rendition: int | None) -> SessionStats:
        return self._steer(session_id, lambda session, now: session.pin(rendition, now))

    def _steer(self, session_id: str, action: Callable[[Session, float], None]) -> SessionStats:
        session, now = self.find(session_id), self.media.now()
        action(session, now)
        self.media.wake(session)
        return session.stats(now)

    def history(self, session_id: str) -> list[Sample]:
        names, rows = Sample.model_fields, self._histories[self.find(session_id)]
        return [Sample(**dict(zip(names, row, strict=True))) for row in rows]

    def macroblock_map(self, session_id: str) -> MacroblockMap:
        columns, cells = self.find(session_id).macroblock_map(self.media.now())
        return MacroblockMap(id=session_id, columns=columns, cells=cells)

    def totals(self) -> Totals:
        sessions, now = self._table.sessions.values(), self.media.now()
        return Totals(
            self._table.opened,
            Counter(session.request.viewer.repair for session in sessions),
            self._table.totals(),
            Counter(session.rendition for session in sessions),
            [max(session.ahead(now), 0) for session in sessions],
            [rate for session in sessions if (rate := session.available_bitrate)],
        )

    async def _sample(self) -> None:
        while True:
            now, unix_time = self.media.now(), time.time()
            for session in self._table.sessions.values():
                self._read_ahead.keep_up(session, now)
                meter = session.meter
                rates = meter.bitrate(now), meter.fraction_lost, session.pacer.round_trip
                counts = meter.nack_count, meter.macroblocks_replaced, meter.overhead
                sending = session.rendition, session.ahead(now), session.available_bitrate
                self._histories[session].append((unix_time, *rates, *counts, *sending))
            sent, late = map(self._table.total, ("frames_sent", "frames_late"))
            loop = time.thread_time()
            self._load.sample(Usage(now, loop, time.process_time() - loop, sent, late))
            await asyncio.sleep(SAMPLE_INTERVAL)
