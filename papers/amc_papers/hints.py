"""What the sender says about how to conceal a macroblock. It overrides the method's own guess."""

import math
from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from amc_codec.conceal.damaged import CONCEALED, DamagedPicture
from amc_codec.conceal.steps import paint, set_motion, start_concealing
from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.scalar import signed
from amc_codec.jit.types import Int32, array_of
from amc_codec.pixels.frames import Frames, place_of
from amc_codec.pixels.reconstruct import capture_pcm
from amc_codec.syntax.blocks import LEAST_PCM_SAMPLE
from amc_codec.syntax.grid import Grid, macroblock_at
from amc_codec.syntax.macroblock import Macroblock

DIRECTIONS, FULL_WEIGHT = 16, 15
_RAYS = np.array(
    [(math.cos(angle), math.sin(angle)) for angle in np.arange(DIRECTIONS) * math.pi / DIRECTIONS]
)
_ADDRESS, _DIRECTION, _WEIGHT, _MOTION = range(4)

Table = Annotated[NDArray[Any], array_of(Int32, 2)]
Motion = tuple[int, int, int]  # a reference index and a vector


class Hint(NamedTuple):
    address: int
    motion: tuple[Motion, ...] = ()  # for each quarter, or none
    direction: int = 0  # of an edge to interpolate along
    weight: int = 0  # of that interpolation, against the temporal prediction


@inline
def _steps_out(at: int, step: float, size: int) -> float:
    return (size - at) / step if step > 1e-6 else (-1 - at) / step if step < -1e-6 else 99.0


@helper
def _blend_plane(
    frames: Frames,
    grid: Grid,
    mb: Macroblock,
    places: tuple[int, int, int],
    direction: int,
    weight: int,
) -> None:
    samples, stride, (ring, target, size) = frames.samples, frames.stride, places
    for index in range(size * size):
        x, y, value, share = index % size, index // size, 0.0, 0.0
        for sign in (-1, 1):
            across, down = sign * _RAYS[direction, 0], sign * _RAYS[direction, 1]
            steps = min(_steps_out(x, across, size), _steps_out(y, down, size))
            end_x, end_y = int(x + steps * across + 1.5) - 1, int(y + steps * down + 1.5) - 1
            owner = grid[mb.y + end_y // size, mb.x + end_x // size].slice
            if 0 <= owner != mb.slice:
                value += signed(samples[ring + end_y * stride + end_x]) / steps
                share += 1 / steps
        if share:
            temporal = signed(samples[target + y * stride + x])
            mixed = temporal + (value / share - temporal) * weight / FULL_WEIGHT
            samples[target + y * stride + x] = int(mixed + 0.5)


@inline
def blend_along(
    frames: Frames, grid: Grid, mb: Macroblock, slots: tuple[int, int], direction: int, weight: int
) -> None:
    """Interpolate from other slices' samples in the first slot, and mix that into the second."""
    ring, target = place_of(frames, slots[0], mb), place_of(frames, slots[1], mb)
    for plane in range(3):
        places = ring[plane], target[plane], 8 if plane else 16
        _blend_plane(frames, grid, mb, places, direction, weight)


@kernel
def _follow(damaged: DamagedPicture, table: Table) -> None:
    for index in range(len(table)):
        mb = macroblock_at(damaged.grid, table[index, _ADDRESS])
        if mb.slice != CONCEALED:
            continue
        if table[index, _MOTION] >= 0:
            start_concealing(mb)
            for quarter in range(4):
                at = _MOTION + 3 * quarter
                set_motion(
                    damaged,
                    mb,
                    quarter,
                    table[index, at],
                    table[index, at + 1],
                    table[index, at + 2],
                )
            paint(damaged, mb)
        if table[index, _WEIGHT]:
            slots = damaged.slot, damaged.slot
            blend_along(
                damaged.frames,
                damaged.grid,
                mb,
                slots,
                table[index, _DIRECTION],
                table[index, _WEIGHT],
            )
            capture_pcm(damaged.frames, damaged.slot, mb, LEAST_PCM_SAMPLE)


def follow_hints(damaged: DamagedPicture, hints: Iterable[Hint]) -> None:
    """After a method has concealed the picture. Hints are about P pictures only."""
    rows = [
        (hint.address, hint.direction, hint.weight, *sum(hint.motion or ((-1, 0, 0),) * 4, ()))
        for hint in hints
        if all(0 <= ref < len(damaged.slots) for ref, _, _ in hint.motion)
    ]
    if rows and not damaged.intra:
        _follow(damaged, np.array(rows, np.int32))
