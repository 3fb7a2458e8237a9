"""One session's packets into the store, and the store's holdings back to the server.

Datagrams and the time go in; feedback, pictures that are due and the next deadline come out.
"""

import math

from amc_client.due import Due
from amc_client.groups.ordered import OrderedStream
from amc_client.groups.playout import GroupPlayout
from amc_client.groups.store import HeldPicture
from amc_client.receiver import SILENCE_LIMIT
from amc_client.reporter import Reporter
from amc_codec.sound.opus import PACKET_SAMPLES
from amc_settings.viewer import Viewer
from amc_wire import opus, rtp
from amc_wire.h264 import depacketise, is_well_formed
from amc_wire.holdings import AHEAD_BYTES, Holdings, Steering
from amc_wire.messages import Description
from amc_wire.rtcp import RtcpCompound
from amc_wire.srtp import Protection

QUIET_LIMIT = 5.0  # seconds without a packet, after which another session is worth a try
# After so many seconds without a packet and with nothing to play, it gives up. A train can be
# out of reach for a minute.
DRY_LIMIT = 120.0
_URGENT_REPORTS = 3  # after a change, since any one may be lost
_THIN_BUFFER = 1.0  # seconds
_MOST_PICTURE_PACKETS = 8000


class GroupReceiver:
    def __init__(
        self, description: Description, viewer: Viewer, playout: GroupPlayout, now: float
    ) -> None:
        """The `playout` may have begun with an earlier session."""
        self.playout = playout
        self.was_cut_short = False  # whether the session was ended on purpose
        self._description = description
        self._protection = Protection(description.feedback_key, description.media_key)
        self._video = OrderedStream(description.first_sequence)
        self._sound = OrderedStream(description.sound.first_sequence) if description.sound else None
        self._streams = [self._video, self._sound] if self._sound else [self._video]
        self._reporter = Reporter(description, viewer, self._video.losses, self._sound, now)
        self._payloads: list[tuple[int, bytes]] = []  # of the picture that is coming
        self._steering = Steering()
        self._received_at = now
        self._has_had_goodbye = False
        self._sender_time: int | None = None
        self._reported_changes = playout.changes
        self._urgent_reports = _URGENT_REPORTS

    @property
    def packets_received(self) -> int:
        return self._video.losses.received

    @property
    def packets_expected(self) -> int:
        return self._video.losses.unseen - self._description.first_sequence

    @property
    def has_started(self) -> bool:
        return self.packets_expected > 0 or self.playout.has_shown

    @property
    def is_finished(self) -> bool:
        return self.playout.is_finished or self.was_cut_short

    @property
    def seconds_link_slow(self) -> float:
        return self.playout.seconds_link_slow

    def is_quiet(self, now: float) -> bool:
        """Tell whether the server seems gone. The link may only be out for a while."""
        return self._has_had_goodbye or now >= self._received_at + QUIET_LIMIT

    def is_abandoned(self, now: float) -> bool:
        return now >= self._silence_deadline()

    @property
    def silence_limit(self) -> float:
        return DRY_LIMIT if self.has_started else SILENCE_LIMIT

    @property
    def deadline(self) -> float:
        if self.playout.changes != self._reported_changes:
            return -math.inf
        gaps = min(stream.losses.gap_deadline() for stream in self._streams)
        return min(gaps, self._reporter.deadline, self.playout.deadline, self._silence_deadline())

    def receive(self, data: bytes, now: float) -> None:
        try:
            data = self._protection.unprotect(data)
            if rtp.is_rtcp(data):
                self._take_control(RtcpCompound.parse(data), now)
            else:
                self._take_packet(rtp.RtpPacket.parse(data), now)
        except rtp.PacketError:
            return
        self.playout.gate.blocked_since = min(one.blocked_since for one in self._streams)
        self.playout.start_if_ready(now)

    def poll(self, now: float) -> tuple[list[bytes], list[Due]]:
        for stream in self._streams:
            stream.losses.give_up_gaps(now)
        due = self.playout.poll(now)
        is_changed = self.playout.changes != self._reported_changes
        if is_changed:
            self._reported_changes = self.playout.changes
            self._urgent_reports = _URGENT_REPORTS
        is_due = is_changed or now >= self._reporter.deadline
        return [self._report(now)] if is_due else [], due

    def goodbye(self) -> bytes:
        control = RtcpCompound(self._description.viewer_ssrc, goodbye=True)
        return self._protection.protect(control.serialise())

    def _silence_deadline(self) -> float:
        return max(self._received_at, self.playout.waiting_since) + self.silence_limit

    def _take_control(self, control: RtcpCompound, now: float) -> None:
        sound = self._description.sound
        info = control.sender_info
        if self._sound and sound and info and control.ssrc == sound.ssrc:
            self._sound.losses.expect(sound.first_sequence + info.packet_count, 0, now)
        if control.ssrc != self._description.ssrc:
            return
        self._received_at = now
        if control.challenge:
            self._reporter.echo(control.challenge)
        if control.goodbye:
            self._has_had_goodbye = True
            self.was_cut_short |= bool(control.steering and control.steering.is_dismissed)
        if not (info and control.steering):
            return
        last = info.ntp_timestamp if self._sender_time is None else self._sender_time
        sender_time = rtp.unwrap(info.ntp_timestamp, last, 64)
        if sender_time < last:  # a later report has overtaken it
            return
        self._sender_time = sender_time
        self._reporter.on_sender_report(info.ntp_timestamp, now)
        self._video.losses.expect(self._description.first_sequence + info.packet_count, 0, now)
        self._follow(control.steering, now)

    def _follow(self, steering: Steering, now: float) -> None:
        playout = self.playout
        playout.gate.round_trip = steering.round_trip_ms / 1000
        playout.is_link_slow = steering.is_link_slow
        if steering.seeks != self._steering.seeks:
            playout.seek(steering.position, now)
        if steering.number != self._steering.number:
            playout.choose(steering.rendition)
            playout.set_paused(steering.is_paused, now)
        self._steering = steering

    def _take_packet(self, packet: rtp.RtpPacket, now: float) -> None:
        kind = packet.payload_type
        is_sound = kind in (rtp.SOUND, rtp.SOUND_RESEND)
        is_original = kind in (rtp.MEDIA, rtp.SOUND)
        described = self._description.sound if is_sound else self._description
        if described is None or not (is_sound or kind in (rtp.MEDIA, rtp.RESEND)):
            return
        if packet.ssrc != (described.ssrc if is_original else described.repair_ssrc):
            return
        self._received_at = now
        self._reporter.on_packet(packet, now)
        original = packet if is_original else packet.as_original()
        if is_sound and self._sound:
            for one in self._sound.add(original, now, is_original=is_original):
                self._take_sound(one.payload, one.timestamp - described.first_timestamp)
        elif original.position and is_well_formed(original.payload):
            for one in self._video.add(original, now, is_original=is_original):
                self._take_video(one)

    def _take_sound(self, payload: bytes, sample: int) -> None:
        first = sample % 2**32 // PACKET_SAMPLES
        for number, packet in enumerate(opus.split(payload), first):
            self.playout.store.add_sound(number, packet)

    def _take_video(self, packet: rtp.RtpPacket) -> None:
        assert packet.position
        if len(self._payloads) < _MOST_PICTURE_PACKETS:
            self._payloads.append((packet.sequence, packet.payload))
        if not packet.marker:
            return
        _, number, rendition = packet.position
        is_wanted = self.playout.rendition in (None, rendition)
        if is_wanted and rendition < len(self._description.renditions):
            self.playout.store.add_picture(
                number, HeldPicture(rendition, depacketise(self._payloads))
            )
        self._payloads = []

    def _report(self, now: float) -> bytes:
        playout = self.playout
        is_missing = any(stream.losses.has_missing for stream in self._streams)
        is_resend_urgent = is_missing and playout.in_hand(_THIN_BUFFER) < _THIN_BUFFER
        control = self._reporter.report(now, useful_from=-math.inf, is_urgent=is_resend_urgent)
        control.holdings = self._holdings()
        self._urgent_reports = max(self._urgent_reports - 1, 0)
        if self._urgent_reports:
            self._reporter.hurry()
        return self._protection.protect(control.serialise())

    def _holdings(self) -> Holdings:
        playout = self.playout
        position = playout.position
        return Holdings(
            steering_number=self._steering.number,
            is_playing=playout.is_playing,
            is_paused=playout.is_paused,
            is_urgent=self._urgent_reports > 0,
            is_looping=playout.store.is_looping,
            rendition=playout.rendition,
            speed=1.0,
            position=position,
            ahead=playout.ahead,
            room=AHEAD_BYTES,
            video_taken=self._video.next_sequence - len(self._payloads),
            sound_taken=self._sound.next_sequence if self._sound else 0,
            sound_held=playout.store.sound_held(position, playout.ahead),
            runs=playout.store.runs(position, playout.ahead),
        )
