"""Several Opus frames in one packet (RFC 6716 section 3.2.5), which RFC 7587 lets RTP carry.

Sent one by one, 20 ms of sound would spend a third as much again on headers.
"""

from collections.abc import Sequence

from amc_wire.rtp import MAX_PAYLOAD

MAX_FRAMES = 6  # of 20 ms, since a packet lasts at most 120 ms
SILENCE = b"\xfc\xff\xfe"  # 20 ms of it, in stereo

_CODE = 0b11  # these bits of the first byte are 0 for one frame, and 3 for any number
_VARIABLE_SIZES = 0x80
_LONG_FRAME = 252  # from this size on, it takes two bytes to say


def _size_bytes(size: int) -> bytes:
    if size < _LONG_FRAME:
        return bytes([size])
    fours, rest = divmod(size - _LONG_FRAME, 4)
    return bytes([_LONG_FRAME + rest, fours])


def _joined(packets: Sequence[bytes]) -> bytes:
    head = bytes([packets[0][0] | _CODE, _VARIABLE_SIZES | len(packets)])
    sizes = [_size_bytes(len(packet) - 1) for packet in packets[:-1]]
    return b"".join([head, *sizes, *(packet[1:] for packet in packets)])


def join(packets: Sequence[bytes]) -> tuple[bytes, int]:
    """Join as many of the first packets as one payload can hold. Return it, and their count."""
    first = packets[0]
    count = 1
    size = 2 + len(first)
    for packet in packets[1:MAX_FRAMES]:
        size += 1 + len(packet)
        if first[0] & _CODE or packet[0] != first[0] or size > MAX_PAYLOAD:
            break
        count += 1
    return (first if count == 1 else _joined(packets[:count])), count


def split(payload: bytes) -> list[bytes]:
    """Undo `join`. Any other payload stays one packet, for the decoder to judge."""
    if len(payload) < 2 or payload[0] & _CODE != _CODE:
        return [payload]
    count = payload[1] - _VARIABLE_SIZES
    if not 2 <= count <= MAX_FRAMES:
        return [payload]
    at = 2
    sizes = []
    for _ in range(count - 1):
        length = 2 if payload[at : at + 1] >= bytes([_LONG_FRAME]) else 1
        sizes.append(sum(payload[at : at + 1]) + 4 * sum(payload[at + 1 : at + length]))
        at += length
    sizes.append(len(payload) - at - sum(sizes))
    if sizes[-1] < 0:
        return [payload]
    head = bytes([payload[0] & ~_CODE])
    packets = []
    for size in sizes:
        packets.append(head + payload[at : at + size])
        at += size
    return packets
