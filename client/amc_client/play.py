"""Playing a title from a server.

The event loop only receives and gives feedback. Decoding and output run in a thread of their own,
so that neither a large picture nor a slow pipe can make packets look late.

The decoder takes about as long to import as the first picture takes to come, so a thread imports it
meanwhile. The playout clock starts only once that is done, and the kernels load after the first
picture. This module must not import numba.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING

from amc_client.api import ServerApi, ServerError, split_link, split_title_url
from amc_client.controls import Controls
from amc_client.due import Due
from amc_client.previews import Previews
from amc_client.report import Report, ReportBuilder
from amc_client.streams.clocked import ClockedStream
from amc_client.streams.on_demand import OnDemandStream
from amc_client.streams.stream import Stream, StreamContext
from amc_client.window import load_pygame
from amc_codec.syntax.parameter_sets import parse_pps
from amc_codec.video.files import videos_in
from amc_codec.video.picture import Picture
from amc_settings.commands import Playback
from amc_settings.viewer import Viewer
from amc_wire.messages import Description
from amc_wire.request import SessionRequest

if TYPE_CHECKING:
    from amc_client.screen import Screen, ShownPicture

_RETRY_SECONDS = 1.0

log = logging.getLogger(__name__)


def _load_kernels() -> None:
    from amc_codec.jit.kernel import load_kernels

    load_kernels()


def _kept_in_step(viewer: Viewer) -> Viewer:
    if viewer.when_late == "wait" or viewer.start:
        flag = "--start" if viewer.start else "--when-late wait"
        raise ValueError(f"{flag} cannot go with --monitor and --loop, which keep viewers in step")
    return replace(viewer, when_late="skip")


class _UncompiledError(Exception):
    """The title calls for kernels that are not in the cache."""


class Player:
    def __init__(
        self,
        url: str,
        playback: Playback,
        viewer: Viewer,
        on_picture: Callable[[Picture], None] = lambda _picture: None,
        decoding: Executor | None = None,
    ) -> None:
        """`decoding` must do its work in order, one piece at a time."""
        if playback.monitor and playback.loop:
            viewer = _kept_in_step(viewer)
        self._decoding = decoding or ThreadPoolExecutor(1)
        self._playback, self._viewer, self._on_picture = playback, viewer, on_picture
        url, token = split_link(url)
        self._token = token or playback.token
        self._base, title = split_title_url(url)
        if not title and viewer.reference and viewer.reference.is_dir():
            title = next((video.stem for video in videos_in(viewer.reference)), "")
        self._request = SessionRequest.of(
            viewer, title, loop=playback.loop, monitor=playback.monitor
        )
        self._stopping = asyncio.Event()
        self._stream: Stream | None = None
        self._previews: Previews | None = None
        self._fault: BaseException | None = None  # of the decoding thread
        self._screen: Screen | None = None
        self._builder = ReportBuilder()
        self._seconds_due = 0.0

    def stop(self) -> None:
        """End in good order. `run` then reports on what was played."""
        self._stopping.set()
        if self._stream:
            self._stream.finish()

    async def run(self, compile_kernels: Callable[[], None] = _load_kernels) -> Report:
        """`compile_kernels` is called only once a server has answered, and is worth the wait."""
        if self._viewer.window:
            load_pygame()
        api = ServerApi(self._base, self._token, self._playback.ca_file)
        async with contextlib.aclosing(api):
            with contextlib.ExitStack() as self._files:
                last_complaint = None
                while not self._stopping.is_set():
                    try:
                        await self._play_session(api)
                        break
                    except _UncompiledError:  # a session cannot wait for the compiler
                        compile_kernels()
                        continue
                    except BrokenPipeError:  # the player was closed
                        break
                    except ConnectionError as error:
                        if not self._playback.loop or not getattr(error, "may_pass", True):
                            raise
                        if str(error) != last_complaint:
                            log.warning("%s; trying again", last_complaint := str(error))
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._stopping.wait(), _RETRY_SECONDS)
        return self._builder.report()

    def _prepare_screen(self, description: Description, session: contextlib.ExitStack) -> None:
        from amc_client.reference import ReferenceVideo, find_reference
        from amc_client.screen import Screen
        from amc_codec.jit.kernel import uncached_names
        from amc_codec.syntax.coders import import_coder

        reference = None
        if self._viewer.reference:
            path = find_reference(self._viewer.reference, description.title)
            size = description.width, description.height
            reference = ReferenceVideo(path, size, description.rate, keep=description.loop)
            session.callback(reference.close)
        if self._screen is None:
            self._screen = self._files.enter_context(
                Screen(self._viewer, description, self._builder)
            )
        self._screen.start(description, reference)
        import_coder(parse_pps(description.pps).is_cabac)
        if uncached_names():
            raise _UncompiledError

    async def _play_session(self, api: ServerApi) -> None:
        description = await api.open(self._request)
        context = StreamContext(api, self._request, self._playback.via, self._builder, self._on_due)
        kind = OnDemandStream if description.keeps_groups else ClockedStream
        self._stream = None
        try:
            self._viewer.check_start(description.frames, description.rate)
            stream = self._stream = kind(context, description)
            await self._receive(api, stream)
        except BaseException as error:
            has_played = self._stream and not isinstance(error, _UncompiledError)
            with contextlib.suppress(ServerError):  # the first fault is the one to report
                await (stream.end() if has_played else api.end(description.id))
            raise
        await stream.end()

    async def _receive(self, api: ServerApi, stream: Stream) -> None:
        self._previews = Previews(api, stream) if self._playback.monitor else None
        self._fault = None
        self._first_shown = Future[None]()
        with contextlib.ExitStack() as session:
            try:
                await asyncio.to_thread(self._prepare_screen, stream.description, session)
                if not self._stopping.is_set():
                    await self._play(stream)
            finally:
                stream.close()
                all_shown = self._decoding.submit(lambda: None)
                await asyncio.wrap_future(all_shown)
                if self._previews:
                    self._previews.close()
        if self._fault:
            raise self._fault

    async def _play(self, stream: Stream) -> None:
        assert self._screen
        stream.allow_start()
        controls = Controls(stream, self._viewer, self._screen.window, self._decoding)
        playing = asyncio.create_task(stream.run())
        attending = asyncio.create_task(controls.run())
        try:
            events = asyncio.wrap_future(self._first_shown), playing
            await asyncio.wait(events, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.to_thread(_load_kernels)  # only a loss needs them
            await playing
        finally:
            attending.cancel()
            playing.cancel()
            await asyncio.gather(attending, playing, return_exceptions=True)

    def _on_due(self, due: Due) -> None:
        assert self._stream
        if due.follows_jump:  # the clock waits while the pictures before it are decoded
            self._stream.hold_start()
        self._decoding.submit(self._show, due, self._stream, asyncio.get_running_loop())
        self._seconds_due += due.shown / float(self._stream.description.rate)
        if self._playback.seconds and self._seconds_due >= self._playback.seconds - 1e-6:
            self.stop()

    def _show(self, due: Due, stream: Stream, loop: asyncio.AbstractEventLoop) -> None:
        """Runs in the decoding thread. After a fault, it does nothing more."""
        assert self._screen
        try:
            if not self._fault and (shown := self._screen.show(due)):
                self._on_shown(shown)
                if shown.checksum is not None and isinstance(stream, ClockedStream):
                    note = stream.receiver.note_checksum
                    loop.call_soon_threadsafe(note, due.tick, shown.checksum)
            if due.follows_jump:
                loop.call_soon_threadsafe(stream.allow_start)
        except BaseException as error:
            self._fault = error
            loop.call_soon_threadsafe(stream.finish)

    def _on_shown(self, shown: "ShownPicture") -> None:
        self._on_picture(shown.picture)
        if not self._first_shown.done():
            self._first_shown.set_result(None)
        if self._previews:
            self._previews.offer(shown.picture, shown.psnr)
