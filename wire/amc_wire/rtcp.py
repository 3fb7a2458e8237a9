"""Compound RTCP packets (RFC 3550 section 6, RFC 4585 section 6.2.1).

`rtcp_parts.py` has the standard parts. amcstream's own messages are APP packets (section 6.7)
named "AMCS", which other receivers ignore.
"""

import math
import struct
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

from amc_wire import arrivals
from amc_wire import rtcp_parts as parts
from amc_wire.holdings import Holdings, Steering
from amc_wire.rtcp_parts import ReceptionReport as ReceptionReport
from amc_wire.rtcp_parts import SenderInfo as SenderInfo
from amc_wire.rtp import MAX_DATAGRAM, PacketError

APP_NAME = b"AMCS"
_CHALLENGE, LOSS_REPORT, _PAUSE, _CHECKSUM, _SENDER_STATE, PLAYHEAD, HOLDINGS, _STEERING = range(8)
NTP_EPOCH = 2_208_988_800  # seconds from 1900 to 1970
_MAX_COMPOUND = MAX_DATAGRAM - 14  # SRTCP adds an index and a tag

_PAIR = struct.Struct("!II")
_TICK = struct.Struct("!I")
_SENDER_STATE_FIELDS, _PLAYHEAD_FIELDS = struct.Struct("!BB??5I"), struct.Struct("!BB?xIi")


class SenderState(NamedTuple):
    """Where the server stands in the title. It goes with every sender report."""

    number: int  # changes, modulo 256, whenever the viewer's clock is to stop, start or wait
    jumps: int  # counts seeks, modulo 256
    is_paused: bool
    is_link_slow: bool
    first_tick: int  # since the last seek, and its picture
    first_picture: int
    sent_ticks: int  # the pictures of earlier ticks have left, or never will
    skipped_to: int  # the tick at which sending last went on after a gap
    waited_ms: int  # how long the viewer is to have waited for others, in all


class Playhead(NamedTuple):
    """When the viewer will show a tick; or, while it waits to start, the soonest that it could."""

    number: int  # of the last `SenderState` that it has followed
    jumps: int
    is_playing: bool
    tick: int
    offset: int  # from the timestamp of the arrival report beside it, on the same clock


@dataclass(slots=True)
class LossReport:
    """All that the receiver lacks, repeated until it is old, so that any one copy is enough.

    Sequence numbers are unwrapped, counting on from the session's first.
    """

    number: int  # a later report has a higher one
    since: int  # of packets before this it says nothing any more
    settled: int  # packets from here on may yet be declared missing
    unseen: int  # the packet after the highest that arrived
    overdue: int  # packets of ticks before this, from `unseen` on, are missing too
    missing: list[range]

    _FIXED: ClassVar = struct.Struct("!5I")

    def shortened(self, excess: int) -> Self:
        """By so many bytes. The newest runs are left unsettled, for a later report."""
        kept = max(len(self.missing) - math.ceil(excess / _PAIR.size), 0)
        settled = min([self.settled, *(run.start for run in self.missing[kept:])])
        return replace(self, settled=settled, missing=self.missing[:kept])

    def serialise(self) -> bytes:
        fixed = self._FIXED.pack(self.number, self.since, self.settled, self.unseen, self.overdue)
        return fixed + b"".join(_PAIR.pack(run.start, run.stop) for run in self.missing)

    @classmethod
    def parse(cls, data: bytes) -> Self:
        number, since, settled, unseen, overdue = cls._FIXED.unpack_from(data)
        missing = [range(*run) for run in _PAIR.iter_unpack(data[cls._FIXED.size :])]
        return cls(number, since, settled, unseen, overdue, missing)


