"""One viewer's session: when to send, and where in the title it stands.

Feedback and the time go in; datagrams and the next deadline come out. Time passes in ticks, one a
frame interval, and each tick sends one picture unless the session is paused. A subclass for each
kind of viewer says when it starts and where its packets go.

Where a picture needs slow work, the session offers it as a job and waits a little for the result.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from amc_server.policies.base import Job, MemoryShare, Version
from amc_server.policies.modes import Mode
from amc_server.stream.sender import Sender
from amc_server.stream.sound import SoundSender
from amc_server.title.reader import Title
from amc_wire.messages import Description, SessionRequest, SessionStats
from amc_wire.rtcp import Control, SenderInfo, ntp_timestamp, short_ntp
from amc_wire.rtp import Position, RtpPacket
from amc_wire.udp import Address

SILENCE_LIMIT = 10.0  # seconds without feedback after which a session ends
FEEDBACK_RATE = 200  # packets a second, and the most at once
_REPORT_INTERVAL = 0.5
_LATE = 0.01
# A large picture leaves in bursts, so that it does not flood the first queue on its way.
_BURST_PACKETS, _BURST_GAP = 16, 0.001

Outlet = Callable[[bytes], None]  # a way to a viewer other than the media port
Outgoing = tuple[bytes, Address | Outlet]


class _Turn(NamedTuple):
    """A picture whose tick has come, and which waits for a job."""

    tick: int
    position: Position
    job: Job
    give_up_at: float


class Session(ABC):
    protocol: str
    _silence_limit = SILENCE_LIMIT

    def __init__(
        self,
        title: Title,
        request: SessionRequest,
        mode: Mode,
        description: Description,
        now: float,
        epoch: float = 0.0,
        memory: MemoryShare | None = None,
    ) -> None:
        """`epoch` is the Unix time at which `now` was 0."""
        self.title, self.request, self.description = title, request, description
        self.sender = Sender(title, request, description, mode, memory or MemoryShare())
        self.meter = self.sender.meter
        self.end_reason: str | None = None
        self._sound = SoundSender(title, description.sound) if description.sound else None
        self._epoch, self._clock = epoch, self.sender.clock
        self._heard_at, self._allowance = now, float(FEEDBACK_RATE)
        self._start = self._next_report = self._next_burst = math.inf
        self._tick = self._picture = self._jumps = 0
        self._paused_at: int | None = None
        self._queue: deque[RtpPacket] = deque()
        self._outbox: list[Outgoing] = []
        self._turn: _Turn | None = None
        self._new_job: Job | None = None

    @abstractmethod
    def _addressed(self, packets: list[RtpPacket]) -> list[Outgoing]:
        """Media as it goes on the wire."""

    @abstractmethod
    def _say(self, control: Control) -> None:
        """Put RTCP for the viewer into the outbox."""

    @property
    def has_started(self) -> bool:
        return self._start < math.inf

    @property
    def deadline(self) -> float:
        if self._outbox:
            return -math.inf
        if self.end_reason:
            return math.inf
        sending = self._turn.give_up_at if self._turn else self._due_at(self._tick)
        if self._queue:
            sending = self._next_burst
        silent_at = self._heard_at + self._silence_limit
        return min(sending, self.sender.packets.deadline, self._next_report, silent_at)

    def poll(self, now: float) -> list[Outgoing]:
        if now >= self._heard_at + self._silence_limit:
            self.end("the viewer fell silent")
        media: list[Outgoing] = []
        if self.has_started and not self.end_reason:
            packets = self.sender.poll(now)
            if self._turn and now >= self._turn.give_up_at:
                self._conclude(self._turn.job, self._turn.job.fall_back, now)
            elif not (self._turn or self._queue) and now >= self._due_at(self._tick):
                self._advance(now)
            if self._queue and now >= self._next_burst:
                packets += self._burst(now)
            media = self._addressed(packets)
            if now >= self._next_report:
                self._report(now)
        others, self._outbox = self._outbox, []
        return media + others

    def take_job(self) -> Job | None:
        """After each poll: work to run elsewhere. Answer with `complete` or `refuse`."""
        job, self._new_job = self._new_job, None
        return job

    def complete(self, job: Job, result: Any, now: float) -> None:
        job.is_done = True
        self._conclude(job, lambda: job.finish(result), now)

    def refuse(self, job: Job, now: float) -> None:
        job.is_done = True
        self._conclude(job, job.fall_back, now)

    def pause(self) -> None:
        if self._paused_at is None:
            self._paused_at = self._tick

    def resume(self) -> None:
        self._paused_at = None

    def seek(self, seconds: float) -> None:
        """Go on from the last key picture at or before `seconds`."""
        if not 0 <= seconds < self.title.duration:
            raise ValueError(f"the position must be from 0 to {self.title.duration:.2f} s")
        self._jump(self.title.key_before(int(seconds * self.title.rate + 1e-6)))

    def join(self, others: "list[Session]") -> None:
        """Have this session, which has sent nothing yet, and `others` start the title together."""
        leader = others[0]
        self._start = self._next_report = leader._due_at(leader._tick)
        for other in others:
            other.seek(0)

    def end(self, reason: str) -> None:
        if self.has_started and not self.end_reason:
            self._say_goodbye()
        self.end_reason, self._turn = self.end_reason or reason, None
        self.sender.pictures.close()

    @property
    def position(self) -> float:
        """Of the next picture, in seconds."""
        return self._picture * self._clock.interval

    @property
    def state(self) -> str:
        if self.end_reason:
            return "ended"
        if not self.has_started:
            return "connecting"
        if self._picture == self.title.frames:
            return "finished"
        return "playing" if self._paused_at is None else "paused"

    def stats(self, now: float) -> SessionStats:
        meter = self.meter
        return SessionStats(
            id=self.description.id,
            title=self.title.name,
            repair=self.request.repair,
            protocol=self.protocol,
            monitor=self.request.monitor,
            state=self.state,
            position=float(self._picture / self.title.rate),
            duration=self.title.duration,
            frames_sent=meter.frames_sent,
            frames_late=meter.frames_late,
            packets_sent=meter.packets_sent,
            bytes_sent=meter.bytes_sent,
            default_bytes=meter.default_bytes,
            overhead=meter.overhead,
            bitrate=meter.bitrate(now),
            packets_lost=meter.packets_lost,
            fraction_lost=meter.fraction_lost,
            jitter=meter.jitter,
            round_trip_time=meter.round_trip,
            nack_count=meter.nack_count,
            retransmitted_packets_sent=meter.resends,
            fec_packets_sent=meter.parity_packets,
            key_frames_encoded=meter.key_frames,
            macroblocks_replaced=meter.macroblocks_replaced,
            fallbacks=meter.fallbacks,
            disagreements=meter.disagreements,
            time_to_heal=meter.time_to_heal,
        )

    def _begin(self, at: float) -> None:
        self._start = self._next_report = self._next_burst = at

    def _admits_feedback(self, now: float) -> bool:
        earned = (now - self._heard_at) * FEEDBACK_RATE
        allowance = min(self._allowance + earned, FEEDBACK_RATE) - 1
        if allowance >= 0:
            self._heard_at, self._allowance = now, allowance
        return allowance >= 0

    def _take_feedback(self, feedback: Control, now: float) -> None:
        if report := feedback.reception:
            self.meter.count_report(report, now)
            if report.lsr:
                self._measure_round_trip(report.lsr + report.dlsr, now)
        self.meter.nack_count += bool(feedback.nacks)
        self.sender.hear(feedback, now)

    def _short_time(self, now: float) -> int:
        return short_ntp(ntp_timestamp(self._epoch + now))

    def _measure_round_trip(self, sent: int, now: float) -> None:
        seconds = (self._short_time(now) - sent) % 2**32 / 65536
        if seconds < SILENCE_LIMIT:
            self.meter.count_round_trip(seconds)

    def _jump(self, picture: int) -> None:
        self._picture, self._jumps = picture, self._jumps + 1

    def _advance(self, now: float) -> None:
        tick, self._tick = self._tick, self._tick + 1
        if self._paused_at is not None or self._picture == self.title.frames:
            self._idle(now)
            return
        position = Position(self._jumps % 256, self._picture)
        self._picture += 1
        if self._picture == self.title.frames and self.description.loop:
            self._jump(0)
        if self._sound:
            self._outbox += self._addressed(self._sound.packets(position.picture, tick))
        plan = self.sender.plan(position.picture, now)
        if isinstance(plan, Job):
            patience = plan.patience or min(self._clock.interval, self.request.latency / 2)
            self._turn, self._new_job = _Turn(tick, position, plan, now + patience), plan
        else:
            self._send(plan, tick, position, now)

    @abstractmethod
    def _idle(self, now: float) -> None:
        """A tick passes without a picture."""

    def _conclude(self, job: Job, make_version: Callable[[], Version], now: float) -> None:
        if self._turn and self._turn.job is job:
            turn, self._turn = self._turn, None
            self._send(make_version(), turn.tick, turn.position, now)

    def _send(self, version: Version, tick: int, position: Position, now: float) -> None:
        due_at = self._due_at(tick)
        self._sending, packets = self.sender.send(version, tick, position, due_at, now)
        self.meter.frames_late += now - due_at > _LATE
        self._queue += packets

    def _due_at(self, tick: int) -> float:
        return self._start + tick * self._clock.interval

    def _burst(self, now: float) -> list[RtpPacket]:
        queue, self._sending.sent_at = self._queue, now
        if len(queue) > _BURST_PACKETS:
            self._next_burst = now + _BURST_GAP
            return [queue.popleft() for _ in range(_BURST_PACKETS)]
        packets = list(queue)
        queue.clear()
        return packets

    def _report(self, now: float) -> None:
        ssrc, elapsed = self.description.ssrc, now - self._start
        ntp, meter = ntp_timestamp(self._epoch + now), self.meter
        timestamp = self._clock.timestamp(elapsed / self._clock.interval)
        counts = {ssrc: (timestamp, meter.media_packets, meter.media_bytes)}
        if self._sound:
            counts[self._sound.ssrc] = self._sound.counts(elapsed)
        for stream, figures in counts.items():
            info = SenderInfo(ntp, *(figure % 2**32 for figure in figures))
            self._say(Control(stream, sender_info=info, owner=ssrc))
        self._next_report = now + _REPORT_INTERVAL

    def _say_goodbye(self) -> None:
        ssrc = self.description.ssrc
        for stream in (ssrc, self._sound.ssrc) if self._sound else (ssrc,):
            self._say(Control(stream, goodbye=True, owner=ssrc))
