"""The viewer's end of a session, up to the decoder's door.

Datagrams and the time go in; feedback, pictures that are due and the next deadline come out.
"""

import math

from amc_client.clock import PlayoutClock
from amc_client.due import Due
from amc_client.lead_in import LeadIn
from amc_client.losses import MAX_GAP, LossDetector
from amc_client.packets import key_before, structure_of
from amc_client.playout import PlayoutBuffer
from amc_client.reporter import Reporter
from amc_client.sound_buffer import SoundBuffer
from amc_client.stall import Stall
from amc_settings.methods import WATCH_KEYS, load
from amc_settings.viewer import Viewer
from amc_wire import arrivals, rtp
from amc_wire.h264 import is_well_formed
from amc_wire.messages import WAITING_VERSION, Description
from amc_wire.parity import Recovery
from amc_wire.rtcp import Playhead, RtcpCompound, SenderInfo, SenderState
from amc_wire.srtp import Protection

SILENCE_LIMIT = 8.0  # seconds without a packet after which the stream counts as gone
_FURTHEST_AHEAD = 30.0  # seconds beyond what was asked for
_THIN_BUFFER, _PUNCTUAL = 0.5, 0.01  # seconds


class Receiver:
    silence_limit = SILENCE_LIMIT

    def __init__(
        self,
        description: Description,
        viewer: Viewer,
        now: float,
        *,
        presumes_lossless: bool = True,
    ) -> None:
        """`presumes_lossless` takes the link for one that loses nothing, until it does."""
        self.packets_late = 0
        self.seconds_link_slow = 0.0
        self.stalled_seconds = 0.0
        self.position = viewer.first_picture(description.rate)  # the picture last shown
        self._lead_in = LeadIn(self.position - key_before(description, self.position))
        self._has_shown = False
        self._description, self._viewer = description, viewer
        self._protection = Protection(description.feedback_key, description.media_key)
        self._ticks = rtp.TickClock(description.rate, description.first_timestamp)
        self._clock = PlayoutClock(self._ticks.interval)
        self._structure = structure_of(description)
        self._waits = viewer.waits and description.protocol_version >= WAITING_VERSION
        self._buffer = PlayoutBuffer(description, viewer, holds=not self._waits)
        self._stall = Stall(description, viewer, self._buffer)
        self._recovery = Recovery(self._ticks) if viewer.mode.has_parity else None
        self._keys = load(WATCH_KEYS)() if viewer.resend == "keys" else None
        self._losses = LossDetector(
            description.first_sequence, viewer.latency, presumes_lossless=presumes_lossless
        )
        self._reach = viewer.latency + viewer.seconds_ahead + _FURTHEST_AHEAD
        self._ssrcs = dict.fromkeys((rtp.RESEND, rtp.PARITY), description.repair_ssrc)
        self._ssrcs[rtp.MEDIA], self._sound = description.ssrc, None
        if sound := description.sound:
            self._ssrcs |= {rtp.SOUND: sound.ssrc, rtp.SOUND_RESEND: sound.repair_ssrc}
            self._sound = SoundBuffer(sound, description.rate, viewer.latency, self._reach)
        self._reporter = Reporter(description, viewer, self._losses, self._sound, now)
        self._received_at, self._stop_at = now, math.inf
        self._sender_time: int | None = None  # of the newest sender report
        self._first_arrival: float | None = None
        self._first_bits = 0
        rates = [one.bitrate for one in description.renditions] or [description.bitrate]
        self._least_bitrate = rates[-1 if viewer.rendition is None else viewer.rendition]
        self.is_link_behind = False
        # Packets that may be sent ahead should not be late at all.
        self._most_lateness = _PUNCTUAL if viewer.seconds_ahead else viewer.latency / 2
        self._last_stamp: object = None
        self._last_tick = 0
        self._may_start = True
        self.was_cut_short = False  # whether the server said goodbye before the end

    @property
    def packets_received(self) -> int:
        return self._losses.received

    @property
    def packets_expected(self) -> int:
        return self._losses.unseen - self._description.first_sequence

    @property
    def has_started(self) -> bool:
        return self.packets_expected > 0

    @property
    def is_finished(self) -> bool:
        return self._buffer.is_finished or self.was_cut_short

    @property
    def is_paused(self) -> bool:
        return self._clock.is_paused

    @property
    def is_stalled(self) -> bool:
        return self._stall.is_on and self._has_shown

    def is_abandoned(self, now: float) -> bool:
        return now >= self._silence_deadline()

    @property
    def deadline(self) -> float:
        gaps = self._sound.losses.gap_deadline() if self._sound else math.inf
        soonest = min(
            gaps,
            self._losses.gap_deadline(),
            self._tail_deadline(),
            self._playout_deadline(),
            self._start_deadline(),
            self._reporter.deadline,
            self._stall.deadline,
            self._stop_at,
        )
        # This is asked after every packet, when silence is far off.
        is_sooner = soonest <= self._received_at + SILENCE_LIMIT
        return soonest if is_sooner else min(soonest, self._silence_deadline())

    def receive(self, data: bytes, now: float) -> None:
        coming = self._buffer.coming
        try:
            data = self._protection.unprotect(data)
            if rtp.is_rtcp(data):
                self._take_control(RtcpCompound.parse(data), now)
            else:
                self._take_packet(rtp.RtpPacket.parse(data), now)
        except rtp.PacketError:
            pass
        if self._buffer.coming != coming:
            self._clock.cancel_start()
        if self._buffer.coming:
            self._plan_start(now)
        self._go_on_if_ready(now)

    def hold_start(self) -> None:
        """Receive, but wait as for a first picture that is slow to come, until `allow_start`."""
        self._may_start = False

    def allow_start(self, now: float) -> None:
        """What has come meanwhile counts toward the latency, and then the wait for reordering."""
        self._may_start = True
        self._plan_start(now, self._buffer.whole_after_first * self._ticks.interval)

    def end_stall(self, now: float) -> None:
        seconds = self._stall.end(now) * self._has_shown
        self.stalled_seconds += seconds
        self.seconds_link_slow += seconds * self._buffer.is_link_slow

    def _go_on_if_ready(self, now: float) -> None:
        """A pause ends a stall too. If pictures still lack after it, another begins."""
        if self._stall.is_on and (self.is_paused or self._stall.may_end(now)):
            self.end_stall(now)
            self._clock.go_on(self._buffer.tick, now)
            self._reporter.hurry()

    def _plan_start(self, now: float, buffered: float = 0.0) -> None:
        coming, is_due = self._buffer.coming, self._may_start and not self._clock.has_coming
        if coming and is_due and self._buffer.can_start(clean=self._viewer.starts_clean):
            reordering = self._structure.reorder_depth * self._ticks.interval
            wait = max(self._viewer.latency - buffered, -reordering)
            self._clock.plan_start(coming.first_tick, now, wait)
            self._reporter.hurry()

    def poll(self, now: float) -> tuple[list[bytes], list[Due]]:
        self._losses.give_up_gaps(now)
        if self._sound:
            self._sound.losses.give_up_gaps(now)
        while now >= self._tail_deadline():
            self._losses.give_up_tail()
        self._go_on_if_ready(now)
        due: list[Due] = []
        while now >= (at := min(self._playout_deadline(), self._start_deadline())):
            if at == self._start_deadline():
                self.end_stall(now)
                self._buffer.start()
                self._clock.start()
            elif self._waits and self._stall.is_needed:
                self._stall.begin(now)
                self._clock.stall()
                self._reporter.hurry()
            else:
                due.append(self._release())
        self.was_cut_short = now >= self._stop_at and not self._buffer.is_finished
        return [self._report(now)] if now >= self._reporter.deadline else [], due

    def note_checksum(self, tick: int, checksum: int) -> None:
        """Of a picture shown, for the next report."""
        self._reporter.checksum = tick, checksum

    def goodbye(self) -> bytes:
        control = RtcpCompound(self._description.viewer_ssrc, goodbye=True)
        return self._protection.protect(control.serialise())

    def _release(self) -> Due:
        buffer = self._buffer
        due = buffer.release(has_gaps=self._losses.has_gaps, is_link_behind=self.is_link_behind)
        self.seconds_link_slow += self._ticks.interval * (buffer.is_link_slow and due.is_held)
        if self._sound and due.shown:
            due = due._replace(sound=self._sound.release(due.shown_tick))
        due = self._lead_in.hide(due)
        if due.shown:
            self.position = due.picture
            self._has_shown = True
        return due

    def _silence_deadline(self) -> float:
        """What is in the buffer is played first."""
        is_playing = self._playout_deadline() < math.inf and self._buffer.has_pictures_ahead
        return math.inf if is_playing else self._received_at + SILENCE_LIMIT

    def _playout_deadline(self) -> float:
        return self._clock.time_of(self._buffer.tick) if self._buffer.has_tick else math.inf

    def _start_deadline(self) -> float:
        coming = self._buffer.coming
        return self._clock.time_of(coming.first_tick, coming=True) if coming else math.inf

    def _expected_at(self, tick: int) -> float:
        """When a tick's packets arrive, if none are sent ahead."""
        is_coming = self._buffer.coming is not None and tick >= self._buffer.coming.first_tick
        return self._clock.time_of(tick, coming=is_coming) - self._viewer.latency

    def _tail_deadline(self) -> float:
        tick = self._losses.awaited_tick
        if self._buffer.picture(tick, self._buffer.coming) >= self._description.frames:
            return math.inf
        return self._losses.tail_deadline(self._expected_at(tick))

    def _check_tick(self, tick: int) -> int:
        newest = max(self._buffer.tick, self._buffer.sent_ticks)
        if not 0 <= tick < newest + self._reach / self._ticks.interval:
            raise rtp.PacketError("a timestamp from another time")
        return tick

    def _tick_of(self, packet: rtp.RtpPacket) -> int:
        """When its picture is decoded. Its timestamp says when that is shown."""
        stamp = packet.timestamp, packet.position, self._buffer.tick
        if stamp != self._last_stamp:  # the packets of a picture share it
            self._last_tick, self._last_stamp = self._decoding_tick(packet), stamp
        return self._check_tick(self._last_tick)

    def _decoding_tick(self, packet: rtp.RtpPacket) -> int:
        shown, structure = self._stamped_tick(packet), self._structure
        if packet.position:
            picture = packet.position.picture % len(structure)
        else:
            picture = structure.picture_at(shown % len(structure))
        return shown - structure.display(picture) + picture

    def _stamped_tick(self, packet: rtp.RtpPacket) -> int:
        return round(self._ticks.tick(packet.timestamp, self._buffer.tick))

    def _take_control(self, control: RtcpCompound, now: float) -> None:
        sound, info = self._description.sound, control.sender_info
        if self._sound and sound and info and control.ssrc == sound.ssrc:
            self._sound.losses.expect(sound.first_sequence + info.packet_count, 0, now)
        if control.ssrc != self._description.ssrc:
            return
        self._received_at = now
        if control.challenge:
            self._reporter.echo(control.challenge)
        if control.goodbye:
            self._stop_at = min(self._stop_at, now + self._viewer.latency)
        if info and control.sender_state:
            self._take_sender_report(info, control.sender_state, now)

    def _take_sender_report(self, info: SenderInfo, state: SenderState, now: float) -> None:
        last = info.ntp_timestamp if self._sender_time is None else self._sender_time
        if rtp.unwrap(info.ntp_timestamp, last, 64) < last:
            return
        self._sender_time = rtp.unwrap(info.ntp_timestamp, last, 64)
        self._reporter.on_sender_report(info.ntp_timestamp, now)
        self._clock.follow(state, now)
        self._buffer.follow(state)
        unseen = self._description.first_sequence + info.packet_count
        self._losses.expect(rtp.unwrap(unseen, self._losses.unseen, 32), state.sent_ticks, now)

    def _take_packet(self, packet: rtp.RtpPacket, now: float) -> None:
        kind = packet.payload_type
        if packet.ssrc != self._ssrcs.get(kind):
            return
        self._received_at = now
        self._reporter.on_packet(packet, now)
        if self._sound and kind in (rtp.SOUND, rtp.SOUND_RESEND):
            original = packet if kind == rtp.SOUND else packet.as_original()
            self._sound.add(original, self._buffer.tick, now, is_original=kind == rtp.SOUND)
        elif kind == rtp.MEDIA:
            self._take_media(packet, self._tick_of(packet), now, is_original=True)
        elif kind == rtp.RESEND:
            self._take_media(packet.as_original(), self._tick_of(packet), now)
        elif self._recovery:
            tick, unseen = self._tick_of(packet), self._losses.unseen
            self._take_restored(self._recovery.add_parity(packet, tick, unseen), now)

    def _take_restored(self, packets: list[rtp.RtpPacket], now: float) -> None:
        for packet in packets:
            self._take_media(packet, self._check_tick(self._stamped_tick(packet)), now)

    def _take_media(
        self, packet: rtp.RtpPacket, tick: int, now: float, *, is_original: bool = False
    ) -> None:
        losses, buffer = self._losses, self._buffer
        sequence = rtp.unwrap(packet.sequence, losses.unseen, 16)
        if sequence >= losses.unseen + MAX_GAP or not is_well_formed(packet.payload):
            return
        on_time = self._expected_at(tick)
        expected_at = min(on_time, now)
        if not losses.arrive(
            sequence, tick, packet.marker, expected_at if is_original else None, now
        ):
            return
        if is_original:
            self.is_link_behind = now - expected_at > self._most_lateness
            self._reporter.on_transit(now - expected_at)
            if tick == 0:
                self._time_first_picture(packet, now)
        self.packets_late += now > on_time + self._viewer.latency
        if not buffer.add(tick, packet.position, sequence, packet.marker, packet.payload):
            losses.discard(sequence, now)
        if self._keys and self._keys.lacks_key(tick, sequence, packet.marker, packet.payload):
            self._reporter.ask_for_key()
        if self._viewer.acknowledges and packet.marker:
            self._reporter.hurry()
        if self._recovery:
            self._take_restored(self._recovery.add_media(sequence, packet, tick), now)

    def _time_first_picture(self, packet: rtp.RtpPacket, now: float) -> None:
        """It leaves at twice the title's rate, so it shows whether the link has that rate once."""
        if self._first_arrival is None:
            self._first_arrival = now
        else:
            self._first_bits += 8 * len(packet.payload)
            needed = self._least_bitrate * (now - self._first_arrival)
            self._buffer.began_slowly = self._first_bits < needed

    def _playhead(self, now: float) -> Playhead | None:
        clock, coming = self._clock, self._buffer.coming
        if clock.is_paused:
            return None
        tick = coming.first_tick if coming else self._buffer.tick
        offset = clock.time_of(tick, coming=coming is not None) - now
        if self._stall.is_on and not coming:
            offset = 0.0  # the picture is wanted now, at each report anew
        jumps, is_playing = (coming or self._buffer.play_range).jumps, abs(offset) < _FURTHEST_AHEAD
        units = round(offset * arrivals.CLOCK_RATE) if is_playing else 0
        return Playhead(clock.number, jumps, is_playing, tick, units)

    def _report(self, now: float) -> bytes:
        buffer = self._buffer
        is_resent = self._viewer.mode.resends
        is_thin = (buffer.sent_ticks - buffer.tick) * self._ticks.interval < _THIN_BUFFER
        control = self._reporter.report(
            now,
            useful_from=buffer.useful_from if is_resent else math.inf,
            is_urgent=is_resent and is_thin and self._losses.has_missing,
        )
        control.playhead = self._playhead(now)
        return self._protection.protect(control.serialise())