@dataclass(slots=True)
class RtcpCompound:
    """One compound packet, from either end."""

    ssrc: int
    media_ssrc: int = 0  # the stream that `nacks` are about
    sender_info: SenderInfo | None = None
    reception: ReceptionReport | None = None
    nacks: list[int] = field(default_factory=list)  # 16-bit sequence numbers
    sound_ssrc: int | None = None
    sound_nacks: list[int] = field(default_factory=list)
    loss_report: LossReport | None = None
    arrival_report: arrivals.ArrivalReport | None = None
    playhead: Playhead | None = None
    sender_state: SenderState | None = None
    holdings: Holdings | None = None
    steering: Steering | None = None
    challenge: bytes | None = None  # sent to an unproven address, and echoed from it
    paused_at: int | None = None  # in protocol 1: the first tick that has no picture
    checksum: tuple[int, int] | None = None  # a tick, and the CRC-32C of the picture shown
    wants_key: bool = False
    bitrate_estimate: int | None = None  # a browser's REMB, in bits a second
    goodbye: bool = False
    repair_ssrc: int | None = None  # a stream that the goodbye is for too
    cname: str = ""  # the same for streams that belong together; by default the SSRC

    def serialise(self) -> bytes:
        """As one datagram. Only the loss report can grow too long for that."""
        data = self._join_parts()
        if self.loss_report and (excess := len(data) - _MAX_COMPOUND) > 0:
            return replace(self, loss_report=self.loss_report.shortened(excess))._join_parts()
        return data

    def _join_parts(self) -> bytes:
        packets = [
            parts.pack_report(self.ssrc, self.sender_info, self.reception),
            parts.pack_cname(self.ssrc, self.cname or f"{self.ssrc:08x}"),
        ]
        for stream, nacks in (self.media_ssrc, self.nacks), (self.sound_ssrc, self.sound_nacks):
            if nacks:
                body = _PAIR.pack(self.ssrc, stream or 0) + parts.pack_nacks(nacks)
                packets.append(parts.pack_part(parts.TRANSPORT_FEEDBACK, parts.GENERIC_NACK, body))
        if self.wants_key:
            body = _PAIR.pack(self.ssrc, self.media_ssrc)
            packets.append(parts.pack_part(parts.PAYLOAD_FEEDBACK, parts.PICTURE_LOSS, body))
        if self.arrival_report:
            body = self.ssrc.to_bytes(4) + self.arrival_report.serialise()
            packets.append(parts.pack_part(parts.TRANSPORT_FEEDBACK, arrivals.FORMAT, body))
        if self.playhead:
            packets.append(self._app(PLAYHEAD, _PLAYHEAD_FIELDS.pack(*self.playhead)))
        if self.sender_state:
            packets.append(self._app(_SENDER_STATE, _SENDER_STATE_FIELDS.pack(*self.sender_state)))
        if self.holdings:
            packets.append(self._app(HOLDINGS, self.holdings.serialise()))
        if self.steering:
            packets.append(self._app(_STEERING, self.steering.serialise()))
        if self.loss_report:
            packets.append(self._app(LOSS_REPORT, self.loss_report.serialise()))
        if self.challenge:
            packets.append(self._app(_CHALLENGE, self.challenge))
        if self.paused_at is not None:
            packets.append(self._app(_PAUSE, _TICK.pack(self.paused_at)))
        if self.checksum:
            packets.append(self._app(_CHECKSUM, _PAIR.pack(*self.checksum)))
        if self.goodbye:
            leaving = [one.to_bytes(4) for one in (self.ssrc, self.repair_ssrc) if one is not None]
            packets.append(parts.pack_part(parts.GOODBYE, len(leaving), b"".join(leaving)))
        return b"".join(packets)

    def _app(self, subtype: int, data: bytes) -> bytes:
        return parts.pack_part(parts.APP, subtype, self.ssrc.to_bytes(4) + APP_NAME + data)

    @classmethod
    def parse(cls, data: bytes, media_ssrc: int = 0, sound_ssrc: int | None = None) -> Self:
        """With a `media_ssrc`, reports on other streams are passed over."""
        control = cls(sender_ssrc(data), media_ssrc, sound_ssrc=sound_ssrc)
        try:
            for part in parts.split_parts(data):
                control._take_part(*part)
        except (ValueError, struct.error) as error:
            raise PacketError(f"malformed RTCP: {error}") from error
        return control

    def _take_part(self, kind: int, count: int, body: bytes) -> None:
        if kind == parts.APP and body[4:8] == APP_NAME:
            self._take_app(count, body[8:])
        elif kind in (parts.SENDER_REPORT, parts.RECEIVER_REPORT):
            info, reports = parts.parse_report(kind, count, body)
            self.sender_info = info or self.sender_info
            if reports:
                own = (report for report in reports if report.ssrc == self.media_ssrc)
                self.reception = next(own, None if self.media_ssrc else reports[0])
        elif (kind, count) == (parts.TRANSPORT_FEEDBACK, arrivals.FORMAT):
            self.arrival_report = arrivals.ArrivalReport.parse(body[4:])
        elif kind in (parts.TRANSPORT_FEEDBACK, parts.PAYLOAD_FEEDBACK):
            self._take_feedback(kind, count, _PAIR.unpack_from(body)[1], body[_PAIR.size :])
        elif kind == parts.GOODBYE:
            if len(body) < 4 * count:
                raise ValueError("a goodbye is cut short")
            self.goodbye = True

    def _take_feedback(self, kind: int, form: int, stream: int, data: bytes) -> None:
        if kind == parts.PAYLOAD_FEEDBACK:
            self.wants_key |= form in (parts.PICTURE_LOSS, parts.FULL_INTRA)
            if form == parts.APPLICATION_LAYER and (rate := parts.parse_remb(data)) is not None:
                self.bitrate_estimate = rate
        elif form == parts.GENERIC_NACK:
            lost = parts.parse_nacks(data)
            if stream == self.sound_ssrc:
                self.sound_nacks += lost
            elif stream == (self.media_ssrc or stream):
                self.media_ssrc, self.nacks = stream, self.nacks + lost

    def _take_app(self, subtype: int, data: bytes) -> None:
        if subtype == LOSS_REPORT:
            self.loss_report = LossReport.parse(data)
        elif subtype == _CHALLENGE:
            self.challenge = data
        elif subtype == _CHECKSUM:
            self.checksum = _PAIR.unpack(data)
        elif subtype == _SENDER_STATE:
            self.sender_state = SenderState(*_SENDER_STATE_FIELDS.unpack(data))
        elif subtype == PLAYHEAD:
            self.playhead = Playhead(*_PLAYHEAD_FIELDS.unpack(data))
        elif subtype == HOLDINGS:
            self.holdings = Holdings.parse(data)
        elif subtype == _STEERING:
            self.steering = Steering.parse(data)


def sender_ssrc(data: bytes) -> int:
    """Who sent a compound packet. SRTP leaves this in the clear."""
    return int.from_bytes(data[4:8])


def ntp_timestamp(unix_time: float) -> int:
    return int((unix_time + NTP_EPOCH) * 2**32) % 2**64


def short_ntp(timestamp: int) -> int:
    """The middle 32 bits, which reception reports echo. They count 65536ths of a second."""
    return timestamp >> 16 & 0xFFFFFFFF
