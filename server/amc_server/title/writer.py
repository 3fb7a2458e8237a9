"""Writing a title. Under its own name it is whole or absent, and an old one stays until then."""

import os
import secrets
import zlib
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from amc_codec.repair.splice import CodedSlice
from amc_codec.repair.stored import Alternatives
from amc_codec.syntax.slice_header import SliceHeader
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
    checksum: int
    nal_bytes: int
    qp: int
    is_key: bool


def _aligned(data: bytes) -> bytes:
    return data + bytes(-len(data) % ALIGNMENT)


def pack_picture(
    slices: list[CodedSlice], alternatives: Alternatives | None, header: SliceHeader, checksum: int
) -> PackedPicture:
    table = b"".join(SLICE.pack(coded.macroblocks.start, len(coded.nal)) for coded in slices)
    nals = b"".join(coded.nal for coded in slices)
    motion = repair = b""
    if alternatives is not None:
        motion = zlib.compress(alternatives.motion.tobytes(), 3)
        repair = alternatives.offsets.astype("<i4").tobytes() + motion + alternatives.data.tobytes()
    parts = _aligned(table + nals), _aligned(repair)
    return PackedPicture(
        *parts, len(slices), len(motion), checksum, len(nals), header.qp, header.idr
    )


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
        self._keys: list[int] = []
        self._count = self._nal_bytes = self._qp_sum = 0

    def add(self, picture: PackedPicture) -> None:
        stream, repair = picture.stream, picture.repair
        parts = len(stream), zlib.crc32(stream), len(repair), zlib.crc32(repair)
        entry = (
            self._file.tell(),
            *parts,
            picture.slice_count,
            picture.motion_size,
            picture.checksum,
            0,
        )
        self._index += np.array(entry, INDEX).tobytes()
        self._file.write(stream)
        self._file.write(repair)
        if picture.is_key:
            self._keys.append(self._count)
        self._count += 1
        self._nal_bytes += picture.nal_bytes
        self._qp_sum += picture.qp

    def finish(
        self, parameter_nals: list[bytes], rate: Fraction, settings: dict[str, float | str]
    ) -> None:
        sps, pps = parameter_nals
        metadata = Metadata(
            sps=sps,
            pps=pps,
            rate_numerator=rate.numerator,
            rate_denominator=rate.denominator,
            key_pictures=self._keys,
            qp=round(self._qp_sum / self._count),
            default_bytes=self._nal_bytes + len(self._keys) * len(sps + pps),
            settings=settings,
        )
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
