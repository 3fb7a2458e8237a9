"""Parity packets: a systematic Reed-Solomon code over GF(256), from a Cauchy matrix.

A block is a run of consecutive media packets, and any as many packets as it has restore it. A
parity packet carries the timestamp and position of the block's first picture. Its payload is

    u16 first sequence number | u8 media packets | u8 its own index | the parity symbol

and a media packet's symbol is  u16 marker and length | u8 ticks after the first | payload | zeros.
"""

import struct

import numpy as np
from numpy.typing import NDArray

from amc_wire.rtp import MEDIA, PARITY, PacketError, Position, RtpPacket, TickClock, unwrap

MAX_BLOCK = 128  # media packets, and as many parity packets
_HEADER, _SYMBOL = struct.Struct("!HBB"), struct.Struct("!HB")
_MARKER = 0x8000
_REMEMBERED = 1024  # packets

Matrix = NDArray[np.uint8]


def _field_tables() -> tuple[Matrix, Matrix]:
    powers = [1]
    for _ in range(254):
        powers.append(powers[-1] << 1 ^ (0x11D if powers[-1] & 0x80 else 0))
    exponent, logarithm = np.array(powers, np.uint8), np.zeros(256, int)
    logarithm[exponent] = range(255)
    product = exponent[np.add.outer(logarithm, logarithm) % 255]
    product[0] = product[:, 0] = 0
    return product, exponent[-logarithm % 255]


_PRODUCT, _INVERSE = _field_tables()


def _weights(index: int, count: int) -> Matrix:
    return _INVERSE.take((MAX_BLOCK + index) ^ np.arange(count))


def _combine(weights: Matrix, rows: Matrix) -> Matrix:
    return np.asarray(np.bitwise_xor.reduce(_PRODUCT[weights[:, None], rows]))


def _symbols(packets: list[RtpPacket | None], first: int, clock: TickClock, width: int) -> Matrix:
    """A missing packet's row stays zero."""
    rows = np.zeros((len(packets), width), np.uint8)
    for row, packet in zip(rows, packets, strict=True):
        if packet:
            ticks = round(clock.tick(packet.timestamp, first)) - first
            head = _SYMBOL.pack(_MARKER * packet.marker | len(packet.payload), ticks % 256)
            symbol = (head + packet.payload)[:width]
            row[: len(symbol)] = memoryview(symbol)
    return rows


def protect(
    block: list[RtpPacket], first_tick: int, clock: TickClock, count: int
) -> list[RtpPacket]:
    """`count` parity packets, to which the caller gives an SSRC and sequence numbers."""
    width = _SYMBOL.size + max(len(packet.payload) for packet in block)
    rows, first = _symbols([*block], first_tick, clock, width), block[0]
    payloads = (
        _HEADER.pack(first.sequence & 0xFFFF, len(block), index)
        + _combine(_weights(index, len(block)), rows).tobytes()
        for index in range(count)
    )
    return [
        first._replace(marker=False, payload=payload, payload_type=PARITY) for payload in payloads
    ]


def _solve(system: Matrix) -> Matrix:
    """Gauss-Jordan elimination. No pivot of a Cauchy matrix is zero."""
    for pivot in range(len(system)):
        row = _PRODUCT[_INVERSE[system[pivot, pivot]], system[pivot]]
        system ^= _PRODUCT[system[:, pivot, None], row]
        system[pivot] = row
    return system[:, len(system) :]


class Recovery:
    """Remembers recent packets, and restores what a block lacks as soon as it can."""

    def __init__(self, clock: TickClock) -> None:
        self._clock = clock
        self._media: dict[int, RtpPacket] = {}
        self._parity: dict[tuple[range, int], dict[int, bytes]] = {}

    def add_media(self, sequence: int, packet: RtpPacket) -> None:
        self._media[sequence] = packet
        if len(self._media) > _REMEMBERED:
            del self._media[next(iter(self._media))]

    def add_parity(self, packet: RtpPacket, tick: int, near_sequence: int) -> list[RtpPacket]:
        symbol = packet.payload[_HEADER.size :]
        if len(symbol) < _SYMBOL.size:
            raise PacketError("a parity packet is cut short")
        first, count, index = _HEADER.unpack_from(packet.payload)
        if max(count - 1, index) >= MAX_BLOCK:
            raise PacketError("a parity block is too large")
        first = unwrap(first, near_sequence, 16)
        block = range(first, first + count)
        parities = self._parity.setdefault((block, len(symbol)), {})
        parities[index] = symbol
        if len(self._parity) > MAX_BLOCK:
            del self._parity[next(iter(self._parity))]
        present = [self._media.get(sequence) for sequence in block]
        missing = [place for place, one in enumerate(present) if one is None]
        if not 0 < len(missing) <= len(parities):
            return []
        rows, equations = _symbols(present, tick, self._clock, len(symbol)), []
        for index, symbol in list(parities.items())[: len(missing)]:
            weights = _weights(index, count)
            known = _combine(weights, rows) ^ np.frombuffer(symbol, np.uint8)
            equations.append(np.concatenate([weights[missing], known]))
        solved = zip(missing, _solve(np.array(equations)), strict=True)
        return [self._restore(packet, tick, first + place, row.tobytes()) for place, row in solved]

    def _restore(self, parity: RtpPacket, tick: int, sequence: int, symbol: bytes) -> RtpPacket:
        length, ticks = _SYMBOL.unpack_from(symbol)
        payload = symbol[_SYMBOL.size :][: length & ~_MARKER]
        position = parity.position and Position(
            parity.position.jumps, parity.position.picture + ticks
        )
        timestamp = self._clock.timestamp(tick + ticks)
        return RtpPacket(
            parity.ssrc, sequence, timestamp, length >= _MARKER, payload, position, MEDIA
        )
