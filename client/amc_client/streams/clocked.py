"""A stream of one session, whose viewer keeps no groups. So the server must pause and seek."""

import asyncio
import bisect

from amc_client.packets import key_before
from amc_client.receiver import Receiver
from amc_client.streams.stream import Stream, StreamContext
from amc_wire.messages import Description


class ClockedStream(Stream):
    def __init__(self, context: StreamContext, description: Description) -> None:
        now = asyncio.get_running_loop().time()
        self.receiver = Receiver(description, context.request.viewer, now)
        super().__init__(context, description, self.receiver)

    async def run(self) -> None:
        await self.connection.done

    async def toggle_pause(self) -> None:
        await self._context.api.steer(self.description.id, "resume" if self.is_paused else "pause")

    async def seek_by(self, seconds: float) -> None:
        """The server goes only to key pictures. A step forward must not land on an earlier one."""
        description = self.description
        position = self.receiver.position
        key = key_before(description, self._picture_after(position, seconds))
        if seconds > 0 and key <= position:
            following = bisect.bisect_right(description.key_pictures, position)
            if following == len(description.key_pictures):
                return
            key = description.key_pictures[following]
        target = float(key / description.rate)
        await self._context.api.steer(description.id, "seek", position=target)

    async def end(self) -> None:
        stats = await self._context.api.end(self.description.id)
        self._context.builder.add_session(self.receiver, stats)
