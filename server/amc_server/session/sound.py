"""A title's sound as an RTP stream (RFC 7587). Each tick takes its picture's share of it."""

import bisect
import math
from collections import deque
from typing import NamedTuple

from amc_codec.sound.opus import PACKET_SAMPLES, SAMPLE_RATE, first_packet
from amc_server.repair.policy import SessionContext
from amc_server.transport import runs
from amc_server.transport.runs import PacketRun, Payloads
from amc_wire.messages import SoundDescription
from amc_wire.rtp import SOUND, RtpPacket, unwrap

_ASKED_SECONDS, _KEPT_SECONDS = 2.0, 3.0  # for which the viewer asks for a packet; and we keep it
_TRIES, _HEAVY_LOSS = 3, 0.1  # so many resends must fit that time, and more beyond such loss
_STALE = 0.5  # seconds of lateness after which a tick's sound is left out


class _Kept(NamedTuple):
    run: PacketRun
    tick: int
    sent_at: float
    resent_at: dict[int, float]  # by sequence: when a resend should have passed the bottleneck


class SoundSender:
    def __init__(
        self, context: SessionContext, description: SoundDescription, *, resends: bool
    ) -> None:
        self._context, self._description, self._resends = context, description, resends
        self._samples_a_tick = float(SAMPLE_RATE / context.title.rate)
        self.tick = 0  # the next to be cut into packets
        self.next_sequence = description.first_sequence
        self._kept: deque[_Kept] = deque()
        self._wanted: deque[tuple[_Kept, int]] = deque()

    @property
    def has_resends(self) -> bool:
        return bool(self._wanted)

    def timestamp(self, seconds: float) -> int:
        return self._description.first_timestamp + round(seconds * SAMPLE_RATE)

    def take_ticks(self, end: int, now: float) -> PacketRun | None:
        """The next tick's packets, and those that follow them without a gap, before tick `end`."""
        title, timeline, tick = self._context.title, self._context.timeline, self.tick
        self.tick += 1
        if timeline.time_left(tick, now) < -_STALE and not self._context.request.waits:
            return None
        picture, rate = timeline.picture(tick), title.rate
        stop, number = min(picture + end - tick, title.frames), first_packet(picture, rate)
        payloads = [one for index in range(picture, stop) for one in title.picture(index).sound]
        if stop > picture + 1 and len(payloads) != first_packet(stop, rate) - number:
            stop, payloads = picture + 1, title.picture(picture).sound
        self.tick = tick + stop - picture
        if not payloads:
            return None
        origin = self._description.first_timestamp + round((tick - picture) * self._samples_a_tick)
        header = origin + number * PACKET_SAMPLES, None, False, SOUND, runs.SOUND, PACKET_SAMPLES
        run = PacketRun(Payloads(payloads), self.next_sequence, *header)
        self.next_sequence += len(payloads)
        if self._resends:
            self._keep(_Kept(run, tick, now, {}))
        return run

    @property
    def patience(self) -> float:
        """For how many seconds a NACK may wait."""
        pacer = self._context.pacer
        if not self._resends:
            return math.inf
        a_try = _ASKED_SECONDS / _TRIES * (pacer.loss.share < _HEAVY_LOSS)
        return max(a_try - (pacer.round_trip or 0), 0)

    def on_nacks(self, sequences: list[int]) -> None:
        until = self._context.pacer.reported_until
        for sequence in (unwrap(one, self.next_sequence, 16) for one in sequences):
            if (kept := self._find(sequence)) and kept.resent_at.get(sequence, -math.inf) <= until:
                kept.resent_at[sequence] = math.inf
                self._wanted.append((kept, sequence))

    def take_resend(self, now: float) -> RtpPacket | None:
        timeline, pacer = self._context.timeline, self._context.pacer
        while self._wanted:
            kept, sequence = self._wanted.popleft()
            is_in_time = timeline.time_left(kept.tick, now) > pacer.backlog(now, is_urgent=True)
            if is_in_time or self._context.request.waits:
                return kept.run.packet(sequence).as_resend()
        return None

    def on_resent(self, resend: RtpPacket, leaves_at: float) -> None:
        if kept := self._find(resend.sequence):
            kept.resent_at[resend.sequence] = leaves_at

    def _find(self, sequence: int) -> _Kept | None:
        index = bisect.bisect_right(self._kept, sequence, key=lambda kept: kept.run.sequence)
        return self._kept[index - 1] if index and sequence < self.next_sequence else None

    def _keep(self, kept: _Kept) -> None:
        self._kept.append(kept)
        oldest = kept.sent_at - _KEPT_SECONDS - (self._context.pacer.round_trip or 0)
        while self._kept[0].sent_at < oldest:
            self._kept.popleft()
