"""Filler slices: a method's guesses, written as ordinary H.264.

Any decoder that is given them sees a whole, conformant picture, and they depend on nothing but the
slices that arrived. A filler is P macroblocks without residual, or I_PCM in an intra picture.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from amc_codec.conceal.damaged import Concealment, DamagedPicture, Evidence
from amc_codec.decode.decoder import Decoder
from amc_codec.jit.kernel import kernel
from amc_codec.pixels.reconstruct import capture_pcm
from amc_codec.syntax.grid import Grid, macroblock_at
from amc_codec.syntax.macroblock import NO_SLICE
from amc_codec.syntax.slice_header import P_SLICE
from amc_codec.syntax.write import write_slice


@kernel
def _capture_as_pcm(damaged: DamagedPicture, least: int) -> None:
    for address in damaged.lost:
        capture_pcm(damaged.frames, damaged.slot, macroblock_at(damaged.grid, address), least)


def _nearest_first(lost: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Lost addresses, by how many rows they are from one that arrived in their column."""
    rows = len(lost)
    y = np.arange(rows)[:, None]
    above = np.maximum.accumulate(np.where(lost, -rows, y))
    below = np.minimum.accumulate(np.where(lost, 2 * rows, y)[::-1])[::-1]
    depth = np.minimum(y - above, below - y)[lost]
    return np.flatnonzero(lost)[depth.argsort(kind="stable")].astype(np.int32)


def damaged_picture(
    decoder: Decoder, slot: int, grid: Grid, earlier: Grid, *, first_picture: bool = False
) -> DamagedPicture:
    """For the decoder's current picture, which stands in `slot` and `grid`."""
    header = decoder.header
    intra = header.intra and not header.is_sp_or_si
    slots = (
        np.array([decoder.previous_slot], np.int32) if intra else decoder.references.newest_first()
    )
    lost = _nearest_first(grid["slice"][:-1, :-1] == NO_SLICE)
    return DamagedPicture(
        decoder.frames,
        slot,
        slots,
        grid,
        earlier,
        lost,
        intra,
        first_picture,
        header.sps.vertical_range,
    )


def write_fillers(
    decoder: Decoder,
    methods: Iterable[Concealment],
    earlier: Grid,
    evidence: Evidence,
    *,
    first_picture: bool,
    least_pcm_sample: int,
) -> list[tuple[int, bytes]]:
    """A slice, with its first address, for each run of macroblocks that the decoder still lacks."""
    header, lost = replace(decoder.header, modifications=None), decoder.owners == NO_SLICE
    if header.is_sp_or_si:
        header.slice_type = P_SLICE
    damaged = damaged_picture(
        decoder, decoder.slot, decoder.grid, earlier, first_picture=first_picture
    )
    for method in methods:
        method(damaged, evidence)
    if damaged.intra:
        _capture_as_pcm(damaged, least_pcm_sample)

    fillers, layout = [], header.layout
    for group in layout.groups:
        addresses = layout.addresses[group.start : group.stop]
        edges = np.flatnonzero(np.diff(lost.ravel()[addresses], prepend=False, append=False))
        for start, end in edges.reshape(-1, 2).tolist():
            scan, first = addresses[start:end], int(addresses[start])
            references = int(decoder.grid["ref"][np.divmod(scan, lost.shape[1])].max()) + 1
            filler = replace(header, first_mb=first, reference_override=references or None)
            # Real slices have ids below the number of macroblocks.
            fillers.append((first, write_slice(filler, decoder.grid, scan, lost.size + first)))
    decoder.owners[lost] = NO_SLICE
    return fillers
