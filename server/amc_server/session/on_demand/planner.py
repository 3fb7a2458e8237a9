"""Which pictures to send next: the first that the viewer lacks, or a better version of a group.

A step down can come at any picture, as long as the size stays. A step up, or to another size, needs
a key picture. The viewer takes a new version of a group only once it is as long as the old one, and
drops an unfinished one at the next key picture.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from amc_server.session.on_demand.belief import Belief
from amc_server.session.on_demand.budget import Budget, opening_rendition
from amc_server.session.on_demand.throughput import Throughput
from amc_title.playable import Playable

_BATCH_SECONDS = 0.1  # of the link's time; what is queued cannot follow a seek or a fade
_BLIND_BATCH = 6000  # bytes
_LEAST_TOP_UP = 1.0  # seconds of the title, so that a full buffer costs few turns
_REPLACEMENT_LEAD = 1.2  # seconds before a group is shown, by which a new version must be there
_REPLACEMENT_CAUTION = 1.5  # times the expected crossing
_LEAST_GAIN = 0.5  # of a rendition, in the mean over a group


class PictureBatch(NamedTuple):
    """Pictures of one group and one rendition."""

    places: range
    rendition: int
    delivered: range  # the places whose version changes, once it has arrived


class _Version(NamedTuple):
    """A new version of pictures that the viewer holds."""

    places: range
    rendition: int
    next_place: int


class GroupPlanner:
    def __init__(
        self, title: Playable, belief: Belief, throughput: Throughput, budget: Budget
    ) -> None:
        self._title = title
        self._belief = belief
        self._throughput = throughput
        self._budget = budget
        self._version: _Version | None = None

    def next_batch(self, at: float) -> PictureBatch | None:
        """Plan pictures that would begin to arrive at a time."""
        lacking = self._belief.first_lacking()
        can_fill = self._can_fill(lacking)
        if self._version and not self._is_worth_finishing(self._version, lacking, at):
            self._version = None
        if not self._version:
            self._version = self._better_version(lacking, at, is_link_idle=not can_fill)
        if not self._version and can_fill:
            rendition = self._rendition_for(lacking, at)
            if rendition in self._options(lacking):
                end = min(self._group(lacking).stop, self._belief.wanted.stop)
                places = self._first_batch(range(lacking, end), rendition)
                return PictureBatch(places, rendition, places)
            key = self._group(lacking).start
            self._version = _Version(range(key, lacking), rendition, key)
        return self._version and self._go_on(self._version)

    def _can_fill(self, lacking: int) -> bool:
        belief = self._belief
        holdings = belief.holdings
        wanted = belief.wanted
        if lacking >= wanted.stop:
            return False
        if not holdings.is_playing:
            least = 1
        elif wanted.stop < holdings.position + holdings.ahead:
            least = 1  # nothing more will be wanted
        else:
            least = min(math.ceil(_LEAST_TOP_UP * self._title.rate), holdings.ahead // 4)
        return wanted.stop - lacking >= least and self._held_bytes(lacking) < holdings.room

    def _held_bytes(self, end: int) -> float:
        places = range(self._belief.wanted.start, end)
        held = self._belief.held(places)
        return sum(
            float(self._budget.wire_sizes(rendition, places)[held == rendition].sum())
            for rendition in np.unique(held).tolist()
        )

    def _options(self, place: int) -> list[int]:
        """List the renditions that can follow what the viewer holds before a place."""
        renditions = self._title.renditions
        if place == self._group(place).start:
            return list(range(len(renditions)))
        last = int(self._belief.held(range(place - 1, place))[0])
        return [
            number
            for number in range(last, len(renditions))
            if renditions[number].parameter_nals == renditions[last].parameter_nals
        ]

    def _rendition_for(self, place: int, at: float) -> int:
        """Choose a rendition. A pinned one may be unable to follow in mid-group."""
        belief = self._belief
        if belief.pinned is not None:
            return belief.pinned
        options = self._options(place)
        if not self._throughput.is_known:
            return max(opening_rendition(self._title), options[0])
        if place == self._group(place).start:
            return self._budget.best(options, place, at)
        # The rest of a group drifts after a step down, so only lateness is reason for one.
        return self._budget.best_in_time(options, place, at)

    def _better_version(self, lacking: int, at: float, *, is_link_idle: bool) -> _Version | None:
        """Find the first group that can be improved in time, with capacity that is spare."""
        belief = self._belief
        budget = self._budget
        if belief.pinned is not None or not self._throughput.is_known:
            return None
        if not belief.held(range(belief.wanted.start, lacking)).any():
            return None
        spare = math.inf
        if not is_link_idle:
            in_hand = budget.seconds_until(lacking, at) - budget.reserve / 2
            spare = min(in_hand, budget.spare_seconds(0, lacking, at))
        for group in self._groups_before(lacking) if spare > 0 else ():
            time_left = min(spare, budget.seconds_until(group.start, at) - _REPLACEMENT_LEAD)
            poorest = math.floor(belief.held(group).mean() - _LEAST_GAIN)
            for rendition in range(poorest + 1):
                if _REPLACEMENT_CAUTION * self._crossing(rendition, group) <= time_left:
                    return _Version(group, rendition, group.start)
        return None

    def _is_worth_finishing(self, version: _Version, lacking: int, at: float) -> bool:
        belief = self._belief
        places = version.places
        is_wanted = belief.wanted.start <= places.start and places.stop <= lacking
        if not is_wanted or belief.pinned not in (None, version.rendition):
            return False
        if places != self._group(places.start):  # the group cannot go on without it
            return True
        crossing = self._crossing(version.rendition, range(version.next_place, places.stop))
        return crossing < self._budget.seconds_until(places.start, at)

    def _go_on(self, version: _Version) -> PictureBatch:
        rest = range(version.next_place, version.places.stop)
        places = self._first_batch(rest, version.rendition)
        is_last = places.stop == rest.stop
        self._version = None if is_last else version._replace(next_place=places.stop)
        return PictureBatch(places, version.rendition, version.places if is_last else range(0))

    def _first_batch(self, places: range, rendition: int) -> range:
        throughput = self._throughput
        most = _BATCH_SECONDS * throughput.recent if throughput.is_known else _BLIND_BATCH
        sizes = self._budget.wire_sizes(rendition, places)
        return places[: max(int(sizes.cumsum().searchsorted(most)), 1)]

    def _crossing(self, rendition: int, places: range) -> float:
        return float(self._budget.wire_sizes(rendition, places).sum()) / self._throughput.recent

    def _group(self, place: int) -> range:
        picture = place % self._title.frames
        start = place - picture + self._title.key_before(picture)
        return range(start, place + self._title.left_in_group(picture) + 1)

    def _groups_before(self, end: int) -> Iterator[range]:
        group = self._group(self._belief.wanted.start)
        while group.stop <= end:
            yield group
            group = self._group(group.stop)
