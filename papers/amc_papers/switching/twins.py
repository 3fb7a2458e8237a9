"""Secondary SP and SI macroblocks, which reach given final levels from another prediction."""

from dataclasses import replace

from amc_codec.decode.decoder import Decoder
from amc_codec.encode.intra import choose_4x4_mode
from amc_codec.encode.levels import Task
from amc_codec.encode.partition import Canvas, choose_partitions, new_search, predict_from
from amc_codec.encode.residual import keep_levels
from amc_codec.encode.search import NO_MATCH, full_window, refine, try_whole
from amc_codec.encode.state import SCRATCH_SLOT, WORK_SLOT
from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.memory import load, load_block, store_block
from amc_codec.jit.types import Int32s
from amc_codec.pixels.frames import Frames, Place, block_at, copy_macroblock, place_of, whole_slot
from amc_codec.pixels.inter import predict_inter
from amc_codec.pixels.intra import predict_chroma_intra
from amc_codec.pixels.switching import find_final_levels
from amc_codec.syntax.blocks import BLOCKS, CHROMA, CODING_ORDER, LUMA_DC
from amc_codec.syntax.grid import Grid, macroblock_at, neighbours, new_grid
from amc_codec.syntax.macroblock import Macroblock, is_intra, new_macroblock, reset
from amc_codec.syntax.mb_types import DC_CHROMA, I_4X4, SWITCHING
from amc_codec.syntax.partitions import WHOLE
from amc_codec.syntax.predictors import intra_sides, predict_vector
from amc_codec.syntax.slice_header import SI_SLICE, SliceHeader
from amc_codec.syntax.write import write_slice


@helper
def code_switching(frames: Frames, predicted: Place, mb: Macroblock, goal: Macroblock) -> None:
    """Fill the residual of a freshly reset macroblock, so that it reaches the levels of `goal`."""
    own, mb.sp = new_macroblock(), SWITCHING
    find_final_levels(frames, predicted, mb, 0, own)
    for block in range(BLOCKS):
        keep_levels(mb, block, load(goal.levels, 16 * block) - load(own.levels, 16 * block))
        if mb.totals[block] and block < CHROMA:
            mb.pattern |= 1 << (CODING_ORDER[block] >> 2)
        elif mb.totals[block] and mb.pattern < 32:
            mb.pattern = mb.pattern & 15 | (32 if block < LUMA_DC else 16)


@inline
def _predict_from_afar(canvas: Canvas, grid: Grid, mb: Macroblock, ref: int, slot: int) -> None:
    span = mb.ref[5] + 1
    carried_x, carried_y = mb.mv_x[5] * (ref + 1) // span, mb.mv_y[5] * (ref + 1) // span
    predict_from(mb, ref, slot)
    x, y = predict_vector(mb, neighbours(grid, mb), WHOLE)
    search = new_search(canvas, mb, WHOLE, x, y)
    match = try_whole(search, try_whole(search, NO_MATCH, x, y), carried_x, carried_y)
    choose_partitions(canvas, mb, refine(search, match))
    predict_inter(canvas.frames, SCRATCH_SLOT, mb)


@inline
def _predict_from_around(frames: Frames, slot: int, grid: Grid, mb: Macroblock) -> None:
    """Each block predicts from the primary's samples, which are what it will have round it."""
    samples, stride, around = frames.samples, frames.stride, neighbours(grid, mb)
    work, primary = place_of(frames, WORK_SLOT, mb), place_of(frames, slot, mb)
    task, sides = Task(frames, work, primary, around, samples, 0), intra_sides(around, False)
    scratch = place_of(frames, SCRATCH_SLOT, mb)
    reset(mb, I_4X4)
    mb.chroma_mode = DC_CHROMA
    predict_chroma_intra(frames, work, DC_CHROMA, sides)
    copy_macroblock(frames, work, scratch)
    copy_macroblock(frames, primary, work)
    for index in range(16):
        block = CODING_ORDER[index]
        choose_4x4_mode(task, mb, sides, block)
        at = block_at(work, stride, block)
        store_block(
            samples, block_at(scratch, stride, block), stride, load_block(samples, at, stride)
        )
        store_block(
            samples, at, stride, load_block(samples, block_at(primary, stride, block), stride)
        )


@kernel
def _switch(canvas: Canvas, primary: Grid, grid: Grid, scan: Int32s, ref: int, slot: int) -> None:
    """A negative `ref` makes SI. Intra macroblocks of the primary stay as they are."""
    frames, goal = canvas.frames, new_macroblock()
    for address in scan:
        mb = macroblock_at(grid, address)
        grid[mb.y, mb.x] = primary[mb.y, mb.x]
        if is_intra(mb):
            continue
        place = place_of(frames, SCRATCH_SLOT, mb)
        predict_inter(frames, SCRATCH_SLOT, mb)
        find_final_levels(frames, place, mb, 0, goal)
        if ref < 0:
            _predict_from_around(frames, canvas.target_slot, grid, mb)
        else:
            _predict_from_afar(canvas, grid, mb, ref, slot)
        code_switching(frames, place, mb, goal)


def switching_slices(
    decoder: Decoder, slices: list[tuple[SliceHeader, Int32s]], ref: int | None
) -> list[bytes]:
    """Twins of the primary SP slices in `decoder`: secondary SP from index `ref`, or else SI."""
    sps, frames, nals = decoder.header.sps, decoder.frames, []
    grid, slot = new_grid(sps.columns, sps.rows), int(decoder.references.newest_first()[ref or 0])
    canvas = Canvas(frames, decoder.slot, SCRATCH_SLOT, full_window(sps.vertical_range))
    whole_slot(frames, WORK_SLOT)[:] = whole_slot(frames, decoder.slot)
    for number, (primary, scan) in enumerate(slices):
        _switch(canvas, decoder.grid, grid, scan, -1 if ref is None else ref, slot)
        header = replace(primary, is_switching=True, reference_override=(ref or 0) + 1)
        if ref is None:
            header.slice_type = SI_SLICE
        nals.append(write_slice(header, grid, scan, number))
    return nals
