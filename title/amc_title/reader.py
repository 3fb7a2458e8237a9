"""Reading a title. One `Title` serves all its viewers.

The file stays open, so it can be replaced or deleted meanwhile. It is read, not mapped: a mapped
file that someone writes over would kill the process.
"""

import bisect
import contextlib
import functools
import itertools
import os
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amc_codec.encode.coded import CodedSlice, Role
from amc_codec.errors import CodecError
from amc_codec.repair.packing import unpack
from amc_codec.repair.stored import Alternatives
from amc_codec.sound.opus import first_packet
from amc_codec.syntax.nal import join_annex_b
from amc_codec.syntax.parameter_sets import DECLARE_SP_MACROBLOCKS, ParameterSets, parse_pps
from amc_codec.syntax.slice_groups import layout_of
from amc_codec.syntax.slice_header import P_SLICE
from amc_title import checks
from amc_title.cache import Cache
from amc_title.checks import require
from amc_title.format import (
    FOOTER,
    HEADER,
    INDEX,
    MAGIC,
    SOUND,
    UNIT,
    VERSION,
    Metadata,
    StoredPicture,
    TitleError,
    crc,
)
from amc_title.verify import Verifier

_CACHE = Cache(64 << 20)
_WARM_BYTES = 1 << 18
_OBJECT_BYTES = 200  # what Python adds to each piece
_LONGEST_OPUS = 1276  # bytes of a packet with one frame (RFC 6716, 3.2)
_serials = itertools.count()


