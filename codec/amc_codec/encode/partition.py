"""Finding the motion of a whole macroblock in one reference picture."""

from typing import NamedTuple

from amc_codec.encode.search import (
    BIT_PRICE,
    NO_MATCH,
    Match,
    Search,
    SearchWindow,
    refine,
    try_whole,
)
from amc_codec.jit.kernel import helper, inline
from amc_codec.jit.memory import store
from amc_codec.jit.scalar import signed
from amc_codec.pixels.frames import Frames
from amc_codec.pixels.inter import area_of
from amc_codec.syntax.bit_writer import ue_length
from amc_codec.syntax.macroblock import Macroblock, reset
from amc_codec.syntax.mb_types import P_8X8, P_8X16, P_16X8, P_16X16
from amc_codec.syntax.partitions import WHOLE, Partition, partition, set_reference, set_vector

_SPLIT_ABOVE = 400  # a match that costs fewer bits than this is not worth splitting
_SPLIT_BITS = 8  # the longer mb_type, and four sub_mb_type


class Canvas(NamedTuple):
    """Where a macroblock's target is, and where predictions may be tried."""

    frames: Frames
    target_slot: int
    trial_slot: int
    window: SearchWindow


@inline
def predict_from(mb: Macroblock, ref: int, slot: int) -> None:
    """Make `mb` one partition with no residual."""
    reset(mb, P_16X16)
    set_reference(mb, WHOLE, ref)
    store(mb.ref_slot, 0, slot)


@inline
def new_search(canvas: Canvas, mb: Macroblock, part: Partition, x: int, y: int) -> Search:
    """In the reference of `mb`, expecting the vector (x, y)."""
    frames, target, trial, window = canvas
    slot, price = signed(mb.ref_slot[0]), BIT_PRICE[mb.qp]
    return Search(frames, area_of(mb, part), target, slot, trial, x, y, price, window)


@inline
def _move_alike(mb: Macroblock, first: int, second: int) -> bool:
    return bool(mb.mv_x[first] == mb.mv_x[second] and mb.mv_y[first] == mb.mv_y[second])


@helper
def choose_partitions(canvas: Canvas, mb: Macroblock, whole: Match) -> None:
    """Give `mb` the vector of `whole`, or one for each half or quarter if that is cheaper."""
    price, cost = BIT_PRICE[mb.qp], NO_MATCH.cost
    if whole.cost >= _SPLIT_ABOVE * price:
        cost = price * (_SPLIT_BITS + 3 * ue_length(mb.ref[0]))
        for quarter in range(4):
            part = partition(P_8X8, quarter)
            search = new_search(canvas, mb, part, whole.x, whole.y)
            match = refine(search, try_whole(search, NO_MATCH, whole.x, whole.y))
            set_vector(mb, part, match.x, match.y)
            cost += match.cost
    if cost >= whole.cost:
        set_vector(mb, WHOLE, whole.x, whole.y)
    elif _move_alike(mb, 0, 2) and _move_alike(mb, 8, 10):
        mb.kind = P_16X8
    elif _move_alike(mb, 0, 8) and _move_alike(mb, 2, 10):
        mb.kind = P_8X16
    else:
        mb.kind = P_8X8
