"""Which rendition the link can afford. The sizes of the coming pictures are known.

A rendition must pass two tests. Its next pictures must come before they are shown, even if the link
gets somewhat slower. And at the link's usual rate, the viewer must end the horizon with a reserve
in hand. So a thin buffer is filled before quality rises, and a deep one is spent on quality.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from amc_server.session.on_demand.belief import Belief
from amc_server.session.on_demand.throughput import Throughput
from amc_server.session.renditions.chooser import wire_rate
from amc_title.format import UNIT
from amc_title.playable import Playable
from amc_wire.holdings import LACKING
from amc_wire.rtp import PACKET_OVERHEAD

_HORIZON = 40.0  # seconds of the title
_STEADY_RESERVE = 10.0  # seconds in hand
_WILD_RESERVE = 30.0
_MOST_RESERVE = 0.5  # of what the viewer keeps ahead
_NEAR = 3.0  # seconds of the title
_CAUTION = 0.8  # of the recent rate
_START_WAIT = 0.5  # seconds that a viewer may wait for a better rendition, where it waits anyway
_BLIND_RATE = 2e6 / 8  # bytes a second that most links carry
_SLICE_BYTES = 1050
_HEADER_BYTES = PACKET_OVERHEAD + 12  # with the position


def opening_rendition(title: Playable) -> int:
    """Choose before the link is measured. A step down can follow a round trip later."""
    rates = [wire_rate(one, with_sound=False) for one in title.renditions]
    return next(
        (number for number, rate in enumerate(rates) if rate <= _BLIND_RATE), len(rates) - 1
    )


class Budget:
    def __init__(
        self, title: Playable, belief: Belief, throughput: Throughput, *, with_sound: bool
    ) -> None:
        self._title = title
        self._belief = belief
        self._throughput = throughput
        self._rate = float(title.rate)
        # A stored size holds the sound, whether that is sent or not.
        self._unsent_sound = 0.0 if with_sound else title.metadata.sound_bytes / title.frames

    def wire_sizes(self, rendition: int, places: range) -> NDArray[np.float64]:
        pictures = np.arange(places.start, places.stop) % self._title.frames
        sizes = self._title.rendition(rendition).sizes(pictures)
        headers = np.ceil(sizes / _SLICE_BYTES) * (_HEADER_BYTES - UNIT.size)
        return np.asarray(np.maximum(sizes + headers - self._unsent_sound, _HEADER_BYTES))

    def seconds_until(self, place: int, at: float) -> float:
        """Return how long after a time the viewer needs the picture at a place."""
        pictures = place - self._title.structure.reorder_depth - self._belief.position(at)
        return max(pictures, 0) / self._rate / self._belief.holdings.speed

    def best(self, options: Sequence[int], place: int, at: float) -> int:
        """Choose for the pictures from a place on, which begin to arrive at a time."""
        affordable = [one for one in options[:-1] if self.spare_seconds(one, place, at) >= 0]
        return self.best_in_time([*affordable, options[-1]], place, at)

    def best_in_time(self, options: Sequence[int], place: int, at: float) -> int:
        """Choose by the first test alone."""
        in_time = (one for one in options[:-1] if self.lateness(one, place, at) <= 0)
        return next(in_time, options[-1])

    def lateness(self, rendition: int, place: int, at: float) -> float:
        """Return by how much the next pictures would be late, at the worst."""
        holdings = self._belief.holdings
        position = self._belief.position(at)
        places = self._stretch(place, max(position - place, 0) / self._rate + _NEAR)
        crossing = self._lacking_sizes(rendition, places).cumsum() / self._throughput.recent
        ahead = (
            np.arange(places.start, places.stop) - self._title.structure.reorder_depth - position
        )
        due = np.maximum(ahead, 0) / self._rate / holdings.speed
        return float((crossing / _CAUTION - due).max()) - _START_WAIT * (not holdings.is_playing)

    def spare_seconds(self, rendition: int, place: int, at: float) -> float:
        """Return the link's time that is left over at the horizon, beyond the reserve."""
        places = self._stretch(place, _HORIZON)
        crossing = self._lacking_sizes(rendition, places).sum() / self._throughput.usual
        gained = len(places) / self._rate / self._belief.holdings.speed - crossing
        # Near the title's end there is less time to build a reserve, and less need of one.
        share = math.sqrt(min(len(places) / self._rate / _HORIZON, 1))
        return float(gained + share * (self.seconds_until(place, at) - self.reserve))

    @property
    def reserve(self) -> float:
        """The seconds to keep in hand. They are more on a link that keeps changing."""
        wanted = _STEADY_RESERVE + (_WILD_RESERVE - _STEADY_RESERVE) * self._throughput.wildness
        return min(wanted, _MOST_RESERVE * self._belief.holdings.ahead / self._rate)

    def _stretch(self, place: int, seconds: float) -> range:
        end = place + math.ceil(seconds * self._rate)
        return range(
            place, end if self._belief.holdings.is_looping else min(end, self._title.frames)
        )

    def _lacking_sizes(self, rendition: int, places: range) -> NDArray[np.float64]:
        return np.where(self._belief.held(places) == LACKING, self.wire_sizes(rendition, places), 0)
