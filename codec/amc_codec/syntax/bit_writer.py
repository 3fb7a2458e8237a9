"""The bit writer that kernels use (9.1).

It never leaves its buffer. When that is full, it overwrites its last word, and `finish_writing`
says so.
"""

from amc_codec.jit.kernel import helper, inline
from amc_codec.jit.scalar import bit_length, on_stack, signed, smaller, store_big_endian32
from amc_codec.jit.types import Bytes, Record
from amc_codec.syntax.bit_reader import BitReader, read_bits


class BitWriter(Record):
    address: int
    flushed: int  # bytes
    capacity: int
    held: int  # its lowest `held_count` bits are not stored yet
    held_count: int


new_writer = on_stack(BitWriter)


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
