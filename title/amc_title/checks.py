"""What kernels and repair modes assume of a title, beyond its checksums.

Each part is checked when it is read, by its headers alone. `verify.py` checks the rest.
"""

from collections.abc import Mapping
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from amc_codec.encode.coded import CodedSlice, Role
from amc_codec.syntax.nal import NalType, is_slice, nal_type, unescape
from amc_codec.syntax.parameter_sets import MAX_REFERENCES, ParameterSets, Pps, Sps
from amc_codec.syntax.slice_groups import layout_of
from amc_codec.syntax.slice_header import (
    I_SLICE,
    P_SLICE,
    SI_SLICE,
    SP_SLICE,
    Slice,
    SliceHeader,
    parse_slice,
)
from amc_settings.encoding import Encoding
from amc_settings.option import options_of
from amc_title.format import HEADER, UNIT, Metadata

_SLOWEST, _FASTEST = Fraction(1, 1001), 1000  # pictures a second, as `--fps` takes them
_HEADER_BYTES = 48  # hold any slice header that has no reference commands
_TWIN_TYPES = {Role.SECONDARY_SP: SP_SLICE, Role.SI: SI_SLICE}


def require(is_true: object, fault: str) -> None:
    if not is_true:
        raise ValueError(fault)


def check_nal(nal: bytes) -> None:
    require(nal[0] < 0x80 and b"\0\0\1" not in nal, "a NAL unit is malformed")


def _check_settings(settings: Mapping[str, object]) -> None:
    """Names that are not known, of settings or of methods, may be a later version's."""
    for option in options_of(Encoding):
        if (value := settings.get(option.name)) is None:
            continue
        if option.choices:
            is_sound = isinstance(value, str)
        else:
            least, most = option.limits
            is_sound = isinstance(value, int | float) and least <= value <= most
        require(is_sound, f"its setting {option.flag} cannot be {value!r}")
    require(not {"slices", "slice_bytes"} <= settings.keys(), "its settings slice it in two ways")


def check_metadata(metadata: Metadata, picture_bytes: int) -> None:
    """For a title whose pictures take so many bytes."""
    keys, sets = metadata.key_pictures, (metadata.sps, metadata.pps)
    for nal, kind in zip(sets, (NalType.SPS, NalType.PPS), strict=True):
        check_nal(nal)
        require(nal_type(nal) == kind, f"it has no {kind.name}")
    is_in_order = keys[0] == 0 and keys == sorted(set(keys)) and keys[-1] < metadata.frames
    require(is_in_order, "its key pictures are impossible")
    require(_SLOWEST <= metadata.rate <= _FASTEST, "its frame rate is impossible")
    slice_bytes = metadata.default_bytes - len(keys) * sum(map(len, sets))
    others = metadata.alternative_bytes + metadata.side_info_bytes + metadata.sound_bytes
    require(
        metadata.frames <= metadata.slices <= slice_bytes
        and UNIT.size * metadata.slices + slice_bytes + others <= picture_bytes,
        "its totals are impossible",
    )
    _check_settings(metadata.settings)


def check_parameter_sets(sps: Sps, pps: Pps) -> None:
    require(pps.constrained_intra, "its intra prediction is not constrained")
    require(sps.poc_type == 2, "its pictures may be reordered")
    require(sps.crop[0] == sps.crop[2] == 0, "it is cropped at the left or the top")
    require(not (pps.slice_groups and pps.slice_groups.change_rate), "its slice groups evolve")
    require(max(pps.qp, pps.qs) <= 51, "its quantiser is impossible")


def check_index(index: NDArray[np.void], keys: list[int], index_at: int) -> None:
    sizes = index["stream_size"].astype(np.int64) + index["repair_size"]
    edges = np.cumsum(np.concatenate([[HEADER.size], sizes]))
    is_packed = edges[-1] == index_at and np.array_equal(edges[:-1], index["offset"])
    require(is_packed, "the pictures do not follow each other")
    has_repair = index["repair_size"][keys].any() or index["alternative_count"][keys].any()
    require(not has_repair, "a key picture has alternatives")


