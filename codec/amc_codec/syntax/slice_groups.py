"""Slice groups (7.3.2.2, 8.2.2): which macroblocks follow each other in a slice."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from amc_codec.errors import BitstreamError
from amc_codec.syntax.fields import FieldReader


class MapType(IntEnum):
    INTERLEAVED = 0
    DISPERSED = 1
    FOREGROUND = 2
    BOX_OUT = 3
    RASTER = 4
    WIPE = 5
    EXPLICIT = 6


@dataclass(frozen=True, slots=True)
class SliceGroups:
    count: int
    map_type: MapType
    # Run lengths, pairs of corners, or a group for each macroblock, by map type.
    values: tuple[int, ...] = ()
    reversed: bool = False
    change_rate: int = 0  # 0 where the map does not evolve

    def change_cycle_bits(self, macroblocks: int) -> int:
        return (-(-macroblocks // self.change_rate)).bit_length()


def parse_slice_groups(fields: FieldReader, limit: int) -> SliceGroups | None:
    count = 1 + fields.ue("num_slice_groups_minus1", 7)
    if count == 1:
        return None
    map_type = MapType(fields.ue("slice_group_map_type", 6))
    match map_type:
        case MapType.INTERLEAVED:
            values = [1 + fields.ue("run_length_minus1", limit) for _ in range(count)]
        case MapType.DISPERSED:
            values = []
        case MapType.FOREGROUND:
            values = [fields.ue("a slice group's corner", limit) for _ in range(2 * count - 2)]
        case MapType.EXPLICIT:
            length = 1 + fields.ue("pic_size_in_map_units_minus1", limit)
            values = [fields.bits((count - 1).bit_length()) for _ in range(length)]
        case _:
            direction = fields.flag()
            rate = 1 + fields.ue("slice_group_change_rate_minus1", limit)
            return SliceGroups(count, map_type, (), direction, rate)
    return SliceGroups(count, map_type, tuple(values))


def _spiral(columns: int, rows: int, turn: int) -> Iterator[int]:
    """Addresses from the centre outward (8.2.2.4), with repeats where a border stops the box."""
    x, y = (columns - turn) // 2, (rows - turn) // 2
    left, right, top, bottom = x, x, y, y
    step = (turn - 1, turn)
    while True:
        yield y * columns + x
        if step[0] == -1 and x == left:
            x = left = max(left - 1, 0)
            step = (0, 2 * turn - 1)
        elif step[0] == 1 and x == right:
            x = right = min(right + 1, columns - 1)
            step = (0, 1 - 2 * turn)
        elif step[1] == -1 and y == top:
            y = top = max(top - 1, 0)
            step = (1 - 2 * turn, 0)
        elif step[1] == 1 and y == bottom:
            y = bottom = min(bottom + 1, rows - 1)
            step = (2 * turn - 1, 0)
        else:
            x, y = x + step[0], y + step[1]


def _evolving_map(groups: SliceGroups, columns: int, rows: int, cycle: int) -> NDArray[np.int64]:
    size = columns * rows
    grown = min(cycle * groups.change_rate, size)
    if groups.map_type == MapType.BOX_OUT:
        box: set[int] = set()
        spiral = _spiral(columns, rows, int(groups.reversed))
        while len(box) < grown:
            box.add(next(spiral))
        return np.isin(np.arange(size), list(box), invert=True).astype(np.int64)
    y, x = np.divmod(np.arange(size), columns)
    order = y * columns + x if groups.map_type == MapType.RASTER else x * rows + y
    return np.asarray(order < size - grown if groups.reversed else order >= grown, np.int64)


def _group_map(groups: SliceGroups, columns: int, rows: int, cycle: int) -> NDArray[np.int64]:
    size = columns * rows
    y, x = np.divmod(np.arange(size), columns)
    match groups.map_type:
        case MapType.INTERLEAVED:
            return np.resize(np.repeat(np.arange(groups.count), groups.values), size)
        case MapType.DISPERSED:
            return np.asarray((x + y * groups.count // 2) % groups.count)
        case MapType.FOREGROUND:
            result = np.full(size, groups.count - 1)
            for group in reversed(range(groups.count - 1)):
                top, left = divmod(groups.values[2 * group], columns)
                bottom, right = divmod(groups.values[2 * group + 1], columns)
                result[(top <= y) & (y <= bottom) & (left <= x) & (x <= right)] = group
            return result
        case MapType.EXPLICIT:
            if len(groups.values) != size:
                raise BitstreamError("the slice group map does not fit the picture")
            return np.array(groups.values)
        case _:
            return _evolving_map(groups, columns, rows, cycle)


@functools.lru_cache(maxsize=8)
def _layout(
    groups: SliceGroups | None, columns: int, rows: int, cycle: int
) -> tuple[NDArray[np.int32], NDArray[np.int64] | None]:
    addresses = np.arange(columns * rows, dtype=np.int32)
    return addresses, _group_map(groups, columns, rows, cycle) if groups else None


def scan_order(
    groups: SliceGroups | None, columns: int, rows: int, cycle: int, first: int
) -> NDArray[np.int32]:
    """The addresses that a slice starting at `first` runs through, to the end of its group."""
    addresses, group_of = _layout(groups, columns, rows, cycle)
    if group_of is None:
        return addresses[first:]
    return np.asarray(addresses[first:][group_of[first:] == group_of[first]])


class Layout(NamedTuple):
    """A picture's macroblocks by *position*: group after group. So every slice is a range."""

    addresses: NDArray[np.int32]  # by position
    positions: NDArray[np.int32]  # by address
    groups: list[range]


@functools.lru_cache(maxsize=8)
def layout_of(groups: SliceGroups | None, columns: int, rows: int) -> Layout:
    """For a map that does not evolve."""
    addresses, group_of = _layout(groups, columns, rows, 0)
    if group_of is None:
        return Layout(addresses, addresses, [range(len(addresses))])
    order = group_of.argsort(kind="stable").astype(np.int32)
    ends = np.bincount(group_of).cumsum().tolist()
    spans = [range(*span) for span in pairwise([0, *ends]) if span[0] < span[1]]
    return Layout(order, order.argsort().astype(np.int32), spans)
