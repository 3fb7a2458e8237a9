"""Weighted pixel averaging: a lost macroblock interpolated from the samples round it."""

import numpy as np

from amc_codec.conceal.damaged import CONCEALED, DamagedPicture
from amc_codec.conceal.steps import arrived
from amc_codec.jit.kernel import helper, inline
from amc_codec.jit.scalar import signed
from amc_codec.pixels.frames import GREY, Frames, place_of
from amc_codec.syntax.macroblock import Macroblock, reset
from amc_codec.syntax.mb_types import I_PCM

SIDES = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)], np.int8)  # left, right, above, below


@inline
def beside(damaged: DamagedPicture, mb: Macroblock, side: int) -> Macroblock:
    other: Macroblock = damaged.grid[mb.y + SIDES[side, 1], mb.x + SIDES[side, 0]]
    return other


@helper
def _interpolate(frames: Frames, at: int, size: int, usable: int) -> None:
    """Each side counts in proportion to its nearness."""
    samples, stride = frames.samples, frames.stride
    for y in range(size):
        for x in range(size):
            left, right = (size - x) * (usable & 1), (x + 1) * (usable >> 1 & 1)
            above, below = (size - y) * (usable >> 2 & 1), (y + 1) * (usable >> 3 & 1)
            line, weight = at + y * stride, left + right + above + below
            value = left * signed(samples[line - 1]) + right * signed(samples[line + size])
            value += above * signed(samples[at - stride + x])
            value += below * signed(samples[at + size * stride + x])
            samples[line + x] = (value + (weight >> 1)) // weight if weight else GREY


@helper
def paint_from_surroundings(damaged: DamagedPicture, mb: Macroblock) -> None:
    """Concealed neighbours take part only where fewer than two arrived."""
    received = concealed = 0
    for side in range(4):
        other = beside(damaged, mb, side)
        received |= arrived(other) << side
        concealed |= (other.slice == CONCEALED) << side
    usable = received if received & (received - 1) else received | concealed
    place = place_of(damaged.frames, damaged.slot, mb)
    _interpolate(damaged.frames, place.luma, 16, usable)
    _interpolate(damaged.frames, place.cb, 8, usable)
    _interpolate(damaged.frames, place.cr, 8, usable)
    reset(mb, I_PCM)
    mb.slice = CONCEALED
