"""What to do when pictures would arrive too late: catch up, or leave a gap.

The sizes of the coming pictures are known, and so is the link's capacity. Sending goes on from
wherever a picture is soonest in time again: from here, from a later key picture, or, after an
outage, from a picture whose stored alternatives need nothing before them. Pictures that nothing
refers to are left out first, which may spare the gap. For a viewer that waits, nothing is left out.
"""

import math

from amc_codec.syntax.slice_header import B_SLICE
from amc_server.repair.policy import PicturePolicy, SessionContext

_HEADERS = 1.05  # about what packets add to a picture
_MARGIN = 1.25
_PATIENCE = 0.2  # seconds of lateness that a dip in capacity may cause before any gap
_OUTAGE = 0.5  # seconds behind, before a picture has even begun to leave
_WORTH_RESUMING = 0.4  # seconds that resuming must save, since its pictures are not the default
_LONGEST_GAP = 5.0
_INTRA_SIZE = 1.5  # of intra alternatives, in key pictures
_THIN_BUFFER = 1.0
_SLOW_FOR = 3.0  # seconds that the link counts as slow after the last sign of it


class CatchUp:
    def __init__(self, context: SessionContext, pictures: PicturePolicy) -> None:
        self._title, self._timeline, self._pacer = context.title, context.timeline, context.pacer
        self._pictures = pictures
        self._may_skip = not context.request.waits
        self._slow_until = -math.inf
        self.reset()

    def reset(self) -> None:
        self.skipped_to = 0

    def is_link_slow(self, now: float) -> bool:
        return now < self._slow_until

    @property
    def ahead(self) -> float:
        """How long before it is due the next picture may leave.

        After a gap, and on a link that is too slow, keeping to the buffer would idle the link.
        """
        timeline = self._timeline
        if timeline.tick == self.skipped_to > 0:
            return math.inf
        is_slow = self.skipped_to > 0 and self._pacer.is_slower_than_title
        return max(timeline.ahead, _LONGEST_GAP * is_slow)

    def next_tick(self, now: float) -> int:
        """The tick to send now: the timeline's next, or one after a gap."""
        timeline, capacity, tick = self._timeline, self._pacer.capacity, self._timeline.tick
        if capacity is None:
            return tick
        time_left = timeline.time_left(tick, now) - self._pacer.backlog(now)
        was_slow = self.is_link_slow(now)
        if self._pacer.is_slower_than_title and time_left < _THIN_BUFFER:
            self._slow_until = max(self._slow_until, now + _SLOW_FOR)
        if not self._may_skip:
            return tick
        lateness = self._seconds(tick) - time_left
        if not timeline.is_playing or lateness <= (0 if was_slow else _PATIENCE):
            return tick
        is_after_outage = time_left < -_OUTAGE and not self.is_link_slow(now)
        target = self._best_start(now, is_after_outage=is_after_outage)
        if target != tick:
            self.skipped_to = target
            if capacity < 1.5 * self._pacer.least_rate:
                self._slow_until = max(timeline.due_at(target), now) + _SLOW_FOR
        return target

    def leaves_out(self, tick: int, now: float) -> bool:
        """Whether the link has no time for this picture, and no other picture needs it."""
        timeline, pacer = self._timeline, self._pacer
        if pacer.capacity is None or not timeline.is_playing or self._is_reference(tick):
            return False
        if not self._may_skip:
            return False
        time_left = timeline.time_left(tick, now) - pacer.backlog(now)
        if pacer.is_slower_than_title and time_left < _THIN_BUFFER:
            return True
        return self._seconds(tick) - time_left > (0 if self.is_link_slow(now) else _PATIENCE)

    def _is_reference(self, tick: int) -> bool:
        return self._title.structure.is_reference(self._timeline.picture(tick))

    def _ticks(self, seconds: float) -> int:
        return math.ceil(seconds / self._timeline.interval)

    def _seconds(self, tick: int) -> float:
        """That a picture takes to cross the link."""
        assert self._pacer.capacity
        return _HEADERS * self._title.size(self._timeline.picture(tick)) / self._pacer.capacity

    def _next_key(self, tick: int) -> int:
        if not self._timeline.has_picture(tick):
            return tick
        return tick + self._title.left_in_group(self._timeline.picture(tick)) + 1

    def _best_start(self, now: float, *, is_after_outage: bool) -> int:
        timeline, start = self._timeline, self._timeline.tick
        now += self._pacer.backlog(now)
        while (shown := self._first_in_time(start, now)) is None:
            start = self._next_key(start)
        is_far = shown - timeline.next_due(now) > self._ticks(_LONGEST_GAP)
        if is_far or (is_after_outage and self._pictures.can_heal):
            latest = shown - self._ticks(_WORTH_RESUMING)
            return self._resume_point(now, latest) or start
        return start

    def _first_in_time(self, start: int, now: float) -> int | None:
        """Within the group of `start`, if sending goes on from there; or the end of the title."""
        timeline = self._timeline
        if not timeline.has_picture(start):
            return start
        end = min(self._next_key(start), start + self._ticks(2 * _LONGEST_GAP))
        # Leaving a gap for a key picture that then misses its time would lose both.
        margin = 1.0 if start == timeline.tick else _MARGIN
        for tick in range(start, end):
            now += margin * self._seconds(tick) * self._is_reference(tick)
            if timeline.time_left(tick, now) >= 0:
                return tick
        return None

    def _resume_point(self, now: float, latest: int) -> int | None:
        timeline, structure = self._timeline, self._title.structure
        here = timeline.picture(timeline.tick)
        key = timeline.tick - (here - self._title.key_before(here))
        earliest = timeline.next_due(now + _INTRA_SIZE * self._seconds(key))
        for tick in range(max(earliest, timeline.tick + 1), latest)[: self._ticks(1.0)]:
            picture = timeline.picture(tick)
            is_anchor = self._is_reference(tick) and structure.slice_type(picture) != B_SLICE
            if is_anchor and self._pictures.can_resume_at(picture):
                return tick
        return None
