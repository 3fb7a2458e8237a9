"""A session with a receiver that amcstream did not write, which RTSP or WebRTC has set up."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

from amc_server.session.session import Outgoing, Outlet, Session
from amc_wire.rtcp import RtcpCompound
from amc_wire.rtp import SOUND, RtpPacket

KEEP_ALIVE_SECONDS = 60
_HEAD_START = 0.05  # seconds for the receiver to take in the answer that starts it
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


class StandardSession(Session):
    _silence_limit = KEEP_ALIVE_SECONDS + 15

    def connect(self, tracks: Tracks) -> Self:
        self.tracks, self.protocol = tracks, tracks.protocol
        return self

    def play(self, now: float) -> None:
        if not self.has_started:
            self.start_at(now + _HEAD_START)
        self.resume(now)

    def keep_alive(self, now: float) -> None:
        self._received_at = now

    def receive_rtcp(self, feedback: RtcpCompound, now: float) -> None:
        if self.has_started and not self.end_reason and self._admits_feedback(now):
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

    def _addressed(self, packets: list[RtpPacket]) -> list[Outgoing]:
        tracks, outgoing = self.tracks, list[Outgoing]()
        for packet in packets:
            track = tracks.sound if packet.payload_type == SOUND else tracks.video
            kind = tracks.payload_types.get(packet.payload_type, packet.payload_type)
            if track and kind is not None:
                plain = packet._replace(position=None, payload_type=kind)
                outgoing.append((plain.serialise(), track.media))
        return outgoing

    def _send_rtcp(self, control: RtcpCompound) -> None:
        is_video = control.ssrc == self.description.ssrc
        if track := self.tracks.video if is_video else self.tracks.sound:
            self._outbox.append((control.serialise(), track.control))

    @property
    def _is_over(self) -> bool:
        return not self.timeline.has_picture(self.timeline.tick)

    def _on_burst(self, packets: list[RtpPacket], now: float) -> None:
        super()._on_burst(packets, now)
        if packets and self._is_over:
            self._next_report = now + _LINGER

    def _report(self, now: float) -> None:
        """A goodbye tells the receiver that the title is over. It may still seek, or miss one."""
        if self._is_over:
            self._send_goodbye()
            self._next_report = now + _LINGER
        else:
            super()._report(now)
