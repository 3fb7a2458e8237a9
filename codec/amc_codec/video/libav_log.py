"""Reading libavformat's log, which says what its error codes and PyAV's objects do not."""

import contextlib
import threading
from collections.abc import Iterator

import av.logging
from av.container import InputContainer

_LEVEL_LOCK = threading.Lock()  # the level is one for all threads


@contextlib.contextmanager
def captured(level: int) -> Iterator[list[tuple[int, str, str]]]:
    with _LEVEL_LOCK:
        before = av.logging.get_level()
        av.logging.set_level(level)
        av.logging.set_skip_repeated(False)
        try:
            with av.logging.Capture() as log:
                yield log
        finally:
            av.logging.set_level(before)


def listing(container: InputContainer) -> str:
    """The programmes and the streams, as the ffmpeg command prints them."""
    with captured(av.logging.INFO):
        return str(container.dumps_format())  # type: ignore[attr-defined]
