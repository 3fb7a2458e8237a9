"""The bit reader and writer that kernels use (9.1).

Neither ever leaves its buffer. A reader that runs out, or is told of a bad value, stays just past
its end and yields harmless values from there; callers ask `has_failed` once a macroblock. A writer
that runs out overwrites its last word and is caught by `finish_writing`.
"""

import numpy as np

from amc_codec.jit.kernel import helper, inline
from amc_codec.jit.scalar import (
    bit_length,
    clip,
    load_big_endian64,
    on_stack,
    signed,
    smaller,
    store_big_endian32,
)
from amc_codec.jit.types import Bytes, ConstBytes, Record

PADDING = 16  # spare bytes that must follow the data, since the reader loads whole words


class BitReader(Record):
    address: int
    position: int
    end: int


class BitWriter(Record):
    address: int
    flushed: int  # bytes
    capacity: int
    held: int  # its lowest `held_count` bits are not stored yet
    held_count: int


new_reader = on_stack(BitReader)
new_writer = on_stack(BitWriter)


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


@inline
def start_writing(bits: BitWriter, output: Bytes, start: int) -> None:
    """Continue after the first `start` bits of `output`."""
    bits.address = signed(output.ctypes.data)
    bits.capacity = len(output) - 4
    bits.flushed = start >> 3
    bits.held_count = start & 7
    bits.held = signed(output[start >> 3]) >> (8 - bits.held_count)


@inline
def bits_written(bits: BitWriter) -> int:
    return 8 * bits.flushed + bits.held_count


@inline
def write_bits(bits: BitWriter, count: int, value: int) -> None:
    bits.held = bits.held << count | value
    bits.held_count += count
    if bits.held_count >= 32:
        bits.held_count -= 32
        at = bits.address + smaller(bits.flushed, bits.capacity)
        store_big_endian32(at, bits.held >> bits.held_count)
        bits.flushed += 4


@inline
def ue_length(value: int) -> int:
    return 2 * bit_length(value + 1) - 1


@inline
def se_code(value: int) -> int:
    return 2 * value - 1 if value > 0 else -2 * value


@helper
def write_ue(bits: BitWriter, value: int) -> None:
    length = bit_length(value + 1)
    write_bits(bits, length - 1, 0)
    write_bits(bits, length, value + 1)


@helper
def copy_bits(source: BitReader, target: BitWriter) -> None:
    """Copy all that the reader has left."""
    while source.position < source.end:
        count = smaller(source.end - source.position, 32)
        write_bits(target, count, read_bits(source, count))


@helper
def finish_writing(bits: BitWriter) -> int:
    """Store what is held, filled up with zeros. Give the length in bytes, or -1 on overflow."""
    length = (bits_written(bits) + 7) >> 3
    write_bits(bits, 32 - bits.held_count, 0)
    return length if bits.flushed <= bits.capacity else -1
