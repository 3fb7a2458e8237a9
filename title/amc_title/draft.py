"""A file that appears under its name only when it is whole."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def _open(folder: Path, name: Path) -> BinaryIO:
    """Without a name where the system allows, so that even a killed process leaves nothing."""
    with contextlib.suppress(OSError, AttributeError):
        if Path("/proc/self/fd").is_dir():
            return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return name.open("xb")


def _give_name(file: BinaryIO, name: Path) -> None:
    descriptors = os.open("/proc/self/fd", os.O_RDONLY)
    try:
        os.link(str(file.fileno()), name, src_dir_fd=descriptors, follow_symlinks=True)
    finally:
        os.close(descriptors)


def _is_stream(path: Path) -> bool:
    """A pipe, a device or an open descriptor cannot be replaced, only written to."""
    is_descriptor = str(path.parent) in ("/dev", "/dev/fd", "/proc/self/fd")
    return path.exists() and (is_descriptor or not path.is_file())


@contextlib.contextmanager
def drafting(path: Path) -> Iterator[BinaryIO]:
    """Whatever file was at `path` stays until the block has ended well."""
    target = Path(os.path.realpath(path))  # a link stays, and leads to the new file
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        if _is_stream(path):
            with path.open("wb") as file:
                yield file
            return
        with _open(target.parent, partial) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if not partial.exists():
                _give_name(file, partial)
        partial.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
