"""Putting chosen alternatives into the slices of the default stream.

A slice is parsed into records, the chosen records are overwritten, and the writer derives the rest.
A slice that outgrows its packet is cut into several, so that a repair is no easier to lose than the
slice that it stands for.

Intra macroblocks are the one thing that the writer cannot carry over: a cut or a new intra
neighbour changes what they predict from. Because intra prediction is constrained, the samples that
each should have can be had from the slice alone. Those that no longer come out right are recoded.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from amc_codec.encode.residual import BIT_WORTH, code_flat_intra, finer_qp
from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.scalar import larger
from amc_codec.jit.types import ConstBytes, Int32s
from amc_codec.pixels.compare import squared_error
from amc_codec.pixels.frames import Frames, new_frames, place_of
from amc_codec.pixels.reconstruct import reconstruct_intra
from amc_codec.repair.choose import Choices
from amc_codec.repair.stored import ISOLATED
from amc_codec.syntax.bits import new_reader, start_reading
from amc_codec.syntax.macroblock import (
    NO_SLICE,
    P_16X16,
    P_SKIP,
    Grid,
    Macroblock,
    SliceContext,
    is_intra,
    macroblock_at,
    neighbours,
    new_grid,
    new_macroblock,
    no_neighbours,
)
from amc_codec.syntax.parameter_sets import ParameterSets
from amc_codec.syntax.parse import read_levels, read_prediction, read_slice_data, slice_context
from amc_codec.syntax.predictors import intra_modes_fit, intra_sides
from amc_codec.syntax.slice_header import parse_slice
from amc_codec.syntax.write import write_slice

_WANTED, _ACTUAL = 0, 1  # slots: what intra macroblocks should look like, and what they will
_RECODING_STEPS = 6  # how much finer a default intra macroblock is coded again
_HEADER_BYTES = 8
_FILL = 0.95  # of a packet; lengths are only estimates until the slice is written


class CodedSlice(NamedTuple):
    nal: bytes
    macroblocks: range


class _Work(NamedTuple):
    frames: Frames
    grid: Grid
    scan: Int32s
    context: SliceContext


@helper
def _paint_default_intra(work: _Work) -> None:
    for address in work.scan:
        mb = macroblock_at(work.grid, address)
        mb.chroma_qp_offset = work.context.chroma_qp_offset
        if is_intra(mb):
            reconstruct_intra(
                work.frames, _WANTED, mb, intra_sides(neighbours(work.grid, mb), True)
            )


@helper
def _install(work: _Work, data: ConstBytes, choices: Choices) -> None:
    bits, around = new_reader(), no_neighbours(new_macroblock())
    for index in range(len(choices)):
        choice = choices[index]
        mb = macroblock_at(work.grid, choice.address)
        start_reading(bits, data, choice.position, choice.position + choice.length)
        read_prediction(bits, mb, around, ISOLATED)
        read_levels(bits, mb, around, ISOLATED.qp)
        mb.bit_count = choice.length
        if is_intra(mb):
            reconstruct_intra(work.frames, _WANTED, mb, 0)
        elif mb.kind == P_16X16 and mb.pattern == 0:
            mb.kind = P_SKIP


@inline
def _fit_intra(work: _Work, mb: Macroblock, is_alternative: bool) -> None:
    frames, sides = work.frames, intra_sides(neighbours(work.grid, mb), True)
    if intra_modes_fit(mb, sides):
        reconstruct_intra(frames, _ACTUAL, mb, sides)
        error = squared_error(frames, place_of(frames, _ACTUAL, mb), place_of(frames, _WANTED, mb))
        # Recoding an alternative is all but lossless. For a default, it has an error of its own.
        if error <= (0 if is_alternative else 2 * BIT_WORTH[mb.qp]):
            return
    if not is_alternative:
        mb.qp = finer_qp(mb.qp, _RECODING_STEPS)
    code_flat_intra(frames, _ACTUAL, _WANTED, mb, sides)


@kernel
def _rebuild(
    work: _Work, data: ConstBytes, choices: Choices, budget: int, ends: Int32s, references: Int32s
) -> int:
    """Replace, and cut into even pieces of at most `budget` bits. Give the number of pieces.

    For each piece, `ends` gets its end within the scan and `references` the number that it uses.
    """
    _paint_default_intra(work)
    _install(work, data, choices)
    length = 0
    for address in work.scan:
        length += macroblock_at(work.grid, address).bit_count
    share = length // (length // budget + 1) + 1
    piece = filled = chosen = 0
    references[0] = 1
    for index in range(len(work.scan)):
        mb = macroblock_at(work.grid, work.scan[index])
        if filled and (filled >= share or filled + mb.bit_count > budget):
            piece, filled = piece + 1, 0
            references[piece] = 1
        filled += mb.bit_count
        mb.slice, ends[piece] = work.context.id + piece, index + 1
        is_alternative = chosen < len(choices) and choices[chosen].address == work.scan[index]
        chosen += is_alternative
        if is_intra(mb):
            _fit_intra(work, mb, is_alternative)
        for block in (0, 2, 8, 10):
            references[piece] = larger(references[piece], mb.ref[block] + 1)
    return piece + 1


class Splicer:
    """Room to splice the pictures of one title. It keeps nothing between calls."""

    def __init__(self, parameter_sets: ParameterSets, columns: int, rows: int) -> None:
        self._parameter_sets = parameter_sets
        self._frames = new_frames(columns, rows, 2)
        self._grid = new_grid(columns, rows)
        self._ends, self._references = np.zeros((2, columns * rows), np.int32)

    def splice(
        self, slices: list[CodedSlice], data: ConstBytes, choices: Choices, max_bytes: int
    ) -> list[CodedSlice]:
        """A picture's slices with `choices`, whose bits are in `data`. Other slices are kept."""
        self._grid["slice"] = NO_SLICE
        budget = int(8 * (max_bytes - _HEADER_BYTES) * _FILL)
        ends = choices["address"].searchsorted([coded.macroblocks.stop for coded in slices])
        result, start = [], 0
        for coded, end in zip(slices, ends, strict=True):
            if end == start:
                result.append(coded)
            else:
                result += self._splice_slice(coded.nal, data, choices[start:end], budget)
            start = end
        return result

    def _splice_slice(
        self, nal: bytes, data: ConstBytes, choices: Choices, budget: int
    ) -> list[CodedSlice]:
        default = parse_slice(nal, self._parameter_sets)
        first = default.header.first_mb
        # A slice has no more pieces than macroblocks, so ids counted from here are its own.
        context = slice_context(default.header, first)
        scan = read_slice_data(default, self._grid, context)
        work = _Work(self._frames, self._grid, scan, context)
        count = _rebuild(work, data, choices, budget, self._ends, self._references)
        pieces, start = [], 0
        for piece in range(count):
            end, references = int(self._ends[piece]), int(self._references[piece])
            override = None if references == default.header.pps.reference_count else references
            header = replace(default.header, first_mb=first + start, reference_override=override)
            nal = write_slice(header, self._grid, scan[start:end], first + piece)
            pieces.append(CodedSlice(nal, range(first + start, first + end)))
            start = end
        return pieces
