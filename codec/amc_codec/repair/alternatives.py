"""Coding alternatives offline (Zhou and Kuo, section IV-B).

Each is an ordinary macroblock with a finer quantiser. It aims near the default reconstruction, so
that the rest of the default stream still fits, but a little toward the source, which offsets the
error of its own quantiser. An inter macroblock gets one from each of several reference pictures,
spaced so that a clean one exists when feedback is slow, and one intra version. The
paper's variants for a single reference (section IV-C) can be chosen instead.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from amc_codec.decode.decoder import Decoder
from amc_codec.encode.partition import Canvas, choose_partitions, new_search, predict_from
from amc_codec.encode.residual import Job, code_flat_intra, code_inter_residual
from amc_codec.encode.search import NO_MATCH, Match, Window, full_window, refine, try_whole
from amc_codec.encode.x264 import Encoding
from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.memory import load, store
from amc_codec.jit.scalar import clip, larger, signed
from amc_codec.jit.types import Bytes, Int16, Int32s, array_of
from amc_codec.jit.vector import nonzero_bits
from amc_codec.pixels.compare import squared_error
from amc_codec.pixels.frames import Frames, overlay, place_of
from amc_codec.pixels.inter import Source, area_of, predict_chroma, predict_inter, predict_luma
from amc_codec.repair.lifetime import Quantisers, alternative_qp, quantisers
from amc_codec.repair.stored import (
    DISTANCES,
    Alternatives,
    Motion,
    Motions,
    draft,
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
    write_ue,
)
from amc_codec.syntax.macroblock import (
    WHOLE,
    Grid,
    Macroblock,
    is_intra,
    macroblock_at,
    new_macroblock,
)
from amc_codec.syntax.parameter_sets import MAX_REFERENCES, Sps
from amc_codec.syntax.slice_header import Slice
from amc_codec.syntax.write import MAX_MACROBLOCK_BYTES
from amc_codec.video.picture import Picture

TOWARD_SOURCE = 5  # sixteenths of the way from the default reconstruction
_REGION_GAP = 64  # quarter samples from the default vector: enough to clear a row of macroblocks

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
    in_regions: bool
    quantisers: Quantisers
    vertical_range: int
    found: Vectors  # [reference index, address]: what each search has found
    scratch: Bytes


@inline
def _found(scene: _Scene, ref: int, address: int) -> tuple[int, int]:
    return scene.found[ref, address, 0], scene.found[ref, address, 1]


@inline
def _canvas(scene: _Scene, window: Window) -> Canvas:
    return Canvas(scene.frames, scene.aim_slot, scene.trial_slot, window)


@helper
def _search_whole(scene: _Scene, mb: Macroblock, default: Macroblock, index: int) -> Match:
    ref, columns = scene.refs[index], scene.grid.shape[1] - 1
    address = mb.y * columns + mb.x
    # Replacements come in runs, so the left one's vector will most likely be the predictor.
    x, y = _found(scene, ref, larger(address - (1 if mb.x else columns), 0))
    search = new_search(_canvas(scene, full_window(scene.vertical_range)), mb, WHOLE, x, y)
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


@inline
def _error(scene: _Scene, mb: Macroblock, slot: int, other_slot: int) -> int:
    frames = scene.frames
    return squared_error(frames, place_of(frames, slot, mb), place_of(frames, other_slot, mb))


@helper
def _append(bits: BitWriter, scene: _Scene, mb: Macroblock) -> None:
    """Store the alternative whose reconstruction is in the trial slot."""
    length, reader = draft(scene.scratch, mb), new_reader()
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
def _append_inter(
    bits: BitWriter, scene: _Scene, mb: Macroblock, match: Match, window: Window
) -> None:
    frames = scene.frames
    choose_partitions(_canvas(scene, window), mb, match)
    predict_inter(frames, scene.trial_slot, mb)
    job = Job(frames, place_of(frames, scene.trial_slot, mb), place_of(frames, scene.aim_slot, mb))
    code_inter_residual(job, mb)
    _append(bits, scene, mb)


@inline
def _append_regions(bits: BitWriter, scene: _Scene, mb: Macroblock, default: Macroblock) -> None:
    """The best match in each of four parts of the picture before, that do not overlap."""
    full = full_window(scene.vertical_range)
    for region in range(4):
        x = clip(
            default.mv_x[5] + (_REGION_GAP if region & 1 else -_REGION_GAP), full.left, full.right
        )
        y = clip(
            default.mv_y[5] + (_REGION_GAP if region & 2 else -_REGION_GAP), full.top, full.bottom
        )
        left, right = (x, full.right) if region & 1 else (full.left, x)
        top, bottom = (y, full.bottom) if region & 2 else (full.top, y)
        window = Window(left, right, top, bottom)
        predict_from(mb, 0, scene.slots[0])
        search = new_search(_canvas(scene, window), mb, WHOLE, x, y)
        _append_inter(bits, scene, mb, refine(search, try_whole(search, NO_MATCH, x, y)), window)


@helper
def _code_macroblock(bits: BitWriter, scene: _Scene, default: Macroblock, address: int) -> None:
    mb = new_macroblock()
    mb.x, mb.y, mb.chroma_qp_offset = default.x, default.y, default.chroma_qp_offset
    mb.qp = alternative_qp(scene.quantisers, default)
    for index in range(len(scene.refs)):
        ref, x, y = scene.refs[index], default.mv_x[5], default.mv_y[5]
        if nonzero_bits(load(default.ref, 0) != ref):  # not the default's own reference
            predict_from(mb, ref, scene.slots[ref])
            match = _search_whole(scene, mb, default, index)
            _append_inter(bits, scene, mb, match, full_window(scene.vertical_range))
            x, y = match.x, match.y
        scene.found[ref, address, 0], scene.found[ref, address, 1] = x, y
    if scene.in_regions:
        _append_regions(bits, scene, mb, default)
    code_flat_intra(scene.frames, scene.trial_slot, scene.aim_slot, mb, 0)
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
    count = len(motion)
    overlay(scene.frames, scene.aim_slot, scene.slot, source)
    offsets = np.empty(count, np.int32)
    output = np.empty(count * (len(DISTANCES) + 2) * MAX_MACROBLOCK_BYTES, np.uint8)
    length = _code_picture(scene, earlier, offsets, output)
    return Alternatives(motion, offsets, padded(output[:length].tobytes()))


class AlternativeCoder:
    """Decodes the default stream in order, and hands out the slow part as jobs for any thread."""

    def __init__(self, sps: Sps, encoding: Encoding, jobs: int) -> None:
        """Before another picture is added, all but the last `jobs` - 1 jobs must be done."""
        self._decoder = Decoder(sps, first_slot=2 * jobs, linger=jobs)
        self._scratch_slots = itertools.cycle(range(0, 2 * jobs, 2))
        self._encoding = encoding
        self._in_group = 0
        self.checksum = 0  # of the default picture added last
        self._motion = np.zeros(sps.macroblocks, Motion.dtype)

    def add(self, slices: list[Slice], source: Picture) -> Callable[[], Alternatives | None]:
        """The job that codes this picture's alternatives. An IDR picture has none."""
        decoder, header = self._decoder, slices[0].header
        decoder.begin(header)
        slots = decoder.references.newest_first()
        for coded in slices:
            decoder.add(coded)
        self.checksum = decoder.finish().checksum()
        self._in_group = 0 if header.idr else self._in_group + 1
        if header.idr:
            return lambda: None
        earlier, self._motion = self._motion, np.empty_like(self._motion)
        note_picture_motion(self._motion, decoder.grid)
        scratch, encoding = next(self._scratch_slots), self._encoding
        remaining = encoding.gop - 1 - self._in_group % encoding.gop
        scene = _Scene(
            decoder.frames,
            decoder.grid.view(np.uint8).copy().view(Macroblock.dtype),
            decoder.slot,
            scratch,
            scratch + 1,
            slots,
            _spaced_references(len(slots))[: None if encoding.alternatives == "references" else 0],
            encoding.alternatives == "regions",
            quantisers(remaining, encoding.alt_qp),
            header.sps.vertical_range,
            np.zeros((MAX_REFERENCES, header.sps.macroblocks, 2), np.int16),
            np.zeros(MAX_MACROBLOCK_BYTES + PADDING, np.uint8),
        )
        return functools.partial(_code, scene, source, earlier, self._motion)
