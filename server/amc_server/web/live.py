"""What the dashboard watches: recent history, viewers' previews, and a stream of updates.

One stream of server-sent events carries everything, since browsers allow few connections to a host.
It always sends the latest of each thing, so a slow reader misses updates but never queues them.
"""

import asyncio
import base64
import time
from collections import deque
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

from fastapi import HTTPException
from pydantic import Field

from amc_server.media import MediaPort
from amc_server.stream.session import Session
from amc_server.title.catalog import Catalog
from amc_server.web.link import LinkControl
from amc_server.web.titles import TitleInfo, list_titles
from amc_wire.messages import LinkState, Message, SessionStats

_SAMPLE_INTERVAL, _SAMPLES = 0.5, 240
_MAP_INTERVAL, _PREVIEW_INTERVAL = 0.1, 0.02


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


class Preview(Message):
    id: str
    time: float
    psnr: float | None
    jpeg: str = Field(description="In Base64.")


class State(Message):
    time: float
    titles: list[TitleInfo]
    sessions: list[SessionStats]
    link: LinkState | None
    link_error: str | None


@dataclass
class Watch:
    # The fields of `Sample`, as tuples, which take less memory.
    history: deque[tuple[Any, ...]] = field(default_factory=lambda: deque(maxlen=_SAMPLES))
    preview: Preview | None = None


def _event(name: str, message: Message) -> str:
    return f"event: {name}\ndata: {message.model_dump_json()}\n\n"


class Monitor:
    def __init__(self, catalog: Catalog, media: MediaPort, link: LinkControl) -> None:
        self.catalog, self.media, self.link = catalog, media, link
        self._watches = WeakKeyDictionary[Session, Watch]()
        self._link_state: LinkState | None = None
        self._link_error: str | None = None
        self._readers = 0
        self._is_open = True

    def close(self) -> None:
        self._is_open = False

    def watch(self, session: Session) -> Watch:
        return self._watches.setdefault(session, Watch())

    def session_stats(self) -> list[SessionStats]:
        return [session.stats(self.media.now()) for session in self.media.hub.sessions.values()]

    def macroblock_map(self, session: Session) -> MacroblockMap:
        cells = session.sender.macroblock_map(self.media.now())
        return MacroblockMap(
            id=session.description.id, columns=session.title.sps.columns, cells=cells
        )

    def take_preview(self, session: Session, jpeg: bytes, psnr: float | None) -> None:
        text = base64.b64encode(jpeg).decode()
        preview = Preview(id=session.description.id, time=time.time(), psnr=psnr, jpeg=text)
        self.watch(session).preview = preview

    def history(self, session: Session) -> list[Sample]:
        names = Sample.model_fields
        return [Sample(**dict(zip(names, row, strict=True))) for row in self.watch(session).history]

    async def run(self) -> None:
        await asyncio.gather(self._sample_sessions(), self._follow_link())

    async def _sample_sessions(self) -> None:
        while True:
            for session in self.media.hub.sessions.values():
                meter = session.meter
                rates = meter.bitrate(self.media.now()), meter.fraction_lost, meter.round_trip
                counts = meter.nack_count, meter.macroblocks_replaced, meter.overhead
                self.watch(session).history.append((time.time(), *rates, *counts))
            await asyncio.sleep(_SAMPLE_INTERVAL)

    async def _follow_link(self) -> None:
        while True:
            if self._readers and self.link.url:
                try:
                    self._link_state, self._link_error = await self.link.request("GET"), None
                except HTTPException as error:
                    self._link_state, self._link_error = None, error.detail
            await asyncio.sleep(_SAMPLE_INTERVAL)

    def _state(self) -> State:
        return State(
            time=time.time(),
            titles=list_titles(self.catalog),
            sessions=self.session_stats(),
            link=self._link_state,
            link_error=self._link_error,
        )

    async def events(self, watched: list[str]) -> AsyncIterator[str]:
        """The state twice a second; and for the `watched` sessions, their maps and previews."""
        next_state = next_maps = 0.0
        shown: dict[str, Preview] = {}
        self._readers += 1
        try:
            while self._is_open:
                now, updates, live = self.media.now(), [], self.media.hub.sessions
                sessions = [live[session_id] for session_id in watched if session_id in live]
                if now >= next_state:
                    next_state = now + _SAMPLE_INTERVAL
                    updates.append(_event("state", self._state()))
                if now >= next_maps:
                    next_maps = now + _MAP_INTERVAL
                    updates += [_event("map", self.macroblock_map(one)) for one in sessions]
                for session in sessions:
                    preview = self.watch(session).preview
                    if preview and preview is not shown.get(preview.id):
                        shown[preview.id] = preview
                        updates.append(_event("preview", preview))
                if updates:
                    yield "".join(updates)
                await asyncio.sleep(_PREVIEW_INTERVAL if sessions else _SAMPLE_INTERVAL)
        finally:
            self._readers -= 1
