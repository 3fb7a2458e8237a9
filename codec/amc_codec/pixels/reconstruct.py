"""Macroblock records into samples: prediction plus residual, before deblocking (8.3 to 8.5)."""

from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.memory import load, load_block, store, store8, store_block
from amc_codec.jit.types import Bytes, Int32s
from amc_codec.jit.vector import Vector, lane, maximum, with_lane
from amc_codec.pixels.frames import Frames, Place, block_at, place_of
from amc_codec.pixels.inter import predict_inter
from amc_codec.pixels.intra import predict_4x4, predict_16x16, predict_chroma_intra
from amc_codec.pixels.scaling import chroma_qp, scale_block, scale_chroma_dc, scale_luma_dc
from amc_codec.pixels.switching import final_block, levels_of, requantise
from amc_codec.pixels.transform import forward_transform, inverse_transform
from amc_codec.syntax.blocks import CHROMA, CHROMA_DC, CODING_ORDER, LUMA_DC, PCM_SAMPLES
from amc_codec.syntax.grid import Grid, macroblock_at, neighbours
from amc_codec.syntax.macroblock import NO_REFERENCE, Macroblock, SliceContext, is_intra, reset
from amc_codec.syntax.mb_types import I_4X4, I_16X16, I_PCM
from amc_codec.syntax.predictors import BLOCK_SIDES, intra_sides


@helper
def _add_block(frames: Frames, at: int, coefficients: Vector) -> None:
    samples, stride = frames.samples, frames.stride
    store_block(
        samples, at, stride, load_block(samples, at, stride) + inverse_transform(coefficients)
    )


@inline
def _add_with_dc(
    frames: Frames, place: Place, mb: Macroblock, block: int, qp: int, dc: int
) -> None:
    if dc or mb.totals[block]:
        coefficients = with_lane(scale_block(levels_of(mb, block), qp), 0, dc)
        _add_block(frames, block_at(place, frames.stride, block), coefficients)


@helper
def add_residual(frames: Frames, place: Place, mb: Macroblock) -> None:
    """Add to the prediction at `place`. Intra 4x4 luma is added as it is predicted, not here."""
    if mb.sp:
        requantise(frames, place, mb, CHROMA if mb.kind == I_4X4 else 0)
        return
    if mb.kind == I_16X16:
        dc = scale_luma_dc(levels_of(mb, LUMA_DC), mb.qp)
        for block in range(16):
            _add_with_dc(frames, place, mb, block, mb.qp, lane(dc, block))
    elif mb.kind != I_4X4 and mb.pattern & 15:
        for block in range(16):
            if mb.totals[block]:
                coefficients = scale_block(load(mb.levels, 16 * block), mb.qp)
                _add_block(frames, block_at(place, frames.stride, block), coefficients)
    if mb.pattern >= 16:
        qp = chroma_qp(mb.qp, mb.chroma_qp_offset)
        for plane in range(2):
            dc = scale_chroma_dc(levels_of(mb, CHROMA_DC + plane), qp)
            for index in range(4):
                _add_with_dc(frames, place, mb, CHROMA + 4 * plane + index, qp, lane(dc, index))


@inline
def _paint_pcm(frames: Frames, place: Place, mb: Macroblock) -> None:
    samples, stride = frames.samples, frames.stride
    for y in range(16):
        store(samples, place.luma + y * stride, load(mb.levels, 16 * y))
    for y in range(8):
        store8(samples, place.cb + y * stride, load(mb.levels, 256 + 8 * y))
        store8(samples, place.cr + y * stride, load(mb.levels, 320 + 8 * y))


@helper
def capture_pcm(frames: Frames, slot: int, mb: Macroblock, least: int) -> None:
    """Make `mb` hold the samples that are at its place, but none below `least`."""
    samples, stride, place = frames.samples, frames.stride, place_of(frames, slot, mb)
    reset(mb, I_PCM)
    for y in range(16):
        store(mb.levels, 16 * y, load(samples, place.luma + y * stride))
    for y in range(8):
        store8(mb.levels, 256 + 8 * y, load(samples, place.cb + y * stride))
        store8(mb.levels, 320 + 8 * y, load(samples, place.cr + y * stride))
    for at in range(0, PCM_SAMPLES, 16):
        store(mb.levels, at, maximum(load(mb.levels, at), least))


@helper
def reconstruct_intra(frames: Frames, slot: int, mb: Macroblock, sides: int) -> None:
    samples, stride, place = frames.samples, frames.stride, place_of(frames, slot, mb)
    if mb.kind == I_PCM:
        _paint_pcm(frames, place, mb)
        return
    if mb.kind == I_16X16:
        predict_16x16(frames, place.luma, mb.luma_mode, sides)
    else:
        for index in range(16):
            block = CODING_ORDER[index]
            at = block_at(place, stride, block)
            result = predict_4x4(
                samples, at, stride, mb.intra_modes[block], BLOCK_SIDES[sides, block]
            )
            if mb.sp:
                final = final_block(mb, block, forward_transform(result))
                result = inverse_transform(scale_block(final, mb.qs))
            elif mb.totals[block]:
                result += inverse_transform(scale_block(load(mb.levels, 16 * block), mb.qp))
            store_block(samples, at, stride, result)
    predict_chroma_intra(frames, place, mb.chroma_mode, sides)
    add_residual(frames, place, mb)


@inline
def reconstruct_inter(frames: Frames, slot: int, mb: Macroblock) -> None:
    predict_inter(frames, slot, mb)
    if mb.pattern | mb.sp:
        add_residual(frames, place_of(frames, slot, mb), mb)


@inline
def resolve_references(mb: Macroblock, references: Int32s) -> bool:
    for corner in (0, 2, 8, 10):
        slot = references[mb.ref[corner]]
        if slot == NO_REFERENCE:
            return False
        for offset in (0, 1, 4, 5):
            mb.ref_slot[corner + offset] = slot
    return True


@kernel
def reconstruct_slice(
    frames: Frames,
    slot: int,
    grid: Grid,
    scan: Int32s,
    context: SliceContext,
    references: Int32s,
    wanted: Bytes,
) -> bool:
    """Paint the macroblocks whose address is `wanted`. `references` is list 0, as slots.

    False if the slice uses a picture that is not there.
    """
    for address in scan:
        mb = macroblock_at(grid, address)
        mb.is_in_sp_slice = context.sp
        mb.filter_mode = context.filter_mode
        mb.alpha_offset = context.alpha_offset
        mb.beta_offset = context.beta_offset
        mb.chroma_qp_offset = context.chroma_qp_offset
        if not is_intra(mb) and not resolve_references(mb, references):
            return False
        if wanted[address] and is_intra(mb):
            sides = intra_sides(neighbours(grid, mb), context.constrained_intra and mb.sp == 0)
            reconstruct_intra(frames, slot, mb, sides)
        elif wanted[address]:
            reconstruct_inter(frames, slot, mb)
    return True