class PictureChecks:
    """For the pictures of one title. A picture's `place` counts from its key picture."""

    def __init__(self, sets: ParameterSets, pps_id: int, metadata: Metadata) -> None:
        self._sets, (self._sps, pps) = sets, sets.activate(pps_id)
        self._layout = layout_of(pps.slice_groups, self._sps.columns, self._sps.rows)
        self._group_starts = {group.start for group in self._layout.groups}
        self._sp_interval = int(metadata.settings.get("sp_interval", 0))
        self._is_copied = bool(metadata.settings.get("copy"))

    def references(self, place: int) -> int:
        """How many pictures a decoder holds before this one."""
        return min(place, max(self._sps.max_references, 1))

    def slice_types(
        self, place: int, slices: list[CodedSlice], others: dict[Role, list[bytes]]
    ) -> list[int]:
        """Check all of a picture's NAL units, and give the type of each primary slice."""
        primary = [coded for coded in slices if coded.macroblocks]
        starts = [coded.macroblocks.start for coded in primary]
        require(self._group_starts.issubset(starts), "a slice runs into the next slice group")
        addresses = [*map(self._layout.addresses.item, starts)]

        headers = self._headers([coded.nal for coded in primary], place, addresses)
        types = [header.slice_type % 5 for header in headers]
        for coded in slices[len(primary) :]:
            header = self._parse(coded.nal, place, is_redundant=True).header
            require(header.picture_identity == headers[0].picture_identity, "a slice is astray")

        is_sp = bool(place and self._sp_interval and place % self._sp_interval == 0)
        expected = {SP_SLICE} if is_sp else {P_SLICE, I_SLICE} if place else {I_SLICE}
        require(set(types) <= expected or (place and self._is_copied), "a slice has the wrong type")
        for role, kind in _TWIN_TYPES.items():
            twins = others.get(role, [])
            require(len(twins) == len(primary) * is_sp, "the twins do not match the slices")
            for header in self._headers(twins, place, addresses):
                require(header.slice_type % 5 == kind and header.is_switching, "a twin is no twin")

        for nal in others.get(Role.SIDE_INFO, ()):
            is_alone = len(others[Role.SIDE_INFO]) == 1
            require(place and is_alone and nal_type(nal) == NalType.SEI, "stray side information")
        return types

    def _headers(self, nals: list[bytes], place: int, addresses: list[int]) -> list[SliceHeader]:
        """Of slices that must start at `addresses`.

        Most headers are the one before but for first_mb_in_slice. That one then stands for them,
        since parsing them all would cost a good part of sending them.
        """
        headers: list[SliceHeader] = []
        first_byte = length = rest = 0
        for nal, address in zip(nals, addresses, strict=False):
            start = 8 + 2 * (address + 1).bit_length() - 1  # the bit after first_mb_in_slice
            expected = (first_byte << start - 8 | address + 1) << length | rest
            if not headers or _leading_bits(nal, start + length) != expected:
                header, _, end = self._parse(nal, place, is_redundant=False)
                require(header.first_mb == address, "a slice is out of its place")
                require(not headers or header.idr_id == headers[0].idr_id, "a slice is astray")
                first_byte, length = nal[0], end - start
                rest = _leading_bits(nal, end) & (1 << length) - 1
            headers.append(header)
        return headers

    def _parse(self, nal: bytes, place: int, *, is_redundant: bool) -> Slice:
        require(is_slice(nal), "a NAL unit is not a slice")
        coded = parse_slice(nal[:_HEADER_BYTES], self._sets)
        header = coded.header
        require(header.idr == (place == 0), "IDR pictures and key pictures differ")
        require(header.nal_ref_idc, "it is not kept for reference")
        require(header.frame_num == place % (1 << self._sps.frame_num_bits), "frame_num is wrong")
        require(not header.modifications, "a slice modifies its reference list")
        require(header.markings is None and not header.long_term, "a slice marks references")
        require(header.intra or header.reference_count <= MAX_REFERENCES, "too many references")
        require(bool(header.redundant_count) == is_redundant, "a slice has the wrong role")
        return coded


def _leading_bits(nal: bytes, count: int) -> int:
    raw = unescape(nal[:_HEADER_BYTES]).ljust(_HEADER_BYTES, b"\0")
    return int.from_bytes(raw) >> 8 * _HEADER_BYTES - count
