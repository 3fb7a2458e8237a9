"""One viewer's damage, followed through the pictures that were actually sent.

The tracker holds, for the current group of pictures, what was replaced and what is believed lost.
The maps are a function of those alone: when a belief changes, in either direction, the maps from
that picture on are made again. An IDR picture starts everything afresh.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from amc_codec.jit.types import first_records
from amc_codec.repair.choose import NO_CHOICES, Choice, Choices, choose, follow_choices
from amc_codec.repair.damage import CLEAN, Damage, mark_lost, mark_lost_in_idr, propagate
from amc_codec.repair.stored import MAX_ERROR, Alternatives
from amc_codec.syntax.mb_types import I_16X16
from amc_codec.syntax.parameter_sets import MAX_REFERENCES
from amc_codec.syntax.slice_groups import SliceGroups, layout_of

# Older maps are overwritten. A report later than that costs a replay from the group's first loss.
_KEPT_MAPS = 40
_RUINED = _KEPT_MAPS  # the slot of a map that is wrong everywhere
# The least error of a lost macroblock: concealment can go wrong even where nothing moves.
_KNOWN_CONCEALMENT, _UNKNOWN_CONCEALMENT = 24, MAX_ERROR // 8
_ALL_CLEAN = np.full(MAX_REFERENCES, CLEAN, np.int32)


class Tracker:
    def __init__(
        self,
        columns: int,
        rows: int,
        alternatives: Callable[[int], Alternatives],
        *,
        standard: bool = False,
        groups: SliceGroups | None = None,
    ) -> None:
        """A `standard` receiver may conceal in any way, and may not count a wholly lost picture."""
        self._alternatives, self.is_standard = alternatives, standard
        self._macroblocks = columns * rows
        self._addresses = layout_of(groups, columns, rows).addresses
        self._maps = np.zeros((_KEPT_MAPS + 1, 2 * rows, 2 * columns), np.int16)
        self.start_group(0)

    def start_group(self, picture: int) -> None:
        """The IDR picture `picture` is being sent."""
        self._key = self._oldest = picture
        self._trusted = picture  # pictures of the group before this one are written off
        self._current = picture + 1  # maps are up to date below this picture
        self._reached = picture + 1
        self._lost: dict[int, list[range]] = {}
        self._replaced: dict[int, Choices] = {}
        self._made_good: dict[int, NDArray[np.int16]] = {}
        self._damaged: set[int] = set()
        self.heals = True  # whether the last proposal leaves nothing glaring
        self._proposed = NO_CHOICES

    def set_lost(self, picture: int, runs: list[range]) -> None:
        """State all the macroblocks that the receiver lacks of a picture already sent."""
        if picture < max(self._trusted, self._oldest) or runs == self._lost.get(picture, []):
            return
        self._lost[picture] = runs
        overwritten = picture - MAX_REFERENCES < self._reached - _KEPT_MAPS
        first = self._trusted if self._trusted > self._key else min(self._lost)
        self._current = min(self._current, max(first, self._oldest) if overwritten else picture)

    def forget_before(self, picture: int) -> None:
        """For a very long group. Older damage stays in the maps, but not through a replay."""
        if picture > self._oldest:
            self._oldest, self._current = picture, max(self._current, picture)
            self._damaged = {one for one in self._damaged if one >= picture}
            for records in self._lost, self._replaced, self._made_good:
                for old in [one for one in records if one < picture]:
                    del records[old]

    def write_off(self, picture: int) -> None:
        """Trust nothing that the receiver has from before `picture`, the next to be sent."""
        self._maps[_RUINED] = MAX_ERROR
        self._trusted = self._current = self._reached = picture
        self._lost.clear()
        self._damaged.clear()

    def propose(self, picture: int, price: int, *, always: bool = False) -> Choices:
        """The stored alternatives that pay in the next P picture. Follow with `commit`."""
        self._catch_up(picture)
        self._proposed, self.heals, damage = NO_CHOICES, True, self._damage(picture)
        self._current = self._reached = picture + 1
        self._damaged.discard(picture)
        if damage is not None and self._propagate(picture, damage):
            choices = np.empty(self._macroblocks, Choice.dtype)
            count, self.heals = choose(damage, self._alternatives(picture), price, always, choices)
            self._proposed = first_records(choices, count)
            self._damaged.add(picture)
        return self._proposed

    def commit(self, picture: int, choices: Choices) -> None:
        """These, all or some of those proposed, were sent."""
        if len(choices):
            self._replaced[picture] = choices
        if len(choices) < len(self._proposed):
            self._current = min(self._current, picture)

    def make_good(self, picture: int, choices: Choices) -> None:
        """The picture undid all damage known so far. A later report still passes through it."""
        self._replaced[picture] = choices
        self._current = min(self._current, picture)
        if (errors := self.errors(picture)) is not None:
            self._made_good[picture] = errors.copy()
            self._damaged.discard(picture)
        # A replay that reaches further back merely takes old damage for new.
        self._made_good.pop(picture - _KEPT_MAPS, None)

    def make_clean(self, picture: int, runs: list[range]) -> None:
        """These macroblocks of the next picture depend on nothing that could be damaged."""
        choices = np.zeros(sum(map(len, runs)), Choice.dtype)
        choices["address"] = np.concatenate([self._addresses[run.start : run.stop] for run in runs])
        choices["alternative"]["motion"]["kind"] = I_16X16
        self._replaced[picture], self._current = choices, min(self._current, picture)

    def is_clean(self, picture: int) -> bool:
        """Of a picture already sent, as far as is known."""
        self._catch_up(self._reached)
        return picture >= self._trusted and picture not in self._damaged

    def errors(self, picture: int) -> NDArray[np.int16] | None:
        """The map of the last picture sent, or of the next as it stands. None where it is clean."""
        self._catch_up(picture + 1)
        return self._maps[picture % _KEPT_MAPS] if picture in self._damaged else None

    def worst_errors(self, picture: int) -> NDArray[np.int16]:
        """Like `errors`, by macroblock address."""
        errors, (rows, columns) = self.errors(picture), self._maps.shape[1:]
        if errors is None:
            return np.zeros(rows * columns // 4, np.int16)
        return np.asarray(errors.reshape(rows // 2, 2, columns // 2, 2).max(axis=(1, 3)).ravel())

    def _catch_up(self, end: int) -> None:
        for picture in range(self._current, end):
            self._follow(picture)
        self._current, self._reached = end, max(end, self._reached)

    def _damage(self, picture: int, *, even_if_clean: bool = False) -> Damage | None:
        oldest = picture - MAX_REFERENCES
        is_after_ruin = self._key < self._trusted > oldest
        if not (self._damaged or even_if_clean or is_after_ruin):
            return None
        slots, is_clean = _ALL_CLEAN.copy(), True
        for other in self._damaged:
            if oldest <= other < picture:
                slots[picture - 1 - other], is_clean = other % _KEPT_MAPS, False
        if is_after_ruin:
            slots[picture - self._trusted :], is_clean = _RUINED, False
        if is_clean and not even_if_clean:
            return None
        return Damage(self._maps, picture % _KEPT_MAPS, slots)

    def _propagate(self, picture: int, damage: Damage) -> bool:
        """Follow the default motion, whose slices count their references from the last picture."""
        if self.is_standard:
            for back in range(1, MAX_REFERENCES):
                if sum(map(len, self._lost.get(picture - back, ()))) == self._macroblocks:
                    damage = damage._replace(references=damage.references.copy())
                    damage.references[back:], self._maps[_RUINED] = _RUINED, MAX_ERROR
                    break
        return propagate(damage, self._alternatives(picture).entries)

    def _follow(self, picture: int) -> None:
        """Make the map of a picture that was sent."""
        self._damaged.discard(picture)
        lost = self._lost.get(picture, [])
        damage = self._damage(picture, even_if_clean=bool(lost))
        if damage is None:
            return
        errors = self._maps[damage.slot]
        if picture == self._key:
            errors[:] = 0
            for run in lost:
                mark_lost_in_idr(damage, self._addresses[run.start : run.stop])
            self._damaged.add(picture)
            return
        is_damaged = self._propagate(picture, damage)
        if picture in self._replaced:
            follow_choices(damage, self._replaced[picture])
        if picture in self._made_good:
            np.maximum(errors - self._made_good[picture], 0, out=errors)
        if picture in self._replaced:
            is_damaged = bool(np.count_nonzero(errors))
        if is_damaged or lost:
            self._damaged.add(picture)
        least = _UNKNOWN_CONCEALMENT if self.is_standard else _KNOWN_CONCEALMENT
        for run in lost:
            mark_lost(
                damage,
                self._alternatives(picture).entries,
                self._addresses[run.start : run.stop],
                least,
            )
