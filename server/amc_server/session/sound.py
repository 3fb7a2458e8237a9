"""A title's sound as an RTP stream (RFC 7587). Each tick takes its picture's share of it."""

import math
from collections import deque
from dataclasses import dataclass

from amc_codec.sound.opus import PACKET_SAMPLES, SAMPLE_RATE, first_packet
from amc_server.repair.policy import SessionContext
from amc_wire.messages import SoundDescription
from amc_wire.rtp import SOUND, RtpPacket

_KEPT_SECONDS = 2.5  # the viewer asks for a packet for two
_STALE = 0.5  # seconds of lateness after which a tick's sound is left out


@dataclass(slots=True)
class _Kept:
    packet: RtpPacket
    tick: int
    sent_at: float
    resent_at: float = -math.inf  # when that should have passed the bottleneck


class SoundSender:
    def __init__(
        self, context: SessionContext, description: SoundDescription, *, resends: bool
    ) -> None:
        self._context, self._description, self._resends = context, description, resends
        self._samples_a_tick = float(SAMPLE_RATE / context.title.rate)
        self.tick = 0  # the next to be cut into packets
        self.next_sequence = self._repair_sequence = description.first_sequence
        self._waiting: deque[tuple[int, int, bytes]] = deque()  # tick, timestamp and payload
        self._kept: dict[int, _Kept] = {}  # by 16-bit sequence number
        self._wanted: deque[_Kept] = deque()

    @property
    def ssrc(self) -> int:
        return self._description.ssrc

    @property
    def has_packets(self) -> bool:
        return bool(self._waiting)

    @property
    def has_resends(self) -> bool:
        return bool(self._wanted)

    def timestamp(self, seconds: float) -> int:
        return self._description.first_timestamp + round(seconds * SAMPLE_RATE)

    def take_packet(self, now: float) -> RtpPacket | None:
        """The next of this tick, or else the first of the next, which may have none."""
        if not self._waiting:
            self._cut_tick(now)
        if not self._waiting:
            return None
        tick, timestamp, payload = self._waiting.popleft()
        packet = RtpPacket(self.ssrc, self.next_sequence, timestamp, False, payload, None, SOUND)
        self.next_sequence += 1
        if self._resends:
            self._keep(_Kept(packet, tick, now))
        return packet

    def on_nacks(self, sequences: list[int]) -> None:
        for kept in filter(None, map(self._kept.get, sequences)):
            if kept.resent_at <= self._context.pacer.reported_until:
                kept.resent_at = math.inf
                self._wanted.append(kept)

    def take_resend(self, now: float) -> RtpPacket | None:
        while self._wanted:
            kept = self._wanted.popleft()
            if self._context.timeline.time_left(kept.tick, now) > self._context.pacer.backlog(now):
                sequence, self._repair_sequence = self._repair_sequence, self._repair_sequence + 1
                ssrc = self._description.repair_ssrc
                return kept.packet.as_resend()._replace(ssrc=ssrc, sequence=sequence)
        return None

    def on_resent(self, resend: RtpPacket, leaves_at: float) -> None:
        if kept := self._kept.get(resend.as_original().sequence):
            kept.resent_at = leaves_at

    def _cut_tick(self, now: float) -> None:
        title, timeline = self._context.title, self._context.timeline
        tick, self.tick = self.tick, self.tick + 1
        if timeline.time_left(tick, now) < -_STALE:
            return
        picture = timeline.picture(tick)
        origin = self._description.first_timestamp + round((tick - picture) * self._samples_a_tick)
        numbered = enumerate(title.picture(picture).sound, first_packet(picture, title.rate))
        self._waiting += ((tick, origin + n * PACKET_SAMPLES, payload) for n, payload in numbered)

    def _keep(self, kept: _Kept) -> None:
        self._kept[kept.packet.sequence & 0xFFFF] = kept
        oldest = kept.sent_at - _KEPT_SECONDS - (self._context.pacer.round_trip or 0)
        while self._kept[first := next(iter(self._kept))].sent_at < oldest:
            del self._kept[first]
