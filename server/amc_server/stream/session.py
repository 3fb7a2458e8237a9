"""One viewer's session: who it is, when to send, and where in the title it stands.

Datagrams and the time go in; datagrams and the next deadline come out. Time passes in ticks, one a
frame interval, and each tick sends one picture unless the session is paused. Media goes only to an
address that has echoed a challenge, which proves that the viewer receives there.
"""

import hashlib
import hmac
import math
from collections import deque
from random import Random, SystemRandom

from amc_server.stream.meter import Meter
from amc_server.stream.policies import find_policy
from amc_server.stream.sender import Sender
from amc_server.title.reader import Title
from amc_wire import srtp
from amc_wire.messages import Description, SessionRequest, SessionStats
from amc_wire.rtcp import Control, SenderInfo, ntp_timestamp, short_ntp
from amc_wire.rtp import PacketError, Position, RtpPacket, TickClock
from amc_wire.udp import Address

SILENCE_LIMIT = 10.0  # seconds without feedback after which a session ends
FEEDBACK_RATE = 200  # packets a second, and the most at once
_REPORT_INTERVAL = 0.5
# A large picture leaves in bursts, so that it does not flood the first queue on its way.
_BURST_PACKETS, _BURST_GAP = 16, 0.001

Outgoing = tuple[bytes, Address]


def describe(
    title: Title, request: SessionRequest, *, secure: bool, random: Random | None = None
) -> Description:
    """Draw a new session's identifiers and keys."""
    random = random or SystemRandom()
    width, height = title.sps.size
    return Description(
        id=random.randbytes(8).hex(),
        title=title.name,
        width=width,
        height=height,
        frames=title.frames,
        rate_numerator=title.rate.numerator,
        rate_denominator=title.rate.denominator,
        key_pictures=title.metadata.key_pictures,
        loop=request.loop,
        sps=title.metadata.sps,
        pps=title.metadata.pps,
        ssrc=random.getrandbits(32),
        viewer_ssrc=random.getrandbits(32),
        # SRTP cannot follow a wrap that comes before the first packet to arrive.
        first_sequence=random.getrandbits(15),
        first_timestamp=random.getrandbits(32),
        media_key=random.randbytes(srtp.KEY_SIZE) if secure else None,
        feedback_key=random.randbytes(srtp.KEY_SIZE) if secure else None,
    )


class Session:
    def __init__(
        self,
        title: Title,
        request: SessionRequest,
        description: Description,
        now: float,
        epoch: float = 0.0,
    ) -> None:
        """`epoch` is the Unix time at which `now` was 0."""
        self.title, self.request, self.description = title, request, description
        self.meter = Meter()
        policy = find_policy(request.repair)
        self.sender = Sender(title, policy, description.first_sequence, self.meter)
        self.end_reason: str | None = None
        self._epoch = epoch
        self._clock = TickClock(title.rate, description.first_timestamp)
        self._protection = srtp.Protection(description.media_key, description.feedback_key)
        self._secret = SystemRandom().randbytes(16)
        self._viewer: Address | None = None
        self._heard_at, self._allowance = now, float(FEEDBACK_RATE)
        self._start = self._next_report = self._next_burst = math.inf
        self._tick = self._picture = self._jumps = 0
        self._paused_at: int | None = None
        self._queue: deque[RtpPacket] = deque()
        self._control: list[Outgoing] = []

    @property
    def deadline(self) -> float:
        if self._control:
            return -math.inf
        if self.end_reason:
            return math.inf
        next_tick = self._start + self._tick * self._clock.interval
        sending = self._next_burst if self._queue else next_tick
        return min(sending, self._next_report, self._heard_at + SILENCE_LIMIT)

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
            if not self._queue and now >= self._start + self._tick * self._clock.interval:
                self._advance(now)
            if self._queue and now >= self._next_burst:
                media = [(data, self._viewer) for data in self._burst(now)]
            if now >= self._next_report:
                self._report(self._viewer, now)
        control, self._control = self._control, []
        return media + control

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
        self._start = self._next_report = leader._start + leader._tick * leader._clock.interval
        for other in others:
            other.seek(0)

    def end(self, reason: str) -> None:
        if self._viewer and not self.end_reason:
            self._say(Control(self.description.ssrc, goodbye=True), self._viewer)
        self.end_reason = self.end_reason or reason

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
            macroblocks_replaced=meter.macroblocks_replaced,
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
        self._sending, payloads = self.sender.send(self._picture, tick, now)
        is_plain = self._jumps == 0 and self._picture == tick
        position = None if is_plain else Position(self._jumps % 256, self._picture)
        ssrc, timestamp = self.description.ssrc, self._clock.timestamp(tick)
        packets = self._sending.packets
        for sequence, payload in zip(packets, payloads, strict=True):
            marker = sequence == packets[-1]
            self._queue.append(RtpPacket(ssrc, sequence, timestamp, marker, payload, position))
        self._picture += 1
        if self._picture == self.title.frames and self.description.loop:
            self._jump(0)

    def _burst(self, now: float) -> list[bytes]:
        packets = [self._queue.popleft() for _ in range(min(len(self._queue), _BURST_PACKETS))]
        self._sending.sent_at = now
        self._next_burst = now + _BURST_GAP if self._queue else now
        return [self._protection.protect(packet.serialise()) for packet in packets]

    def _report(self, viewer: Address, now: float) -> None:
        timestamp = self._clock.timestamp((now - self._start) / self._clock.interval)
        counts = timestamp, self.meter.packets_sent, self.meter.bytes_sent
        info = SenderInfo(ntp_timestamp(self._epoch + now), *(count % 2**32 for count in counts))
        self._say(
            Control(self.description.ssrc, sender_info=info, paused_at=self._paused_at), viewer
        )
        self._next_report = now + _REPORT_INTERVAL
