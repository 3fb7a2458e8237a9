"""Loss models. Each is an endless iterator that says, packet by packet, whether to lose it."""

import itertools
from collections.abc import Iterator, Sequence
from random import Random


def independent(loss: float, random: Random) -> Iterator[bool]:
    while True:
        yield random.random() < loss


def gilbert_elliott(loss: float, burst: float, random: Random) -> Iterator[bool]:
    """Two states: the good one loses nothing and the bad one everything."""
    stay_bad = 1 - 1 / burst
    turn_bad = loss / (burst * (1 - loss))
    bad = random.random() < loss
    while True:
        yield bad
        bad = random.random() < (stay_bad if bad else turn_bad)


def traced(trace: Sequence[bool], start: int) -> Iterator[bool]:
    return itertools.chain(trace[start:], itertools.cycle(trace))


class SharedFate:
    """Makes flows lose the same packets of the pictures that they send at the same time.

    A flow that starts a new picture joins the latest round, or opens the next if it has been in it.
    """

    def __init__(self, model: Iterator[bool]) -> None:
        self._model = model
        self._round: list[bool] = []
        self._places: dict[object, tuple[bytes, list[bool], int]] = {}

    def is_lost(self, flow: object, timestamp: bytes) -> bool:
        last_timestamp, fates, index = self._places.get(flow, (None, [], 0))
        if timestamp != last_timestamp:
            if fates is self._round:
                self._round = []
            fates, index = self._round, 0
        if index == len(fates):
            fates.append(next(self._model))
        self._places[flow] = timestamp, fates, index + 1
        return fates[index]

    def forget(self, flow: object) -> None:
        self._places.pop(flow, None)
