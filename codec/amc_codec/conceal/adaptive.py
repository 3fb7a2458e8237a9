"""Concealment that tries each likely motion on the samples round the hole.

A candidate vector is judged by how well it predicts the strips just outside the macroblock, which
unlike the smoothness of an edge is not fooled by texture. Candidates are the last picture's motion,
no motion, and the neighbours' motion. An IDR picture is treated the same way, since it mostly
continues the scene; where nothing matches, its hole is filled from the surroundings instead.
"""

import numpy as np

from amc_codec.conceal.damaged import (
    CONCEALED,
    SCRATCH_SLOT,
    Scene,
    arrived,
    copy_earlier_motion,
    paint,
    set_motion,
    start_concealing,
    step_of,
)
from amc_codec.conceal.spatial import SIDES, beside, paint_from_surroundings
from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.scalar import larger, signed
from amc_codec.pixels.compare import sad
from amc_codec.pixels.frames import luma_at
from amc_codec.pixels.inter import Area, Source, predict_luma
from amc_codec.syntax.macroblock import NO_SLICE, Macroblock, is_intra, macroblock_at

# For each side: the strip beyond it, and two blocks of the neighbour that touch it.
_STRIPS = np.array([(-4, 0, 4, 16), (16, 0, 4, 16), (0, -4, 16, 4), (0, 16, 16, 4)], np.int64)
_TOUCHING = np.array([(3, 15), (0, 12), (12, 15), (0, 3)], np.int8)
_NOISE = 128  # a strip's error that says nothing: two levels a sample
_REFINEMENTS = 2
_BIAS = 6  # eighths of the earlier motion's error that another vector must get below
_CARRY = 4  # eighths of the change in a neighbour's motion that carry on into the hole

_Guess = tuple[int, int, int]  # error and vector


@helper
def _try(scene: Scene, mb: Macroblock, best: _Guess, x: int, y: int) -> _Guess:
    frames, source, error = scene.frames, Source(signed(scene.slots[0]), x, y), 0
    for side in range(4):
        if arrived(beside(scene, mb, side)) and error < best[0]:
            strip = _STRIPS[side]
            area = Area(16 * mb.x + strip[0], 16 * mb.y + strip[1], strip[2], strip[3])
            predict_luma(frames, SCRATCH_SLOT, area, source)
            tried = luma_at(frames, SCRATCH_SLOT, area.x, area.y)
            actual = luma_at(frames, scene.slot, area.x, area.y)
            error += sad(frames, tried, actual, area.width, area.height)
    return (error, x, y) if error < best[0] else best


@inline
def _has_motion(mb: Macroblock) -> bool:
    return (arrived(mb) or mb.slice == CONCEALED) and not is_intra(mb)


@helper
def _best_guess(scene: Scene, mb: Macroblock, to_beat: _Guess) -> _Guess:
    best = _try(scene, mb, to_beat, 0, 0)
    for side in range(4):
        other = beside(scene, mb, side)
        if _has_motion(other):
            for end in range(2):
                x, y = step_of(other, _TOUCHING[side, end])
                best = _try(scene, mb, best, x, y)
    for _ in range(_REFINEMENTS):
        _, x, y = best
        for side in range(4):
            best = _try(scene, mb, best, x + SIDES[side, 0], y + SIDES[side, 1])
    return best


@helper
def _follow_neighbours(scene: Scene, mb: Macroblock) -> None:
    """Move as before, changed by most of what the neighbours' motion has changed by."""
    change_x = change_y = count = 0
    for side in range(4):
        other = beside(scene, mb, side)
        if _has_motion(other):
            now, before = step_of(other, 5), step_of(scene.earlier[other.y, other.x], 5)
            change_x, change_y = change_x + now[0] - before[0], change_y + now[1] - before[1]
            count += 1
    share = 8 * larger(count, 1)
    change_x, change_y = (
        (_CARRY * change_x + share // 2) // share,
        (_CARRY * change_y + share // 2) // share,
    )
    copy_earlier_motion(scene, mb, change_x, change_y)


@inline
def _conceal_macroblock(scene: Scene, mb: Macroblock) -> int:
    """Give the error of the chosen motion on the strips that arrived."""
    strips = 0
    for side in range(4):
        strips += arrived(beside(scene, mb, side))
    x, y = step_of(scene.earlier[mb.y, mb.x], 5)
    to_beat = _try(scene, mb, (1 << 30, 0, 0), x, y)[0] * _BIAS >> 3
    error, x, y = _best_guess(scene, mb, (to_beat, x, y))
    start_concealing(mb)
    if strips == 0:
        _follow_neighbours(scene, mb)
    elif error == to_beat:
        copy_earlier_motion(scene, mb, 0, 0)
    else:
        for quarter in range(4):
            set_motion(scene, mb, quarter, 0, x, y)
    paint(scene, mb)
    return error


@helper
def _spatial_error(scene: Scene, mb: Macroblock) -> int:
    """What to expect of interpolation: how far each strip is from the samples 8 further out."""
    frames, error = scene.frames, 0
    for side in range(4):
        if arrived(beside(scene, mb, side)):
            strip = _STRIPS[side]
            at = luma_at(frames, scene.slot, 16 * mb.x + strip[0], 16 * mb.y + strip[1])
            further = at + 8 * (SIDES[side, 0] + SIDES[side, 1] * frames.stride)
            error += sad(frames, at, further, strip[2], strip[3]) + _NOISE
    return error


@kernel
def match_surroundings(scene: Scene) -> None:
    advantage = 0  # of the picture before, over the surroundings
    for address in scene.lost:
        mb = macroblock_at(scene.grid, address)
        advantage += _spatial_error(scene, mb) - _conceal_macroblock(scene, mb)
    if scene.intra and (scene.first_picture or advantage < 0):
        for address in scene.lost:
            macroblock_at(scene.grid, address).slice = NO_SLICE
        for address in scene.lost:
            paint_from_surroundings(scene, macroblock_at(scene.grid, address))
