"""All that a session does for each report that it gets.

Round trips and arrival times go to congestion control at once. The rest of a viewer's report says
all that the last one said, so only the newest is kept, until the session has a use for it.
"""

import math

from amc_codec.jit.foreign import address_of, copy_bytes
from amc_codec.jit.kernel import helper, inline, kernel
from amc_server.transport.congestion import on_arrival_report, on_loss_report
from amc_server.transport.datagrams import Datagram, read_number
from amc_server.transport.flow import Flow
from amc_server.transport.history import STREAMS, record_fate
from amc_server.transport.pacing import add_round_trip
from amc_server.transport.runs import SOUND
from amc_wire.arrivals import CLOCK_RATE, FORMAT, OFFSET, OFFSET_RATE, RECEIVED
from amc_wire.holdings import FLAGS_OFFSET, URGENT
from amc_wire.rtcp import APP_NAME, HOLDINGS, LOSS_REPORT, NTP_EPOCH, PLAYHEAD
from amc_wire.rtcp_parts import (
    APP,
    GENERIC_NACK,
    RECEIVER_REPORT,
    SOURCE_DESCRIPTION,
    TRANSPORT_FEEDBACK,
)

MAX_FEEDBACK_BYTES = 1400
FEEDBACK_RATE = 200  # packets a second, and the most at once
_LONGEST_ROUND_TRIP = 10 * 65536
_APP_NAME = int.from_bytes(APP_NAME)
_ONE_OFF = 1 << 32  # the rank of a report that no later one repeats; others have their number
# A part's kind, with its count or its format.
_RECEPTION, _NO_RECEPTION = RECEIVER_REPORT << 5 | 1, RECEIVER_REPORT << 5
_NACK, _ARRIVALS = TRANSPORT_FEEDBACK << 5 | GENERIC_NACK, TRANSPORT_FEEDBACK << 5 | FORMAT
_CNAME, _LOSSES, _PLAYHEAD = (
    SOURCE_DESCRIPTION << 5 | 1,
    APP << 5 | LOSS_REPORT,
    APP << 5 | PLAYHEAD,
)
_HOLDINGS = APP << 5 | HOLDINGS
_HOLDINGS_FLAGS = 12 + FLAGS_OFFSET  # from the start of the part
_LOSS_REPORT_BYTES = 32  # of one that lists nothing


@inline
def _kind(report: Datagram, at: int) -> int:
    return read_number(report, at + 1, 1) << 5 | read_number(report, at, 1) & 31


@helper
def _part_end(report: Datagram, at: int) -> int:
    return at + 4 + 4 * read_number(report, at + 2, 2)


@helper
def _block_end(report: Datagram, at: int) -> int:
    """Of one stream's arrivals."""
    return at + 8 + (2 * read_number(report, at + 6, 2) + 3 & ~3)


@helper
def _is_well_formed(report: Datagram) -> bool:
    at = 0
    while at + 4 <= report.size <= MAX_FEEDBACK_BYTES and read_number(report, at, 1) >> 6 == 2:
        end = _part_end(report, at)
        if _kind(report, at) == _ARRIVALS and end <= report.size:
            block = at + 8
            while block + 8 <= end - 4:
                block = _block_end(report, block)
            if block != end - 4:
                return False
        at = end
    return at == report.size


@helper
def _admit(flow: Flow, now: float) -> bool:
    earned = (now - flow.received_at) * FEEDBACK_RATE
    allowance = min(flow.feedback_allowance + earned, float(FEEDBACK_RATE)) - 1
    if allowance >= 0:
        flow.received_at, flow.feedback_allowance = now, allowance
    return allowance >= 0


@helper
def _take_echo(flow: Flow, sent: int, held: int, now: float) -> None:
    """RFC 3550 section 6.4.1. Both count in 65536ths of a second."""
    age = int((flow.epoch + now + NTP_EPOCH) * 65536) - sent & 0xFFFFFFFF
    if -2 <= age - held < _LONGEST_ROUND_TRIP:  # rounding can take it below 0
        add_round_trip(flow.congestion.pacing, max((age - held) / 65536, 0.0), now)
        flow.congestion.pacing.echoed_at = now - (age - 1) / 65536


@helper
def _take_block(flow: Flow, report: Datagram, at: int) -> None:
    ssrc, first, stream = read_number(report, at, 4), read_number(report, at + 4, 2), 0
    while stream < STREAMS and flow.streams[stream].ssrc != ssrc:
        stream += 1
    for index in range(read_number(report, at + 6, 2) if stream < STREAMS else 0):
        metric = read_number(report, at + 8 + 2 * index, 2)
        arrival = flow.congestion.report_time - (metric & OFFSET) / OFFSET_RATE
        record_fate(
            flow.congestion.history,
            stream,
            first + index,
            arrival if metric & RECEIVED else math.inf,
        )


