"""Coding alternatives offline (Zhou and Kuo, section IV-B).

Each is an ordinary macroblock with a finer quantiser, coded toward the default reconstruction so
that the rest of the default stream still fits. An inter macroblock gets one from each of several
reference pictures, spaced so that a clean one exists when feedback is slow, and one intra version.
"""

from collections.abc import Iterable, Iterator
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from amc_codec.decode.decoder import SCRATCH_SLOT, SPARE_SLOT, Decoder
from amc_codec.encode.residual import BIT_WORTH, Job, code_flat_intra, code_inter_residual, finer_qp
from amc_codec.encode.search import NO_MATCH, Match, Search, refine, try_whole
from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.memory import load, store
from amc_codec.jit.scalar import larger, signed
from amc_codec.jit.types import Bytes, Int16, Int32s, array_of
from amc_codec.jit.vector import nonzero_bits
from amc_codec.pixels.compare import squared_error
from amc_codec.pixels.frames import Frames, place_of, planes, whole_slot
from amc_codec.pixels.inter import Source, area_of, predict_chroma, predict_inter, predict_luma
from amc_codec.repair.stored import (
    ISOLATED,
    Alternatives,
    Motion,
    Motions,
    error_units,
    note_motion,
)
from amc_codec.syntax.bits import (
    PADDING,
    BitWriter,
    bits_written,
    copy_bits,
    finish_writing,
    new_reader,
    new_writer,
    padded,
    start_reading,
    start_writing,
    ue_length,
    write_ue,
)
from amc_codec.syntax.macroblock import (
    P_8X8,
    P_16X16,
    WHOLE,
    Grid,
    Macroblock,
    Partition,
    is_intra,
    macroblock_at,
    new_macroblock,
    no_neighbours,
    partition,
    reset,
    set_reference,
    set_vector,
)
from amc_codec.syntax.parameter_sets import MAX_REFERENCES, ParameterSets
from amc_codec.syntax.slice_header import parse_slice
from amc_codec.syntax.write import MAX_MACROBLOCK_BYTES, write_macroblock
from amc_codec.video.picture import Picture

DISTANCES = (1, 2, 3, 5, 8, 16)
QP_STEPS = 6  # how much finer than the default an alternative is quantised
TOWARD_SOURCE = 6  # sixteenths of the way from the default reconstruction

_AIM = SPARE_SLOT
_SPLIT_ABOVE = 300  # a match that costs fewer bits than this is not worth splitting
_SPLIT_BITS = 8  # the longer mb_type, and four sub_mb_type
_BIT_PRICE = np.sqrt(BIT_WORTH / 16).round().clip(1).astype(np.int64)  # in units of SAD

Vectors = Annotated[NDArray[np.int16], array_of(Int16, 3)]


class _Scene(NamedTuple):
    """A decoded picture, its references, and room to work."""

    frames: Frames
    grid: Grid
    slot: int
    slots: Int32s  # by reference index
    refs: Int32s  # the reference indexes that get alternatives, nearest first
    vertical_range: int
    found: Vectors  # [reference index, address]: the latest result of each search
    scratch: Bytes


@inline
def _found(scene: _Scene, ref: int, address: int) -> tuple[int, int]:
    return scene.found[ref, address, 0], scene.found[ref, address, 1]


@inline
def _new_search(scene: _Scene, mb: Macroblock, part: Partition, x: int, y: int) -> Search:
    slot, price = signed(mb.ref_slot[0]), _BIT_PRICE[mb.qp]
    area = area_of(mb, part)
    return Search(scene.frames, area, _AIM, slot, SCRATCH_SLOT, x, y, price, scene.vertical_range)


