"""Lagrangian mode decision. SATD sifts the modes; those left are coded, and judged by true cost.

The cost is squared error, plus expected drift, plus the worth of the bits. The best version so far
stands in the grid.
"""

from amc_codec.encode.intra import choose_16x16, choose_chroma, code_intra_4x4, code_intra_16x16
from amc_codec.encode.levels import INTER_PRICE, INTRA_PRICE, Task, code_inter
from amc_codec.encode.motion import copy_motion, search_divided, search_whole, subdivide
from amc_codec.encode.search import BIT_PRICE, NO_MATCH
from amc_codec.encode.state import SOURCE_SLOT, WORK_SLOT, EncoderState, drift_of
from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.scalar import smaller
from amc_codec.jit.types import Int32s
from amc_codec.pixels.compare import squared_error
from amc_codec.pixels.frames import place_of
from amc_codec.pixels.inter import predict_inter
from amc_codec.pixels.reconstruct import (
    add_residual,
    capture_pcm,
    reconstruct_inter,
    reconstruct_intra,
    resolve_references,
)
from amc_codec.syntax.bit_writer import bits_written, new_writer, start_writing, ue_length
from amc_codec.syntax.blocks import LEAST_PCM_SAMPLE
from amc_codec.syntax.grid import Neighbours, macroblock_at, neighbours
from amc_codec.syntax.macroblock import NO_SLICE, Macroblock, is_intra, new_macroblock, reset
from amc_codec.syntax.mb_types import P_8X8, P_8X16, P_16X8, P_16X16, P_SKIP
from amc_codec.syntax.partitions import WHOLE, set_vector
from amc_codec.syntax.predictors import intra_sides, skip_vector
from amc_codec.syntax.write import write_macroblock

_PCM_BITS = 3088
_NEVER = 1 << 62
_SURE_SKIP_BITS = 12  # a skip whose error is worth less needs no rival
_QUIET_BITS = 60  # nor does one below this, whose residual is not worth coding
_DIVIDE_ABOVE = 50  # bits that a whole match must cost, for parts to be tried


@helper
def _judge(state: EncoderState, mb: Macroblock, around: Neighbours, least: int) -> int:
    """For a version that is painted. Give the least cost so far."""
    frames, mb.bit_count = state.frames, 0
    if mb.kind != P_SKIP:
        bits = new_writer()
        start_writing(bits, state.scratch, 0)
        write_macroblock(bits, mb, around, state.context, mb.qp)
        mb.bit_count = bits_written(bits) + (not state.context.intra)
    error = squared_error(
        frames, place_of(frames, WORK_SLOT, mb), place_of(frames, SOURCE_SLOT, mb)
    )
    if not is_intra(mb):
        error += drift_of(state, mb, WHOLE)
    cost = 16 * error + state.worth * mb.bit_count
    if cost < least:
        state.grid[mb.y, mb.x] = mb
    return smaller(cost, least)


@helper
def _try_inter(state: EncoderState, mb: Macroblock, around: Neighbours, least: int) -> int:
    """For a macroblock whose motion is set."""
    motion = new_macroblock()
    copy_motion(motion, mb)
    reset(mb, mb.kind)
    copy_motion(mb, motion)
    mb.sp = state.context.sp
    resolve_references(mb, state.slots)
    predict_inter(state.frames, WORK_SLOT, mb)
    work, source = place_of(state.frames, WORK_SLOT, mb), place_of(state.frames, SOURCE_SLOT, mb)
    if mb.kind != P_SKIP:
        code_inter(Task(state.frames, work, source, around, state.scratch, INTER_PRICE), mb)
    add_residual(state.frames, work, mb)
    return _judge(state, mb, around, least)


@inline
def _try_skip(state: EncoderState, mb: Macroblock, around: Neighbours) -> tuple[int, bool]:
    """Give the cost, and whether the skip is too good to search for better."""
    reset(mb, P_SKIP)
    x, y = skip_vector(mb, around)
    set_vector(mb, WHOLE, x, y)
    least = _try_inter(state, mb, around, _NEVER)
    if least < _SURE_SKIP_BITS * state.worth:
        return least, True
    mb.kind = P_16X16
    least = _try_inter(state, mb, around, least)
    is_quiet = 16 * drift_of(state, mb, WHOLE) < _SURE_SKIP_BITS * state.worth
    return least, is_quiet and mb.pattern == 0 and least < _QUIET_BITS * state.worth


