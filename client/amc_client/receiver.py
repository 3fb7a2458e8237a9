"""The viewer's end of a session, up to the decoder's door.

Datagrams and the time go in; feedback, pictures that are due and the next deadline come out.
"""

import math

from amc_client.losses import MAX_GAP, LossDetector
from amc_client.options import Viewer
from amc_client.playout import Due, PlayoutBuffer, PlayoutClock, replay_depth
from amc_client.sound import SoundPacket, first_sample
from amc_codec.sound.opus import SAMPLE_RATE
from amc_wire.h264 import is_well_formed
from amc_wire.messages import Description
from amc_wire.parity import Recovery
from amc_wire.rtcp import Control, ReceptionReport, short_ntp
from amc_wire.rtp import (
    CLOCK_RATE,
    MEDIA,
    PARITY,
    RESEND,
    SOUND,
    PacketError,
    Position,
    RtpPacket,
    TickClock,
    is_rtcp,
    unwrap,
)
from amc_wire.srtp import Protection

SILENCE_LIMIT = 8.0  # seconds without a packet after which the stream counts as gone
# News goes out at once, though not in a flood, and is repeated at doubling intervals.
_LEAST_GAP, _FIRST_REPEAT, _BUSY_INTERVAL, _QUIET_INTERVAL = 0.006, 0.02, 0.1, 0.4
_MAX_NACKS = 64  # keeps a report within one datagram; its account has them all
_FURTHEST_AHEAD = 30.0  # seconds
_FURTHEST_SOUND, _MOST_SOUND_PACKETS = _FURTHEST_AHEAD * SAMPLE_RATE, 2000


