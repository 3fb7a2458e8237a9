"""Coding alternatives offline (Zhou and Kuo, section IV-B).

Each is an ordinary macroblock with a finer quantiser. It aims near the default reconstruction, so
that the rest of the default stream still fits, but a little toward the source, which offsets the
error of its own quantiser. An inter macroblock gets one from each of several reference pictures,
spaced so that a clean one exists when feedback is slow, and one intra version.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from amc_codec.decode.decoder import Decoder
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
    note_picture_motion,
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
from amc_codec.syntax.parameter_sets import MAX_REFERENCES, Sps
from amc_codec.syntax.slice_header import Slice
from amc_codec.syntax.write import MAX_MACROBLOCK_BYTES, write_macroblock
from amc_codec.video.picture import Picture

DISTANCES = (1, 2, 3, 5, 8, 16)
QP_STEPS = 6  # how much finer than the default an alternative is quantised
TOWARD_SOURCE = 6  # sixteenths of the way from the default reconstruction

_SPLIT_ABOVE = 400  # a match that costs fewer bits than this is not worth splitting
_SPLIT_BITS = 8  # the longer mb_type, and four sub_mb_type
_BIT_PRICE = np.sqrt(BIT_WORTH / 16).round().clip(1).astype(np.int64)  # in units of SAD

Vectors = Annotated[NDArray[np.int16], array_of(Int16, 3)]


class _Scene(NamedTuple):
    """A decoded picture, its references, and room to work."""

    frames: Frames
    grid: Grid
    slot: int
    trial_slot: int
    aim_slot: int
    slots: Int32s  # by reference index
    refs: Int32s  # the reference indexes that get alternatives, nearest first
    vertical_range: int
    found: Vectors  # [reference index, address]: what each search has found
    scratch: Bytes


@inline
def _found(scene: _Scene, ref: int, address: int) -> tuple[int, int]:
    return scene.found[ref, address, 0], scene.found[ref, address, 1]


@inline
def _new_search(scene: _Scene, mb: Macroblock, part: Partition, x: int, y: int) -> Search:
    slot, price = signed(mb.ref_slot[0]), _BIT_PRICE[mb.qp]
    area = area_of(mb, part)
    return Search(
        scene.frames,
        area,
        scene.aim_slot,
        slot,
        scene.trial_slot,
        x,
        y,
        price,
        scene.vertical_range,
    )


@helper
def _search_whole(scene: _Scene, mb: Macroblock, default: Macroblock, index: int) -> Match:
    ref, columns = scene.refs[index], scene.grid.shape[1] - 1
    address = mb.y * columns + mb.x
    # Replacements come in runs, so the left one's vector will most likely be the predictor.
    x, y = _found(scene, ref, larger(address - (1 if mb.x else columns), 0))
    search = _new_search(scene, mb, WHOLE, x, y)
    best = try_whole(search, try_whole(search, NO_MATCH, x, y), 0, 0)
    x, y = _found(scene, ref, larger(address - columns, 0))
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
    """Store the alternative whose reconstruction is in the trial slot."""
    draft, reader = new_writer(), new_reader()
    start_writing(draft, scene.scratch, 0)
    write_macroblock(draft, mb, no_neighbours(new_macroblock()), ISOLATED, ISOLATED.qp)
    length = bits_written(draft)
    finish_writing(draft)
    write_ue(bits, length)
    mismatch = _error(scene, mb, scene.trial_slot, scene.aim_slot) - _error(
        scene, mb, scene.slot, scene.aim_slot
    )
    write_ue(bits, error_units(larger(mismatch, 0)))
    start_reading(reader, scene.scratch, 0, length)
    copy_bits(reader, bits)


@helper
def _concealment_error(scene: _Scene, mb: Macroblock, x: int, y: int) -> int:
    area, source = area_of(mb, WHOLE), Source(signed(scene.slots[0]), x, y)
    predict_luma(scene.frames, scene.trial_slot, area, source)
    predict_chroma(scene.frames, scene.trial_slot, area, source)
    return error_units(_error(scene, mb, scene.trial_slot, scene.slot))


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
    job = Job(frames, place_of(frames, scene.trial_slot, mb), place_of(frames, scene.aim_slot, mb))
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
        predict_inter(frames, scene.trial_slot, mb)
        code_inter_residual(job, mb)
        _append(bits, scene, mb)
    code_flat_intra(frames, scene.trial_slot, scene.aim_slot, mb, 0)
    _append(bits, scene, mb)


@helper
def _blend_aim(scene: _Scene) -> None:
    """Turn the source, which is in the aim's slot, into the aim."""
    samples, size = scene.frames.samples, scene.frames.slot_size
    for at in range(0, size, 16):
        default = load(samples, scene.slot * size + at)
        error = load(samples, scene.aim_slot * size + at) - default
        step = (TOWARD_SOURCE * error + 8 + (error >> 15)) >> 4
        store(samples, scene.aim_slot * size + at, default + step)