@inline
def _try_motion(
    state: EncoderState, mb: Macroblock, around: Neighbours, seed: Macroblock, least: int
) -> tuple[int, int]:
    """Give the least true cost, and the least SATD."""
    whole = best = search_whole(state, mb, around, seed)
    copy_motion(mb, seed)
    least = _try_inter(state, mb, around, least)
    if whole < _DIVIDE_ABOVE * BIT_PRICE[mb.qp]:
        return least, best
    for kind in (P_8X8, P_16X8, P_8X16):
        cost = search_divided(state, mb, around, kind, seed)
        if 8 * cost < 9 * best:
            least = _try_inter(state, mb, around, least)
        if kind == P_8X8:
            if cost > whole + 16 * BIT_PRICE[mb.qp]:
                break
            copy_motion(seed, mb)
        best = smaller(best, cost)
    if state.grid[mb.y, mb.x].kind == P_8X8:
        copy_motion(mb, state.grid[mb.y, mb.x])
        if subdivide(state, mb, around):
            least = _try_inter(state, mb, around, least)
    return least, best


@inline
def _try_intra(
    state: EncoderState, mb: Macroblock, around: Neighbours, least: int, rival: int
) -> None:
    """`rival` is the SATD of the best inter mode."""
    work, source = place_of(state.frames, WORK_SLOT, mb), place_of(state.frames, SOURCE_SLOT, mb)
    task = Task(state.frames, work, source, around, state.scratch, INTRA_PRICE)
    sides = intra_sides(around, True)
    cost = choose_16x16(task, mb, sides)
    if cost > 3 * rival:
        return
    choose_chroma(task, mb, sides)
    if 2 * cost < 3 * rival:
        code_intra_16x16(task, mb, sides)
        least = _judge(state, mb, around, least)
    if code_intra_4x4(task, mb, sides, smaller(rival, cost) * 9 // 8 + 8 * BIT_PRICE[mb.qp]):
        _judge(state, mb, around, least)


@inline
def _code_macroblock(state: EncoderState, kept: Macroblock, is_forced: bool) -> None:
    mb, seed, context = new_macroblock(), new_macroblock(), state.context
    copy_motion(seed, kept)  # of the picture before
    mb.x, mb.y, mb.slice, kept.slice = kept.x, kept.y, context.id, context.id
    mb.qp, mb.qs, mb.chroma_qp_offset = context.qp, context.qs, context.chroma_qp_offset
    around, least, rival, is_settled = neighbours(state.grid, mb), _NEVER, NO_MATCH.cost, False
    if len(state.refs) and not is_forced:
        if state.refs[0] == 0:
            least, is_settled = _try_skip(state, mb, around)
        if not is_settled:
            least, rival = _try_motion(state, mb, around, seed, least)
    if not is_settled:
        _try_intra(state, mb, around, least, rival)
    if kept.bit_count > state.most_bits:
        capture_pcm(state.frames, SOURCE_SLOT, kept, LEAST_PCM_SAMPLE)
        kept.bit_count = _PCM_BITS
    if is_intra(kept):
        reconstruct_intra(state.frames, WORK_SLOT, kept, intra_sides(around, True))
    else:
        reconstruct_inter(state.frames, WORK_SLOT, kept)


@kernel
def code_slice(state: EncoderState, scan: Int32s, budget: int) -> int:
    """Code as many macroblocks as fit in `budget` bits, and at least one. Give their number."""
    run = 0
    for index in range(len(scan)):
        mb = macroblock_at(state.grid, scan[index])
        _code_macroblock(state, mb, state.forced[scan[index]] > 0)
        if mb.kind == P_SKIP:
            run += 1
            continue
        budget, run = budget - mb.bit_count - ue_length(run) + 1, 0
        if index and budget < 0:
            mb.slice = NO_SLICE
            return index
    return len(scan)
