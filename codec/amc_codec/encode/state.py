"""What the native encoder's kernels work on, and the drift that a prediction would inherit."""

from typing import Annotated, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from amc_codec.jit.kernel import helper
from amc_codec.jit.scalar import clip
from amc_codec.jit.types import Bytes, Int32s
from amc_codec.pixels.frames import Frames
from amc_codec.syntax.grid import Grid
from amc_codec.syntax.macroblock import Macroblock, SliceContext
from amc_codec.syntax.partitions import Partition

SCRATCH_SLOT, SOURCE_SLOT, WORK_SLOT, FIRST_FREE_SLOT = range(4)

# [reference index, row, column]. For the encoder, a cell is a 4x4 block, and holds the squared
# error by which the viewer's luma is expected to differ from the encoder's there.
Maps = Annotated[NDArray[np.float32], types.float32[:, :, ::1]]
NO_DRIFT = np.zeros((0, 1, 1), np.float32)


class EncoderState(NamedTuple):
    frames: Frames
    grid: Grid
    context: SliceContext
    slots: Int32s  # by reference index
    refs: Int32s  # the indexes that may be used, nearest first
    drift: Maps
    forced: Bytes  # by address: must be intra
    worth: int  # of a bit, in sixteenths of squared error
    vertical_range: int
    sub_kinds: int  # how many kinds of sub-macroblock the level allows
    most_bits: int  # of a macroblock; a longer one becomes I_PCM
    scratch: Bytes


@helper
def sample(maps: Maps, ref: int, x: int, y: int, shift: int) -> float:
    """Weigh the four cells under a cell that lies at (x, y), in units of 2**-shift cells."""
    whole, rows, columns = 1 << shift, maps.shape[1], maps.shape[2]
    left, right = clip(x >> shift, 0, columns - 1), clip((x >> shift) + 1, 0, columns - 1)
    top, bottom = clip(y >> shift, 0, rows - 1), clip((y >> shift) + 1, 0, rows - 1)
    across, down = x & (whole - 1), y & (whole - 1)
    above = (whole - across) * maps[ref, top, left] + across * maps[ref, top, right]
    below = (whole - across) * maps[ref, bottom, left] + across * maps[ref, bottom, right]
    value: float = ((whole - down) * above + down * below) / (whole * whole)
    return value


@helper
def drift_of(state: EncoderState, mb: Macroblock, part: Partition) -> int:
    error = 0.0
    for y in range(part.y, part.y + (part.height if len(state.drift) else 0)):
        for x in range(part.x, part.x + part.width):
            block = 4 * y + x
            left, top = 64 * mb.x + 16 * x + mb.mv_x[block], 64 * mb.y + 16 * y + mb.mv_y[block]
            error += sample(state.drift, mb.ref[block], left, top, 4)
    return int(error)
