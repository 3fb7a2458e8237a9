"""A player as an iterator. It receives in a thread of its own, and decodes in the caller's."""

import asyncio
import queue
import sys
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Executor, Future
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from amc_client.play import Player
from amc_codec.video.picture import Picture
from amc_settings.commands import Playback
from amc_settings.viewer import Viewer
from amc_title.overwriting import check_outputs


def _settle(future: Future[Any], work: Callable[[], Any]) -> None:
    if not future.set_running_or_notify_cancel():
        return
    try:
        future.set_result(work())
    except BaseException as error:
        future.set_exception(error)


class _CallerExecutor(Executor):
    """Work for whoever takes it from the queue. None says that no more will come."""

    def __init__(self) -> None:
        self.waiting = queue.SimpleQueue[Callable[[], None] | None]()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future = Future[Any]()
        self.waiting.put(partial(_settle, future, partial(fn, *args, **kwargs)))
        return future


def play(
    url: str,
    viewer: Viewer | None = None,
    *,
    via: tuple[str, int] | None = None,
    token: str | None = None,
    ca_file: str | PathLike[str] | None = None,
    loop: bool = False,
    seconds: float | None = None,
) -> Generator[Picture, None, None]:
    """The pictures of a title, each at its time. Closing the iterator ends the session."""
    executor, shown, outcome = _CallerExecutor(), list[Picture](), Future[Any]()
    playback = Playback(via, token, Path(ca_file) if ca_file else None, loop, seconds or None)
    viewer = viewer or Viewer()
    check_outputs([viewer.reference], [viewer.output, viewer.save_stream])
    player = Player(url, playback, viewer, shown.append, executor)
    events = asyncio.new_event_loop()
    outcome.add_done_callback(lambda _: executor.waiting.put(None))
    receive = partial(_settle, outcome, lambda: events.run_until_complete(player.run()))
    threading.Thread(target=receive, daemon=True).start()
    remaining = iter(executor.waiting.get, None)
    try:
        for work in filter(None, remaining):
            work()
            if shown:
                yield shown.pop().copy()
    finally:
        if not sys.is_finalizing():  # at exit the thread is frozen, and would be awaited for ever
            events.call_soon_threadsafe(player.stop)
            for work in filter(None, remaining):
                work()
                shown.clear()
            events.close()
    outcome.result()
