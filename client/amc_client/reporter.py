"""The viewer's feedback: what a report holds, and when the next one is due.

A loss is reported at once, though not in a flood, and repeated at doubling intervals. Arrivals are
reported twenty times a second, and sooner at the start, when the server knows nothing of the link.
"""

import math
from typing import Protocol

from amc_client.arrivals import ArrivalLog
from amc_client.losses import LossDetector
from amc_settings.viewer import Viewer
from amc_wire.messages import Description
from amc_wire.rtcp import ReceptionReport, RtcpCompound, short_ntp
from amc_wire.rtp import CLOCK_RATE, RtpPacket

_LEAST_GAP, _FIRST_REPEAT, _BUSY_INTERVAL, _QUIET_INTERVAL = 0.006, 0.02, 0.1, 0.4
_ARRIVAL_INTERVAL = 0.05
_FIRST_PACKETS, _MANY_PACKETS = 12, 48
_MAX_NACKS = 16  # keeps a report within one datagram; its loss report has them all


class SoundLosses(Protocol):
    losses: LossDetector

    def nacks(self, now: float) -> list[int]: ...


class Reporter:
    def __init__(
        self,
        description: Description,
        viewer: Viewer,
        losses: LossDetector,
        sound: SoundLosses | None,
        now: float,
    ) -> None:
        self._description, self._losses, self._sound = description, losses, sound
        self._sends_nacks = viewer.feedback == "nack"
        firsts = dict.fromkeys(
            (description.ssrc, description.repair_ssrc), description.first_sequence
        )
        if described := description.sound:
            firsts |= dict.fromkeys(
                (described.ssrc, described.repair_ssrc), described.first_sequence
            )
        self._arrivals = ArrivalLog(firsts)
        self.checksum: tuple[int, int] | None = None
        self._challenge: bytes | None = None
        self._wants_key = False
        self._reported_at, self._next_report, self._repeat = -math.inf, now, _QUIET_INTERVAL
        self._sender_report: tuple[int, float] | None = None  # its short NTP time, and ours
        self._jitter = self._last_transit = 0.0
        self._packets, self._reported_counts = 0, (0, 0)

    @property
    def deadline(self) -> float:
        if self._challenge:
            return -math.inf
        if self._has_changes or self._arrivals.pending >= _MANY_PACKETS:
            return self._reported_at + _LEAST_GAP
        if self._arrivals.pending:
            wait = _ARRIVAL_INTERVAL if self._packets > _FIRST_PACKETS else _LEAST_GAP
            return min(self._next_report, self._reported_at + wait)
        return self._next_report

    @property
    def _has_changes(self) -> bool:
        return self._losses.has_changes or bool(self._sound and self._sound.losses.has_changes)

    def hurry(self) -> None:
        self._next_report = min(self._next_report, self._reported_at + _LEAST_GAP)

    def ask_for_key(self) -> None:
        self._wants_key = True
        self.hurry()

    def echo(self, challenge: bytes) -> None:
        self._challenge = challenge

    def on_packet(self, packet: RtpPacket, now: float) -> None:
        self._packets += 1
        self._arrivals.add(packet.ssrc, packet.sequence, now)

    def on_transit(self, seconds: float) -> None:
        """RFC 3550 section 6.4.1."""
        self._jitter += (abs(seconds - self._last_transit) - self._jitter) / 16
        self._last_transit = seconds

    def on_sender_report(self, ntp_timestamp: int, now: float) -> None:
        """The server may be waiting to learn that it came."""
        self._sender_report = short_ntp(ntp_timestamp), now
        if not self._losses.has_gaps:
            self.hurry()

    def report(self, now: float, *, useful_from: float, is_urgent: bool) -> RtcpCompound:
        """`is_urgent`: a resend is awaited, and the server should soon know if it is lost too."""
        repeat = _FIRST_REPEAT if self._has_changes or is_urgent else 2 * self._repeat
        nacks, loss_report = self._losses.report(now, useful_from)
        is_quiet = self._packets and not loss_report.missing
        self._repeat = min(repeat, _QUIET_INTERVAL if is_quiet else _BUSY_INTERVAL)
        self._reported_at, self._next_report = now, now + self._repeat
        control = RtcpCompound(
            self._description.viewer_ssrc,
            self._description.ssrc,
            reception=self._reception(now),
            nacks=nacks[:_MAX_NACKS] if self._sends_nacks else [],
            checksum=self.checksum,
            loss_report=loss_report,
            arrival_report=self._arrivals.report(now),
            challenge=self._challenge,
        )
        if self._sound and self._description.sound:
            control.sound_ssrc = self._description.sound.ssrc
            control.sound_nacks = self._sound.nacks(now)
        self._challenge = self.checksum = None
        control.wants_key, self._wants_key = self._wants_key, False
        return control

    def _reception(self, now: float) -> ReceptionReport:
        expected = self._losses.unseen - self._description.first_sequence
        lost = expected - self._losses.received
        expected_before, lost_before = self._reported_counts
        self._reported_counts = expected, lost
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
