"""Preparing many videos. Several are read at once, so that short ones keep a wide pool busy."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path

from amc_codec.video.source import VideoSource
from amc_settings.commands import SourceOptions
from amc_settings.encoding import Encoding
from amc_settings.methods import load
from amc_title.executors import Pool
from amc_title.prepare import Progress, check_whole, prepare
from amc_title.reader import Title

_MOST_AT_ONCE = 8


def prepare_all(
    plan: dict[Path, Path],
    encoding: Encoding,
    options: SourceOptions,
    pool: Pool,
    warm_up: Callable[[], None],
    start_progress: Callable[[], AbstractContextManager[Progress]],
) -> Iterator[Title | Exception]:
    """For each title of `plan`, which names its video: the title, or why there is none."""
    expected: dict[Path, int | None] = {}
    for path, video in plan.items():  # a bad file should not have to wait for the compiler
        try:
            with VideoSource(video, options.size, options.fps, options.frames) as source:
                check_whole(source)
                path.parent.mkdir(parents=True, exist_ok=True)
                expected[path] = source.expected_count
        except (OSError, ValueError) as error:
            yield error
    if not expected:
        return
    for plugin in encoding.plugins:
        load(plugin)
    warm_up()
    total = None if None in expected.values() else sum(filter(None, expected.values()))
    done, lock, stopping = dict.fromkeys(expected, 0), threading.Lock(), threading.Event()

    def one(path: Path) -> Title | Exception:
        def note(count: int, _expected: int | None) -> None:
            if stopping.is_set():
                raise CancelledError
            with lock:
                done[path] = count
                progress(sum(done.values()), total)

        try:
            return prepare(plan[path], path, encoding, **vars(options), pool=pool, progress=note)
        except (OSError, ValueError) as error:
            return error

    with start_progress() as progress:
        if len(expected) == 1:  # in this thread, where Ctrl-C stops it at once
            yield one(*expected)
            return
        readers = ThreadPoolExecutor(min(pool.width, _MOST_AT_ONCE))
        try:
            yield from readers.map(one, expected)
        finally:
            stopping.set()
            readers.shutdown(cancel_futures=True)
