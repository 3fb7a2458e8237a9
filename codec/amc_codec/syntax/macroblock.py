"""The macroblock record, which every stage shares.

A record holds absolute values (motion, quantiser, modes), never differences from its neighbours.
So it can be replaced alone, and the writer derives again whatever depends on the surroundings.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from amc_codec.jit.kernel import helper, inline
from amc_codec.jit.memory import store
from amc_codec.jit.scalar import on_stack
from amc_codec.jit.types import Int8, Int8x16, Int16, Int16x16, Int32, Record, fixed_array
from amc_codec.syntax.blocks import BLOCKS
from amc_codec.syntax.mb_types import I_4X4, I_PCM

NO_SLICE = -1
NO_REFERENCE, UNAVAILABLE = -1, -2  # `ref` in intra and in absent macroblocks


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


new_macroblock = on_stack(Macroblock)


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
