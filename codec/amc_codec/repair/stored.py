"""What is stored with a P picture so that it can be repaired.

`motion` tells the tracker where each 8x8 block of the default stream predicts from. `data` holds an
entry for each macroblock, which starts at the bit that `offsets` gives:

    ue  exposure        the error to expect if the macroblock is lost
    ue  default length  bits of the default version
    for each alternative:
        ue  length      bits of its macroblock_layer(); 0 ends the list
        ue  mismatch    how much more error it has than the default
        macroblock_layer(), as if alone in a P slice with 16 references and quantiser 26

Reference index n is always the picture n + 1 back. Errors are squared errors of all three planes,
per 64 luma samples: four times the mean, for a macroblock whose chroma is right.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.scalar import smaller
from amc_codec.jit.types import (
    Bytes,
    ConstBytes,
    Int8,
    Int16,
    Int32s,
    Record,
    array_of,
    fixed_array,
)
from amc_codec.syntax.bits import (
    BitReader,
    bits_written,
    finish_writing,
    new_writer,
    read_ue,
    start_reading,
    start_writing,
)
from amc_codec.syntax.macroblock import (
    Grid,
    Macroblock,
    SliceContext,
    macroblock_at,
    new_macroblock,
    no_neighbours,
)
from amc_codec.syntax.parameter_sets import MAX_REFERENCES
from amc_codec.syntax.write import write_macroblock

DISTANCES = (1, 2, 3, 5, 8, 16)  # of the reference pictures that alternatives use
MAX_ERROR = 16383
MAX_LENGTH = 1 << 16
ISOLATED = SliceContext(0, False, 26, MAX_REFERENCES, True, 0, 0, 0, 0)


class Motion(Record):
    """One macroblock's motion by 8x8 block, in raster order. `ref` is negative for intra."""

    x: Annotated[NDArray[np.int16], fixed_array(Int16, 4)]
    y: Annotated[NDArray[np.int16], fixed_array(Int16, 4)]
    ref: Annotated[NDArray[np.int8], fixed_array(Int8, 4)]


Motions = Annotated[NDArray[Any], array_of(Motion)]


class Alternatives(NamedTuple):
    motion: Motions
    offsets: Int32s
    data: ConstBytes  # with the bit reader's padding


@inline
def error_units(squared_error: int) -> int:
    return smaller((squared_error + 32) >> 6, MAX_ERROR)


@helper
def note_motion(motion: Motion, mb: Macroblock) -> None:
    for quarter in range(4):
        block = 8 * (quarter >> 1) + 2 * (quarter & 1)
        motion.x[quarter], motion.y[quarter] = mb.mv_x[block], mb.mv_y[block]
        motion.ref[quarter] = mb.ref[block]


@kernel
def note_picture_motion(motion: Motions, grid: Grid) -> None:
    for address in range(len(motion)):
        note_motion(motion[address], macroblock_at(grid, address))


@helper
def draft(scratch: Bytes, mb: Macroblock) -> int:
    """Write a macroblock in the stored form, and give its length in bits."""
    bits = new_writer()
    start_writing(bits, scratch, 0)
    write_macroblock(bits, mb, no_neighbours(new_macroblock()), ISOLATED, ISOLATED.qp)
    length = bits_written(bits)
    finish_writing(bits)
    return length


@helper
def open_entry(bits: BitReader, alternatives: Alternatives, address: int) -> tuple[int, int]:
    """Give a macroblock's exposure and default length; leave `bits` at its first alternative."""
    data = alternatives.data
    start_reading(bits, data, alternatives.offsets[address], 8 * len(data))
    return read_ue(bits, MAX_ERROR), read_ue(bits, MAX_LENGTH)


@inline
def next_alternative(bits: BitReader) -> tuple[int, int]:
    """Give its length (0 at the end of the list) and mismatch; leave `bits` at its macroblock."""
    length = read_ue(bits, MAX_LENGTH)
    return length, read_ue(bits, MAX_ERROR) if length else 0
