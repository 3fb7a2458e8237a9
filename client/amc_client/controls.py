"""Between a stream and its user: the window's keys, and word of each wait."""

import asyncio
import logging
import math
from concurrent.futures import Executor

from amc_client.api import ServerError
from amc_client.streams.stream import Stream
from amc_client.window import PAUSED, WAITING, Key, Window
from amc_settings.viewer import Viewer

_POLL_INTERVAL = 0.04  # seconds
_QUIET_POLL_INTERVAL = 0.25  # without a window
_STEPS = {
    Key.BACK: -5.0,
    Key.FORWARD: 5.0,
    Key.FAR_BACK: -60.0,
    Key.FAR_FORWARD: 60.0,
    Key.HOME: -math.inf,
}

log = logging.getLogger(__name__)


class Controls:
    def __init__(
        self, stream: Stream, viewer: Viewer, window: Window | None, decoding: Executor
    ) -> None:
        """The window belongs to the thread of `decoding`."""
        self._stream = stream
        self._viewer = viewer
        self._window = window
        self._decoding = decoding
        self._was_stalled = False
        self._has_warned = False

    async def run(self) -> None:
        """Go on until cancelled. A fault, such as a closed window, finishes the stream."""
        try:
            while True:
                self._tell_of_waits()
                keys = await self._poll_window()
                for key in keys:
                    await self._obey(key)
                if not keys:
                    await asyncio.sleep(_POLL_INTERVAL if self._window else _QUIET_POLL_INTERVAL)
        except Exception as error:
            self._stream.finish(error)

    def _tell_of_waits(self) -> None:
        is_stalled = self._stream.is_stalled
        if is_stalled and not self._was_stalled:
            log.info("waiting for the link")
        self._was_stalled = is_stalled
        if self._stream.connection.receiver.seconds_link_slow and not self._has_warned:
            self._has_warned = True
            outcome = "playback will wait" if self._viewer.waits else "pictures will be left out"
            log.warning("the link is too slow for this title, so %s", outcome)

    async def _poll_window(self) -> list[Key]:
        if self._window is None:
            return []
        status = PAUSED if self._stream.is_paused else WAITING * self._was_stalled
        return await asyncio.wrap_future(self._decoding.submit(self._window.poll, status))

    async def _obey(self, key: Key) -> None:
        try:
            if key is Key.PAUSE:
                await self._stream.toggle_pause()
            else:
                await self._stream.seek_by(_STEPS[key])
        except ServerError as error:
            log.warning("%s", error)
