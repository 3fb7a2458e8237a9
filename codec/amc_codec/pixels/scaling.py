"""Quantisers, and the scaling of levels into coefficients (8.5.9 to 8.5.12)."""

import numpy as np

from amc_codec.jit.kernel import inline
from amc_codec.jit.memory import load
from amc_codec.jit.scalar import clip
from amc_codec.jit.vector import Vector, narrow, widen
from amc_codec.pixels.transform import from_scan_order, hadamard, hadamard_fours

# Positions fall in three classes: both coordinates even, both odd, and the rest.
POSITION_CLASS = np.array([0, 2, 0, 2, 2, 1, 2, 1] * 2)
_NORMS = np.array(
    [(10, 16, 13), (11, 18, 14), (13, 20, 16), (14, 23, 18), (16, 25, 20), (18, 29, 23)]
)
SCALES = np.array([_NORMS[qp % 6, POSITION_CLASS] << (qp // 6) for qp in range(52)], np.int16)

# 2**15 over the step size, by qp % 6 and position: LevelScale2 of 8.6.1.
RECIPROCALS = np.array(
    [
        (13107, 5243, 8066), (11916, 4660, 7490), (10082, 4194, 6554),
        (9362, 3647, 5825), (8192, 3355, 5243), (7282, 2893, 4559),
    ],
    np.int16,
)[:, POSITION_CLASS].copy()  # fmt: skip

# Table 8-15.
_CHROMA_QP = np.array(
    [*range(30), 29, 30, 31, 32, 32, 33, 34, 34, 35, 35, 36, 36, *[37] * 3, *[38] * 3, *[39] * 4],
    np.int8,
)  # fmt: skip


@inline
def chroma_qp(qp: int, offset: int) -> int:
    result: int = _CHROMA_QP[clip(qp + offset, 0, 51)]
    return result


@inline
def scale_block(levels: Vector, qp: int) -> Vector:
    return from_scan_order(levels) * load(SCALES, 16 * qp)


@inline
def scale_luma_dc(levels: Vector, qp: int) -> Vector:
    return narrow((widen(hadamard(from_scan_order(levels))) * SCALES[qp, 0] + 2) >> 2)


@inline
def scale_chroma_dc(levels: Vector, qp: int) -> Vector:
    return narrow((widen(hadamard_fours(levels)) * SCALES[qp, 0]) >> 1)
