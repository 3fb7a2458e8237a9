"""Sorting macroblocks into the four classes of Feng et al., and finding their side information.

I needs none; II a vector; III the direction of an edge; IV both, and a weight to mix them by.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from amc_codec.decode.decoder import Decoder
from amc_codec.encode.coded import CodedPicture, Role
from amc_codec.encode.partition import Canvas, new_search, predict_from
from amc_codec.encode.search import NO_MATCH, full_window, refine, try_whole
from amc_codec.encode.state import SCRATCH_SLOT, WORK_SLOT
from amc_codec.jit.kernel import helper, inline, kernel
from amc_codec.jit.memory import load
from amc_codec.jit.scalar import larger
from amc_codec.jit.vector import total
from amc_codec.pixels.compare import sad
from amc_codec.pixels.frames import Frames, copy_macroblock, place_of
from amc_codec.pixels.inter import predict_inter
from amc_codec.syntax.grid import Grid, macroblock_at
from amc_codec.syntax.macroblock import Macroblock, new_macroblock
from amc_codec.syntax.parameter_sets import ParameterSets
from amc_codec.syntax.partitions import WHOLE, set_vector
from amc_codec.syntax.slice_header import parse_slice
from amc_papers.hints import DIRECTIONS, FULL_WEIGHT, Hint, Table, blend_along
from amc_papers.side_info.sei import write_side_info
from amc_papers.trial import FIRST_PICTURE_SLOT, GUESS_SLOT, Trials

_THRESHOLD = 0.025  # of the weighted distortion of equation 2
_IN_FOVEA, _OUTSIDE = 1.4, 0.8
_DOMINATES = 2  # how much larger one of equations 4 and 5 must be, for class II or III
_MOVES, _X, _Y, _DIRECTION, _WEIGHT = range(5)


@inline
def _distance(frames: Frames, mb: Macroblock, first: int, second: int) -> int:
    return sad(frames, place_of(frames, first, mb).luma, place_of(frames, second, mb).luma, 16, 16)


@inline
def _is_important(frames: Frames, slot: int, mb: Macroblock, error: int) -> bool:
    """The fovea is taken to be the middle half of each side."""
    brightness, at = 0, place_of(frames, slot, mb).luma
    for y in range(16):
        brightness += total(load(frames.samples, at + y * frames.stride))
    is_central = (
        4 * abs(32 * mb.x + 16 - frames.width) < 2 * frames.width
        and 4 * abs(32 * mb.y + 16 - frames.height) < 2 * frames.height
    )
    return error * (_IN_FOVEA if is_central else _OUTSIDE) > _THRESHOLD * larger(
        brightness, 64 * 256
    )


@helper
def _try_blend(
    frames: Frames, grid: Grid, mb: Macroblock, slots: tuple[int, int], direction: int, weight: int
) -> int:
    """`slots` hold the true picture and the temporal prediction."""
    copy_macroblock(frames, place_of(frames, slots[1], mb), place_of(frames, SCRATCH_SLOT, mb))
    blend_along(frames, grid, mb, (slots[0], SCRATCH_SLOT), direction, weight)
    return _distance(frames, mb, SCRATCH_SLOT, slots[0])


@inline
def _match(canvas: Canvas, default: Macroblock, previous_slot: int) -> tuple[int, int]:
    """Paint the best prediction by one vector into WORK_SLOT."""
    mb, span = new_macroblock(), larger(default.ref[5] + 1, 1)
    mb.x, mb.y, mb.qp = default.x, default.y, default.qp
    predict_from(mb, 0, previous_slot)
    x, y = default.mv_x[5] // span, default.mv_y[5] // span
    search = new_search(canvas, mb, WHOLE, x, y)
    match = refine(search, try_whole(search, try_whole(search, NO_MATCH, x, y), 0, 0))
    set_vector(mb, WHOLE, match.x, match.y)
    predict_inter(canvas.frames, WORK_SLOT, mb)
    return match.x, match.y


@kernel
def _classify(canvas: Canvas, grid: Grid, previous_slot: int, table: Table) -> None:
    frames, slot = canvas.frames, canvas.target_slot
    for address in range(len(table)):
        mb = macroblock_at(grid, address)
        concealed = _distance(frames, mb, slot, GUESS_SLOT)
        if not _is_important(frames, slot, mb, concealed):
            continue
        table[address, _X], table[address, _Y] = _match(canvas, mb, previous_slot)
        residual = _distance(frames, mb, slot, WORK_SLOT)
        moved = _distance(frames, mb, WORK_SLOT, GUESS_SLOT)
        moves = residual < _DOMINATES * moved
        least, direction, weight = residual if moves else concealed, 0, 0
        if moved < _DOMINATES * residual:
            slots, sharpest = (slot, WORK_SLOT if moves else GUESS_SLOT), NO_MATCH.cost
            for trial in range(DIRECTIONS):
                error = _try_blend(frames, grid, mb, slots, trial, FULL_WEIGHT)
                if error < sharpest:
                    sharpest, direction = error, trial
            for trial in range(3 if moves else FULL_WEIGHT, FULL_WEIGHT + 1, 3):
                error = _try_blend(frames, grid, mb, slots, direction, trial)
                if 16 * error < 15 * least:
                    least, weight = error, trial
        if 8 * least < 7 * concealed:  # or else it would not be worth sending
            table[address, _MOVES], table[address, _DIRECTION] = moves, direction
            table[address, _WEIGHT] = weight


def find_hints(decoder: Decoder) -> list[Hint]:
    """For the decoder's unfinished picture, whose trial concealment is in GUESS_SLOT."""
    window = full_window(decoder.header.sps.vertical_range)
    table = np.zeros((decoder.owners.size, _WEIGHT + 1), np.int32)
    _classify(
        Canvas(decoder.frames, decoder.slot, SCRATCH_SLOT, window),
        decoder.grid,
        decoder.previous_slot,
        table,
    )
    return [
        Hint(address, ((0, x, y),) * 4 * moves, direction * bool(weight), weight)
        for address, (moves, x, y, direction, weight) in enumerate(table.tolist())
        if moves or weight
    ]


def with_side_info(pictures: Iterable[CodedPicture]) -> Iterator[CodedPicture]:
    """For a group from any encoder. Each picture gets the side information of the one before."""
    decoder, hints = None, list[Hint]()
    for picture in pictures:
        if picture.parameter_sets:
            sets = ParameterSets(*picture.parameter_sets)
        slices = [parse_slice(nal, sets) for nal in picture.slices]
        if decoder is None:
            decoder = Decoder(slices[0].header.sps, first_slot=FIRST_PICTURE_SLOT)
            trials = Trials(decoder)
        extras = ((Role.SIDE_INFO, write_side_info(hints)),) if hints else ()
        yield picture._replace(extras=extras + picture.extras)
        decoder.begin(slices[0].header)
        scans, hints = [decoder.add(coded) for coded in slices], []
        if not slices[0].header.intra:
            trials.conceal(scans, "adaptive")
            trials.remember()
            hints = find_hints(decoder)
        decoder.finish()