@helper
def _search_whole(scene: _Scene, mb: Macroblock, default: Macroblock, index: int) -> Match:
    ref, columns = scene.refs[index], scene.grid.shape[1] - 1
    address = mb.y * columns + mb.x
    # Replacements come in runs, so the left one's vector will most likely be the predictor.
    x, y = _found(scene, ref, larger(address - (1 if mb.x else columns), 0))
    search = _new_search(scene, mb, WHOLE, x, y)
    best = try_whole(search, try_whole(search, NO_MATCH, x, y), 0, 0)
    # Above, and this place in the picture before.
    for other in larger(address - columns, 0), address:
        x, y = _found(scene, ref, other)
        best = try_whole(search, best, x, y)
    # The default motion, and that to the next nearer reference, carried on in a straight line.
    span = default.ref[5] + 1
    x, y = default.mv_x[5] * (ref + 1) // span, default.mv_y[5] * (ref + 1) // span
    best = try_whole(search, best, x, y)
    if index:
        span = scene.refs[index - 1] + 1
        x, y = _found(scene, span - 1, address)
        best = try_whole(search, best, x * (ref + 1) // span, y * (ref + 1) // span)
    return refine(search, best)


@helper
def _try_quarters(scene: _Scene, mb: Macroblock, whole: Match) -> None:
    """Give each 8x8 block its own vector, if that beats `whole`."""
    price = _BIT_PRICE[mb.qp]
    if whole.cost < _SPLIT_ABOVE * price:
        return
    cost = price * (_SPLIT_BITS + 3 * ue_length(mb.ref[0]))
    for quarter in range(4):
        part = partition(P_8X8, quarter)
        search = _new_search(scene, mb, part, whole.x, whole.y)
        match = refine(search, try_whole(search, NO_MATCH, whole.x, whole.y))
        set_vector(mb, part, match.x, match.y)
        cost += match.cost
    if cost < whole.cost:
        mb.kind = P_8X8
    else:
        set_vector(mb, WHOLE, whole.x, whole.y)


@inline
def _error(scene: _Scene, mb: Macroblock, slot: int, other_slot: int) -> int:
    frames = scene.frames
    return squared_error(frames, place_of(frames, slot, mb), place_of(frames, other_slot, mb))


@helper
def _append(bits: BitWriter, scene: _Scene, mb: Macroblock) -> None:
    """Store the alternative whose reconstruction is in the scratch slot."""
    draft, reader = new_writer(), new_reader()
    start_writing(draft, scene.scratch, 0)
    write_macroblock(draft, mb, no_neighbours(new_macroblock()), ISOLATED, ISOLATED.qp)
    length = bits_written(draft)
    finish_writing(draft)
    write_ue(bits, length)
    mismatch = _error(scene, mb, SCRATCH_SLOT, _AIM) - _error(scene, mb, scene.slot, _AIM)
    write_ue(bits, error_units(larger(mismatch, 0)))
    start_reading(reader, scene.scratch, 0, length)
    copy_bits(reader, bits)


@helper
def _concealment_error(scene: _Scene, mb: Macroblock, x: int, y: int) -> int:
    area, source = area_of(mb, WHOLE), Source(signed(scene.slots[0]), x, y)
    predict_luma(scene.frames, SCRATCH_SLOT, area, source)
    predict_chroma(scene.frames, SCRATCH_SLOT, area, source)
    return error_units(_error(scene, mb, SCRATCH_SLOT, scene.slot))


@inline
def _exposure(scene: _Scene, mb: Macroblock, earlier: Motion) -> int:
    """The receiver's concealment is unknown, so take the worse of the two common guesses."""
    span = larger(earlier.ref[0] + 1, 1)
    moved = _concealment_error(scene, mb, earlier.x[0] // span, earlier.y[0] // span)
    return larger(moved, _concealment_error(scene, mb, 0, 0))


@helper
def _code_macroblock(bits: BitWriter, scene: _Scene, default: Macroblock, address: int) -> None:
    frames, mb = scene.frames, new_macroblock()
    mb.x, mb.y, mb.chroma_qp_offset = default.x, default.y, default.chroma_qp_offset
    mb.qp = finer_qp(default.qp, QP_STEPS)
    job = Job(frames, place_of(frames, SCRATCH_SLOT, mb), place_of(frames, _AIM, mb))
    for index in range(len(scene.refs)):
        ref = scene.refs[index]
        if nonzero_bits(load(default.ref, 0) != ref) == 0:  # the default's own reference
            scene.found[ref, address, 0] = default.mv_x[5]
            scene.found[ref, address, 1] = default.mv_y[5]
            continue
        reset(mb, P_16X16)
        set_reference(mb, WHOLE, ref)
        store(mb.ref_slot, 0, scene.slots[ref])
        whole = _search_whole(scene, mb, default, index)
        scene.found[ref, address, 0], scene.found[ref, address, 1] = whole.x, whole.y
        set_vector(mb, WHOLE, whole.x, whole.y)
        _try_quarters(scene, mb, whole)
        predict_inter(frames, SCRATCH_SLOT, mb)
        code_inter_residual(job, mb)
        _append(bits, scene, mb)
    code_flat_intra(frames, SCRATCH_SLOT, _AIM, mb, 0)
    _append(bits, scene, mb)


@kernel
def _code_picture(scene: _Scene, motion: Motions, offsets: Int32s, output: Bytes) -> int:
    """`motion` comes in as that of the picture before, and leaves as this one's."""
    bits = new_writer()
    start_writing(bits, output, 0)
    for address in range(len(motion)):
        default = macroblock_at(scene.grid, address)
        offsets[address] = bits_written(bits)
        write_ue(bits, _exposure(scene, default, motion[address]))
        write_ue(bits, default.bit_count)
        note_motion(motion[address], default)
        if not is_intra(default):
            _code_macroblock(bits, scene, default, address)
        write_ue(bits, 0)
    return finish_writing(bits)


@kernel
def _blend(frames: Frames, slot: int) -> None:
    """Turn the source in the aim's slot into the aim."""
    samples, aim, start = frames.samples, _AIM * frames.slot_size, slot * frames.slot_size
    for at in range(0, frames.slot_size, 16):
        default = load(samples, start + at)
        error = load(samples, aim + at) - default
        store(samples, aim + at, default + ((TOWARD_SOURCE * error + 8 + (error >> 15)) >> 4))


def _spaced_references(kept: int) -> Int32s:
    """The oldest picture kept always counts: early in a group it is the IDR picture."""
    return np.array(sorted({min(distance, kept) - 1 for distance in DISTANCES}), np.int32)


def _aim(decoder: Decoder, source: Picture) -> None:
    frames = decoder.frames
    whole_slot(frames, _AIM)[:] = whole_slot(frames, decoder.slot)
    for target, plane in zip(planes(frames, _AIM, decoder.header.sps.crop), source, strict=True):
        target[:] = plane
    _blend(frames, decoder.slot)


def code_group(
    parameter_sets: ParameterSets, pictures: Iterable[tuple[list[bytes], Picture]]
) -> Iterator[Alternatives | None]:
    """The alternatives of each picture of a group, given as slices. The IDR picture has None."""
    scratch = np.zeros(MAX_MACROBLOCK_BYTES + PADDING, np.uint8)
    for nals, source in pictures:
        slices = [parse_slice(nal, parameter_sets) for nal in nals]
        header, sps = slices[0].header, slices[0].header.sps
        if header.idr:
            decoder, slots = Decoder(sps), list[int]()
            motion = np.zeros(sps.macroblocks, Motion.dtype)
            found = np.zeros((MAX_REFERENCES, sps.macroblocks, 2), np.int16)
            output = np.empty(sps.macroblocks * (len(DISTANCES) + 2) * len(scratch), np.uint8)
        decoder.begin(header)
        for coded in slices:
            decoder.add(coded)
        decoder.finish()
        if header.idr:
            yield None
        else:
            _aim(decoder, source)
            scene = _Scene(
                decoder.frames,
                decoder.grid,
                decoder.slot,
                np.array(slots, np.int32),
                _spaced_references(len(slots)),
                sps.vertical_range,
                found,
                scratch,
            )
            offsets = np.empty(sps.macroblocks, np.int32)
            length = _code_picture(scene, motion, offsets, output)
            yield Alternatives(motion.copy(), offsets, padded(output[:length].tobytes()))
        slots = [decoder.slot, *slots][: sps.max_references]
