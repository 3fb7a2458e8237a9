"""Choosing, for each damaged macroblock, the version with the least error for its bits."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.scalar import larger, on_stack, smaller
from amc_codec.jit.types import Int32, Record, array_of
from amc_codec.repair.damage import Damage, first_cell, inherited
from amc_codec.repair.stored import (
    ISOLATED,
    MAX_ERROR,
    Alternatives,
    Motion,
    next_alternative,
    note_motion,
    open_entry,
)
from amc_codec.syntax.bits import has_failed, new_reader, skip, start_reading
from amc_codec.syntax.macroblock import new_macroblock, no_neighbours
from amc_codec.syntax.parse import read_prediction

# Even a perfect match costs something: any difference makes later predictions round differently.
_DRIFT = 8
_ANYTHING = 1 << 30

_new_motion = on_stack(Motion)


class Choice(Record):
    """A replacement: which macroblock, where its alternative is stored, and how that moves."""

    address: Int32
    position: Int32
    length: Int32
    extra_bits: Int32  # over the default version
    gain: Int32  # the error that it removes
    motion: Motion


Choices = Annotated[NDArray[Any], array_of(Choice)]
NO_CHOICES = np.empty(0, Choice.dtype)


@inline
def _mean_inherited(damage: Damage, motion: Motion, left: int, top: int) -> int:
    error = 0
    for quarter in range(4):
        error += inherited(damage, motion, left + (quarter & 1), top + (quarter >> 1))
    return error >> 2


@helper
def _choose_one(
    damage: Damage, alternatives: Alternatives, choice: Choice, error: int, price: int
) -> bool:
    """Fill in the best alternative for `choice.address`, if one beats the default's `error`.

    `price` is the error that 1,024 bits are worth.
    """
    entry, bits = new_reader(), new_reader()
    mb, around, motion = new_macroblock(), no_neighbours(new_macroblock()), _new_motion()
    left, top = first_cell(damage, choice.address)
    default_length = open_entry(entry, alternatives, choice.address)[1]
    best = error
    while True:
        length, mismatch = next_alternative(entry)
        if length == 0:
            return best < error
        extra_bits = larger(length - default_length, 0)
        cost = _DRIFT + mismatch + (extra_bits * price >> 10)
        if cost < best:
            start_reading(bits, alternatives.data, entry.position, entry.position + length)
            read_prediction(bits, mb, around, ISOLATED)
            note_motion(motion, mb)
            cost += _mean_inherited(damage, motion, left, top)
            if cost < best and not has_failed(bits):
                best, choice.position, choice.length = cost, entry.position, length
                choice.extra_bits, choice.gain = extra_bits, smaller(error - cost, MAX_ERROR)
                note_motion(choice.motion, mb)
        skip(entry, length)


@kernel
def choose(
    damage: Damage, alternatives: Alternatives, price: int, always: bool, choices: Choices
) -> int:
    """Given the default version's map, list the replacements and amend the map. Give their count.

    `always` is the paper's plain rule: replace whatever damage touches.
    """
    maps, slot, count = damage.maps, damage.slot, 0
    columns = maps.shape[2] >> 1
    for top in range(0, maps.shape[1], 2):
        for left in range(0, maps.shape[2], 2):
            error = maps[slot, top, left] + maps[slot, top, left + 1]
            error = (error + maps[slot, top + 1, left] + maps[slot, top + 1, left + 1]) >> 2
            if error == 0:
                continue
            choice = choices[count]
            choice.address = (top >> 1) * columns + (left >> 1)
            if _choose_one(damage, alternatives, choice, _ANYTHING if always else error, price):
                count += 1
                for quarter in range(4):
                    x, y = left + (quarter & 1), top + (quarter >> 1)
                    maps[slot, y, x] = inherited(damage, choice.motion, x, y)
    return count


def within_budget(choices: Choices, bits: float) -> Choices:
    """Those that remove the most error for their bits, still in the order of their addresses."""
    best_first = np.argsort(choices["extra_bits"] / np.maximum(choices["gain"], 1), kind="stable")
    affordable = best_first[np.cumsum(choices["extra_bits"][best_first] + 1) <= bits]
    return choices[np.sort(affordable)]
