"""The macroblock record, which every stage shares, and the grid of them that makes a picture.

A record holds absolute values (motion, quantiser, modes), never differences from its neighbours.
So it can be replaced alone, and the writer derives again whatever depends on the surroundings.

Blocks are numbered in raster order, not in the order of the bitstream:

     0  1  2  3     Cb  16 17     Cr  20 21     24  luma DC (Intra 16x16 only)
     4  5  6  7         18 19         22 23     25  Cb DC
     8  9 10 11                                 26  Cr DC
    12 13 14 15

The grid has one spare row and column of ABSENT macroblocks. Index -1 wraps round to them, so every
macroblock has four neighbours and nothing tests for the picture's edge.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from amc_codec.jit.kernel import helper, inline
from amc_codec.jit.memory import load, store
from amc_codec.jit.scalar import on_stack
from amc_codec.jit.types import (
    Int8,
    Int8x16,
    Int16,
    Int16x16,
    Int32,
    Record,
    array_of,
    fixed_array,
)
from amc_codec.jit.vector import Vector, select

# The first five are the values of mb_type in a P slice.
P_16X16, P_16X8, P_8X16, P_8X8, P_8X8_REF0, P_SKIP, I_4X4, I_16X16, I_PCM, ABSENT = range(10)

CHROMA, LUMA_DC, CHROMA_DC, BLOCKS = 16, 24, 25, 27
PCM_SAMPLES = 384
NO_SLICE = -1
NO_REFERENCE, UNAVAILABLE = -1, -2  # `ref` in intra and in absent macroblocks
PRIMARY_SP, SWITCHING = 1, 2  # `sp`: the process of 8.6.1 or 8.6.2; 0 for neither
DC_4X4, DC_16X16, DC_CHROMA = 2, 2, 0  # the modes that need no neighbour

# The block at each place in the bitstream (6.4.3). The table is its own inverse.
CODING_ORDER = np.array([0, 1, 4, 5, 2, 3, 6, 7, 8, 9, 12, 13, 10, 11, 14, 15], np.int8)


class Macroblock(Record):
    slice: Int32  # any number that only the macroblocks of one slice share
    x: Int16
    y: Int16
    bit_count: Int32  # its size in the stream that it was read from
    kind: Int8
    qp: Int8
    pattern: Int8  # coded_block_pattern
    luma_mode: Int8
    chroma_mode: Int8
    sp: Int8  # with I_4X4, this makes an SI macroblock
    qs: Int8
    # Reconstruction leaves these, and `ref_slot`, for the deblocking filter.
    is_in_sp_slice: Int8
    filter_mode: Int8
    alpha_offset: Int8
    beta_offset: Int8
    chroma_qp_offset: Int8
    sub_kinds: Annotated[NDArray[np.int8], fixed_array(Int8, 4)]
    # Motion in list 0, for each luma block. Vectors count quarter samples.
    ref: Int8x16
    ref_slot: Int16x16
    mv_x: Int16x16
    mv_y: Int16x16
    totals: Annotated[NDArray[np.int8], fixed_array(Int8, 32)]  # levels other than 0, by block
    intra_modes: Int8x16
    # 16 for each block, in scan order, valid only where its total is not 0; or the PCM samples.
    levels: Annotated[NDArray[np.int16], fixed_array(Int16, 16 * BLOCKS)]


Grid = Annotated[NDArray[Any], array_of(Macroblock, 2)]
new_macroblock = on_stack(Macroblock)


class Neighbours(NamedTuple):
    """The macroblocks that prediction may use (6.4.9). Those of other slices are ABSENT."""

    left: Macroblock
    above: Macroblock
    above_right: Macroblock
    above_left: Macroblock


class SliceContext(NamedTuple):
    """What kernels need from a slice's header and parameter sets."""

    id: int
    intra: bool
    qp: int
    reference_count: int
    constrained_intra: bool
    chroma_qp_offset: int
    filter_mode: int
    alpha_offset: int
    beta_offset: int
    sp: int
    qs: int
    has_sp_macroblocks: bool


class Partition(NamedTuple):
    """A rectangle of a macroblock, counted in 4x4 blocks."""

    x: int
    y: int
    width: int
    height: int


WHOLE = Partition(0, 0, 4, 4)


def new_grid(columns: int, rows: int) -> Grid:
    grid = np.zeros((rows + 1, columns + 1), Macroblock.dtype)
    grid["y"], grid["x"] = np.indices(grid.shape)
    grid["slice"] = NO_SLICE
    grid["kind"] = ABSENT
    grid["ref"] = UNAVAILABLE
    return grid


