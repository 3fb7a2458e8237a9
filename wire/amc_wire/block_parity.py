"""Parity for viewers of protocol 1: a systematic Reed-Solomon code, from a Cauchy matrix.

A block is a run of consecutive media packets, and any as many packets as it has restore it. A
parity packet carries the timestamp and position of the block's first picture. Its payload is

    u16 first sequence number | u8 media packets | u8 its own index | the parity symbol

and a media packet's symbol is `parity.source_bytes`, with zeros up to the longest in the block.
"""

import struct

from amc_wire.galois import INVERSE, combine
from amc_wire.parity import source_bytes
from amc_wire.rtp import BLOCK_PARITY, RtpPacket

MAX_BLOCK = 128  # media packets, and as many parity packets
_HEADER = struct.Struct("!HBB")


def protect(block: list[tuple[int, RtpPacket]], count: int) -> list[RtpPacket]:
    """`count` parity packets for (tick, packet) pairs. The caller numbers them."""
    first_tick, first = block[0]
    rows = [source_bytes(packet, tick - first_tick) for tick, packet in block]
    width = max(map(len, rows))
    rows = [row.ljust(width, b"\0") for row in rows]
    payloads = (
        _HEADER.pack(first.sequence & 0xFFFF, len(block), index)
        + combine((INVERSE[(MAX_BLOCK + index) ^ n] for n in range(len(rows))), rows, width)
        for index in range(count)
    )
    return [
        first._replace(marker=False, payload=payload, payload_type=BLOCK_PARITY)
        for payload in payloads
    ]
