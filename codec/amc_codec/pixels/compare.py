"""How much two blocks of samples differ."""

import numpy as np

from amc_codec.jit.kernel import helper, inline
from amc_codec.jit.memory import load, load_halves
from amc_codec.jit.vector import Vector, magnitude, splat, total, widen
from amc_codec.pixels.frames import Frames, Place
from amc_codec.pixels.transform import hadamard_fours

_LANE = np.arange(16, dtype=np.int16)


@inline
def _difference(frames: Frames, first: int, second: int, y: int) -> Vector:
    line = y * frames.stride
    return load(frames.samples, first + line) - load(frames.samples, second + line)


@inline
def energy(values: Vector) -> int:
    return total(widen(values) * values)


@helper
def sad(frames: Frames, first: int, second: int, width: int, height: int) -> int:
    """The sum of absolute differences."""
    sums = splat(0)
    for y in range(height):
        sums += magnitude(_difference(frames, first, second, y))
    return total(sums & (load(_LANE, 0) < width))


@helper
def satd(frames: Frames, first: int, second: int, width: int, height: int) -> int:
    """Half the sum of absolute 4x4 Hadamard coefficients: closer than SAD to the cost in bits."""
    sums = splat(0)
    for y in range(0, height, 4):
        a, b = _difference(frames, first, second, y), _difference(frames, first, second, y + 1)
        c, d = _difference(frames, first, second, y + 2), _difference(frames, first, second, y + 3)
        even = magnitude(hadamard_fours(a + b + c + d)) + magnitude(hadamard_fours(a + b - c - d))
        odd = magnitude(hadamard_fours(a - b + c - d)) + magnitude(hadamard_fours(a - b - c + d))
        sums += (even + odd) >> 1
    return total(sums & (load(_LANE, 0) < width))


@helper
def squared_error(frames: Frames, first: Place, second: Place) -> int:
    """Over all three planes of a macroblock."""
    samples, sums = frames.samples, widen(0)
    for y in range(16):
        difference = _difference(frames, first.luma, second.luma, y)
        sums += widen(difference) * difference
    for line in range(0, 8 * frames.stride, frames.stride):
        difference = load_halves(samples, first.cb + line, first.cr + line)
        difference -= load_halves(samples, second.cb + line, second.cr + line)
        sums += widen(difference) * difference
    return total(sums)
