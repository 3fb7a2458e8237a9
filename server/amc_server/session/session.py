"""One viewer's session: its life, its figures and its RTCP.

Feedback and the time go in; datagrams and the next deadline come out. Its flow, which is compiled,
handles the packets and the routine reports, and gives the session a turn when there is something to
decide. Subclasses answer two questions:

    what is sent, and when:   `ClockedSession`, `OnDemandSession`
    where the packets go:     `NativeSession`, `StandardSession`
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from amc_codec.jit.foreign import allocate
from amc_codec.sound.opus import SAMPLE_RATE
from amc_server.transport.datagrams import content, fill, scratch
from amc_server.transport.flow import Flow, deadlines, take_step
from amc_server.transport.meter import Meter
from amc_server.transport.pacer import Pacer
from amc_server.transport.reports import FEEDBACK_RATE, receive_report
from amc_server.transport.runs import SOUND, VIDEO
from amc_settings.viewer import picture_shown_at
from amc_title.playable import Playable
from amc_wire.messages import Description, SessionStats, SoundDescription
from amc_wire.request import SessionRequest
from amc_wire.rtcp import RtcpCompound, SenderInfo, ntp_timestamp
from amc_wire.rtp import IP_AND_UDP_BYTES, PacketError, TickClock
from amc_wire.udp import Address

SILENCE_LIMIT = 10.0  # seconds without feedback after which a session ends
REPORT_INTERVAL = 0.5
# After these ends, the viewer may go on in another session.
VIEWER_SILENT = "the viewer fell silent"
SERVER_STOPPING = "the server is stopping"
_METERED = (SessionStats.model_fields.keys() & dir(Meter)) - {"bitrate"}

Outlet = Callable[[bytes], None]  # a way to a viewer other than the media port
Outgoing = tuple[bytes, Address | Outlet]
Stream = Description | SoundDescription  # each has an SSRC, and one for its repair


class Session(ABC):
    protocol: str
    pacer: Pacer
    start_delay: float | None = None
    _silence_limit = SILENCE_LIMIT
    _repair_report_interval = 5.0  # RFC 3550's usual one, as our own viewer has no use for them

    def __init__(
        self,
        title: Playable,
        request: SessionRequest,
        description: Description,
        now: float,
        epoch: float,
    ) -> None:
        """`epoch` is the Unix time at which `now` was 0."""
        self.title, self.request, self.description = title, request, description
        self._epoch, self._clock = epoch, TickClock(title.rate, description.first_timestamp)
        self.flow = flow = allocate(Flow)
        flow.epoch, flow.silence_limit = epoch, self._silence_limit
        flow.received_at, flow.feedback_allowance = now, FEEDBACK_RATE
        self._agenda, self._counters, self._unread = flow.agenda, flow.counters, flow.report
        self._streams = list(flow.streams)
        self._name_streams()
        self.meter = Meter(flow.counters, request.viewer.max_overhead)
        self.end_reason: str | None = None
        self.is_driven = False  # whether a media port takes the steps of its flow
        self._next_report = math.inf
        self._next_repair_report = -math.inf
        self._cname = f"{description.ssrc:08x}"
        self._outbox: list[Outgoing] = []

    @property
    @abstractmethod
    def has_started(self) -> bool: ...

    @property
    @abstractmethod
    def rendition(self) -> int:
        """The one that was last sent."""

    @property
    @abstractmethod
    def next_picture(self) -> int:
        """The one that will probably be sent next."""

    @abstractmethod
    def pause(self, now: float) -> None: ...

    @abstractmethod
    def resume(self, now: float) -> None: ...

    @abstractmethod
    def seek(self, seconds: float, now: float) -> None: ...

    @abstractmethod
    def pin(self, rendition: int | None, now: float) -> None:
        """Send only this rendition. With None, follow the link again."""

    @abstractmethod
    def position(self, now: float) -> float:
        """Return the time in the title of the next picture that is due."""

    @abstractmethod
    def ahead(self, now: float) -> float:
        """Return the seconds that are sent beyond the position."""

    @abstractmethod
    def macroblock_map(self, now: float) -> tuple[int, str]:
        """Return the picture's columns, and a character for the state of each macroblock."""

    @abstractmethod
    def _playing_state(self, now: float) -> str: ...

    @abstractmethod
    def _is_link_too_slow(self, now: float) -> bool: ...

    @abstractmethod
    def _media_time(self, now: float) -> float:
        """Return the seconds since the first timestamp, for a sender report."""

    @abstractmethod
    def _plan_media(self) -> float:
        """Tell the flow when there will be more for it. Return any other deadline."""

    @abstractmethod
    def _collect(self) -> None:
        """Learn what the flow has sent meanwhile."""

    @abstractmethod
    def _schedule(self, now: float) -> None:
        """Queue what the flow should send next."""

    @abstractmethod
    def _use_feedback(self, feedback: RtcpCompound, now: float) -> None:
        """Act on a report, which the meter and the pacer have had."""

    @abstractmethod
    def _addressed(self, burst: list[bytes], now: float) -> list[Outgoing]:
        """Say where these datagrams go."""

    @abstractmethod
    def _send_rtcp(self, control: RtcpCompound) -> None:
        """Put RTCP for the viewer into the outbox."""

    @property
    def awaits_job(self) -> bool:
        return False

    @property
    def deadline(self) -> float:
        self._plan()
        return deadlines(self.flow)[0] if self._outbox or not self.end_reason else math.inf

    def poll(self, now: float) -> list[Outgoing]:
        burst: list[bytes] = []
        if self.is_driven:
            self._take_turn(now)
        elif not self.end_reason:
            burst = self._step(now)
        outgoing, self._outbox = self._outbox, []
        self._counters.wire_bytes += sum(len(data) + IP_AND_UDP_BYTES for data, _ in outgoing)
        return outgoing + self._addressed(burst, now) if burst else outgoing

    def _step(self, now: float) -> list[bytes]:
        batch = scratch.outgoing
        batch.count = 0
        self._plan()
        if not take_step(self.flow, batch, now):
            self._take_turn(now)
            self._plan()
            if not self.end_reason:
                take_step(self.flow, batch, now)
        return [content(datagram) for datagram in batch.datagrams[: batch.count]]

    def _plan(self) -> None:
        """Write the flow's agenda."""
        alarm_at = min(self._plan_media(), self._report_deadline())
        self._agenda.alarm_at = -math.inf if self._outbox else alarm_at

    def _take_turn(self, now: float) -> None:
        self._read_flow(now)
        if now >= self.flow.received_at + self._silence_limit:
            self.end(VIEWER_SILENT)
        if self.has_started and not self.end_reason:
            self.flow.seen_at = now
            self._schedule(now)
            if self._is_report_due(now):
                self._report(now)

    def _read_flow(self, now: float) -> None:
        """Catch up with what the kernels have done."""
        self._agenda.called_at = math.inf
        self._collect()
        if self._unread.size and not self.end_reason:
            data, self._unread.size = content(self._unread), 0
            sound = self.description.sound
            try:
                feedback = RtcpCompound.parse(data, sound_ssrc=sound.ssrc if sound else None)
            except PacketError:
                return
            self._take_feedback(feedback, now)

    def start_at(self, at: float) -> None:
        """For a session that has sent nothing yet."""
        self._next_report = at

    def end(self, reason: str) -> None:
        if self.end_reason:
            return
        self.end_reason = reason
        if self.has_started:
            self._send_goodbye()

    def state(self, now: float) -> str:
        if self.end_reason:
            return "ended"
        return self._playing_state(now) if self.has_started else "connecting"

    @property
    def available_bitrate(self) -> float | None:
        return self.pacer.capacity and 8 * self.pacer.capacity

    def stats(self, now: float) -> SessionStats:
        meter = self.meter
        return SessionStats(
            id=self.description.id,
            title=self.title.name,
            repair=self.request.viewer.repair,
            protocol=self.protocol,
            monitor=self.request.monitor,
            state=self.state(now),
            position=self.position(now),
            duration=self.title.duration,
            ahead=self.ahead(now),
            rendition=self.rendition,
            available_outgoing_bitrate=self.available_bitrate,
            is_link_slow=self._is_link_too_slow(now),
            start_delay=self.start_delay,
            bitrate=meter.bitrate(now),
            round_trip_time=self.pacer.round_trip,
            **{name: getattr(meter, name) for name in _METERED},
        )

    def _name_streams(self) -> None:
        """They start afresh under the description's SSRCs."""
        described: list[Stream | None] = [self.description, self.description.sound]
        for number, stream in enumerate(self._streams):
            one = described[number // 2]
            stream.ssrc = -1 if one is None else one.repair_ssrc if number % 2 else one.ssrc
            stream.sequence = one.first_sequence if one else 0
            stream.packets = stream.octets = 0

    def _picture_at(self, seconds: float) -> int:
        """Check the position of a seek, and return the picture that is shown there."""
        if not 0 <= seconds < self.title.duration:
            raise ValueError(f"the position must be from 0 to {self.title.duration:.2f} s")
        return min(picture_shown_at(seconds, self.title.rate), self.title.frames - 1)

    def _on_control(self, now: float) -> None:  # noqa: B027
        """After a pause, a resumption or a seek."""

    def _report_deadline(self) -> float:
        return self._next_report

    def _is_report_due(self, now: float) -> bool:
        return now >= self._next_report

    def _give_report(self, data: bytes, now: float) -> bool:
        """To the flow. False if that drops it."""
        return receive_report(self.flow, fill(scratch.incoming, data), now)

    def _take_feedback(self, feedback: RtcpCompound, now: float) -> None:
        if report := feedback.reception:
            self.meter.count_report(report, now)
        self.pacer.on_feedback(now)
        self._use_feedback(feedback, now)

    def _report(self, now: float) -> None:
        elapsed = self._media_time(now)
        timestamps = {VIDEO: self._clock.timestamp(elapsed / self._clock.interval)}
        if sound := self.description.sound:
            timestamps[SOUND] = sound.first_timestamp + round(elapsed * SAMPLE_RATE)
        if now >= self._next_repair_report:
            for number, timestamp in list(timestamps.items()):
                if self._streams[number + 1].packets:
                    timestamps[number + 1] = timestamp
                    self._next_repair_report = now + self._repair_report_interval
        for number, timestamp in timestamps.items():
            stream = self._streams[number]
            figures = timestamp % 2**32, stream.packets % 2**32, stream.octets % 2**32
            info = SenderInfo(ntp_timestamp(self._epoch + now), *figures)
            self._send_rtcp(RtcpCompound(stream.ssrc, sender_info=info, cname=self._cname))
        self._next_report = now + REPORT_INTERVAL

    def _goodbye(self, stream: Stream) -> RtcpCompound:
        has_repair = any(one.packets for one in self._streams if one.ssrc == stream.repair_ssrc)
        repair = stream.repair_ssrc if has_repair else None
        return RtcpCompound(stream.ssrc, goodbye=True, repair_ssrc=repair, cname=self._cname)

    def _send_goodbye(self) -> None:
        self._send_rtcp(self._goodbye(self.description))
        if self.description.sound:
            self._send_rtcp(self._goodbye(self.description.sound))
