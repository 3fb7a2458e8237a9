"""The viewer's playout clock. It starts by itself, and the server follows it."""

import math

from amc_wire.rtcp import SenderState


class PlayoutClock:
    def __init__(self, interval: float) -> None:
        self._interval = interval
        self._origin = math.inf  # when tick 0 is shown
        self._coming_origin = math.inf  # the same, after a start or a seek that is ready
        self._paused_at: float | None = None
        self._waited_ms = 0
        self.number = 0  # of the last `SenderState` followed

    @property
    def is_paused(self) -> bool:
        return self._paused_at is not None

    @property
    def has_coming(self) -> bool:
        return self._coming_origin < math.inf

    def time_of(self, tick: int, *, coming: bool = False) -> float:
        """When a tick is shown: never, while the clock stands."""
        origin = self._coming_origin if coming else self._origin
        return math.inf if self.is_paused else origin + tick * self._interval

    def plan_start(self, tick: int, now: float, latency: float) -> None:
        ready_at = now if self._paused_at is None else self._paused_at
        self._coming_origin = ready_at + latency - tick * self._interval

    def cancel_start(self) -> None:
        self._coming_origin = math.inf

    def start(self) -> None:
        self._origin, self._coming_origin = self._coming_origin, math.inf

    def stall(self) -> None:
        self._origin = math.inf

    def go_on(self, tick: int, now: float) -> None:
        """End a stall."""
        self._origin = (now if self._paused_at is None else self._paused_at) - tick * self._interval

    def follow(self, state: SenderState, now: float) -> None:
        later = max(state.waited_ms - self._waited_ms, 0) / 1000
        if state.is_paused and self._paused_at is None:
            self._paused_at = now
        elif not state.is_paused and self._paused_at is not None:
            later, self._paused_at = later + now - self._paused_at, None
        self._origin, self._coming_origin = self._origin + later, self._coming_origin + later
        self.number, self._waited_ms = state.number, state.waited_ms
