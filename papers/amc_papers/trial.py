"""Concealing in advance: what a viewer would make of each macroblock, were only its slice lost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from amc_codec.conceal.damaged import Evidence
from amc_codec.conceal.filler import damaged_picture
from amc_codec.decode.decoder import Decoder
from amc_codec.encode.state import FIRST_FREE_SLOT, WORK_SLOT
from amc_codec.jit.kernel import kernel
from amc_codec.jit.types import Int32s
from amc_codec.pixels.frames import Frames, copy_macroblock, place_of, planes, whole_slot
from amc_codec.syntax.grid import Grid, macroblock_at, new_grid
from amc_codec.syntax.macroblock import NO_SLICE
from amc_codec.video.picture import Plane
from amc_papers.hints import Hint, follow_hints
from amc_settings.methods import CONCEALMENTS, load

GUESS_SLOT = FIRST_FREE_SLOT
FIRST_PICTURE_SLOT = GUESS_SLOT + 1


class Guess(NamedTuple):
    grid: Grid
    luma: Plane


def copy_of(grid: Grid) -> Grid:
    """Made as bytes: numpy would copy field by field."""
    return grid.view(np.uint8).copy().view(grid.dtype)


@kernel
def _keep_and_restore(
    frames: Frames, slot: int, grids: tuple[Grid, Grid, Grid], scan: Int32s
) -> None:
    true, trial, guess = grids
    for address in scan:
        mb = macroblock_at(trial, address)
        work = place_of(frames, WORK_SLOT, mb)
        copy_macroblock(frames, work, place_of(frames, GUESS_SLOT, mb))
        copy_macroblock(frames, place_of(frames, slot, mb), work)
        guess[mb.y, mb.x] = mb
        trial[mb.y, mb.x] = true[mb.y, mb.x]


class Trials:
    """For a decoder that has all slices of a picture, and has not finished it."""

    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder
        self._earlier = new_grid(*decoder.owners.shape[::-1])

    def remember(self) -> None:
        """After each P picture, since concealment looks back at its motion."""
        self._earlier = copy_of(self._decoder.grid)

    def conceal(
        self,
        scans: list[Int32s],
        method: str,
        hints: Sequence[Hint] = (),
        *,
        first_picture: bool = False,
    ) -> Guess:
        """The samples also stay in GUESS_SLOT."""
        decoder, frames = self._decoder, self._decoder.frames
        trial, guess = copy_of(decoder.grid), copy_of(decoder.grid)
        whole_slot(frames, WORK_SLOT)[:] = whole_slot(frames, decoder.slot)
        for scan in scans:
            trial["slice"][np.divmod(scan, trial.shape[1] - 1)] = NO_SLICE
            damaged = damaged_picture(
                decoder, WORK_SLOT, trial, self._earlier, first_picture=first_picture
            )
            load(CONCEALMENTS[method])(damaged, Evidence())
            follow_hints(damaged, hints)
            _keep_and_restore(frames, decoder.slot, (decoder.grid, trial, guess), scan)
        return Guess(guess, planes(frames, GUESS_SLOT)[0].copy())
