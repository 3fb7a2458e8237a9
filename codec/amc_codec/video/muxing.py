"""Letting libavformat write to a file that may fail, as on a full disk."""

import contextlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import av


class _StickyFile:
    """Keeps the first error for later: PyAV would print a traceback for each one after it."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: OSError | None = None

    @contextlib.contextmanager
    def _keeping_error(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error

    def write(self, data: bytes) -> int:
        with self._keeping_error():
            if self.error is None:
                self._file.write(data)
        return len(data)

    def seekable(self) -> bool:
        return self._file.seekable()

    def seek(self, offset: int, whence: int) -> int:
        with self._keeping_error():
            return self._file.seek(offset, whence)
        return offset

    def tell(self) -> int:
        return self._file.tell()


class Muxer:
    """Raises the file's error once, as an `OSError`. The file is the caller's to close."""

    def __init__(self, file: BinaryIO, kind: str) -> None:
        self._file, self._has_failed = _StickyFile(file), False
        self.container = av.open(self._file, "w", kind)

    def _check(self) -> None:
        if self._file.error and not self._has_failed:
            self._has_failed = True
            raise self._file.error

    def mux(self, *packets: "av.Packet[Any]") -> None:
        self.container.mux(packets)
        self._check()

    def close(self) -> None:
        self.container.close()
        self._check()
