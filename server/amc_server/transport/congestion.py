"""Congestion control from the viewer's arrival times (RFC 8888).

As in BBR (Cardwell, Swett and Beshay, "BBR Congestion Control"), the sender keeps a model of the
path, its delivery rate and its least delay, and sends what keeps the bottleneck busy with no
standing queue. Loss plays no part in that, so random loss does not slow it. It drains the queue
now and then to see the least delay again. Unlike BBR it need not probe by overfilling the link:
packets leave in short bursts, whose spacing on arrival shows the rate.

A sender that yields to every queue starves beside TCP. So whatever the queue, it may take nearly
half the link, within a window that shrinks as TCP's does when a standing queue loses packets.
Alone on a link, that share never keeps a queue from draining.
"""

import math
from collections import deque

from amc_server.transport.delay import FULL_PACKET, PathDelay, SentPacket
from amc_server.transport.pacer import BURST_GAP, MAX_BURST_PACKETS, PACKET_OVERHEAD, Pacer
from amc_wire.arrivals import CLOCK_RATE, ArrivalReport
from amc_wire.rtcp import Control
from amc_wire.rtp import RtpPacket, unwrap

_INITIAL_GAIN = 2.0  # times the title's rate, until the path is measured
_INITIAL_WINDOW = 10 * FULL_PACKET  # of the first picture, as TCP's (RFC 6928)
_LEAST_RATE, _GREATEST_RATE = 2000.0, MAX_BURST_PACKETS * FULL_PACKET / BURST_GAP
_LEAD = 0.004  # seconds before the bottleneck is free, for timers
_QUEUED, _CONGESTED = 0.01, 0.025  # seconds of standing queue
_DRAIN_INTERVAL = 5.0
_SILENCE = 0.4  # seconds that an acknowledgement may be overdue before sending stops
_REORDERING = 0.03
_FAIR_SHARE, _LEAST_SHARE = 0.47, 1 / 16
_BACKOFF = 0.7  # CUBIC's (RFC 9438)