class Title:
    """Each part of the file is checked when it is read: by its checksum, and by `checks`."""

    def __init__(self, path: Path) -> None:
        self.path, self.name, self._serial = path, path.stem, next(_serials)
        file = path.open("rb", buffering=0)
        weakref.finalize(self, file.close)
        self._descriptor = file.fileno()
        self.file_size = os.fstat(self._descriptor).st_size
        self.fault: str | None = None  # what has been found wrong since it was opened
        self._check_header(file.read(HEADER.size))
        try:
            self._read_metadata()
        except ValueError as error:
            raise TitleError(path, "the title is damaged or cut short") from error
        with self._checking("its end"):
            self._check_metadata()
        self.frames, self.rate = self.metadata.frames, self.metadata.rate
        self.duration = float(self.frames / self.rate)
        self.has_sound = self.metadata.sound_bytes > 0
        self._keys = set(self.metadata.key_pictures)

    def _check_header(self, header: bytes) -> None:
        if len(header) < HEADER.size or not header.startswith(MAGIC):
            raise TitleError(self.path, "not a title (make one with `amc prepare`)")
        version = HEADER.unpack(header)[1]
        if version != VERSION:
            raise TitleError(
                self.path, f"the title has format {version}, and this amcstream reads {VERSION}"
            )

    def _read_metadata(self) -> None:
        end = max(self.file_size - FOOTER.size, 0)
        footer = os.pread(self._descriptor, FOOTER.size, end).rjust(FOOTER.size)
        self._index_at, self._index_crc, size, checksum, magic = FOOTER.unpack(footer)
        if magic != MAGIC:
            raise ValueError("no footer")
        self.metadata = Metadata.model_validate_json(
            self._part(end - size, size, checksum, "its end")
        )
        if self._index_at + self.metadata.frames * INDEX.itemsize != end - size:
            raise ValueError("the index does not fit")

    def _check_metadata(self) -> None:
        metadata = self.metadata
        checks.check_metadata(metadata, self._index_at - HEADER.size)
        self.parameter_nals = [metadata.sps, metadata.pps]
        # What a decoder must be given before it accepts the title's private syntax.
        is_sp = metadata.settings.get("alternatives") == "sp"
        self.declarations = [DECLARE_SP_MACROBLOCKS] * is_sp
        self.parameter_sets = ParameterSets(*self.parameter_nals, *self.declarations)
        self.sps, self.pps = self.parameter_sets.activate(parse_pps(metadata.pps).id)
        checks.check_parameter_sets(self.sps, self.pps)
        self.layout = layout_of(self.pps.slice_groups, self.sps.columns, self.sps.rows)
        self._checks = checks.PictureChecks(self.parameter_sets, self.pps.id, metadata)

    def _part(self, start: int, size: int, checksum: int, place: str) -> bytes:
        if 0 <= start <= self.file_size - size:
            part = os.pread(self._descriptor, size, start)
            if len(part) < size:
                raise TitleError(self.path, "the title was cut short while in use")
            if crc(part) == checksum:
                return part
        raise self._damage(place)

    def _damage(self, place: str) -> TitleError:
        self.fault = f"the title is damaged at {place}"
        return TitleError(self.path, self.fault)

    @contextlib.contextmanager
    def _checking(self, place: str, faults: type[ValueError] = ValueError) -> Iterator[None]:
        try:
            yield
        except TitleError:
            raise
        except faults as error:
            raise self._damage(f"{place}: {error}") from error

    def decoding(self, picture: int) -> contextlib.AbstractContextManager[None]:
        """Round work that reads slices past their headers, and so may be first to find a fault."""
        return self._checking(f"picture {picture} or before", CodecError)

    @functools.cached_property
    def _index(self) -> NDArray[np.void]:
        """Read at first use, so that a folder of titles that nobody watches takes no memory."""
        size = self.frames * INDEX.itemsize
        index = np.frombuffer(self._part(self._index_at, size, self._index_crc, "its index"), INDEX)
        with self._checking("its index"):
            checks.check_index(index, self.metadata.key_pictures, self._index_at)
        return index

    @property
    def unusual_feature(self) -> str | None:
        """What the title holds that only amcstream's own decoder can play."""
        features = {
            "slice groups": self.pps.slice_groups,
            "SP pictures": self.metadata.settings.get("sp_interval"),
            "secondary SP macroblocks": self.pps.has_sp_macroblocks,
        }
        return next((name for name, is_used in features.items() if is_used), None)

    def check_standard(self) -> None:
        if feature := self.unusual_feature:
            raise TitleError(self.path, f"the title has {feature}, which only `amc play` decodes")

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

    def size(self, picture: int) -> int:
        """Bytes of the default slices and the sound, roughly, without reading them."""
        return int(self._index["stream_size"].item(picture))

    def checksum(self, picture: int) -> int:
        """Of the default picture, decoded."""
        return int(self._index["picture_crc"][picture])

    def nals(self, picture: int) -> list[bytes]:
        return [coded.nal for coded in self.slices(picture)]

    def slices(self, picture: int) -> list[CodedSlice]:
        return self.picture(picture).slices

    def picture(self, picture: int) -> StoredPicture:
        key = self._serial, picture
        if (stored := _CACHE.get(key)) is None:
            part, count = self._stream_part(picture), self._index["unit_count"].item(picture)
            with self._checking(f"picture {picture}"):
                stored = self._split(picture, part, count)
            _CACHE.put(key, stored, len(part) + _OBJECT_BYTES * (count + 4))
        return stored

    def _split(self, picture: int, part: bytes, count: int) -> StoredPicture:
        slices, others = list[CodedSlice](), dict[Role, list[bytes]]()
        at, end = count * UNIT.size, self.sps.macroblocks
        require(at <= len(part), "its table is cut short")
        table = list(UNIT.iter_unpack(part[:at]))
        starts = [first for role, first, _ in table if role == Role.PRIMARY]
        is_in_order = starts[:1] == [0] and starts == sorted(set(starts)) and starts[-1] < end
        require(is_in_order, "its slices are out of order")
        spans = [range(*span) for span in itertools.pairwise([*starts, end])]
        for index, (role, _, length) in enumerate(table):
            is_in_turn = (role == Role.PRIMARY) == (index < len(spans)) and role <= Role.SI
            require(is_in_turn and 1 < length <= len(part) - at, "its table is impossible")
            nal, at = part[at : at + length], at + length
            checks.check_nal(nal)
            if role <= Role.REDUNDANT:
                slices.append(CodedSlice(nal, range(end, end) if role else spans[index]))
            else:
                others.setdefault(Role(role), []).append(nal)
        types = self._checks.slice_types(picture - self.key_before(picture), slices, others)
        return StoredPicture(slices, others, self._split_sound(picture, part[at:]), types)

    def _split_sound(self, picture: int, data: bytes) -> list[bytes]:
        packets, at = [], 0
        while at < len(data):
            start = at + SOUND.size
            at = start + int.from_bytes(data[at:start], "little")
            require(start < at <= min(len(data), start + _LONGEST_OPUS), "its sound is malformed")
            packets.append(data[start:at])
        if packets:
            room = first_packet(picture + 1, self.rate) - first_packet(picture, self.rate)
            require(self.has_sound and len(packets) <= room, "it has too much sound")
        return packets

    def alternatives(self, picture: int) -> Alternatives:
        key = self._serial, ~picture
        if (stored := _CACHE.get(key)) is None:
            with self._checking(f"picture {picture}"):
                stored = self._unpack(picture)
            _CACHE.put(key, stored, sum(_OBJECT_BYTES + array.nbytes for array in stored))
        return stored

    def _unpack(self, picture: int) -> Alternatives:
        count, default = self._index["alternative_count"].item(picture), self.picture(picture)
        references = self._checks.references(picture - self.key_before(picture))
        stored = unpack(self._repair_part(picture), self.sps.macroblocks, count, references)
        for coded, kind in zip(default.slices, default.slice_types, strict=False):
            if kind != P_SLICE:
                addresses = self.layout.addresses[coded.macroblocks.start : coded.macroblocks.stop]
                require(not stored.entries["count"][addresses].any(), "only P slices are spliced")
        return stored

    def _stream_part(self, picture: int) -> bytes:
        offset, size, checksum, *_ = self._index.item(picture)
        return self._part(offset, size, checksum, f"picture {picture}")

    def _repair_part(self, picture: int) -> bytes:
        offset, stream_size, _, size, checksum, *_ = self._index.item(picture)
        return self._part(offset + stream_size, size, checksum, f"picture {picture}")

    def warm(self, first: int, count: int) -> None:
        """Have the system read these pictures into its cache. It takes as long as the disk does."""
        offsets, end = self._index["offset"], first + count
        stop = offsets.item(end) if end < self.frames else self._index_at
        for at in range(offsets.item(first), min(stop, self.file_size), _WARM_BYTES):
            os.pread(self._descriptor, min(stop - at, _WARM_BYTES), at)

    def verify(self, progress: Callable[[int, int], None] = lambda _done, _total: None) -> None:
        """Check every byte of the file, and decode all that it holds."""
        for picture in range(self.frames):  # plain damage is far quicker to find
            self._stream_part(picture)
            self._repair_part(picture)
        verifier = Verifier(self.parameter_sets, self.sps)
        for picture in range(self.frames):
            with self._checking(f"picture {picture}"):
                verifier.check_stream(self.picture(picture), self.checksum(picture))
                if not self.is_key(picture):
                    verifier.check_repair(self.alternatives(picture))
            progress(picture + 1, self.frames)
        with self._checking("its end"):
            verifier.check_totals(self.metadata, int(self._index["repair_size"].sum()))

    def access_units(self) -> Iterator[bytes]:
        """The default stream in Annex B form, picture by picture."""
        for picture in range(self.frames):
            prefix = self.parameter_nals if self.is_key(picture) else []
            side_info = self.picture(picture).others.get(Role.SIDE_INFO, [])
            yield join_annex_b(prefix + side_info + self.nals(picture))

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
            "slices": self.metadata.slices,
            "buffer": self.sps.max_references,
            "default_bytes": self.metadata.default_bytes,
            "bitrate": 8 * self.metadata.default_bytes / self.duration,
            "alternative_bytes": self.metadata.alternative_bytes,
            "side_info_bytes": self.metadata.side_info_bytes,
            "sound_bytes": self.metadata.sound_bytes,
            "file_bytes": self.file_size,
            "format_version": VERSION,
            "settings": self.metadata.settings,
        }
