"""Compound RTCP packets (RFC 3550 section 6, RFC 4585 section 6.2.1).

aiortc reads and writes the standard parts. amcstream's own messages are APP packets (section 6.7)
named "AMCS", which other receivers ignore.
"""

import struct
from dataclasses import dataclass, field
from typing import ClassVar, Self

from aiortc import rtp

from amc_wire.rtp import PacketError

SenderInfo = rtp.RtcpSenderInfo
ReceptionReport = rtp.RtcpReceiverInfo

_APP, _APP_NAME = 204, b"AMCS"
_GENERIC_NACK = 1
_KEY_REQUESTS = (rtp.RTCP_PSFB_PLI, rtp.RTCP_PSFB_FIR)
_CHALLENGE, _ACCOUNT, _PAUSE, _CHECKSUM = range(4)
_NTP_EPOCH = 2_208_988_800  # seconds from 1900 to 1970
CHECK_INTERVAL = 8  # a mirrored viewer reports the checksum of every so many ticks

_PAIR = struct.Struct("!II")
_TICK = struct.Struct("!I")


@dataclass(slots=True)
class Account:
    """All that the receiver lacks, repeated until it is old, so that any one copy is enough.

    Sequence numbers are unwrapped, counting on from the session's first.
    """

    number: int  # a later account has a higher one
    since: int  # of packets before this it says nothing any more
    settled: int  # packets from here on may yet be declared missing
    unseen: int  # the packet after the highest that arrived
    overdue: int  # packets of ticks before this, from `unseen` on, are missing too
    missing: list[range]

    _FIXED: ClassVar = struct.Struct("!5I")

    def serialise(self) -> bytes:
        fixed = self._FIXED.pack(self.number, self.since, self.settled, self.unseen, self.overdue)
        return fixed + b"".join(_PAIR.pack(run.start, run.stop) for run in self.missing)

    @classmethod
    def parse(cls, data: bytes) -> Self:
        number, since, settled, unseen, overdue = cls._FIXED.unpack_from(data)
        missing = [range(*run) for run in _PAIR.iter_unpack(data[cls._FIXED.size :])]
        return cls(number, since, settled, unseen, overdue, missing)


@dataclass(slots=True)
class Control:
    """One compound packet, from either end."""

    ssrc: int
    media_ssrc: int = 0  # the stream that `nacks` are about
    sender_info: SenderInfo | None = None
    reception: ReceptionReport | None = None
    nacks: list[int] = field(default_factory=list)  # 16-bit sequence numbers
    account: Account | None = None
    challenge: bytes | None = None  # sent to an unproven address, and echoed from it
    paused_at: int | None = None  # the first tick that has no picture
    checksum: tuple[int, int] | None = None  # a tick, and the CRC-32C of the picture shown
    wants_key: bool = False
    goodbye: bool = False
    owner: int | None = None  # streams that are to play in step name the same one

    def serialise(self) -> bytes:
        reports = [self.reception] if self.reception else []
        parts: list[rtp.AnyRtcpPacket | bytes] = [
            rtp.RtcpSrPacket(self.ssrc, self.sender_info, reports)
            if self.sender_info
            else rtp.RtcpRrPacket(self.ssrc, reports),
            rtp.RtcpSdesPacket.cname(
                self.ssrc, f"{self.ssrc if self.owner is None else self.owner:08x}"
            ),
        ]
        if self.nacks:
            lost = sorted({sequence & 0xFFFF for sequence in self.nacks})
            parts.append(rtp.RtcpRtpfbPacket(_GENERIC_NACK, self.ssrc, self.media_ssrc, lost))
        if self.account:
            parts.append(self._app(_ACCOUNT, self.account.serialise()))
        if self.challenge:
            parts.append(self._app(_CHALLENGE, self.challenge))
        if self.paused_at is not None:
            parts.append(self._app(_PAUSE, _TICK.pack(self.paused_at)))
        if self.checksum:
            parts.append(self._app(_CHECKSUM, _PAIR.pack(*self.checksum)))
        if self.goodbye:
            parts.append(rtp.RtcpByePacket([self.ssrc]))
        return b"".join(map(bytes, parts))

    def _app(self, subtype: int, data: bytes) -> bytes:
        return rtp.pack_rtcp_packet(_APP, subtype, self.ssrc.to_bytes(4) + _APP_NAME + data)

    @classmethod
    def parse(cls, data: bytes, media_ssrc: int = 0) -> Self:
        """With a `media_ssrc`, reports on other streams are passed over."""
        control = cls(sender_ssrc(data), media_ssrc)
        try:
            for part in rtp.RtcpPacket.parse(data):
                control.take_standard(part)
            while data:
                end = 4 + 4 * int.from_bytes(data[2:4])
                if data[1] == _APP and data[8:12] == _APP_NAME:
                    control._take_app(data[0] & 0x1F, data[12:end])
                data = data[end:]
        except (ValueError, struct.error) as error:
            raise PacketError(f"malformed RTCP: {error}") from error
        return control

    def take_standard(self, part: rtp.AnyRtcpPacket) -> None:
        if isinstance(part, rtp.RtcpSrPacket):
            self.sender_info = part.sender_info
        if isinstance(part, rtp.RtcpSrPacket | rtp.RtcpRrPacket) and part.reports:
            own = (report for report in part.reports if report.ssrc == self.media_ssrc)
            self.reception = next(own, None if self.media_ssrc else part.reports[0])
        elif isinstance(part, rtp.RtcpRtpfbPacket) and part.fmt == _GENERIC_NACK:
            self.media_ssrc = self.media_ssrc or part.media_ssrc
            self.nacks += part.lost if part.media_ssrc == self.media_ssrc else []
        elif isinstance(part, rtp.RtcpPsfbPacket):
            self.wants_key |= part.fmt in _KEY_REQUESTS
        elif isinstance(part, rtp.RtcpByePacket):
            self.goodbye = True

    def _take_app(self, subtype: int, data: bytes) -> None:
        if subtype == _ACCOUNT:
            self.account = Account.parse(data)
        elif subtype == _CHALLENGE:
            self.challenge = data
        elif subtype == _CHECKSUM:
            self.checksum = _PAIR.unpack(data)
        elif subtype == _PAUSE:
            (self.paused_at,) = _TICK.unpack(data)


def sender_ssrc(data: bytes) -> int:
    """Who sent a compound packet. SRTP leaves this in the clear."""
    return int.from_bytes(data[4:8])


def ntp_timestamp(unix_time: float) -> int:
    return int((unix_time + _NTP_EPOCH) * 2**32) % 2**64


def short_ntp(timestamp: int) -> int:
    """The middle 32 bits, which reception reports echo. They count 65536ths of a second."""
    return timestamp >> 16 & 0xFFFFFFFF
