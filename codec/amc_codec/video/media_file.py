"""A file that can be read any number of times, even if it came through a pipe."""

import contextlib
import io
import os
import shutil
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, BinaryIO, Self

from amc_codec.errors import VideoError

STANDARD_INPUT = Path("-")


def is_pipe(path: Path) -> bool:
    """Whether it can be read only once."""
    return (
        path == STANDARD_INPUT or stat.S_ISFIFO(mode := path.stat().st_mode) or stat.S_ISSOCK(mode)
    )


def _open_pipe(path: Path) -> BinaryIO:
    if path not in (STANDARD_INPUT, Path("/dev/stdin")):
        return path.open("rb")
    if os.isatty(0):
        raise VideoError(f"{path}: standard input is a terminal: pipe a video into it")
    return open(0, "rb", closefd=False)


class _Copying(io.RawIOBase):
    """Reads a pipe, and keeps what it has read."""

    def __init__(self, pipe: BinaryIO, copy: IO[bytes]) -> None:
        self._pipe, self._copy = pipe, copy

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._pipe.read(len(buffer))
        buffer[: len(data)] = data
        return self._copy.write(data)


class _CopyReader(io.RawIOBase):
    """Has a position of its own, although all readers of a nameless file share one descriptor."""

    def __init__(self, descriptor: int, name: str) -> None:
        self._descriptor, self.name, self._position = descriptor, name, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, os.fstat(self._descriptor).st_size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = os.pread(self._descriptor, len(buffer), self._position)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


class MediaFile:
    """It prints as its path."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._copy: IO[bytes] | None = None

    def __str__(self) -> str:
        return str(self.path)

    def keep(
        self, folder: Path | None = None, read_enough: Callable[[BinaryIO], bool] = lambda _: False
    ) -> Self:
        """Copy a pipe to a nameless file in `folder`, until this one is closed.

        `read_enough` may read the pipe's start, and say that the rest is not needed.
        """
        if self._copy or not is_pipe(self.path):
            return self
        try:
            with _open_pipe(self.path) as pipe, contextlib.ExitStack() as cleanup:
                copy = cleanup.enter_context(tempfile.TemporaryFile(dir=folder))
                if not read_enough(io.BufferedReader(_Copying(pipe, copy))):
                    shutil.copyfileobj(pipe, copy)
                copy.flush()
                cleanup.pop_all()
        except OSError as error:
            place = folder or tempfile.gettempdir()
            raise VideoError(
                f"{self}: cannot copy the pipe to {place}: {error.strerror}"
            ) from error
        self._copy = copy
        return self

    def open(self) -> io.BufferedReader:
        if self._copy:
            return io.BufferedReader(_CopyReader(self._copy.fileno(), str(self)))
        if is_pipe(self.path):
            raise VideoError(f"{self}: this command cannot read a pipe: save the video to a file")
        return self.path.open("rb")

    def close(self) -> None:
        if self._copy:
            self._copy.close()