@inline
def macroblock_at(grid: Grid, address: int) -> Macroblock:
    columns = grid.shape[1] - 1
    y = address // columns
    mb: Macroblock = grid[y, address - y * columns]
    return mb


@inline
def _in_slice(grid: Grid, x: int, y: int, slice_id: int) -> Macroblock:
    mb: Macroblock = grid[y, x]
    return mb if mb.slice == slice_id else grid[-1, -1]


@inline
def neighbours(grid: Grid, mb: Macroblock) -> Neighbours:
    x, y = mb.x, mb.y
    return Neighbours(
        _in_slice(grid, x - 1, y, mb.slice),
        _in_slice(grid, x, y - 1, mb.slice),
        _in_slice(grid, x + 1, y - 1, mb.slice),
        _in_slice(grid, x - 1, y - 1, mb.slice),
    )


@inline
def is_intra(mb: Macroblock) -> bool:
    return I_4X4 <= mb.kind <= I_PCM


@helper
def reset(mb: Macroblock, kind: int) -> None:
    """Make `mb` a macroblock of `kind` with no motion and no residual."""
    mb.kind = kind
    mb.pattern = mb.sp = 0
    for quarter in range(4):
        mb.sub_kinds[quarter] = 0
    count = 16 if kind == I_PCM else 0
    store(mb.totals, 0, count)
    store(mb.totals, 16, count)
    store(mb.ref, 0, NO_REFERENCE if kind >= I_4X4 else 0)
    store(mb.mv_x, 0, 0)
    store(mb.mv_y, 0, 0)


@inline
def no_neighbours(spare: Macroblock) -> Neighbours:
    """The surroundings of a macroblock that is alone in its slice, made out of a spare record."""
    reset(spare, ABSENT)
    store(spare.ref, 0, UNAVAILABLE)
    return Neighbours(spare, spare, spare, spare)


# (x, y, width, height) in halves of the whole, for each kind of macroblock or sub-macroblock.
_ALL, _NONE = (0, 0, 2, 2), (0, 0, 0, 0)
_QUARTERS = [(0, 0, 1, 1), (1, 0, 1, 1), (0, 1, 1, 1), (1, 1, 1, 1)]
_SHAPES = np.array(
    [
        [_ALL, _NONE, _NONE, _NONE],
        [(0, 0, 2, 1), (0, 1, 2, 1), _NONE, _NONE],
        [(0, 0, 1, 2), (1, 0, 1, 2), _NONE, _NONE],
        _QUARTERS,
        _QUARTERS,
        [_ALL, _NONE, _NONE, _NONE],
    ],
    np.int8,
)
PARTITION_COUNT = np.array([1, 2, 2, 4, 4, 1], np.int8)
_BLOCK_Y, _BLOCK_X = np.divmod(np.arange(16, dtype=np.int16), 4)


@inline
def partition(kind: int, index: int) -> Partition:
    shape = _SHAPES[kind, index]
    return Partition(2 * shape[0], 2 * shape[1], 2 * shape[2], 2 * shape[3])


@inline
def sub_partition(mb: Macroblock, index: int, sub_index: int) -> Partition:
    """A rectangle with its own vector. A partition that is not divided is its own only part."""
    outer = partition(mb.kind, index)
    inner = partition(mb.sub_kinds[index], sub_index)
    return Partition(
        outer.x + (inner.x >> 1),
        outer.y + (inner.y >> 1),
        (outer.width * inner.width) >> 2,
        (outer.height * inner.height) >> 2,
    )


@inline
def first_block(part: Partition) -> int:
    return 4 * part.y + part.x


@inline
def _covered(part: Partition) -> Vector:
    x, y = load(_BLOCK_X, 0) - part.x, load(_BLOCK_Y, 0) - part.y
    return (x >= 0) & (x < part.width) & (y >= 0) & (y < part.height)


@inline
def set_reference(mb: Macroblock, part: Partition, ref: int) -> None:
    store(mb.ref, 0, select(_covered(part), ref, load(mb.ref, 0)))


@inline
def set_vector(mb: Macroblock, part: Partition, x: int, y: int) -> None:
    covered = _covered(part)
    store(mb.mv_x, 0, select(covered, x, load(mb.mv_x, 0)))
    store(mb.mv_y, 0, select(covered, y, load(mb.mv_y, 0)))
