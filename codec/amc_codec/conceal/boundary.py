"""The H.264 test model's concealment.

Boundary matching for P pictures and weighted pixel averaging for intra pictures, as section IV-B of
Stockhammer, Hannuksela and Wiegand, "H.264/AVC in Wireless Environments", describes them.
"""

import numpy as np

from amc_codec.conceal.copy import copy_picture
from amc_codec.conceal.damaged import CONCEALED, DamagedPicture, Evidence
from amc_codec.conceal.spatial import SIDES, beside, paint_from_surroundings
from amc_codec.conceal.steps import arrived, paint, set_motion, start_concealing
from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.scalar import signed
from amc_codec.pixels.frames import luma_at
from amc_codec.pixels.inter import MotionSource, area_of, predict_luma
from amc_codec.syntax.grid import macroblock_at
from amc_codec.syntax.macroblock import Macroblock, is_intra
from amc_codec.syntax.mb_types import P_8X8
from amc_codec.syntax.partitions import first_block, partition


@inline
def _is_still(damaged: DamagedPicture) -> bool:
    """Whether the vectors that arrived average under a quarter sample in each component."""
    length = count = 0
    for address in range((damaged.grid.shape[0] - 1) * (damaged.grid.shape[1] - 1)):
        mb = macroblock_at(damaged.grid, address)
        if arrived(mb) and not is_intra(mb):
            length, count = length + abs(mb.mv_x[5]) + abs(mb.mv_y[5]), count + 2
    return length < count or count == 0


@inline
def _is_inside(quarter: int, side: int) -> bool:
    """Whether the 8x8 block on one side of another is in the same macroblock."""
    x, y = (quarter & 1) + SIDES[side, 0], (quarter >> 1) + SIDES[side, 1]
    return bool(0 <= x < 2 and 0 <= y < 2)


@inline
def _quarter_beside(quarter: int, side: int) -> int:
    return quarter ^ (1 if side < 2 else 2)


@helper
def _usable_sides(damaged: DamagedPicture, mb: Macroblock, quarter: int) -> int:
    """Sides that arrived; failing those, sides that are already concealed."""
    received = concealed = 0
    for side in range(4):
        if _is_inside(quarter, side):
            concealed |= (_quarter_beside(quarter, side) < quarter) << side
        else:
            received |= arrived(beside(damaged, mb, side)) << side
            concealed |= (beside(damaged, mb, side).slice == CONCEALED) << side
    return received or concealed


@helper
def _boundary_error(
    damaged: DamagedPicture, mb: Macroblock, quarter: int, source: MotionSource, usable: int
) -> int:
    """Paint an 8x8 block's luma, and sum the steps across its usable edges."""
    frames, area = damaged.frames, area_of(mb, partition(P_8X8, quarter))
    predict_luma(frames, damaged.slot, area, source)
    error = 0
    for side in range(4):
        if usable >> side & 1:
            outward = SIDES[side, 0] + SIDES[side, 1] * frames.stride
            at = luma_at(frames, damaged.slot, area.x, area.y) + (7 * outward if outward > 0 else 0)
            for _ in range(8):
                error += abs(signed(frames.samples[at]) - signed(frames.samples[at + outward]))
                at += frames.stride if side < 2 else 1
    return error


@helper
def _match_block(damaged: DamagedPicture, mb: Macroblock, quarter: int) -> None:
    usable = _usable_sides(damaged, mb, quarter)
    best = MotionSource(signed(damaged.slots[0]), 0, 0)
    least = _boundary_error(damaged, mb, quarter, best, usable)
    for side in range(4):
        other = mb if _is_inside(quarter, side) else beside(damaged, mb, side)
        block = first_block(partition(P_8X8, _quarter_beside(quarter, side)))
        ref = other.ref[block]
        if usable >> side & 1 and 0 <= ref < len(damaged.slots):
            x, y = signed(other.mv_x[block]), signed(other.mv_y[block])
            source = MotionSource(signed(damaged.slots[ref]), x, y)
            error = _boundary_error(damaged, mb, quarter, source, usable)
            if error < least:
                best, least = source, error
                set_motion(damaged, mb, quarter, ref, x, y)
    _boundary_error(damaged, mb, quarter, best, 0)


@kernel
def _conceal(damaged: DamagedPicture) -> None:
    still = _is_still(damaged)
    for address in damaged.lost:
        mb = macroblock_at(damaged.grid, address)
        if damaged.intra:
            paint_from_surroundings(damaged, mb)
            continue
        start_concealing(mb)
        for quarter in range(0 if still else 4):
            _match_block(damaged, mb, quarter)
        paint(damaged, mb)


def match_boundaries(damaged: DamagedPicture, evidence: Evidence) -> None:
    """Columns are taken from the picture's sides toward its centre."""
    if damaged.intra and len(damaged.lost) == damaged.earlier[:-1, :-1].size:
        copy_picture(damaged, evidence)
        return
    columns = damaged.grid.shape[1] - 1
    x = damaged.lost % columns
    turn = np.minimum(2 * x, 2 * (columns - 1 - x) + 1)
    _conceal(damaged._replace(lost=damaged.lost[turn.argsort(kind="stable")]))