@helper
def _take_arrivals(flow: Flow, report: Datagram, at: int, now: float) -> None:
    """RFC 8888 section 3.1."""
    control, end = flow.congestion, _part_end(report, at) - 4
    timestamp = read_number(report, end, 4)
    if control.report_time > -math.inf:
        last = int(control.report_time * CLOCK_RATE)
        passed = timestamp - last & 0xFFFFFFFF
        if passed >= 1 << 31:  # a later report has overtaken it
            return
        timestamp = last + passed
    control.report_time, control.history.arrived = timestamp / CLOCK_RATE, 0
    at += 8
    while at < end:
        _take_block(flow, report, at)
        at = _block_end(report, at)
    on_arrival_report(control, now)


@helper
def _is_for_sound(flow: Flow, report: Datagram, at: int) -> bool:
    """Of a NACK."""
    return bool(read_number(report, at + 8, 4) == flow.streams[SOUND].ssrc)


@helper
def _keep(flow: Flow, report: Datagram, rank: int, called_at: float) -> None:
    """The parts that the session reads. A loss report makes the video's NACKs needless."""
    flow.agenda.called_at = min(flow.agenda.called_at, called_at)
    if flow.report.size and rank < flow.report_rank:
        return
    is_brief = rank != _ONE_OFF and flow.received_at < flow.agenda.brief_until
    source, target = address_of(report.octets), address_of(flow.report.octets)
    at, flow.report.size, flow.report_rank = 0, 0, rank
    while at < report.size:
        end = _part_end(report, at)
        kind = _kind(report, at)
        is_needless = kind == _NACK and rank != _ONE_OFF and not _is_for_sound(flow, report, at)
        if kind == _LOSSES or not (is_brief or is_needless or kind in (_ARRIVALS, _CNAME)):
            copy_bytes(target + flow.report.size, source + at, end - at)
            flow.report.size += end - at
        at = end


@helper
def take_report(flow: Flow, report: Datagram, now: float) -> bool:
    """A compound RTCP packet from the viewer, in the clear. False if it is dropped."""
    if not (_is_well_formed(report) and _admit(flow, now)):
        return False
    flow.seen_at, flow.congestion.feedback_at = max(flow.seen_at, now), now
    at, arrivals, number, is_routine, has_losses, has_nack = 0, -1, -1, True, False, False
    is_urgent = False
    while at < report.size:
        kind, size = _kind(report, at), _part_end(report, at) - at
        if kind == _RECEPTION and size == 32:
            echoed = read_number(report, at + 24, 4)
            if echoed != 0:
                _take_echo(flow, echoed, read_number(report, at + 28, 4), now)
        elif kind == _ARRIVALS:
            arrivals = at
        elif kind == _NACK and size > 12:
            has_losses = True
            has_nack |= not _is_for_sound(flow, report, at)
        elif (
            kind == _LOSSES
            and size >= _LOSS_REPORT_BYTES
            and read_number(report, at + 8, 4) == _APP_NAME
        ):
            number, overdue = read_number(report, at + 12, 4), read_number(report, at + 28, 4)
            has_losses |= size > _LOSS_REPORT_BYTES or overdue > 0
            on_loss_report(flow.congestion, number)
        elif kind == _HOLDINGS and size > _HOLDINGS_FLAGS:
            is_urgent = read_number(report, at + _HOLDINGS_FLAGS, 1) & URGENT != 0
        else:
            is_routine &= kind in (_NO_RECEPTION, _CNAME, _PLAYHEAD)
        at += size
    flow.counters.nack_count += has_nack
    if arrivals >= 0 and flow.has_arrivals:
        _take_arrivals(flow, report, arrivals, now)
    if is_routine and number >= 0:
        patience = flow.agenda.loss_patience if has_losses else flow.agenda.patience
        _keep(flow, report, number, now if is_urgent else now + patience)
    else:
        _keep(flow, report, _ONE_OFF, now)
    return True


@kernel
def receive_report(flow: Flow, report: Datagram, now: float) -> bool:
    return take_report(flow, report, now)


@kernel
def admit_stranger(flow: Flow, now: float) -> bool:
    """Whether the viewer may send so much. A report from a new address counts too."""
    return _admit(flow, now)


@kernel
def receive_echo(flow: Flow, sent: int, now: float) -> None:
    """Of a challenge, which the viewer answers at once."""
    _take_echo(flow, sent, 0, now)
