"""A stream whose viewer keeps groups. It plays on from those while it looks for another session.

The quiet session stays until a new one has answered, since the link may only be out for a while.
So it is always the quiet session that decides when to give up.
"""

import asyncio
import contextlib
import logging
from dataclasses import replace

from amc_client.api import ServerError
from amc_client.connection import Connection
from amc_client.groups.playout import GroupPlayout
from amc_client.groups.receiver import QUIET_LIMIT, GroupReceiver
from amc_client.streams.stream import Stream, StreamContext
from amc_wire.messages import Description, SessionStats

_LOOK_INTERVAL = 0.25  # seconds
_RETRY_INTERVAL = 1.0
_CONTENT = {
    "frames", "rate_numerator", "rate_denominator", "key_pictures", "structure", "renditions",
    "keeps_groups",
}  # fmt: skip

log = logging.getLogger(__name__)


def _is_same_title(one: Description, other: Description) -> bool:
    is_same_video = one.model_dump(include=_CONTENT) == other.model_dump(include=_CONTENT)
    return is_same_video and bool(one.sound) == bool(other.sound)


class OnDemandStream(Stream):
    def __init__(self, context: StreamContext, description: Description) -> None:
        now = asyncio.get_running_loop().time()
        self._viewer = context.request.viewer
        self._playout = GroupPlayout(description, self._viewer, now)
        self._receiver = GroupReceiver(description, self._viewer, self._playout, now)
        self._first_id = description.id
        self._complaint: str | None = None
        super().__init__(context, description, self._receiver)

    async def run(self) -> None:
        keeper = asyncio.create_task(self._keep_a_session())
        try:
            while not self.connection.done.done():  # the keeper may put another in its place
                events = self.connection.done, keeper
                await asyncio.wait(events, return_when=asyncio.FIRST_COMPLETED)
                if keeper.done():
                    self.finish(keeper.exception())
        finally:
            keeper.cancel()
            await asyncio.wait([keeper])
        self.connection.done.result()

    async def toggle_pause(self) -> None:
        self._playout.set_paused(not self.is_paused, self._now())
        self.connection.set_alarm()

    async def seek_by(self, seconds: float) -> None:
        self._playout.seek(self._picture_after(self._playout.shown_position, seconds), self._now())
        self.connection.set_alarm()

    async def end(self) -> None:
        self._context.builder.add_session(self._receiver, await self._end_session(self.description))

    @property
    def _needs_session(self) -> bool:
        return self._receiver.has_started and self._receiver.is_quiet(self._now())

    async def _keep_a_session(self) -> None:
        """Raise a fault that will not pass, once all that is held has been played."""
        while True:
            await asyncio.sleep(_LOOK_INTERVAL)
            if not self._needs_session:
                self._complaint = None
                continue
            try:
                await self._try_another_session()
            except ConnectionError as error:
                if not (isinstance(error, ServerError) and error.may_pass):
                    await self._play_out()
                    raise
                self._complain(str(error))
                await asyncio.sleep(_RETRY_INTERVAL)

    async def _play_out(self) -> None:
        """A loop may never run dry, so it ends at once."""
        if self.description.loop:
            return
        while self._playout.is_playing or self.is_paused or not self._needs_session:
            await asyncio.sleep(_LOOK_INTERVAL)

    def _complain(self, text: str) -> None:
        if text != self._complaint:
            self._complaint = text
            log.warning("%s; trying again", text)

    async def _try_another_session(self) -> None:
        viewer = replace(self._viewer, start=None)  # the first report tells the position
        request = replace(self._context.request, viewer=viewer, title=self.description.title)
        description = await self._context.api.open(request)
        if not _is_same_title(description, self.description):
            await self._end_session(description)
            raise ConnectionError(f"the title {description.title!r} has changed on the server")
        receiver = GroupReceiver(description, viewer, self._playout, self._now())
        connection = self._connect(description, receiver)
        try:
            is_taken = await self._answers_first(connection)
        except asyncio.CancelledError:
            connection.close()
            raise
        if is_taken:
            log.info("playing on in a new session")
            connection, self.connection = self.connection, connection
            description, self.description = self.description, description
            receiver, self._receiver = self._receiver, receiver
        connection.finish()
        connection.close()
        stats = None
        try:
            stats = await self._end_session(description)
        finally:
            self._context.builder.add_session(receiver, stats)

    async def _answers_first(self, connection: Connection) -> bool:
        """Tell whether a new session answers while the old one is still quiet."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(QUIET_LIMIT):
                await connection.answered.wait()
                return self._needs_session and not self.connection.done.done()
        return False

    async def _end_session(self, description: Description) -> SessionStats | None:
        """A server that has gone takes its figures with it."""
        try:
            stats = await self._context.api.end(description.id)
        except ServerError:
            return None
        if description.id != self._first_id:
            stats.start_delay = None  # playback had begun before this session
        return stats
