"""When a viewer that keeps no groups stops its clock, so that no picture is left out.

It waits for a picture that has not been sent yet. It also waits for resends, but only for as long
as the server would try them. A loss that outlasts that is concealed, and left to the repair mode.
The server follows the viewer's clock, and so stands still with it.
"""

import itertools
import math

from amc_client.groups.gate import Gate
from amc_client.playout import PlayoutBuffer
from amc_settings.viewer import Viewer
from amc_wire.messages import Description
from amc_wire.rtp import replay_depth

_SURELY_AHEAD = 1.0  # seconds; a server may send little more of a lesser rendition


class Stall:
    def __init__(self, description: Description, viewer: Viewer, buffer: PlayoutBuffer) -> None:
        self._buffer = buffer
        self._interval = float(1 / description.rate)
        self._gate = Gate(viewer.latency, viewer.latency + min(viewer.seconds_ahead, _SURELY_AHEAD))
        self._patience = replay_depth(description.rate) * self._interval
        self._awaits_resends = viewer.gets_all_resent
        self._given_up_to = 0  # earlier ticks are taken as they are
        self._sent_ticks = 0  # when the deadline was last set
        self._began_at: float | None = None
        self.deadline = math.inf

    @property
    def is_on(self) -> bool:
        return self._began_at is not None

    @property
    def is_needed(self) -> bool:
        tick = self._buffer.tick
        return self._buffer.is_to_come(tick) and not self._is_ready(tick)

    def begin(self, now: float) -> None:
        self._began_at = now
        self._sent_ticks = self._buffer.sent_ticks
        self.deadline = now + self._patience
        self._gate.on_stall(now)

    def may_end(self, now: float) -> bool:
        if now >= self.deadline:
            has_more_come = self._buffer.sent_ticks > self._sent_ticks
            self._given_up_to = self._sent_ticks = self._buffer.sent_ticks
            self.deadline = now + self._patience
            if not has_more_come and self._in_hand():  # the server may be waiting for the viewer
                return True
        return self._gate.opens(self._in_hand(), now)

    def end(self, now: float) -> float:
        """Return the seconds that it lasted."""
        seconds = 0.0 if self._began_at is None else now - self._began_at
        self._began_at = None
        self.deadline = math.inf
        return seconds

    def _is_ready(self, tick: int) -> bool:
        settled = self._given_up_to if self._awaits_resends else self._buffer.sent_ticks
        return tick < settled or self._buffer.is_whole(tick)

    def _in_hand(self) -> float:
        first = self._buffer.tick
        end = next(itertools.filterfalse(self._is_ready, itertools.count(first)))
        return (end - first) * self._interval if self._buffer.is_to_come(end) else math.inf