class Receiver:
    def __init__(
        self, description: Description, viewer: Viewer, now: float, *, wary: bool = True
    ) -> None:
        """`wary` holds back the report of the first loss, in case it is only reordering."""
        self.packets_late = 0
        self._has_goodbye = False
        self._description, self._latency = description, viewer.latency
        self._acknowledges, self._sends_nacks = viewer.acknowledges, viewer.feedback == "nack"
        self._protection = Protection(description.feedback_key, description.media_key)
        self._ticks = TickClock(description.rate, description.first_timestamp)
        self._clock = PlayoutClock(self._ticks.interval)
        self._buffer = PlayoutBuffer(description, replay_depth(description, viewer.repair))
        self._recovery = Recovery(self._ticks) if viewer.repair == "fec" else None
        self._sound: dict[int, bytes] = {}  # by first sample
        self._checksum: tuple[int, int] | None = None
        self._losses = LossDetector(
            description.first_sequence, viewer.latency, self._ticks.interval, wary=wary
        )
        self._heard_at = self._next_report = now
        self._reported_at, self._repeat = -math.inf, _QUIET_INTERVAL
        self._challenge: bytes | None = None
        self._sender_report: tuple[int, float] | None = None  # its short NTP time, and ours
        self._jitter = self._last_transit = 0.0
        self._reported_counts = 0, 0

    @property
    def packets_received(self) -> int:
        return self._losses.received

    @property
    def packets_expected(self) -> int:
        return self._losses.unseen - self._description.first_sequence

    @property
    def has_started(self) -> bool:
        return self._clock.is_running

    @property
    def is_finished(self) -> bool:
        return self._buffer.is_finished or self.was_cut_short

    @property
    def was_cut_short(self) -> bool:
        """Whether the server said goodbye before the end, and all that it sent has been shown."""
        return self._has_goodbye and self._buffer.is_empty and not self._buffer.is_finished

    def is_abandoned(self, now: float) -> bool:
        return now >= self._heard_at + SILENCE_LIMIT

    @property
    def deadline(self) -> float:
        timers = self._losses.gap_deadline(), self._tail_deadline(), self._playout_deadline()
        return min(*timers, self._report_deadline(), self._heard_at + SILENCE_LIMIT)

    def receive(self, data: bytes, now: float) -> None:
        try:
            data = self._protection.unprotect(data)
            if is_rtcp(data):
                self._take_control(Control.parse(data), now)
            else:
                self._take_packet(RtpPacket.parse(data), now)
        except PacketError:
            pass

    def poll(self, now: float) -> tuple[list[bytes], list[Due]]:
        self._losses.give_up_gaps(now)
        while now >= self._tail_deadline():
            self._losses.give_up_tail()
        due: list[Due] = []
        while now >= self._playout_deadline() and not self.is_finished:
            due += self._buffer.release()
            if self._sound and due and due[-1].tick == self._buffer.tick - 1:
                due[-1] = due[-1]._replace(sound=self._release_sound())
            self._clock.slip()
        return [self._report(now)] if now >= self._report_deadline() else [], due

    def note_checksum(self, tick: int, checksum: int) -> None:
        """Of a picture shown, for the next report."""
        self._checksum = tick, checksum

    def goodbye(self) -> bytes:
        control = Control(self._description.viewer_ssrc, goodbye=True)
        return self._protection.protect(control.serialise())

    def _take_sound(self, packet: RtpPacket, first_timestamp: int) -> None:
        rate = self._description.rate
        playing = first_sample(self._buffer.tick, rate)
        start = unwrap(packet.timestamp - first_timestamp, playing, 32)
        if len(self._sound) < _MOST_SOUND_PACKETS and start - playing < _FURTHEST_SOUND:
            self._sound[start] = packet.payload

    def _release_sound(self) -> list[SoundPacket]:
        end = first_sample(self._buffer.tick, self._description.rate)
        starts = sorted(start for start in self._sound if start < end)
        return [SoundPacket(start, self._sound.pop(start)) for start in starts]

    def _playout_deadline(self) -> float:
        return self._clock.arrival(self._buffer.tick) + self._latency

    def _tail_deadline(self) -> float:
        tick = self._losses.awaited_tick
        if not self._buffer.expects_picture(tick):
            return math.inf
        return self._losses.tail_deadline(self._clock.arrival(tick))

    def _report_deadline(self) -> float:
        if self._challenge:
            return -math.inf
        return self._reported_at + _LEAST_GAP if self._losses.has_news else self._next_report

    def _tick_of(self, timestamp: int) -> float:
        tick = self._ticks.tick(timestamp, self._buffer.tick)
        if not -0.5 < tick < self._buffer.tick + _FURTHEST_AHEAD / self._ticks.interval:
            raise PacketError("a timestamp from another time")
        return tick

    def _take_control(self, control: Control, now: float) -> None:
        if control.ssrc != self._description.ssrc:
            return
        self._heard_at = now
        self._challenge = control.challenge or self._challenge
        self._has_goodbye |= control.goodbye
        if info := control.sender_info:
            self._clock.observe(self._tick_of(info.rtp_timestamp), now)
            self._sender_report = short_ntp(info.ntp_timestamp), now
            self._buffer.paused_at = control.paused_at

    def _take_packet(self, packet: RtpPacket, now: float) -> None:
        kind, description = packet.payload_type, self._description
        if kind == SOUND and description.sound and packet.ssrc == description.sound.ssrc:
            self._take_sound(packet, description.sound.first_timestamp)
        if packet.ssrc != (description.ssrc if kind == MEDIA else description.repair_ssrc):
            return
        self._heard_at = now
        if kind == MEDIA:
            self._take_media(packet, now, is_original=True)
        elif kind == RESEND:
            self._take_media(packet.as_original(), now)
        elif kind == PARITY and self._recovery:
            tick = round(self._tick_of(packet.timestamp))
            for restored in self._recovery.add_parity(packet, tick, self._losses.unseen):
                self._take_media(restored, now)

    def _take_media(self, packet: RtpPacket, now: float, *, is_original: bool = False) -> None:
        sequence = unwrap(packet.sequence, self._losses.unseen, 16)
        tick = round(self._tick_of(packet.timestamp))
        position = packet.position or Position(0, tick)
        if (
            sequence >= self._losses.unseen + MAX_GAP
            or position.picture >= self._description.frames
            or not is_well_formed(packet.payload)
        ):
            return
        if is_original:
            self._clock.observe(tick, now)
        due = self._clock.arrival(tick)
        if not self._losses.arrive(
            sequence, tick, packet.marker, due if is_original else None, now
        ):
            return
        if self._recovery:
            self._recovery.add_media(sequence, packet)
        if not self._buffer.add(tick, position, sequence, packet.marker, packet.payload):
            self._losses.discard(sequence, now)
            self.packets_late += 1
        self._losses.has_news |= self._acknowledges and packet.marker
        if is_original:  # RFC 3550 section 6.4.1
            self._jitter += (abs(now - due - self._last_transit) - self._jitter) / 16
            self._last_transit = now - due

    def _reception(self, now: float) -> ReceptionReport:
        expected = self.packets_expected
        lost = expected - self._losses.received
        (expected_before, lost_before), self._reported_counts = (
            self._reported_counts,
            (expected, lost),
        )
        fraction = 256 * max(lost - lost_before, 0) // max(expected - expected_before, 1)
        sent, arrived = self._sender_report or (0, now)
        return ReceptionReport(
            ssrc=self._description.ssrc,
            fraction_lost=min(fraction, 255),
            packets_lost=min(lost, 2**23 - 1),
            highest_sequence=(self._losses.unseen - 1) % 2**32,
            jitter=int(self._jitter * CLOCK_RATE),
            lsr=sent,
            dlsr=int((now - arrived) * 65536),
        )

    def _report(self, now: float) -> bytes:
        repeat = _FIRST_REPEAT if self._losses.has_news else 2 * self._repeat
        nacks, account = self._losses.report(now)
        is_quiet = self.has_started and not account.missing
        self._repeat = min(repeat, _QUIET_INTERVAL if is_quiet else _BUSY_INTERVAL)
        self._reported_at, self._next_report = now, now + self._repeat
        control = Control(
            self._description.viewer_ssrc,
            self._description.ssrc,
            reception=self._reception(now),
            nacks=nacks[:_MAX_NACKS] if self._sends_nacks else [],
            checksum=self._checksum,
            account=account,
            challenge=self._challenge,
        )
        self._challenge = self._checksum = None
        return self._protection.protect(control.serialise())
