"""Motion search for one block in one reference picture, down to quarter samples."""

from typing import NamedTuple

import numpy as np

from amc_codec.encode.residual import BIT_WORTH
from amc_codec.jit.kernel import helper, inline
from amc_codec.jit.scalar import clip
from amc_codec.pixels.compare import sad, satd
from amc_codec.pixels.frames import Frames, luma_at
from amc_codec.pixels.inter import Area, MotionSource, predict_luma
from amc_codec.syntax.bit_writer import se_code, ue_length
from amc_codec.syntax.parameter_sets import HORIZONTAL_RANGE

BIT_PRICE = (
    np.sqrt(BIT_WORTH / 16).round().clip(1).astype(np.int64)
)  # by quantiser, in units of SAD
_MAX_STEPS = 16
_HEXAGON = np.array([(-2, 0), (-1, -2), (1, -2), (2, 0), (1, 2), (-1, 2)], np.int8)
DIAMOND = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)], np.int8)


class SearchWindow(NamedTuple):
    """The least and greatest vectors allowed, in quarter samples."""

    left: int
    right: int
    top: int
    bottom: int


class Search(NamedTuple):
    frames: Frames
    area: Area
    target_slot: int
    reference_slot: int
    scratch_slot: int
    expected_x: int  # the vector that would cost the fewest bits
    expected_y: int
    bit_price: int  # in units of SAD
    window: SearchWindow


class Match(NamedTuple):
    cost: int
    x: int
    y: int


NO_MATCH = Match(1 << 40, 0, 0)


@inline
def _vector_cost(search: Search, x: int, y: int) -> int:
    bits = ue_length(se_code(x - search.expected_x)) + ue_length(se_code(y - search.expected_y))
    return search.bit_price * bits


@inline
def full_window(vertical_range: int) -> SearchWindow:
    return SearchWindow(-HORIZONTAL_RANGE, HORIZONTAL_RANGE, -vertical_range, vertical_range)


@inline
def _whole_samples(vector: int, low: int, high: int, start: int, end: int) -> int:
    """Round a component, keeping it in the window and then the block near the picture."""
    return clip(clip((vector + 2) >> 2, (low + 3) >> 2, high >> 2), -16 - start, end - start)


@helper
def try_whole(search: Search, best: Match, x: int, y: int) -> Match:
    """The better of `best` and the whole-sample vector nearest to (x, y)."""
    frames, area, window = search.frames, search.area, search.window
    across = _whole_samples(x, window.left, window.right, area.x, frames.width)
    down = _whole_samples(y, window.top, window.bottom, area.y, frames.height)
    cost = _vector_cost(search, 4 * across, 4 * down)
    if cost >= best.cost or (best.cost < NO_MATCH.cost and (4 * across, 4 * down) == best[1:]):
        return best
    target = luma_at(frames, search.target_slot, area.x, area.y)
    candidate = luma_at(frames, search.reference_slot, area.x + across, area.y + down)
    cost += sad(frames, target, candidate, area.width, area.height)
    return Match(cost, 4 * across, 4 * down) if cost < best.cost else best


@helper
def try_exact(search: Search, best: Match, x: int, y: int) -> Match:
    """The better of `best` and (x, y), by SATD."""
    frames, area, window = search.frames, search.area, search.window
    cost = _vector_cost(search, x, y)
    is_inside = window.left <= x <= window.right and window.top <= y <= window.bottom
    if cost >= best.cost or not (is_inside or best.cost == NO_MATCH.cost):
        return best
    predict_luma(frames, search.scratch_slot, area, MotionSource(search.reference_slot, x, y))
    target = luma_at(frames, search.target_slot, area.x, area.y)
    predicted = luma_at(frames, search.scratch_slot, area.x, area.y)
    cost += satd(frames, target, predicted, area.width, area.height)
    return Match(cost, x, y) if cost < best.cost else best


@helper
def refine(search: Search, start: Match) -> Match:
    """Descend from the best starting point that `try_whole` found."""
    best = start
    for _ in range(_MAX_STEPS):
        centre = best
        for index in range(len(_HEXAGON)):
            x, y = centre.x + 4 * _HEXAGON[index, 0], centre.y + 4 * _HEXAGON[index, 1]
            best = try_whole(search, best, x, y)
        if best.cost == centre.cost:
            break
    centre = best
    for index in range(len(DIAMOND)):
        x, y = centre.x + 4 * DIAMOND[index, 0], centre.y + 4 * DIAMOND[index, 1]
        best = try_whole(search, best, x, y)

    best = try_exact(search, NO_MATCH, best.x, best.y)
    best = try_exact(search, best, search.expected_x, search.expected_y)
    for step in (2, 1, 1):
        centre = best
        for index in range(len(DIAMOND)):
            x, y = centre.x + step * DIAMOND[index, 0], centre.y + step * DIAMOND[index, 1]
            best = try_exact(search, best, x, y)
        if step == 1 and best.cost == centre.cost:
            break
    return best
