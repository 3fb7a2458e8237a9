"""Reading titles before they are needed, in threads, so that sending never waits for the disk."""

import asyncio
import contextlib
import math
from weakref import WeakKeyDictionary

from amc_server.session.session import Session
from amc_title.playable import Playable

_FIRST_SECONDS = 3.0  # of video
_BLOCK, _BLOCKS_AHEAD = 4.0, 4
_STAYS = 30.0  # seconds for which the system is trusted to keep what was read


async def read_from(title: Playable, picture: int, seconds: float = _FIRST_SECONDS) -> None:
    def read() -> None:
        title.warm(picture, math.ceil(seconds * title.rate))
        _ = title.structure  # a film's takes too long to unpack on the event loop

    with contextlib.suppress(OSError, ValueError):  # the session will meet the fault in its turn
        await asyncio.to_thread(read)


async def _read_blocks(title: Playable, firsts: list[int]) -> None:
    for first in firsts:
        await read_from(title, first, _BLOCK)


class ReadAhead:
    """A title is read in blocks. One that was read lately, for any viewer, is still in memory."""

    def __init__(self) -> None:
        self._read_at = WeakKeyDictionary[Playable, dict[int, float]]()  # by first picture
        self._reading: dict[Session, asyncio.Task[None]] = {}

    def keep_up(self, session: Session, now: float) -> None:
        """Call about twice a second."""
        if session in self._reading:
            return
        title = session.title
        read_at = self._read_at.setdefault(title, {})
        size = math.ceil(_BLOCK * title.rate)
        stale = []
        for block in range(_BLOCKS_AHEAD):
            picture = session.next_picture + block * size
            if session.request.loop:
                picture %= title.frames
            first = picture // size * size
            if picture < title.frames and now > read_at.get(first, -math.inf) + _STAYS:
                read_at[first] = now
                stale.append(first)
        if stale:
            task = self._reading[session] = asyncio.create_task(_read_blocks(title, stale))
            task.add_done_callback(lambda _: self._reading.pop(session))
