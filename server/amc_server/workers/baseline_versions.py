"""Coding the Baseline versions of titles, in threads and just ahead of the viewers who need them.

Each viewer has at most one short step of coding under way. So they take turns, and one that wants
more than the threads can give holds up the others only by its share.

The server's first process codes for all workers. Those read its files, and say what they lack.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple
from weakref import WeakKeyDictionary

from amc_server.session.clocked import ClockedSession
from amc_title.baseline_version import BaselineVersion
from amc_title.format import TitleError
from amc_title.reader import Title
from amc_title.transcoding import GroupCoder, Transcoding, as_title_error

_AHEAD = 4.0  # seconds
_LOOK_INTERVAL = 0.1
_ALWAYS_FINISHED = 300  # pictures; a group with more to go is coded only as far as it is watched


class Uncoded(NamedTuple):
    rendition: int
    picture: int


Failure = tuple[Uncoded, TitleError]


def baseline_version(title: Title, transcodings: Sequence[Transcoding]) -> BaselineVersion:
    if transcodings[0].source != title.metadata:
        raise LookupError(f"the title {title.name!r} has just been replaced")
    first, *others = zip(title.renditions, transcodings, strict=True)
    return BaselineVersion(*first, *(BaselineVersion(*one) for one in others))


def _first_uncoded(session: ClockedSession) -> Uncoded | None:
    """A rendition that the session waits to switch to is needed from a key."""
    timeline, title = session.timeline, session.title
    ticks = range(timeline.tick, timeline.tick + math.ceil(_AHEAD * title.rate) + 1)
    numbers = {session.switched.number}
    for picture in map(timeline.picture, filter(timeline.has_picture, ticks)):
        numbers.update([session.chooser.wanted] * title.is_key(picture))
        for number in numbers:
            if not title.rendition(number).is_ready(picture):
                return Uncoded(number, picture)
    return None


async def next_uncoded(session: ClockedSession, failure: Failure | None) -> Uncoded | None:
    """Wait until a session will soon lack a picture, or has ended. `failure` is of the last one."""
    version = session.title
    assert isinstance(version, BaselineVersion)
    if failure:
        (number, picture), fault = failure
        version.renditions[number].give_up(picture, fault)
    while not session.end_reason:
        if uncoded := _first_uncoded(session):
            return uncoded
        await asyncio.sleep(_LOOK_INTERVAL)
    return None


class BaselineVersions:
    def __init__(self, threads: int) -> None:
        self._pool, self._opening = ThreadPoolExecutor(threads), asyncio.Lock()
        # A replaced file is another `Title`, and the old one's pictures go with its last viewer.
        self._transcodings = WeakKeyDictionary[Title, Transcoding]()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    async def open(self, title: Title) -> list[Transcoding]:
        """One for each rendition. A session with them plays only with `keep_ahead`."""
        return [await self._transcoding(one) for one in title.renditions]

    async def _transcoding(self, title: Title) -> Transcoding:
        if title not in self._transcodings:
            async with self._opening:
                if title not in self._transcodings:
                    try:
                        self._transcodings[title] = await asyncio.to_thread(Transcoding, title)
                    except (OSError, ValueError) as error:
                        raise as_title_error(title, error) from None
        return self._transcodings[title]

    async def keep_ahead(
        self, title: Title, ask: Callable[[Failure | None], Awaitable[Uncoded | None]]
    ) -> None:
        """Until the session has ended, and the group that was begun for it is whole.

        `ask` is its `next_uncoded`.
        """
        version = baseline_version(title, await self.open(title))
        coder: GroupCoder | None = None  # holding it keeps a long group's encoder
        failure = None
        while uncoded := await ask(failure):
            coder = version.renditions[uncoded.rendition].coder(uncoded.picture)
            await asyncio.wrap_future(self._pool.submit(coder.step))
            while 0 < coder.left <= _ALWAYS_FINISHED:
                await asyncio.wrap_future(self._pool.submit(coder.step))
            failure = (uncoded, coder.fault) if coder.fault else None
