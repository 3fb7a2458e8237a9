"""A session with a receiver that amcstream did not write, which RTSP or WebRTC has set up."""

import secrets
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from amc_server.session.clocked import ClockedSession
from amc_server.session.session import Outgoing, Outlet
from amc_server.transport.runs import PacketRun
from amc_wire.rtcp import RtcpCompound
from amc_wire.rtp import RESEND, SOUND

KEEP_ALIVE_SECONDS = 60
_HEAD_START = 0.05  # seconds for the receiver to take in the answer that starts it
_WAIT = 0.2  # seconds, for a title that is coded as it plays
_LINGER = 0.5  # from the last picture to the goodbye, at which some receivers drop their buffer


class Track(NamedTuple):
    media: Outlet
    control: Outlet


class Mark(NamedTuple):
    """Where a stream goes on."""

    sequence: int
    timestamp: int


@dataclass
class Tracks:
    protocol: str
    video: Track | None = None
    sound: Track | None = None
    payload_types: dict[int, int | None] = field(default_factory=dict)  # None: not accepted
    cname: str | None = None  # given if the SDP names the SSRCs, which then cannot change


class StandardSession(ClockedSession):
    _silence_limit = KEEP_ALIVE_SECONDS + 15
    _repair_report_interval = 0.0
    _has_said_goodbye = False

    def connect(self, tracks: Tracks) -> Self:
        self.tracks, self.protocol = tracks, tracks.protocol
        self._cname = tracks.cname or self._cname
        self.scheduler.adapt_runs(self._as_accepted)
        return self

    def play(self, now: float) -> None:
        if not self.has_started:
            self.start_at(now + _HEAD_START)
        self.resume(now)

    def seek(self, seconds: float, now: float) -> None:
        super().seek(seconds, now)
        if self._has_said_goodbye:
            self._renew_ssrcs()

    def drop_track(self, *, is_video: bool) -> None:
        """The other track plays on."""
        stream = self.description if is_video else self.description.sound
        track = self.tracks.video if is_video else self.tracks.sound
        if stream and track and self.has_started:
            track.control(self._goodbye(stream).serialise())  # now, while there is a way
        if is_video:
            self.tracks.video = None
        else:
            self.tracks.sound = None

    def keep_alive(self, now: float) -> None:
        self.flow.received_at = now

    def receive_rtcp(self, feedback: RtcpCompound, now: float) -> None:
        reception = RtcpCompound(feedback.ssrc, reception=feedback.reception).serialise()
        if self.has_started and not self.end_reason and self._give_report(reception, now):
            self._unread.size = 0
            self._read_flow(now)
            self._counters.nack_count += bool(feedback.nacks)
            feedback.loss_report = feedback.checksum = None
            self._take_feedback(feedback, now)

    @property
    def video_mark(self) -> Mark:
        return Mark(
            self.sender.sent_packets.next_sequence, self._clock.timestamp(self.timeline.tick)
        )

    @property
    def sound_mark(self) -> Mark:
        assert self._sound
        timestamp = self._sound.timestamp(self.timeline.tick * self._clock.interval)
        return Mark(self._sound.next_sequence, timestamp)

    def _renew_ssrcs(self) -> None:
        """A source that has said goodbye is gone for good (RFC 3550 section 6.3.7)."""
        description, ssrc = self.description, secrets.randbits(32)
        description.ssrc, description.repair_ssrc = ssrc, ssrc ^ 1
        if description.sound:
            description.sound.ssrc = ssrc ^ 2
        self._has_said_goodbye = False
        self._name_streams()

    def _wait_for_pictures(self, now: float) -> None:
        """Where one that is due is not ready, everything goes on a little later."""
        timeline = self.timeline
        due = filter(timeline.has_picture, range(timeline.tick, timeline.next_due(now) + 1))
        if timeline.paused_at is None and not all(
            self.switched.is_ready(timeline.picture(tick)) for tick in due
        ):
            self.pause(now)
            self.resume(now + timeline.interval + _WAIT)

    def _schedule(self, now: float) -> None:
        self._wait_for_pictures(now)
        super()._schedule(now)
        timeline = self.timeline
        if not timeline.has_picture(timeline.tick) and not self._has_made_all:
            timeline.end_picture = self.title.frames  # the end of a range is a pause
            self.pause(now)

    def _as_accepted(self, run: PacketRun) -> PacketRun:
        kinds = self.tracks.payload_types
        if run.payload_type == RESEND and kinds.get(RESEND, RESEND) is None:
            # Without RFC 4588, a resend is the packet as it first was.
            run = PacketRun.of(run.packet(run.sequence).as_original())
        kind = kinds.get(run.payload_type)
        return run._replace(position=None, payload_type=run.payload_type if kind is None else kind)

    def _addressed(self, burst: list[bytes], now: float) -> list[Outgoing]:
        if self._has_said_goodbye:
            return []
        if self._is_over:
            self._next_report = now + _LINGER
        tracks, sound = self.tracks, self.description.sound
        sound_ssrc = sound and sound.ssrc.to_bytes(4)
        sound_track = None if tracks.payload_types.get(SOUND, SOUND) is None else tracks.sound
        ways = ((data, sound_track if data[8:12] == sound_ssrc else tracks.video) for data in burst)
        return [(data, track.media) for data, track in ways if track]

    def _send_rtcp(self, control: RtcpCompound) -> None:
        is_video = control.ssrc in (self.description.ssrc, self.description.repair_ssrc)
        if track := self.tracks.video if is_video else self.tracks.sound:
            self._outbox.append((control.serialise(), track.control))

    @property
    def _has_made_all(self) -> bool:
        return self.timeline.picture(self.timeline.tick) == self.title.frames

    @property
    def _is_over(self) -> bool:
        return self._has_made_all and not (self.flow.pictures.first or self.flow.urgent.first)

    def _report(self, now: float) -> None:
        """A goodbye tells the receiver that the title is over. It is repeated, in case of loss."""
        if self._is_over and self.tracks.cname is None:
            self._send_goodbye()
            self._has_said_goodbye, self._next_report = True, now + _LINGER
        else:
            super()._report(now)
