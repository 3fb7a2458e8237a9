"""Filler slices: a method's guesses, written as ordinary H.264.

Any decoder that is given them sees a whole, conformant picture, and they depend on nothing but the
slices that arrived. A filler is P macroblocks without residual, or I_PCM in an intra picture.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from amc_codec.conceal.adaptive import match_surroundings
from amc_codec.conceal.boundary import match_boundaries
from amc_codec.conceal.copy import copy_motion, copy_picture
from amc_codec.conceal.scene import Scene
from amc_codec.decode.decoder import Decoder
from amc_codec.jit.kernel import kernel
from amc_codec.jit.memory import load, store, store8
from amc_codec.pixels.frames import place_of
from amc_codec.syntax.macroblock import I_PCM, NO_SLICE, Grid, macroblock_at, reset
from amc_codec.syntax.write import write_slice

Method = Callable[[Scene], None]

METHODS: dict[str, Method] = {
    "adaptive": match_surroundings,
    "boundary": match_boundaries,
    "motion": copy_motion,
    "copy": copy_picture,
}


@kernel
def _capture_as_pcm(scene: Scene) -> None:
    samples, stride = scene.frames.samples, scene.frames.stride
    for address in scene.lost:
        mb = macroblock_at(scene.grid, address)
        place = place_of(scene.frames, scene.slot, mb)
        reset(mb, I_PCM)
        for y in range(16):
            store(mb.levels, 16 * y, load(samples, place.luma + y * stride))
        for y in range(8):
            store8(mb.levels, 256 + 8 * y, load(samples, place.cb + y * stride))
            store8(mb.levels, 320 + 8 * y, load(samples, place.cr + y * stride))


def _nearest_first(lost: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Lost addresses, by how many rows they are from one that arrived in their column."""
    rows = len(lost)
    y = np.arange(rows)[:, None]
    above = np.maximum.accumulate(np.where(lost, -rows, y))
    below = np.minimum.accumulate(np.where(lost, 2 * rows, y)[::-1])[::-1]
    depth = np.minimum(y - above, below - y)[lost]
    return np.flatnonzero(lost)[depth.argsort(kind="stable")].astype(np.int32)


def write_fillers(
    decoder: Decoder, method: Method, earlier: Grid, *, first_picture: bool
) -> list[tuple[int, bytes]]:
    """A slice, with its first address, for each run of macroblocks that the decoder still lacks."""
    header = replace(decoder.header, modifications=None)
    lost = decoder.owners == NO_SLICE
    scene = Scene(
        decoder.frames,
        decoder.slot,
        np.array([decoder.previous_slot], np.int32)
        if header.intra
        else decoder.references.newest_first(),
        decoder.grid,
        earlier,
        _nearest_first(lost),
        header.intra,
        first_picture,
        header.sps.vertical_range,
    )
    method(scene)
    if header.intra:
        _capture_as_pcm(scene)

    fillers = []
    edges = np.flatnonzero(np.diff(lost.ravel(), prepend=False, append=False))
    for first, end in edges.reshape(-1, 2).tolist():
        scan = np.arange(first, end, dtype=np.int32)
        references = int(decoder.grid["ref"][np.divmod(scan, lost.shape[1])].max()) + 1
        filler = replace(header, first_mb=first, reference_override=references or None)
        # Real slices have ids below the number of macroblocks.
        fillers.append((first, write_slice(filler, decoder.grid, scan, lost.size + first)))
    decoder.owners[lost] = NO_SLICE
    return fillers
