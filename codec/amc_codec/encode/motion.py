"""The native encoder's motion: a reference and vectors for each way to divide a macroblock."""

from amc_codec.encode.search import (
    BIT_PRICE,
    NO_MATCH,
    Match,
    Search,
    full_window,
    refine,
    try_whole,
)
from amc_codec.encode.state import SCRATCH_SLOT, SOURCE_SLOT, EncoderState, drift_of
from amc_codec.jit.kernel import helper
from amc_codec.jit.scalar import larger, signed
from amc_codec.pixels.inter import area_of
from amc_codec.syntax.bit_writer import ue_length
from amc_codec.syntax.grid import Neighbours
from amc_codec.syntax.macroblock import Macroblock, new_macroblock, reset
from amc_codec.syntax.mb_types import P_8X8, P_16X16
from amc_codec.syntax.partitions import (
    PARTITION_COUNT,
    first_block,
    partition,
    set_reference,
    set_vector,
    sub_partition,
)
from amc_codec.syntax.predictors import predict_vector


@helper
def copy_motion(target: Macroblock, source: Macroblock) -> None:
    target.kind = source.kind
    for block in range(16):
        target.ref[block] = source.ref[block]
        target.sub_kinds[block >> 2] = source.sub_kinds[block >> 2]
        target.mv_x[block], target.mv_y[block] = source.mv_x[block], source.mv_y[block]


@helper
def _try_like(search: Search, best: Match, mb: Macroblock, block: int, ref: int) -> Match:
    """Try a block's vector, stretched to another reference."""
    span = larger(mb.ref[block] + 1, 1)
    return try_whole(
        search, best, mb.mv_x[block] * (ref + 1) // span, mb.mv_y[block] * (ref + 1) // span
    )


@helper
def _search_partition(
    state: EncoderState, mb: Macroblock, around: Neighbours, index: int, ref: int, seed: Macroblock
) -> int:
    """Find the vectors of one partition, and give their cost. Drift counts like bits."""
    whole, price, count = partition(mb.kind, index), BIT_PRICE[mb.qp], state.context.reference_count
    set_reference(mb, whole, ref)
    cost = price * (ue_length(ref) if count > 2 else count - 1)
    for sub_index in range(PARTITION_COUNT[mb.sub_kinds[index]]):
        part = sub_partition(mb, index, sub_index)
        x, y = predict_vector(mb, around, part)
        slot, window = signed(state.slots[ref]), full_window(state.vertical_range)
        search = Search(
            state.frames, area_of(mb, part), SOURCE_SLOT, slot, SCRATCH_SLOT, x, y, price, window
        )
        match = _try_like(search, try_whole(search, NO_MATCH, x, y), seed, first_block(part), ref)
        if mb.kind == P_16X16:
            match = _try_like(search, match, around.left, 3, ref)
            match = _try_like(search, match, around.above, 12, ref)
            match = _try_like(search, match, around.above_right, 12, ref)
        match = refine(search, try_whole(search, match, 0, 0))
        set_vector(mb, part, match.x, match.y)
        cost += match.cost
    return signed(cost + drift_of(state, mb, whole) // price)


@helper
def search_whole(state: EncoderState, mb: Macroblock, around: Neighbours, seed: Macroblock) -> int:
    """Leave the best in `seed`, and give its cost."""
    least = NO_MATCH.cost
    for ref in state.refs:
        reset(mb, P_16X16)
        cost = _search_partition(state, mb, around, 0, ref, seed)
        if cost < least:
            least = cost
            copy_motion(seed, mb)
    return least


@helper
def search_divided(
    state: EncoderState, mb: Macroblock, around: Neighbours, kind: int, seed: Macroblock
) -> int:
    """Each partition tries the reference that `seed` has there, and the nearest."""
    best, price = new_macroblock(), BIT_PRICE[mb.qp]
    reset(mb, kind)
    result = price * (8 if kind == P_8X8 else 2)
    for index in range(PARTITION_COUNT[kind]):
        least, own = NO_MATCH.cost, seed.ref[first_block(partition(kind, index))]
        for turn in range(1 + (own != state.refs[0])):
            cost = _search_partition(state, mb, around, index, state.refs[0] if turn else own, seed)
            if cost < least:
                least = cost
                copy_motion(best, mb)
        copy_motion(mb, best)
        result += least
    return signed(result)


@helper
def subdivide(state: EncoderState, mb: Macroblock, around: Neighbours) -> bool:
    """Try smaller parts in each quarter of a P_8X8 macroblock. True if any is better."""
    best, price, is_divided = new_macroblock(), BIT_PRICE[mb.qp], False
    copy_motion(best, mb)
    for index in range(4):
        least, ref = NO_MATCH.cost, mb.ref[first_block(partition(P_8X8, index))]
        for kind in range(state.sub_kinds):
            mb.sub_kinds[index] = kind
            cost = _search_partition(state, mb, around, index, ref, best) + price * ue_length(kind)
            if cost < least:
                least, is_divided = cost, is_divided or kind > 0
                copy_motion(best, mb)
            if least < 40 * price:
                break
        copy_motion(mb, best)
    return is_divided
