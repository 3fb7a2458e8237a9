"""The sliding window code, and what it costs in a session."""

from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from amc_lab.simulate import simulate
from amc_settings.viewer import Viewer
from amc_wire import parity
from amc_wire.rtp import MAX_PAYLOAD, PacketError, Position, RtpPacket, TickClock

CLOCK = TickClock(Fraction(30), 2**32 - 9000)
FIRST_TICK = 254  # so that the tick's byte wraps, like the sequence numbers and timestamps


def media(payloads):
    """(tick, packet) pairs, three packets to a picture."""
    return [
        (
            tick := FIRST_TICK + index // 3,
            RtpPacket(
                1,
                65530 + index,
                CLOCK.timestamp(tick),
                index % 3 == 2,
                payload,
                Position(7, 40 + index // 3),
            ),
        )
        for index, payload in enumerate(payloads)
    ]


def protect(window, columns, key):
    sources = [parity.source_symbols(packet, tick) for tick, packet in window]
    return window[0][0], parity.protect(window[0][1], sources, columns, key)


def receive(arrivals):
    recovery, restored = parity.Recovery(CLOCK), []
    for tick, packet in arrivals:
        if packet.payload_type == parity.PARITY:
            restored += recovery.add_parity(packet, tick, 65536)
        else:
            restored += recovery.add_media(packet.sequence, packet, tick)
    return restored


@given(
    st.lists(st.integers(1, MAX_PAYLOAD), min_size=1, max_size=20),
    st.integers(1, parity.MAX_COLUMNS),
    st.randoms(use_true_random=False),
)
def test_enough_parity_restores_any_losses_in_any_order(sizes, columns, random):
    sent = media(map(random.randbytes, sizes))
    lost = random.sample(sent, random.randint(1, min(len(sent), 3)))
    rows = sum(-(-parity.symbol_count(len(one.payload)) // columns) for _, one in lost)
    arrivals = [one for one in sent if one not in lost]
    arrivals += [protect(sent, columns, key) for key in range(rows + 2)]
    random.shuffle(arrivals)
    restored = receive(arrivals)
    assert {packet for _, packet in lost} <= set(restored) <= {packet for _, packet in sent}


def test_one_parity_packet_restores_several_short_ones():
    sent = media([bytes([n]) * size for n, size in enumerate([1100, 300, 200, 400, 1100])])
    arrivals = [sent[0], sent[4], protect(sent, parity.MAX_COLUMNS, 0)]
    assert receive(arrivals) == [packet for _, packet in sent[1:4]]


def test_overlapping_windows_restore_what_neither_could_alone():
    sent = media([bytes([n]) * 1100 for n in range(8)])
    early, late = protect(sent[:5], parity.MAX_COLUMNS, 0), protect(sent[2:], parity.MAX_COLUMNS, 1)
    arrivals = [*sent[:3], *sent[5:]]
    assert receive([*arrivals, early]) == receive([*arrivals, late]) == []
    assert receive([*arrivals, early, late]) == [packet for _, packet in sent[3:5]]


def test_the_largest_parity_fits_a_payload():
    _, packet = protect(media([bytes(MAX_PAYLOAD)] * parity.MAX_WINDOW), parity.MAX_COLUMNS, 0)
    assert len(packet.payload) <= MAX_PAYLOAD
    with pytest.raises(PacketError):
        receive([(FIRST_TICK, packet._replace(payload=packet.payload[:-1]))])


@pytest.mark.parametrize("rate", [0.1, 0.25, 1])
def test_mode_fec_adds_the_share_of_bytes_that_it_is_asked_for(grouped_title, rate):
    report = simulate(grouped_title, None, Viewer("fec", fec_rate=rate))
    assert report.overhead == pytest.approx(rate, abs=0.01)
