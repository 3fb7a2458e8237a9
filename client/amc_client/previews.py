"""Sending the dashboard small copies of the pictures shown."""

import asyncio
import contextlib
from concurrent.futures import Future

from amc_client.api import ServerApi, ServerError
from amc_client.streams.stream import Stream
from amc_codec.syntax.parameter_sets import parse_sps
from amc_codec.video.jpeg import JpegCoder
from amc_codec.video.picture import Picture


class Previews:
    """One is under way at a time. Pictures that come meanwhile are left out."""

    def __init__(self, api: ServerApi, stream: Stream) -> None:
        self._api = api
        self._stream = stream
        description = stream.description
        self._coder = JpegCoder(
            (description.width, description.height), parse_sps(description.sps).matrix
        )
        self._loop = asyncio.get_running_loop()
        self._sending: Future[None] | None = None

    def offer(self, picture: Picture, psnr: float | None) -> None:
        """Called from the decoding thread."""
        if self._sending is None or self._sending.done():
            sending = self._send(self._coder.code(picture), psnr)
            self._sending = asyncio.run_coroutine_threadsafe(sending, self._loop)

    async def _send(self, jpeg: bytes, psnr: float | None) -> None:
        with contextlib.suppress(ServerError):
            await self._api.send_preview(self._stream.description.id, jpeg, psnr)

    def close(self) -> None:
        if self._sending:
            self._sending.cancel()
