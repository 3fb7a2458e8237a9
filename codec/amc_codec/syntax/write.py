"""Macroblock records into slice data (7.3.4, 7.3.5): the inverse of `parse.py`.

Everything that depends on neighbours is derived here: vector differences, skip runs, mb_qp_delta
and CAVLC contexts. P_SKIP is taken as a wish, granted where the inferred vector is the right one.
"""

import numpy as np

from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.types import Bytes, Int32s
from amc_codec.syntax.bit_reader import PADDING
from amc_codec.syntax.bit_writer import (
    BitWriter,
    bits_written,
    finish_writing,
    new_writer,
    se_code,
    start_writing,
    write_bits,
    write_ue,
)
from amc_codec.syntax.blocks import CODING_ORDER, PCM_SAMPLES
from amc_codec.syntax.cavlc import write_residual
from amc_codec.syntax.cavlc_tables import PATTERN_CODES
from amc_codec.syntax.grid import Grid, Neighbours, macroblock_at, neighbours
from amc_codec.syntax.macroblock import Macroblock, SliceContext, is_intra
from amc_codec.syntax.mb_types import I_4X4, I_16X16, I_PCM, P_8X8_REF0, P_16X16, P_SKIP
from amc_codec.syntax.nal import escape
from amc_codec.syntax.parse import PCM_TYPE, SP_ESCAPE, first_intra_type, slice_context
from amc_codec.syntax.partitions import PARTITION_COUNT, first_block, partition, sub_partition
from amc_codec.syntax.predictors import intra_sides, predict_intra_mode, predict_vector, skip_vector
from amc_codec.syntax.slice_header import SliceHeader, write_header

MAX_MACROBLOCK_BITS = 3200  # what a level allows a macroblock_layer() (A.3.1)
MAX_MACROBLOCK_BYTES = 2048  # every level an escape code, every vector at its longest


@helper
def _write_motion(bits: BitWriter, mb: Macroblock, around: Neighbours, references: int) -> None:
    write_ue(bits, P_16X16 if mb.kind == P_SKIP else mb.kind)
    count = PARTITION_COUNT[mb.kind]
    if count == 4:
        for index in range(count):
            write_ue(bits, mb.sub_kinds[index])
    if references > 1 and mb.kind != P_8X8_REF0:
        for index in range(count):
            ref = mb.ref[first_block(partition(mb.kind, index))]
            if references == 2:
                write_bits(bits, 1, 1 - ref)
            else:
                write_ue(bits, ref)
    for index in range(count):
        for sub_index in range(PARTITION_COUNT[mb.sub_kinds[index]]):
            part = sub_partition(mb, index, sub_index)
            x, y = predict_vector(mb, around, part)
            write_ue(bits, se_code(mb.mv_x[first_block(part)] - x))
            write_ue(bits, se_code(mb.mv_y[first_block(part)] - y))


@helper
def _write_intra(
    bits: BitWriter, mb: Macroblock, around: Neighbours, context: SliceContext
) -> None:
    first_intra = first_intra_type(context)
    if mb.kind == I_PCM:
        write_ue(bits, first_intra + PCM_TYPE)
        write_bits(bits, -bits_written(bits) & 7, 0)
        for index in range(PCM_SAMPLES):
            write_bits(bits, 8, mb.levels[index])
        return
    if mb.kind == I_16X16:
        code = 1 + mb.luma_mode + 4 * (mb.pattern >> 4) + (12 if mb.pattern & 15 else 0)
        write_ue(bits, first_intra + code)
    else:
        write_ue(bits, 0 if mb.sp else first_intra)
        sides = intra_sides(around, context.constrained_intra and mb.sp == 0)
        for place in range(16):
            block = CODING_ORDER[place]
            mode, expected = mb.intra_modes[block], predict_intra_mode(mb, around, sides, block)
            if mode == expected:
                write_bits(bits, 1, 1)
            else:
                write_bits(bits, 4, mode - (mode > expected))
    write_ue(bits, mb.chroma_mode)


@helper
def write_macroblock(
    bits: BitWriter, mb: Macroblock, around: Neighbours, context: SliceContext, last_qp: int
) -> int:
    """Write macroblock_layer(), and give the quantiser in force after it."""
    if is_intra(mb):
        _write_intra(bits, mb, around, context)
    else:
        if mb.sp and not context.sp:
            write_ue(bits, SP_ESCAPE)
            write_ue(bits, se_code(mb.qs - context.qp))
        _write_motion(bits, mb, around, context.reference_count)
    if mb.kind == I_PCM:
        return last_qp
    if mb.kind != I_16X16:
        write_ue(bits, PATTERN_CODES[1 if mb.kind == I_4X4 else 0, mb.pattern])
        if mb.pattern == 0:
            return last_qp
    write_ue(bits, se_code((mb.qp - last_qp + 78) % 52 - 26))
    write_residual(bits, mb, around)
    return mb.qp


@inline
def _can_skip(mb: Macroblock, around: Neighbours) -> bool:
    if mb.kind != P_SKIP or mb.ref[0] != 0:
        return False
    x, y = skip_vector(mb, around)
    return bool(x == mb.mv_x[0] and y == mb.mv_y[0])


@kernel
def _write_slice_data(
    output: Bytes, start: int, grid: Grid, scan: Int32s, context: SliceContext
) -> int:
    bits = new_writer()
    start_writing(bits, output, start)
    for address in scan:
        macroblock_at(grid, address).slice = context.id
    qp, skipped = context.qp, 0
    for address in scan:
        mb = macroblock_at(grid, address)
        around = neighbours(grid, mb)
        if _can_skip(mb, around):
            skipped += 1
            continue
        if not context.intra:
            write_ue(bits, skipped)
        skipped = 0
        qp = write_macroblock(bits, mb, around, context, qp)
    if skipped:
        write_ue(bits, skipped)
    write_bits(bits, 1, 1)
    return finish_writing(bits)


def write_slice(header: SliceHeader, grid: Grid, scan: Int32s, slice_id: int) -> bytes:
    """The NAL unit of the macroblocks at `scan`, which become slice `slice_id` of the grid."""
    fields = write_header(header)
    head = fields.to_bytes()
    output = np.empty(len(head) + MAX_MACROBLOCK_BYTES * len(scan) + PADDING, np.uint8)
    output[: len(head)] = memoryview(head)
    length = _write_slice_data(output, fields.position, grid, scan, slice_context(header, slice_id))
    assert length > 0
    return escape(output[:length].tobytes())
