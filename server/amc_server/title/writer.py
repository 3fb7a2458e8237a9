"""Writing a title. Under its own name it is whole or absent, and an old one stays until then."""

import os
import secrets
import zlib
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from amc_codec.repair.splice import CodedSlice
from amc_codec.repair.stored import Alternatives
from amc_server.title.format import (
    ALIGNMENT,
    FOOTER,
    HEADER,
    INDEX,
    MAGIC,
    SLICE,
    VERSION,
    Metadata,
)


class PackedPicture(NamedTuple):
    stream: bytes
    repair: bytes
    slice_count: int
    motion_size: int


def _aligned(data: bytes) -> bytes:
    return data + bytes(-len(data) % ALIGNMENT)


def pack_picture(slices: list[CodedSlice], alternatives: Alternatives | None) -> PackedPicture:
    table = b"".join(SLICE.pack(coded.macroblocks.start, len(coded.nal)) for coded in slices)
    stream = _aligned(table + b"".join(coded.nal for coded in slices))
    if alternatives is None:
        return PackedPicture(stream, b"", len(slices), 0)
    motion = zlib.compress(alternatives.motion.tobytes(), 3)
    repair = alternatives.offsets.astype("<i4").tobytes() + motion + alternatives.data.tobytes()
    return PackedPicture(stream, _aligned(repair), len(slices), len(motion))


class TitleWriter:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._draft = path.with_name(f".{secrets.token_hex(8)}.partial")
        try:
            self._file = self._draft.open("xb")
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from error
        self._file.write(HEADER.pack(MAGIC, VERSION))
        self._index = bytearray()

    def add(self, picture: PackedPicture) -> None:
        stream, repair = picture.stream, picture.repair
        parts = len(stream), zlib.crc32(stream), len(repair), zlib.crc32(repair)
        entry = (self._file.tell(), *parts, picture.slice_count, picture.motion_size)
        self._index += np.array(entry, INDEX).tobytes()
        self._file.write(stream)
        self._file.write(repair)

    def finish(self, metadata: Metadata) -> None:
        start, tail = self._file.tell(), self._index + metadata.model_dump_json().encode()
        self._file.write(tail)
        self._file.write(FOOTER.pack(start, start + len(self._index), zlib.crc32(tail), MAGIC))
        self._file.flush()
        os.fsync(self._file.fileno())
        self._draft.replace(self._path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._draft.unlink(missing_ok=True)
        self._file.close()
