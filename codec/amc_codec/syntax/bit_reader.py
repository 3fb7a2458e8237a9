"""The bit reader that kernels use (9.1).

It never leaves its buffer. When it runs out, or is told of a bad value, it stays just past its end
and yields harmless values from there; callers ask `has_failed` once a macroblock.
"""

import numpy as np

from amc_codec.jit.kernel import helper, inline
from amc_codec.jit.scalar import bit_length, clip, load_big_endian64, on_stack, signed, smaller
from amc_codec.jit.types import ConstBytes, Record

PADDING = 16  # spare bytes that must follow the data, since the reader loads whole words


class BitReader(Record):
    address: int
    position: int
    end: int


new_reader = on_stack(BitReader)


def padded(raw: bytes) -> ConstBytes:
    return np.frombuffer(raw + bytes(PADDING), np.uint8)


@inline
def start_reading(bits: BitReader, data: ConstBytes, start: int, end: int) -> None:
    bits.address = signed(data.ctypes.data)
    bits.end = clip(end, 0, 8 * (len(data) - PADDING))
    bits.position = clip(start, 0, bits.end + 1)


@inline
def fail(bits: BitReader) -> None:
    bits.position = bits.end + 1


@inline
def has_failed(bits: BitReader) -> bool:
    return bits.position > bits.end


@inline
def peek32(bits: BitReader) -> int:
    word = load_big_endian64(bits.address + (bits.position >> 3))
    return (word >> (32 - (bits.position & 7))) & 0xFFFFFFFF


@inline
def skip(bits: BitReader, count: int) -> None:
    bits.position = smaller(bits.position + count, bits.end + 1)


@inline
def read_bits(bits: BitReader, count: int) -> int:
    value = peek32(bits) >> (32 - count)
    skip(bits, count)
    return value


@helper
def read_ue(bits: BitReader, high: int) -> int:
    """An Exp-Golomb code. One above `high` fails the reader and gives 0."""
    zeros = smaller(32 - bit_length(peek32(bits)), 31)
    skip(bits, zeros)
    value = read_bits(bits, zeros + 1) - 1
    if value < 0 or value > high:
        fail(bits)
        return 0
    return value


@inline
def read_se(bits: BitReader, limit: int) -> int:
    code = read_ue(bits, 2 * limit)
    return (code + 1) >> 1 if code & 1 else -(code >> 1)
