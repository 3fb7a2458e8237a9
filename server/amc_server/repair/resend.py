"""Sending lost packets again (RFC 4588), for as long as they can be of use.

A packet is kept only until the viewer has reported on it, so memory follows what is in flight,
not the viewer's buffer. A resend is repeated when feedback that could have told of it does not.
"""

import math
from collections import deque
from dataclasses import dataclass
from functools import partial

from amc_server.repair.policy import PacketPolicy, SessionContext
from amc_server.transport.runs import PacketRun
from amc_server.transport.sent_packets import SentPicture
from amc_wire.h264 import is_enhancement
from amc_wire.rtcp import RtcpCompound
from amc_wire.rtp import RtpPacket, replay_depth

_SLACK = 0.002  # seconds, for timers
_ANSWER_TIME = 0.008  # the longest that the viewer holds back a report of a loss
_UNHURRIED_TRIES = 6  # resends that a packet must have time for, before any may wait
_SPARE_PICTURES = 3  # of the viewer's replay depth, for doubt about where it stands


@dataclass(slots=True)
class LostPacket:
    sent: SentPicture
    packet: RtpPacket
    resent_at: float = -math.inf  # when that should have passed the bottleneck; inf while queued


class Resender(PacketPolicy):
    resends_sound = True

    def __init__(self, context: SessionContext, *, even_if_late: bool = False) -> None:
        super().__init__(context)
        self._depth = max(replay_depth(context.title.rate) - _SPARE_PICTURES, 1) * even_if_late
        self._kept: deque[tuple[SentPicture, PacketRun]] = deque()
        self.lost: dict[int, LostPacket] = {}  # by sequence number
        self._queue: deque[int] = deque()

    @property
    def has_resends(self) -> bool:
        return bool(self._queue)

    def protect(self, sent: SentPicture, run: PacketRun, now: float) -> list[PacketRun]:
        self._kept.append((sent, run))
        return [run]

    def on_changed(self, sent: SentPicture) -> None:
        run = next((run for one, run in self._kept if one is sent), None)
        for sequence in sent.packets:
            if not self.context.sent_packets.is_missing(sequence):
                self.lost.pop(sequence, None)
            elif run and sequence not in self.lost:
                self.lost[sequence] = LostPacket(sent, run.packet(sequence))

    def on_feedback(self, feedback: RtcpCompound, now: float) -> None:
        context, kept = self.context, self._kept
        while kept and kept[0][0].packets.stop <= context.sent_packets.settled:
            kept.popleft()
        self.expire(now)
        until = context.pacer.reported_until
        unanswered = sorted(n for n, lost in self.lost.items() if lost.resent_at <= until)
        credit = context.meter.allowance - sum(map(self._size, self._queue))
        for sequence in self._most_needed_first(self._uncovered(unanswered, now)):
            lost = self.lost[sequence]
            copies = 2 if lost.resent_at > -math.inf and self._is_last_try(lost.sent, now) else 1
            # Playback cannot start without its first picture, so that may run into debt.
            if copies * self._size(sequence) <= credit or self._is_awaited(lost.sent):
                credit -= copies * self._size(sequence)
                self._queue += [sequence] * copies
                lost.resent_at = math.inf

    def expire(self, now: float) -> None:
        for sequence, lost in list(self.lost.items()):
            is_under_way = self.context.pacer.reported_until < lost.resent_at < math.inf
            if not is_under_way and self._time_left(lost.sent, now) < 0:
                self._give_up(sequence)
        while self._kept and self._time_left(self._kept[0][0], now) < 0:
            self._kept.popleft()

    def on_jump(self, now: float) -> None:
        for sequence in list(self.lost):
            self._give_up(sequence)
        self._kept.clear()

    def take_resend(self, now: float) -> RtpPacket | None:
        while self._queue:
            lost = self.lost.get(sequence := self._queue.popleft())
            if lost and self._time_left(lost.sent, now) < 0:
                self._give_up(sequence)
            elif lost:
                resend = lost.packet.as_resend()
                self.context.meter.count_packets([resend], now)
                return resend
        return None

    def on_resent(self, resend: RtpPacket, leaves_at: float) -> None:
        if lost := self.lost.get(resend.sequence):
            lost.resent_at = leaves_at

    def patience(self, now: float) -> float:
        timeline, kept = self.context.timeline, self._kept
        ticks = [lost.sent.tick for lost in self.lost.values()]
        oldest = min([kept[0][0].tick if kept else timeline.tick, *ticks])
        a_try = timeline.time_left(oldest, now) / _UNHURRIED_TRIES
        return max(a_try - (self.context.pacer.round_trip or 0), 0)

    def may_arrive(self, sequence: int) -> bool:
        return sequence in self.lost

    def _uncovered(self, sequences: list[int], now: float) -> list[int]:
        """Those that nothing already under way will restore."""
        return sequences

    def _most_needed_first(self, sequences: list[int]) -> list[int]:
        """With layers, the base layer goes first, and in each layer the lower temporal levels."""
        if not (sequences and self.context.title.whole.has_layers):
            return sequences

        def rank(sequence: int) -> tuple[bool, int]:
            lost, structure = self.lost[sequence], self.context.title.structure
            return is_enhancement(lost.packet.payload), structure.layer(lost.sent.picture)

        return sorted(sequences, key=rank)

    def _size(self, sequence: int) -> int:
        return len(self.lost[sequence].packet.payload) + 2 if sequence in self.lost else 0

    def _give_up(self, sequence: int) -> None:
        self.context.sent_packets.changed.add(self.lost.pop(sequence).sent)

    def _is_awaited(self, sent: SentPicture) -> bool:
        context = self.context
        is_first = sent.tick == context.timeline.first_tick and not context.timeline.is_playing
        return (
            is_first
            and context.request.protocol_version > 1
            and context.request.viewer.starts_clean
        )

    def _time_left(self, sent: SentPicture, now: float) -> float:
        """For a resend to be of use. The viewer decodes no further than the server has sent."""
        context, last = self.context, sent.tick + self._depth
        is_waited_for = context.request.waits and context.request.viewer.gets_all_resent
        if is_waited_for or self._is_awaited(sent):
            return math.inf
        if context.pacer.is_slower_than_title:  # only what is already sent can still be in time
            last = min(last, context.timeline.tick - 1)
        elif self._depth and context.timeline.tick <= last:
            return math.inf
        doubt = _SLACK + context.pacer.backlog(now, is_urgent=True)
        return context.timeline.time_left(last, now) - doubt

    def _is_last_try(self, sent: SentPicture, now: float) -> bool:
        return self._time_left(sent, now) < (self.context.pacer.round_trip or 0) + _ANSWER_TIME


late_too = partial(Resender, even_if_late=True)
