"""When a viewer that waits has enough in hand to play without a stutter.

Where pictures come faster than they play, it is enough to outlast one resend, or what is left of
one that is under way. Where they do not, a stall is certain, and it is better to have few of them.
So the wait ends at a full reserve, which grows while stalls follow one another.
"""

import math

_BRISK = 1.2  # times real time, at which pictures must have come since the wait began
_AFTER_STALL = 1.0  # seconds in hand, at the least
_FIRST_RESERVE = 1.5
_MOST_RESERVE = 4.0
_GROWTH = 1.5
_CALM = 15.0  # seconds of play, after which a stall does not count as following the last


class Gate:
    def __init__(self, latency: float, most: float) -> None:
        """The viewer never has more than `most` seconds in hand."""
        self._latency = latency
        self._most = most
        self.round_trip = 0.0
        self.blocked_since = math.inf  # when the oldest packet that is missing should have come
        self._opened_at = -math.inf
        self.on_seek()

    def on_seek(self) -> None:
        self._least = 0.0
        self._reserve = _FIRST_RESERVE
        self._filling_since: float | None = None

    def on_stall(self, now: float) -> None:
        is_repeat = self._least > 0 and now < self._opened_at + _CALM
        self._reserve = min(_GROWTH * self._reserve, _MOST_RESERVE) if is_repeat else _FIRST_RESERVE
        self._least = _AFTER_STALL
        self._filling_since = None

    def opens(self, in_hand: float, now: float) -> bool:
        """Call it whenever more has come. `in_hand` is infinite if all the rest is there."""
        if not in_hand:
            return False
        if self._filling_since is None:
            self._filling_since = now
        blocked = now - self.blocked_since
        if not 0 < blocked < self.round_trip:  # nothing is missing, or its resend is overdue
            blocked = 0.0
        brisk = min(_BRISK * (now - blocked - self._filling_since), self._reserve)
        enough = max(self._latency + self.round_trip - blocked, self._least, brisk)
        if in_hand < min(enough, self._most):
            return False
        self._opened_at = now
        return True
