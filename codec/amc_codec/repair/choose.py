"""Choosing, for each damaged macroblock, the version with the least error for its bits."""

from typing import Annotated, Any

from numpy.typing import NDArray

from amc_codec.encode.residual import BIT_WORTH
from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.scalar import clip, larger, on_stack
from amc_codec.jit.types import Int32, Record, array_of
from amc_codec.repair.damage import Damage, first_cell, inherited
from amc_codec.repair.stored import (
    ISOLATED,
    Alternatives,
    Motion,
    next_alternative,
    note_motion,
    open_entry,
)
from amc_codec.syntax.bits import has_failed, new_reader, skip, start_reading
from amc_codec.syntax.macroblock import new_macroblock, no_neighbours
from amc_codec.syntax.parse import read_prediction

_LIFETIME = 8  # pictures that an error is expected to stay visible, if left alone
# Even a perfect match costs something: any difference makes later predictions round differently.
_DRIFT = 8

_new_motion = on_stack(Motion)


class Choice(Record):
    """A replacement: which macroblock, where its alternative is stored, and how that moves."""

    address: Int32
    position: Int32
    length: Int32
    motion: Motion


Choices = Annotated[NDArray[Any], array_of(Choice)]


@inline
def _mean_inherited(damage: Damage, motion: Motion, left: int, top: int) -> int:
    error = 0
    for quarter in range(4):
        error += inherited(damage, motion, left + (quarter & 1), top + (quarter >> 1))
    return error >> 2


@helper
def _choose_one(
    damage: Damage, alternatives: Alternatives, choice: Choice, error: int, bit_worth: int
) -> bool:
    """Fill in the best alternative for `choice.address`, if one beats the default's `error`."""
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
        cost = _DRIFT + mismatch + extra_bits * bit_worth // (16 * 64 * _LIFETIME)
        if cost < best:
            start_reading(bits, alternatives.data, entry.position, entry.position + length)
            read_prediction(bits, mb, around, ISOLATED)
            note_motion(motion, mb)
            cost += _mean_inherited(damage, motion, left, top)
            if cost < best and not has_failed(bits):
                best, choice.position, choice.length = cost, entry.position, length
                note_motion(choice.motion, mb)
        skip(entry, length)


@kernel
def choose(damage: Damage, alternatives: Alternatives, qp: int, choices: Choices) -> int:
    """Given the default version's map, list the replacements and amend the map. Give their count.

    `qp` is the title's typical quantiser, which sets what a bit is worth.
    """
    maps, slot, count = damage.maps, damage.slot, 0
    bit_worth = BIT_WORTH[clip(qp, 0, 51)]
    columns = maps.shape[2] >> 1
    for top in range(0, maps.shape[1], 2):
        for left in range(0, maps.shape[2], 2):
            error = maps[slot, top, left] + maps[slot, top, left + 1]
            error = (error + maps[slot, top + 1, left] + maps[slot, top + 1, left + 1]) >> 2
            if error == 0:
                continue
            choice = choices[count]
            choice.address = (top >> 1) * columns + (left >> 1)
            if _choose_one(damage, alternatives, choice, error, bit_worth):
                count += 1
                for quarter in range(4):
                    x, y = left + (quarter & 1), top + (quarter >> 1)
                    maps[slot, y, x] = inherited(damage, choice.motion, x, y)
    return count
