"""What a viewer reports afterwards."""

from collections import deque
from dataclasses import dataclass, field

from amc_client.receiver import Receiver
from amc_client.receivers import AnyReceiver, clock_owner
from amc_wire.messages import SessionStats

_KEPT_SCORES = 1_000_000  # a looping viewer may run for ever


@dataclass
class Report:
    """Counts are means where there were several runs."""

    frames: float = 0
    packets_sent: float = 0
    packets_lost: float = 0  # did not arrive when first sent
    packets_late: float = 0  # arrived after their picture was shown
    repair_packets: float = 0  # resends and parity
    default_bytes: float = 0
    sent_bytes: float = 0
    overhead: float = 0
    macroblocks_replaced: float = 0
    macroblocks_concealed: float = 0
    sound_packets_concealed: float = 0
    psnr_y: float | None = None
    psnr_y_by_frame: list[float] = field(default_factory=list)
    wire_bytes: float = 0
    frames_damaged: float = 0
    frames_held: float = 0  # those of the damaged that repeat the one before
    start_delay: float | None = None
    queue_delay_p95: float | None = None  # only a simulation sees the link's queue
    link_too_slow: float = 0  # seconds for which it was
    rendition_by_frame: list[float] = field(default_factory=list)
    stalled_seconds: float = 0  # spent waiting, after the first picture
    frames_skipped: float = 0  # pictures whose turn came, but that were never shown


class ReportBuilder:
    """Puts together what the screen, the receiver and the server counted."""

    def __init__(self) -> None:
        self._report = Report()
        self._scores: deque[float] = deque(maxlen=_KEPT_SCORES)
        self._renditions: deque[float] = deque(maxlen=_KEPT_SCORES)
        self._score_sum = 0.0

    @property
    def frames(self) -> int:
        return int(self._report.frames)

    def add_picture(
        self, concealed: int, psnr: float | None, rendition: int, *, is_damaged: bool, is_held: bool
    ) -> None:
        self._report.frames += 1
        self._report.frames_damaged += is_damaged
        self._report.frames_held += is_held
        self._report.macroblocks_concealed += concealed
        self._renditions.append(rendition)
        if psnr is not None:
            self._scores.append(psnr)
            self._score_sum += psnr

    def add_skipped(self) -> None:
        self._report.frames_skipped += 1

    def add_sound(self, concealed: int) -> None:
        self._report.sound_packets_concealed += concealed

    def add_stalls(self, receiver: AnyReceiver, now: float) -> None:
        """Call it once, when playback ends, however many sessions that took."""
        owner = clock_owner(receiver)
        owner.end_stall(now)
        self._report.stalled_seconds += owner.stalled_seconds
        self._report.link_too_slow += owner.seconds_link_slow

    def add_session(self, receiver: AnyReceiver, stats: SessionStats | None) -> None:
        """Packets that were still on their way when the viewer left are not lost.

        There are no `stats` from a server that has gone.
        """
        report = self._report
        sent = expected = receiver.packets_expected
        if stats:
            sent = stats.packets_sent - stats.retransmitted_packets_sent - stats.fec_packets_sent
            self._add_stats(stats)
        if isinstance(receiver, Receiver):
            report.packets_late += receiver.packets_late
            if receiver.is_finished and not receiver.is_link_behind:
                expected = sent
        report.packets_sent += sent
        report.packets_lost += expected - receiver.packets_received

    def _add_stats(self, stats: SessionStats) -> None:
        report = self._report
        report.repair_packets += stats.retransmitted_packets_sent + stats.fec_packets_sent
        report.wire_bytes += stats.wire_bytes
        if report.start_delay is None:
            report.start_delay = stats.start_delay
        report.default_bytes += stats.default_bytes
        report.sent_bytes += stats.bytes_sent
        report.macroblocks_replaced += stats.macroblocks_replaced

    def report(self) -> Report:
        report = self._report
        report.rendition_by_frame = list(self._renditions)
        if report.default_bytes:
            report.overhead = report.sent_bytes / report.default_bytes - 1
        if self._scores:
            report.psnr_y = self._score_sum / report.frames
            report.psnr_y_by_frame = list(self._scores)
        return report
