"""No datagram is too large for the 1,280 bytes that every IPv6 path carries."""

import pytest

from amc_settings.encoding import DEFAULT_SLICE_BYTES
from amc_wire import block_parity, h264, parity
from amc_wire.arrivals import ArrivalReport, StreamArrivals
from amc_wire.rtcp import LossReport, Playhead, ReceptionReport, RtcpCompound
from amc_wire.rtp import MAX_PAYLOAD, Position, RtpPacket
from amc_wire.srtp import KEY_SIZE, Protection

LIMIT = 1280 - 40 - 8
FULL = RtpPacket(1, 2, 3, True, bytes(MAX_PAYLOAD), Position(1, 5))


def protected(data):
    return Protection(bytes(KEY_SIZE), bytes(KEY_SIZE)).protect(data)


def test_the_largest_packet_of_each_kind_fits():
    window = [parity.source_symbols(FULL, 0)] * parity.MAX_WINDOW
    sliding = parity.protect(FULL, window, parity.MAX_COLUMNS, 0)
    packets = FULL, FULL.as_resend(), sliding, *block_parity.protect([(0, FULL)], 1)
    assert max(len(protected(packet.serialise())) for packet in packets) == LIMIT
    assert h264.packet_count(DEFAULT_SLICE_BYTES) == 1


@pytest.mark.parametrize("size", [9, MAX_PAYLOAD - 15, MAX_PAYLOAD - 14, 5000])
def test_parameter_sets_of_any_size_fit(size):
    nals = [b"\x67" * 10, b"\x68" * size]
    payloads = h264.packetise_together(nals)
    assert max(map(len, payloads)) <= MAX_PAYLOAD
    assert h264.depacketise(enumerate(payloads)) == nals
    assert (len(payloads) == 1) == (size <= MAX_PAYLOAD - 15)


def test_the_fullest_report_fits_and_leaves_the_rest_unsettled():
    runs = [range(start, start + 1) for start in range(0, 4000, 40)]
    nacks = [run.start for run in runs]
    report = RtcpCompound(
        1,
        2,
        reception=ReceptionReport(2, 0, 0, 0, 0, 0, 0),
        nacks=nacks[:16],
        sound_ssrc=3,
        sound_nacks=nacks[:24],
        loss_report=LossReport(1, 0, 4000, 4000, 0, runs),
        arrival_report=ArrivalReport(0, [StreamArrivals(n, 0, [0.0] * 30) for n in range(4)]),
        playhead=Playhead(0, 0, True, 0, 0),
        checksum=(0, 0),
    )
    assert LIMIT - 8 < len(protected(report.serialise())) <= LIMIT
    arrived = RtcpCompound.parse(report.serialise()).loss_report
    assert arrived.missing == [run for run in runs if run.start < arrived.settled]
