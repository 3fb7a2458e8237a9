"""Maps of how wrong the receiver's pictures are, and how that moves from one picture to the next.

A map has a cell for each 8x8 block, holding its estimated error in the units of `stored.py`. A
block inherits the mean error of the area that it predicts from, so a vector that merely touches
damage carries little of it. Intra blocks inherit nothing, since intra prediction is constrained.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.scalar import clip, larger, smaller
from amc_codec.jit.types import Int16, Int32s, array_of
from amc_codec.repair.stored import MAX_ERROR, Alternatives, Motion, Motions, open_entry
from amc_codec.syntax.bits import new_reader
from amc_codec.syntax.parameter_sets import MAX_REFERENCES

Maps = Annotated[NDArray[np.int16], array_of(Int16, 3)]

CLEAN = -1
_CELL = 32  # quarter samples
_TAP_REACH = 1  # how far interpolation smears error beyond a block, in quarter samples
_LEAST_EXPOSURE = 24  # concealment can go wrong even where nothing moves
_FILTER_LEAK = 4  # what deblocking carries from a concealed block into the next


class Damage(NamedTuple):
    """The map being made, and those of its reference pictures."""

    maps: Maps  # [slot, row, column]
    slot: int
    references: Int32s  # a slot or CLEAN for each of the 16 reference indexes


@inline
def _footprint(cell: int, vector: int, cells: int) -> tuple[int, int]:
    """The stretch that a block reads along one axis. Outside the picture, it reads the edge."""
    reach = _TAP_REACH if vector & 3 else 0
    start = _CELL * cell + vector
    return clip(start - reach, 0, _CELL * cells - 1), clip(start + _CELL + reach, 1, _CELL * cells)


@inline
def _overlap(cell: int, start: int, end: int) -> int:
    return smaller(end, _CELL * (cell + 1)) - larger(start, _CELL * cell)


@helper
def inherited(damage: Damage, motion: Motion, x: int, y: int) -> int:
    """The error that cell (x, y) takes over when its macroblock has `motion`."""
    quarter = 2 * (y & 1) + (x & 1)
    ref = motion.ref[quarter]
    if not 0 <= ref < MAX_REFERENCES or damage.references[ref] == CLEAN:
        return 0
    maps, slot = damage.maps, damage.references[ref]
    left, right = _footprint(x, motion.x[quarter], maps.shape[2])
    top, bottom = _footprint(y, motion.y[quarter], maps.shape[1])
    error = 0
    for row in range(top >> 5, (bottom + _CELL - 1) >> 5):
        for column in range(left >> 5, (right + _CELL - 1) >> 5):
            if maps[slot, row, column]:
                area = _overlap(row, top, bottom) * _overlap(column, left, right)
                error += area * maps[slot, row, column]
    return error // ((right - left) * (bottom - top)) if error else 0


@inline
def first_cell(damage: Damage, address: int) -> tuple[int, int]:
    columns = damage.maps.shape[2] >> 1
    return 2 * (address % columns), 2 * (address // columns)


@kernel
def propagate(damage: Damage, motion: Motions) -> bool:
    """Make the map of a picture that arrived whole. False if it is clean."""
    maps, columns = damage.maps, damage.maps.shape[2] >> 1
    worst = 0
    for y in range(maps.shape[1]):
        for x in range(maps.shape[2]):
            error = inherited(damage, motion[(y >> 1) * columns + (x >> 1)], x, y)
            maps[damage.slot, y, x] = error
            worst |= error
    return worst != 0


@kernel
def mark_lost(damage: Damage, alternatives: Alternatives, first: int, end: int) -> None:
    """Mark a run of macroblocks that the receiver had to conceal from the picture before."""
    maps, slot, before, bits = damage.maps, damage.slot, damage.references[0], new_reader()
    for address in range(first, end):
        exposure = _LEAST_EXPOSURE + open_entry(bits, alternatives, address)[0]
        left, top = first_cell(damage, address)
        for y in range(larger(top - 1, 0), smaller(top + 3, maps.shape[1])):
            for x in range(larger(left - 1, 0), smaller(left + 3, maps.shape[2])):
                error = larger(maps[slot, y, x], _FILTER_LEAK)
                if 0 <= y - top < 2 and 0 <= x - left < 2:
                    error = exposure + (0 if before == CLEAN else maps[before, y, x])
                maps[slot, y, x] = smaller(error, MAX_ERROR)


def mark_lost_in_idr(damage: Damage, first: int, end: int) -> None:
    """Nothing is known of how well an IDR picture is concealed, so assume the worst."""
    rows, columns = (side // 2 for side in damage.maps.shape[1:])
    y, x = np.divmod(np.arange(first, end), columns)
    damage.maps[damage.slot].reshape(rows, 2, columns, 2)[y, :, x, :] = MAX_ERROR
