"""One viewer's session: who it is, when to send, and where in the title it stands.

Datagrams and the time go in; datagrams and the next deadline come out. Time passes in ticks, one a
frame interval, and each tick sends one picture unless the session is paused. Media goes only to an
address that has echoed a challenge, which proves that the viewer receives there.

Where a picture needs slow work, the session offers it as a job and waits a little for the result.
"""

import hashlib
import hmac
import math
from collections import deque
from collections.abc import Callable
from random import SystemRandom
from typing import Any, NamedTuple

from amc_server.policies.base import Job, MemoryShare, Version
from amc_server.policies.modes import Mode
from amc_server.stream.sender import Sender
from amc_server.title.reader import Title
from amc_wire import srtp
from amc_wire.messages import Description, SessionRequest, SessionStats
from amc_wire.rtcp import Control, SenderInfo, ntp_timestamp, short_ntp
from amc_wire.rtp import PacketError, Position, RtpPacket
from amc_wire.udp import Address

SILENCE_LIMIT = 10.0  # seconds without feedback after which a session ends
FEEDBACK_RATE = 200  # packets a second, and the most at once
_REPORT_INTERVAL = 0.5
# A large picture leaves in bursts, so that it does not flood the first queue on its way.
_BURST_PACKETS, _BURST_GAP = 16, 0.001

Outgoing = tuple[bytes, Address]


class _Turn(NamedTuple):
    """A picture whose tick has come, and which waits for a job."""

    tick: int
    position: Position
    job: Job
    give_up_at: float


