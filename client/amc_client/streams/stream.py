"""What both kinds of stream share: a session on the server, and the connection to it."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from amc_client.api import ServerApi
from amc_client.connection import Connection
from amc_client.due import Due
from amc_client.receivers import AnyReceiver, clock_owner
from amc_client.report import ReportBuilder
from amc_wire import udp
from amc_wire.messages import Description
from amc_wire.request import SessionRequest


class StreamContext(NamedTuple):
    api: ServerApi
    request: SessionRequest
    via: udp.Address | None
    builder: ReportBuilder
    on_due: Callable[[Due], None]


class Stream(ABC):
    """It receives at once, but shows nothing before `allow_start`."""

    def __init__(
        self, context: StreamContext, description: Description, receiver: AnyReceiver
    ) -> None:
        self._context = context
        self._now = asyncio.get_running_loop().time
        self._clock_owner = clock_owner(receiver)
        self.hold_start()
        self.description = description
        self.connection = self._connect(description, receiver)

    @property
    def is_stalled(self) -> bool:
        return self._clock_owner.is_stalled

    @property
    def is_paused(self) -> bool:
        return self._clock_owner.is_paused

    def hold_start(self) -> None:
        self._clock_owner.hold_start()

    def allow_start(self) -> None:
        self._clock_owner.allow_start(self._now())
        self.connection.set_alarm()

    @abstractmethod
    async def run(self) -> None:
        """Return at the end of the title, or after `finish`."""

    @abstractmethod
    async def toggle_pause(self) -> None: ...

    @abstractmethod
    async def seek_by(self, seconds: float) -> None:
        """Go no further than the title's first or last picture."""

    def finish(self, error: BaseException | None = None) -> None:
        self.connection.finish(error)

    def close(self) -> None:
        self.connection.close()
        self._context.builder.add_stalls(self.connection.receiver, self._now())

    @abstractmethod
    async def end(self) -> None:
        """After `close`, end the session and add its figures to the report."""

    def _connect(self, description: Description, receiver: AnyReceiver) -> Connection:
        address = self._context.via or (self._context.api.host, description.media_port)
        return Connection(receiver, address, self._context.on_due)

    def _picture_after(self, picture: int, seconds: float) -> int:
        """Return the picture that is shown so much later, or earlier."""
        frames = self.description.frames
        distance = min(max(seconds * self.description.rate, -frames), frames)
        return min(max(picture + round(distance), 0), frames - 1)