class CongestionController(Pacer):
    def __init__(self, title_rate: float, latency: float) -> None:
        super().__init__(title_rate, latency)
        self._rate = max(_INITIAL_GAIN * title_rate, _LEAST_RATE)
        self.path = PathDelay()
        self.report_time: float | None = None  # of the newest report, on the viewer's clock
        self._in_flight: deque[SentPacket] = deque()
        self._overtaken: deque[tuple[float, SentPacket]] = deque()  # with when that became known
        self._by_key: dict[tuple[int, int], SentPacket] = {}
        self._is_opening = False
        self._burst_size = 0
        self._drain_at, self._feedback_at = math.inf, -math.inf
        self._window, self._backed_off_at = math.inf, -math.inf

    @property
    def has_unacknowledged(self) -> bool:
        return bool(self._in_flight)

    def send_at(self, due_at: float, not_before: float = -math.inf) -> float:
        path = self.path
        if self.capacity is None:
            head_start = _INITIAL_WINDOW / self._rate if self._is_opening else _LEAD
            at = min(self._free_at - head_start, math.inf if self._is_opening else due_at)
        else:
            at = self._free_at - _LEAD - path.allowance
            if at >= self._drain_at:
                at = self._free_at + _QUEUED + FULL_PACKET / self._rate
            at = min(at, self._burst_at + self._burst_size / self._fair_rate())
        at = max(at, self._burst_at + BURST_GAP, not_before, self._feedback_at)
        return at if at < self._silent_at() else math.inf

    def backlog(self, now: float) -> float:
        standing = self.path.recent - self.path.base if self.capacity else 0.0
        return max(self._free_at - now - standing, 0.0)

    def is_congested(self, now: float) -> bool:
        return False  # what would congest the path waits here

    def on_picture(self, size: int, *, is_first: bool) -> None:
        self._is_opening = is_first

    def on_sent(self, packet: RtpPacket, now: float) -> float:
        key, size = (packet.ssrc, packet.sequence & 0xFFFF), len(packet.payload) + PACKET_OVERHEAD
        sent = self._by_key[key] = SentPacket(key, size, now)
        self._in_flight.append(sent)
        if now != self._burst_at:
            if (
                self._drain_at == math.inf
                or now >= self._free_at + _QUEUED
                or now >= self._drain_at + self._full_round_trip()
            ):
                self._drain_at = now + _DRAIN_INTERVAL
            self._burst_at, self._burst_size = now, 0
        self._burst_size += size
        self._queue(sent)
        return self._free_at

    def on_round_trip(self, seconds: float, sent_at: float, now: float) -> None:
        super().on_round_trip(seconds, sent_at, now)
        self._settle(sent_at, now)

    def on_feedback(self, feedback: Control, now: float) -> None:
        self._feedback_at = now
        if not (report := feedback.arrival_report):
            return
        last = self.report_time
        ticks = report.timestamp if last is None else round(last * CLOCK_RATE)
        reported_at = unwrap(report.timestamp, ticks, 32) / CLOCK_RATE
        if last is not None and reported_at < last:
            return
        self.report_time, path = reported_at, self.path
        if arrivals := self._take_arrivals(report, reported_at):
            path.add(arrivals, now)
            newest = max(packet.sent_at for _, packet in arrivals)
            self._settle(math.nextafter(newest, -math.inf), now)
            while self._in_flight and self._in_flight[0].is_reported:
                self._overtaken.append((now, self._in_flight.popleft()))
            self._update_rate()
        self._count_losses(now)
        if path.base < math.inf:
            doubt = path.allowance + path.queue_delay + BURST_GAP
            self.reported_until = max(self.reported_until, reported_at - path.base - doubt)
            self._free_at = path.last_arrival - path.base
            for packet in self._in_flight:
                self._queue(packet)

    def _queue(self, packet: SentPacket) -> None:
        """Follow a packet through the model's bottleneck."""
        seconds = packet.size * (1 - self.loss.share) / self._rate
        self._free_at = max(self._free_at, packet.sent_at) + seconds

    def _full_round_trip(self) -> float:
        return max(self.least_round_trip + self.path.queue_delay, _QUEUED)

    def _silent_at(self) -> float:
        if not self._in_flight:
            return math.inf
        patience = self._full_round_trip() + self.path.allowance + FULL_PACKET / self._rate
        return self._in_flight[0].sent_at + patience + _SILENCE

    def _fair_rate(self) -> float:
        link = self.path.link_rate.rate() if self.path.link_rate else self._rate
        by_window = max(self._window / self._full_round_trip(), _LEAST_SHARE * link)
        return min(by_window, _FAIR_SHARE * link)

    def _take_arrivals(
        self, report: ArrivalReport, reported_at: float
    ) -> list[tuple[float, SentPacket]]:
        arrivals = []
        for ssrc, first, ages in report.streams:
            for sequence, age in enumerate(ages, first):
                packet = self._by_key.get((ssrc, sequence & 0xFFFF))
                if packet and packet.arrival is None:
                    packet.is_reported = True
                    if age is not None:
                        packet.arrival = reported_at - age
                        arrivals.append((packet.arrival, packet))
        return sorted(arrivals, key=lambda one: (one[0], one[1].sent_at))

    def _settle(self, sent_at: float, now: float) -> None:
        """What was sent until then has arrived or is lost, as the path keeps its order."""
        self.reported_until = max(self.reported_until, sent_at)
        while self._in_flight and self._in_flight[0].sent_at <= sent_at:
            self._overtaken.append((now, self._in_flight.popleft()))

    def _has_queue(self, seconds: float) -> bool:
        return self.path.queue_delay > seconds + self.path.allowance + FULL_PACKET / self._rate

    def _update_rate(self) -> None:
        path = self.path
        if not path.queued_rate:
            return
        rate = path.queued_rate.rate(path.allowance / 2)
        if not self._has_queue(_QUEUED):
            # Jitter spreads a burst as a slow link would, so only a queue lowers the estimate.
            probe = 1 + min(path.allowance / self._full_round_trip(), 0.25)
            link = path.link_rate.rate() if path.link_rate else 0.0
            rate = max(probe * rate, link, self._rate if self.capacity and path.allowance else 0)
        self._rate = min(max(rate, _LEAST_RATE), _GREATEST_RATE)
        self.capacity = max(self._rate, self._fair_rate())

    def _count_losses(self, now: float) -> None:
        while self._overtaken and self._overtaken[0][0] <= now - _REORDERING:
            _, packet = self._overtaken.popleft()
            self._by_key.pop(packet.key, None)
            if packet.is_reported:
                self.loss.add(is_lost=packet.arrival is None)
            if packet.arrival is not None:
                self._window += FULL_PACKET * packet.size / self._window
            elif packet.is_reported and packet.sent_at > self._backed_off_at:
                self._back_off(now)

    def _back_off(self, now: float) -> None:
        if self._has_queue(_CONGESTED) and self.path.link_rate:
            # From a little above the fair share, so that the mean over a cycle is near it.
            ceiling = 1.2 * _FAIR_SHARE * self.path.link_rate.rate() * self._full_round_trip()
            self._window = max(_BACKOFF * min(self._window, ceiling), 2 * FULL_PACKET)
            self._backed_off_at = now
