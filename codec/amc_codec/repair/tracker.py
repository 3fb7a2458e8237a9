"""One viewer's damage, followed through the pictures that were actually sent.

The tracker holds, for the current group of pictures, what was replaced and what is believed lost.
The maps are a function of those two alone: when a belief changes, in either direction, the maps
from that picture on are made again. An IDR picture starts everything afresh.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from amc_codec.repair.choose import Choice, Choices, choose
from amc_codec.repair.damage import CLEAN, Damage, mark_lost, mark_lost_in_idr, propagate
from amc_codec.repair.stored import Alternatives
from amc_codec.syntax.parameter_sets import MAX_REFERENCES

# Older maps are overwritten. A report later than that costs a replay from the group's first loss.
_KEPT_MAPS = 48
_NO_CHOICES = np.empty(0, Choice.dtype)


class Tracker:
    def __init__(
        self, columns: int, rows: int, qp: int, alternatives: Callable[[int], Alternatives]
    ) -> None:
        self._qp = qp
        self._alternatives = alternatives
        self._maps = np.zeros((_KEPT_MAPS, 2 * rows, 2 * columns), np.int16)
        self.start_group(0)

    def start_group(self, picture: int) -> None:
        """The IDR picture `picture` is being sent."""
        self._first = picture
        self._current = picture + 1  # maps are up to date below this picture
        self._reached = picture + 1
        self._lost: dict[int, list[range]] = {}
        self._replaced: dict[int, Choices] = {}
        self._damaged: set[int] = set()

    def set_lost(self, picture: int, runs: list[range]) -> None:
        """State all the macroblocks that the receiver lacks of a picture already sent."""
        if picture < self._first or runs == self._lost.get(picture, []):
            return
        self._lost[picture] = runs
        overwritten = picture - MAX_REFERENCES < self._reached - _KEPT_MAPS
        self._current = min(self._current, min(self._lost) if overwritten else picture)

    def plan(self, picture: int) -> Choices:
        """Choose the replacements for the next P picture, and take them as sent."""
        self._catch_up(picture)
        self._current = self._reached = picture + 1
        damage = self._damage(picture)
        if damage is None:
            return _NO_CHOICES
        alternatives = self._alternatives(picture)
        if not propagate(damage, alternatives.motion):
            return _NO_CHOICES
        choices = np.empty(len(alternatives.motion), Choice.dtype)
        choices = choices[: choose(damage, alternatives, self._qp, choices)].copy()
        self._replaced[picture] = choices
        self._damaged.add(picture)
        return choices

    def errors(self, picture: int) -> NDArray[np.int16] | None:
        """The map of the picture sent last, or None where it is clean."""
        self._catch_up(picture + 1)
        return self._maps[picture % _KEPT_MAPS] if picture in self._damaged else None

    def _catch_up(self, end: int) -> None:
        for picture in range(self._current, end):
            self._follow(picture)
        self._current = self._reached = end

    def _damage(self, picture: int, *, even_if_clean: bool = False) -> Damage | None:
        earlier = range(picture - 1, picture - 1 - MAX_REFERENCES, -1)
        if self._damaged.isdisjoint(earlier) and not even_if_clean:
            return None
        slots = [other % _KEPT_MAPS if other in self._damaged else CLEAN for other in earlier]
        return Damage(self._maps, picture % _KEPT_MAPS, np.array(slots, np.int32))

    def _follow(self, picture: int) -> None:
        """Make the map of a picture that was sent."""
        self._damaged.discard(picture)
        lost = self._lost.get(picture, [])
        damage = self._damage(picture, even_if_clean=bool(lost))
        if damage is None:
            return
        if picture == self._first:
            self._maps[damage.slot] = 0
            for run in lost:
                mark_lost_in_idr(damage, run.start, run.stop)
            self._damaged.add(picture)
            return
        alternatives = self._alternatives(picture)
        motion, replaced = alternatives.motion, self._replaced.get(picture, _NO_CHOICES)
        if len(replaced):
            motion = motion.copy()
            motion[replaced["address"]] = replaced["motion"]
        if propagate(damage, motion) or lost:
            self._damaged.add(picture)
        for run in lost:
            mark_lost(damage, alternatives, run.start, run.stop)
