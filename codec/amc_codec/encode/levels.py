"""Levels chosen by their true cost: each is lowered where CAVLC then saves more than it harms.

Errors here count 65536ths of a squared quantiser step, in which a bit has one price at any QP.
"""

from typing import NamedTuple

from amc_codec.encode.residual import BIT_WORTH, keep_levels
from amc_codec.jit.kernel import helper, inline
from amc_codec.jit.memory import load, load_block, store
from amc_codec.jit.scalar import bit_length
from amc_codec.jit.types import Bytes
from amc_codec.jit.vector import (
    Vector,
    WideVector,
    clamp,
    lane,
    magnitude,
    narrow,
    nonzero_bits,
    select,
    splat,
    total,
    widen,
    with_lane,
)
from amc_codec.pixels.frames import Frames, Place, block_at
from amc_codec.pixels.scaling import RECIPROCALS, chroma_qp
from amc_codec.pixels.transform import forward_transform, hadamard, hadamard_fours, to_scan_order
from amc_codec.syntax.bit_writer import bits_written, new_writer, start_writing
from amc_codec.syntax.blocks import CHROMA, CHROMA_DC, CODING_ORDER, LUMA_DC
from amc_codec.syntax.cavlc import MAX_LEVEL, write_block
from amc_codec.syntax.grid import Neighbours
from amc_codec.syntax.macroblock import Macroblock

INTER_PRICE, INTRA_PRICE = 8000, 5000  # of a bit. Intra is cheaper, since more is predicted from it
_ROUNDING = 116  # in 256ths of a step
_GROUP_BITS = 3  # what it costs to have any block of a group coded


class Task(NamedTuple):
    frames: Frames
    predicted: Place
    target: Place
    around: Neighbours
    scratch: Bytes  # for a writer that only counts
    price: int


@helper
def block_bits(task: Task, mb: Macroblock, block: int) -> int:
    bits = new_writer()
    start_writing(bits, task.scratch, 0)
    write_block(bits, mb, task.around, block)
    return bits_written(bits)


@inline
def coefficients_of(task: Task, block: int) -> Vector:
    samples, stride = task.frames.samples, task.frames.stride
    residual = load_block(samples, block_at(task.target, stride, block), stride)
    return forward_transform(
        residual - load_block(samples, block_at(task.predicted, stride, block), stride)
    )


@inline
def in_steps(coefficients: Vector, qp: int, is_dc: bool) -> WideVector:
    """Coefficients in scan order, as 256ths of a level."""
    reciprocals = load(RECIPROCALS, qp % 6 * 16)
    reciprocals = splat(lane(reciprocals, 0)) if is_dc else to_scan_order(reciprocals)
    return (widen(coefficients) * reciprocals) >> (7 + is_dc + qp // 6)


@helper
def _choose(task: Task, mb: Macroblock, block: int, exact: WideVector, price: int) -> int:
    """Give the profit of coding the block at all."""
    size = magnitude(exact)
    rounded = clamp((size + _ROUNDING) >> 8, 0, MAX_LEVEL)
    remaining, mb.totals[block] = nonzero_bits(rounded), 0
    if remaining == 0:
        return 0
    keep_levels(mb, block, narrow(select(exact < 0, 0 - rounded, rounded)))
    bits = block_bits(task, mb, block)
    while remaining:
        place = bit_length(remaining) - 1
        remaining ^= 1 << place
        level = mb.levels[16 * block + place]
        vanishes, harm = abs(level) == 1, 512 * (lane(size, place) - 256 * abs(level)) + 65536
        if harm < price * (12 if vanishes else 3):
            mb.levels[16 * block + place] = level - 1 if level > 0 else level + 1
            mb.totals[block] -= vanishes
            fewer = block_bits(task, mb, block)
            if harm < price * (bits - fewer):
                bits = fewer
            else:
                mb.levels[16 * block + place] = level
                mb.totals[block] += vanishes
    kept = widen(magnitude(load(mb.levels, 16 * block)))
    profit = 256 * total(clamp(kept, 0, 8) * (2 * size - 256 * kept)) - price * (bits - 1)
    if profit > 0:
        return profit
    mb.totals[block] = 0
    return 0


@helper
def code_luma_block(task: Task, mb: Macroblock, block: int) -> int:
    exact = in_steps(to_scan_order(coefficients_of(task, block)), mb.qp, False)
    return _choose(task, mb, block, exact, task.price)


@helper
def _code_ac(
    task: Task, mb: Macroblock, first: int, count: int, qp: int, price: int
) -> tuple[int, Vector]:
    """Give the blocks' profit, and their DC coefficients."""
    profit, dcs = 0, splat(0)
    for index in range(count):
        coefficients = to_scan_order(coefficients_of(task, first + index))
        dcs = with_lane(dcs, index, lane(coefficients, 0))
        exact = in_steps(with_lane(coefficients, 0, 0), qp, False)
        profit += _choose(task, mb, first + index, exact, price)
    return profit, dcs


@helper
def code_chroma(task: Task, mb: Macroblock) -> None:
    qp, ac_profit, dc_profit = chroma_qp(mb.qp, mb.chroma_qp_offset), 0, 0
    price = task.price * BIT_WORTH[mb.qp] // BIT_WORTH[qp]
    for plane in range(2):
        profit, dcs = _code_ac(task, mb, CHROMA + 4 * plane, 4, qp, price)
        ac_profit += profit
        exact = in_steps(hadamard_fours(dcs), qp, True)
        dc_profit += _choose(task, mb, CHROMA_DC + plane, exact, price)
    has_ac = ac_profit > price * 3 * _GROUP_BITS
    has_dc = has_ac or dc_profit > price * _GROUP_BITS
    for block in range(CHROMA, CHROMA_DC + 2):
        if block != LUMA_DC and not (has_ac if block < LUMA_DC else has_dc):
            mb.totals[block] = 0
    mb.pattern |= 16 * (has_ac + has_dc)


@helper
def code_16x16(task: Task, mb: Macroblock) -> None:
    profit, dcs = _code_ac(task, mb, 0, 16, mb.qp, task.price)
    if profit > task.price * 6 * _GROUP_BITS:
        mb.pattern = 15
    else:
        store(mb.totals, 0, 0)
    exact = in_steps(to_scan_order(hadamard((dcs + 1) >> 1)), mb.qp, True)
    _choose(task, mb, LUMA_DC, exact, task.price)


@helper
def code_inter(task: Task, mb: Macroblock) -> None:
    for quarter in range(4):
        profit = 0
        for index in range(4 * quarter, 4 * quarter + 4):
            profit += code_luma_block(task, mb, CODING_ORDER[index])
        if profit > task.price * (_GROUP_BITS + 2):
            mb.pattern |= 1 << quarter
        else:
            for index in range(4 * quarter, 4 * quarter + 4):
                mb.totals[CODING_ORDER[index]] = 0
    code_chroma(task, mb)
