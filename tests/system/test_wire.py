import contextlib
from fractions import Fraction

import pytest
from aiortc import rtp as aiortc_rtp
from aiortc.codecs.h264 import h264_depayload
from hypothesis import given
from hypothesis import strategies as st

from amc_wire import h264
from amc_wire.rtcp import LossReport, RtcpCompound
from amc_wire.rtp import MAX_PAYLOAD, PacketError, Position, RtpPacket, TickClock, unwrap
from amc_wire.srtp import Protection

FEEDBACK = RtcpCompound(
    1,
    2,
    nacks=[3, 4, 40, 65535],
    loss_report=LossReport(1, 2, 9, 9, 4, [range(3, 5)]),
    challenge=b"12345678",
)


def nal_of(size):
    return b"\x65" + bytes(1 + index % 255 for index in range(size - 1))


@pytest.mark.parametrize("position", [None, Position(255, 2**31)])
def test_rtp_is_what_aiortc_reads(position):
    packet = RtpPacket(7, 65535, 2**32 - 1, True, b"payload", position)
    theirs = aiortc_rtp.RtpPacket.parse(packet.serialise())
    assert (theirs.ssrc, theirs.sequence_number, theirs.timestamp) == packet[:3]
    assert (theirs.marker, theirs.payload) == (1, b"payload")
    assert RtpPacket.parse(packet.serialise()) == packet


@pytest.mark.parametrize("size", [2, MAX_PAYLOAD, MAX_PAYLOAD + 1, 2 * MAX_PAYLOAD - 3, 50_000])
def test_packetised_nal_units_are_what_aiortc_reads(size):
    nal, payloads = nal_of(size), h264.packetise(nal_of(size))
    assert (len(payloads) == 1) == (size <= MAX_PAYLOAD)
    assert max(map(len, payloads)) <= MAX_PAYLOAD
    assert sum(map(len, payloads)) == h264.payload_size(size)
    assert b"".join(map(h264_depayload, payloads)) == b"\x00\x00\x00\x01" + nal
    assert h264.depacketise(enumerate(payloads)) == [nal]


@pytest.mark.parametrize("lost", range(3))
def test_a_fragmented_unit_with_a_piece_missing_is_dropped_alone(lost):
    payloads = list(enumerate(h264.packetise(nal_of(3000)) + h264.packetise(nal_of(2000))))
    del payloads[lost]
    assert h264.depacketise(payloads) == [nal_of(2000)]


def test_aggregates_give_what_is_whole():
    assert h264.depacketise([(0, h264.aggregate([b"\x67ab", b"\x68c"]))]) == [b"\x67ab", b"\x68c"]
    assert h264.depacketise([(0, bytes.fromhex("180002410100"))]) == [b"\x41\x01"]


def test_feedback_is_a_generic_nack_to_others_and_whole_to_us():
    parts = aiortc_rtp.RtcpPacket.parse(FEEDBACK.serialise())
    assert isinstance(parts[0], aiortc_rtp.RtcpRrPacket)
    assert (parts[-1].fmt, parts[-1].lost) == (1, FEEDBACK.nacks)
    assert RtcpCompound.parse(FEEDBACK.serialise()) == FEEDBACK


def test_transport_feedback_is_not_taken_for_a_nack():
    assert RtcpCompound.parse(bytes(aiortc_rtp.RtcpRtpfbPacket(15, 1, 2, [5]))).nacks == []


@given(st.integers(0, 200), st.binary(max_size=8), st.integers(0, 200))
def test_parsers_raise_nothing_but_packet_errors(at, junk, length):
    for data in (
        FEEDBACK.serialise(),
        RtpPacket(1, 2, 3, False, b"\x7c\x85abc", Position(1, 1)).serialise(),
    ):
        data = (data[: at % len(data)] + junk + data[at % len(data) + len(junk) :])[:length]
        with contextlib.suppress(PacketError):
            assert isinstance(RtcpCompound.parse(data).nacks, list)
        with contextlib.suppress(PacketError):
            assert all(h264.depacketise([(0, RtpPacket.parse(data).payload)]))


def test_numbers_unwrap_in_both_directions():
    assert [unwrap(value, 65536, 16) for value in (65535, 0, 1)] == [65535, 65536, 65537]
    clock = TickClock(Fraction(30000, 1001), 2**32 - 5000)
    assert clock.tick(clock.timestamp(3_000_000) % 2**32, 2_999_990) == 3_000_000


def test_srtp_hides_the_payload_and_refuses_changes_and_replays():
    sender, receiver = Protection(b"a" * 30, b"b" * 30), Protection(b"b" * 30, b"a" * 30)
    for packet in RtpPacket(1, 2, 3, False, b"12345678").serialise(), FEEDBACK.serialise():
        protected = sender.protect(packet)
        assert b"12345678" not in protected
        with pytest.raises(PacketError):
            receiver.unprotect(protected[:13] + bytes([protected[13] ^ 1]) + protected[14:])
        assert receiver.unprotect(protected) == packet
        with pytest.raises(PacketError):
            receiver.unprotect(protected)
