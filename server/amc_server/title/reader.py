"""Reading a title. One memory-mapped `Title` serves all its viewers."""

import bisect
import functools
import mmap
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from amc_codec.repair.splice import CodedSlice, Splicer
from amc_codec.repair.stored import Alternatives, Motion
from amc_codec.syntax.nal import join_annex_b
from amc_codec.syntax.parameter_sets import ParameterSets, parse_sps
from amc_server.title.format import (
    FOOTER,
    HEADER,
    INDEX,
    MAGIC,
    SLICE,
    VERSION,
    Metadata,
    TitleError,
)

_CACHED_MOTION_BYTES = 16 << 20


class Title:
    """Each part of the file is checked against its checksum when it is read."""

    def __init__(self, path: Path) -> None:
        self.path, self.name = path, path.stem
        with path.open("rb") as file:
            self.file_size = os.fstat(file.fileno()).st_size
            self._check_header(file.read(HEADER.size))
            self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self._data = memoryview(self._map)
        try:
            self._read_tail()
        except ValueError as error:
            raise TitleError(path, "the title is damaged or cut short") from error
        self.frames, self.rate = len(self._index), self.metadata.rate
        self.duration = float(self.frames / self.rate)
        self._keys = set(self.metadata.key_pictures)
        cached = max(_CACHED_MOTION_BYTES // (self.sps.macroblocks * Motion.dtype.itemsize), 16)
        self.alternatives = functools.lru_cache(min(cached, 4096))(self._read_alternatives)

    def _check_header(self, header: bytes) -> None:
        if len(header) < HEADER.size or not header.startswith(MAGIC):
            raise TitleError(self.path, "not a title (make one with `amc prepare`)")
        version = HEADER.unpack(header)[1]
        if version != VERSION:
            raise TitleError(
                self.path, f"the title has format {version}, and this amcstream reads {VERSION}"
            )

    def _read_tail(self) -> None:
        data, end = self._data, max(self.file_size - FOOTER.size, 0)
        index_at, metadata_at, crc, magic = FOOTER.unpack(bytes(data[end:]).rjust(FOOTER.size))
        if magic != MAGIC or zlib.crc32(data[index_at:end]) != crc:
            raise ValueError("bad footer")
        self._index = np.frombuffer(data[index_at:metadata_at], INDEX)
        self.metadata = Metadata.model_validate_json(bytes(data[metadata_at:end]))
        self.sps = parse_sps(self.metadata.sps)
        self.parameter_nals = [self.metadata.sps, self.metadata.pps]
        self.parameter_sets = ParameterSets(*self.parameter_nals)

    def _part(self, picture: int, start: int, size: int, crc: int) -> memoryview:
        if self._map.size() < self.file_size:  # reading past the end would kill the process
            raise TitleError(self.path, "the title was cut short while in use")
        part = self._data[start : start + size]
        if zlib.crc32(part) != crc:
            raise TitleError(self.path, f"the title is damaged at picture {picture}")
        return part

    def is_key(self, picture: int) -> bool:
        return picture in self._keys

    def key_before(self, picture: int) -> int:
        keys = self.metadata.key_pictures
        return keys[bisect.bisect_right(keys, picture) - 1]

    def left_in_group(self, picture: int) -> int:
        """How many pictures follow this one before the next key picture or the end."""
        keys = self.metadata.key_pictures
        index = bisect.bisect_right(keys, picture)
        return (keys[index] if index < len(keys) else self.frames) - picture - 1

    def checksum(self, picture: int) -> int:
        """Of the default picture, decoded."""
        return int(self._index["picture_crc"][picture])

    def nals(self, picture: int) -> list[bytes]:
        return [coded.nal for coded in self.slices(picture)]

    def slices(self, picture: int) -> list[CodedSlice]:
        offset, size, crc, _, _, count, *_ = self._index[picture].item()
        part, at = self._part(picture, offset, size, crc), count * SLICE.size
        table = list(SLICE.iter_unpack(part[:at]))
        ends = [first for first, _ in table[1:]] + [self.sps.macroblocks]
        slices = []
        for (first, length), end in zip(table, ends, strict=True):
            slices.append(CodedSlice(bytes(part[at : at + length]), range(first, end)))
            at += length
        return slices

    def _read_alternatives(self, picture: int) -> Alternatives:
        offset, stream_size, _, size, crc, _, motion_size, *_ = self._index[picture].item()
        part, count = self._part(picture, offset + stream_size, size, crc), self.sps.macroblocks
        motion = zlib.decompress(part[4 * count : 4 * count + motion_size])
        return Alternatives(
            np.frombuffer(motion, Motion.dtype, count).copy(),
            np.frombuffer(part, "<i4", count).astype(np.int32),
            np.frombuffer(part[4 * count + motion_size :], np.uint8),
        )

    @functools.cached_property
    def splicer(self) -> Splicer:
        """Shared by the sessions of one thread."""
        return Splicer(self.parameter_sets, self.sps.columns, self.sps.rows)

    def access_units(self) -> Iterator[bytes]:
        """The default stream in Annex B form, picture by picture."""
        for picture in range(self.frames):
            prefix = self.parameter_nals if self.is_key(picture) else []
            yield join_annex_b(prefix + self.nals(picture))

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        width, height = self.sps.size
        return {
            "name": self.name,
            "width": width,
            "height": height,
            "frames": self.frames,
            "fps": float(self.rate),
            "duration": self.duration,
            "key_frames": len(self._keys),
            "slices": int(self._index["slice_count"].sum()),
            "buffer": self.sps.max_references,
            "default_bytes": self.metadata.default_bytes,
            "bitrate": 8 * self.metadata.default_bytes / self.duration,
            "alternative_bytes": int(self._index["repair_size"].sum()),
            "file_bytes": self.file_size,
            "format_version": VERSION,
            "settings": self.metadata.settings,
        }