class Session:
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
        self._epoch = epoch
        self._clock = self.sender.clock
        self._protection = srtp.Protection(description.media_key, description.feedback_key)
        self._secret = SystemRandom().randbytes(16)
        self._viewer: Address | None = None
        self._heard_at, self._allowance = now, float(FEEDBACK_RATE)
        self._start = self._next_report = self._next_burst = math.inf
        self._tick = self._picture = self._jumps = 0
        self._paused_at: int | None = None
        self._queue: deque[RtpPacket] = deque()
        self._control: list[Outgoing] = []
        self._turn: _Turn | None = None
        self._new_job: Job | None = None

    @property
    def deadline(self) -> float:
        if self._control:
            return -math.inf
        if self.end_reason:
            return math.inf
        sending = self._turn.give_up_at if self._turn else self._due_at(self._tick)
        if self._queue:
            sending = self._next_burst
        timers = self.sender.packets.deadline, self._next_report, self._heard_at + SILENCE_LIMIT
        return min(sending, *timers)

    def receive(self, data: bytes, address: Address, now: float) -> None:
        try:
            feedback = Control.parse(self._protection.unprotect(data))
        except PacketError:
            return
        if self.end_reason or feedback.ssrc != self.description.viewer_ssrc:
            return
        earned = (now - self._heard_at) * FEEDBACK_RATE
        allowance = min(self._allowance + earned, FEEDBACK_RATE) - 1
        if allowance < 0:
            return
        self._heard_at, self._allowance = now, allowance
        if address != self._viewer and not self._prove(address, feedback.challenge, now):
            return
        if feedback.goodbye:
            self.end("the viewer left")
            return
        if report := feedback.reception:
            self.meter.count_report(report, now)
            if report.lsr:
                self._measure_round_trip(report.lsr + report.dlsr, now)
        self.meter.nack_count += bool(feedback.nacks)
        self.sender.hear(feedback, now)

    def poll(self, now: float) -> list[Outgoing]:
        if now >= self._heard_at + SILENCE_LIMIT:
            self.end("the viewer fell silent")
        media: list[Outgoing] = []
        if self._viewer and not self.end_reason:
            packets = self.sender.poll(now)
            if self._turn and now >= self._turn.give_up_at:
                self._conclude(self._turn.job, self._turn.job.fall_back, now)
            elif not (self._turn or self._queue) and now >= self._due_at(self._tick):
                self._advance(now)
            if self._queue and now >= self._next_burst:
                packets += self._burst(now)
            media = [(self._protection.protect(one.serialise()), self._viewer) for one in packets]
            if now >= self._next_report:
                self._report(self._viewer, now)
        control, self._control = self._control, []
        return media + control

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
        if self._viewer and not self.end_reason:
            self._say(Control(self.description.ssrc, goodbye=True), self._viewer)
        self.end_reason, self._turn = self.end_reason or reason, None
        self.sender.pictures.close()

    @property
    def state(self) -> str:
        if self.end_reason:
            return "ended"
        if self._viewer is None:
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
            monitor=self.request.monitor,
            state=self.state,
            position=float(self._picture / self.title.rate),
            duration=self.title.duration,
            frames_sent=meter.frames_sent,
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

    def _say(self, control: Control, address: Address) -> None:
        self._control.append((self._protection.protect(control.serialise()), address))

    def _short_time(self, now: float) -> int:
        return short_ntp(ntp_timestamp(self._epoch + now))

    def _measure_round_trip(self, sent: int, now: float) -> None:
        seconds = (self._short_time(now) - sent) % 2**32 / 65536
        if seconds < SILENCE_LIMIT:
            self.meter.count_round_trip(seconds)

    def _challenge(self, address: Address, stamp: bytes) -> bytes:
        signed = stamp + repr(address[:2]).encode()
        return stamp + hmac.digest(self._secret, signed, hashlib.sha256)[:12]

    def _prove(self, address: Address, echo: bytes | None, now: float) -> bool:
        """Move the session to `address` if `echo` was sent there; otherwise challenge it."""
        if echo is None or not hmac.compare_digest(echo, self._challenge(address, echo[:4])):
            challenge = self._challenge(address, self._short_time(now).to_bytes(4))
            self._say(Control(self.description.ssrc, challenge=challenge), address)
            return False
        self._measure_round_trip(int.from_bytes(echo[:4]), now)
        if self._viewer is None:
            self._start = self._next_report = self._next_burst = now
        self._viewer = address
        return True

    def _jump(self, picture: int) -> None:
        self._picture, self._jumps = picture, self._jumps + 1

    def _advance(self, now: float) -> None:
        tick, self._tick = self._tick, self._tick + 1
        if self._paused_at is not None:
            self._next_report = now  # the viewer must hear of it before it conceals the silence
            return
        if self._picture == self.title.frames:
            return
        position = Position(self._jumps % 256, self._picture)
        self._picture += 1
        if self._picture == self.title.frames and self.description.loop:
            self._jump(0)
        plan = self.sender.plan(position.picture, now)
        if isinstance(plan, Job):
            patience = min(self._clock.interval, self.request.latency / 2)
            self._turn, self._new_job = _Turn(tick, position, plan, now + patience), plan
        else:
            self._send(plan, tick, position, now)

    def _conclude(self, job: Job, make_version: Callable[[], Version], now: float) -> None:
        if self._turn and self._turn.job is job:
            turn, self._turn = self._turn, None
            self._send(make_version(), turn.tick, turn.position, now)

    def _send(self, version: Version, tick: int, position: Position, now: float) -> None:
        self._sending, packets = self.sender.send(version, tick, position, self._due_at(tick), now)
        self._queue += packets

    def _due_at(self, tick: int) -> float:
        return self._start + tick * self._clock.interval

    def _burst(self, now: float) -> list[RtpPacket]:
        packets = [self._queue.popleft() for _ in range(min(len(self._queue), _BURST_PACKETS))]
        self._sending.sent_at = now
        self._next_burst = now + _BURST_GAP if self._queue else now
        return packets

    def _report(self, viewer: Address, now: float) -> None:
        timestamp = self._clock.timestamp((now - self._start) / self._clock.interval)
        counts = timestamp, self.meter.media_packets, self.meter.media_bytes
        info = SenderInfo(ntp_timestamp(self._epoch + now), *(count % 2**32 for count in counts))
        self._say(
            Control(self.description.ssrc, sender_info=info, paused_at=self._paused_at), viewer
        )
        self._next_report = now + _REPORT_INTERVAL
