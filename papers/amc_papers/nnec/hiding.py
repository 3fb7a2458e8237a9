"""Choosing NNEC's codes, and hiding them. `codes.py` describes both."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from amc_codec.decode.decoder import Decoder
from amc_codec.encode.levels import INTER_PRICE, Task, block_bits, coefficients_of, in_steps
from amc_codec.encode.residual import BIT_WORTH, keep_levels
from amc_codec.encode.state import SCRATCH_SLOT, SOURCE_SLOT
from amc_codec.jit.kernel import inline, kernel
from amc_codec.jit.memory import load, load_block
from amc_codec.jit.scalar import signed
from amc_codec.jit.types import Bytes, Int32, Int32s, array_of
from amc_codec.jit.vector import lane, total, with_lane
from amc_codec.pixels.compare import energy
from amc_codec.pixels.frames import Frames, block_at, place_of
from amc_codec.pixels.inter import MotionSource, area_of, predict_inter, predict_luma
from amc_codec.pixels.transform import to_scan_order
from amc_codec.syntax.blocks import CODING_ORDER
from amc_codec.syntax.grid import Grid, macroblock_at, neighbours
from amc_codec.syntax.macroblock import Macroblock, is_intra
from amc_codec.syntax.partitions import WHOLE
from amc_codec.syntax.slice_header import SliceHeader
from amc_codec.syntax.write import write_slice
from amc_papers.nnec.codes import (
    CARRIER,
    NEIGHBOURS,
    SHAPES,
    STILL,
    Code,
    parities,
    spoken_for,
    write_codes,
)
from amc_papers.trial import GUESS_SLOT

Errors = Annotated[NDArray[Any], array_of(Int32, 3)]  # [address, candidate, quarter]

_USUAL = STILL + 1  # the candidate that is the test model's own guess
_UNUSABLE = 1 << 26
_RUN_BITS = 4
# A hidden bit costs some four bits' worth. A loss is rare, but its error lives for many pictures.
_LEAST_PRICE = 2


@kernel
def _measure(frames: Frames, slot: int, slots: Int32s, grid: Grid, errors: Errors) -> None:
    samples, stride = frames.samples, frames.stride
    for address in range(len(errors)):
        mb = macroblock_at(grid, address)
        for candidate in range(_USUAL + 1):
            source = MotionSource(signed(slots[0]), 0, 0)
            if candidate < STILL:
                other = grid[mb.y + NEIGHBOURS[candidate, 1], mb.x + NEIGHBOURS[candidate, 0]]
                block = NEIGHBOURS[candidate, 2]
                if other.slice == mb.slice or other.ref[block] < 0:
                    errors[address, candidate, 0] = errors[address, candidate, 1] = _UNUSABLE
                    errors[address, candidate, 2] = errors[address, candidate, 3] = _UNUSABLE
                    continue
                x, y = signed(other.mv_x[block]), signed(other.mv_y[block])
                source = MotionSource(signed(slots[other.ref[block]]), x, y)
            predict_luma(frames, SCRATCH_SLOT, area_of(mb, WHOLE), source)
            tried = place_of(frames, GUESS_SLOT if candidate == _USUAL else SCRATCH_SLOT, mb)
            for block in range(16):
                true = load_block(
                    samples, block_at(place_of(frames, slot, mb), stride, block), stride
                )
                difference = true - load_block(samples, block_at(tried, stride, block), stride)
                errors[address, candidate, CODING_ORDER[block] >> 2] += energy(difference)


def _best_codes(errors: Errors, price: float) -> Iterator[Code]:
    """Of the macroblocks for which a code removes more error than its bits are worth."""
    costs, picks = [], []
    for shape in SHAPES:
        parts = [
            errors[:, choices][:, :, quarters].sum(axis=2) for quarters, choices in shape.parts
        ]
        costs.append(sum(part.min(axis=1) for part in parts) + price * (shape.bits + _RUN_BITS))
        picks.append(np.stack([part.argmin(axis=1) for part in parts], axis=1))
    best = np.argmin(costs, axis=0).tolist()
    for place in np.flatnonzero(np.min(costs, axis=0) < errors[:, _USUAL].sum(axis=1)).tolist():
        yield Code(place, best[place], tuple(picks[best[place]][place].tolist()))


@inline
def _flip(task: Task, mb: Macroblock, block: int) -> None:
    """Change one level by one, at the least cost, and leave the block coded."""
    exact = in_steps(to_scan_order(coefficients_of(task, block)), mb.qp, False)
    levels = best = load(mb.levels, 16 * block)
    least = 1 << 60
    for trial in range(32):
        place, step = trial >> 1, 2 * (trial & 1) - 1
        changed = with_lane(levels, place, lane(levels, place) + step)
        keep_levels(mb, block, changed)
        harm = 65536 - 512 * step * (lane(exact, place) - 256 * lane(levels, place))
        cost = harm + task.price * block_bits(task, mb, block)
        if mb.totals[block] and cost < least:
            best, least = changed, cost
    keep_levels(mb, block, best)


@kernel
def _embed(frames: Frames, grid: Grid, scan: Int32s, message: Bytes, scratch: Bytes) -> None:
    done = 0
    for address in scan:
        mb = macroblock_at(grid, address)
        if is_intra(mb) or mb.pattern & 15 == 0 or done == len(message):
            continue
        predict_inter(frames, SCRATCH_SLOT, mb)
        predicted, target = place_of(frames, SCRATCH_SLOT, mb), place_of(frames, SOURCE_SLOT, mb)
        task = Task(frames, predicted, target, neighbours(grid, mb), scratch, INTER_PRICE)
        for block in range(16):
            if mb.totals[block] and done < len(message):
                if total(load(mb.levels, 16 * block)) & 1 != signed(message[done]):
                    _flip(task, mb, block)
                done += 1


def hide_codes(
    decoder: Decoder, slices: list[tuple[SliceHeader, Int32s]]
) -> list[tuple[bytes, list[Code]]]:
    """Each slice of the decoder's picture anew, with the codes that it now holds.

    GUESS_SLOT must hold the test model's concealment, and SOURCE_SLOT the source.
    """
    frames, grid, result = decoder.frames, decoder.grid, []
    errors = np.zeros((decoder.owners.size, _USUAL + 1, 4), np.int32)
    _measure(frames, decoder.slot, decoder.references.newest_first(), grid, errors)
    for number, (header, scan) in enumerate(slices):
        own, room = errors[spoken_for(header.layout, scan)], len(parities(grid, scan))
        price = _LEAST_PRICE * float(BIT_WORTH[header.qp]) / 16
        while (codes := list(_best_codes(own, price))) and len(write_codes(codes)) > room:
            price *= 1.3
        if codes:
            _embed(frames, grid, scan, write_codes(codes), np.zeros(64, np.uint8))
            header = replace(header, nal_ref_idc=CARRIER)
        result.append((write_slice(header, grid, scan, number), codes))
    return result