@kernel
def _code_picture(scene: _Scene, earlier: Motions, offsets: Int32s, output: Bytes) -> int:
    _blend_aim(scene)
    bits = new_writer()
    start_writing(bits, output, 0)
    for address in range(len(offsets)):
        default = macroblock_at(scene.grid, address)
        offsets[address] = bits_written(bits)
        write_ue(bits, _exposure(scene, default, earlier[address]))
        write_ue(bits, default.bit_count)
        if not is_intra(default):
            _code_macroblock(bits, scene, default, address)
        write_ue(bits, 0)
    return finish_writing(bits)


def _spaced_references(kept: int) -> Int32s:
    """The oldest picture kept always counts: early in a group it is the IDR picture."""
    return np.array(sorted({min(distance, kept) - 1 for distance in DISTANCES}), np.int32)


def _code(scene: _Scene, source: Picture, earlier: Motions, motion: Motions) -> Alternatives:
    frames, count = scene.frames, len(motion)
    whole_slot(frames, scene.aim_slot)[:] = whole_slot(frames, scene.slot)
    for target, plane in zip(planes(frames, scene.aim_slot), source, strict=True):
        target[: plane.shape[0], : plane.shape[1]] = plane
    offsets = np.empty(count, np.int32)
    output = np.empty(count * (len(DISTANCES) + 2) * MAX_MACROBLOCK_BYTES, np.uint8)
    length = _code_picture(scene, earlier, offsets, output)
    return Alternatives(motion, offsets, padded(output[:length].tobytes()))


class AlternativeCoder:
    """Decodes the default stream in order, and hands out the slow part as jobs for any thread."""

    def __init__(self, sps: Sps, jobs: int) -> None:
        """Before another picture is added, all but the last `jobs` - 1 jobs must be done."""
        self._decoder = Decoder(sps, scratch_slots=2 * jobs, linger=jobs)
        self._scratch_slots = itertools.cycle(range(0, 2 * jobs, 2))
        self._slots: list[int] = []
        self._motion = np.zeros(sps.macroblocks, Motion.dtype)

    def add(self, slices: list[Slice], source: Picture) -> Callable[[], Alternatives | None]:
        """The job that codes this picture's alternatives. An IDR picture has none."""
        decoder, header = self._decoder, slices[0].header
        decoder.begin(header)
        for coded in slices:
            decoder.add(coded)
        decoder.finish()
        slots = [] if header.idr else self._slots
        self._slots = [decoder.slot, *slots][: header.sps.max_references]
        if header.idr:
            return lambda: None
        earlier, self._motion = self._motion, np.empty_like(self._motion)
        note_picture_motion(self._motion, decoder.grid)
        scratch = next(self._scratch_slots)
        scene = _Scene(
            decoder.frames,
            decoder.grid.view(np.uint8).copy().view(Macroblock.dtype),
            decoder.slot,
            scratch,
            scratch + 1,
            np.array(slots, np.int32),
            _spaced_references(len(slots)),
            header.sps.vertical_range,
            np.zeros((MAX_REFERENCES, header.sps.macroblocks, 2), np.int16),
            np.zeros(MAX_MACROBLOCK_BYTES + PADDING, np.uint8),
        )
        return functools.partial(_code, scene, source, earlier, self._motion)
