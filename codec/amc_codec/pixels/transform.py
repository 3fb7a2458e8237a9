"""The 4x4 transforms and their scaling (8.5). One vector holds one block, row by row."""

import numpy as np

from amc_codec.jit.kernel import helper, inline
from amc_codec.jit.memory import load
from amc_codec.jit.scalar import clip
from amc_codec.jit.vector import Vector, narrow, shuffler, transpose, widen

_ZIGZAG = (0, 1, 4, 8, 5, 2, 3, 6, 9, 12, 13, 10, 7, 11, 14, 15)
to_scan_order = shuffler(*_ZIGZAG)
from_scan_order = shuffler(*(_ZIGZAG.index(position) for position in range(16)))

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

_row0, _row1, _row2, _row3 = (shuffler(*list(range(4 * y, 4 * y + 4)) * 4) for y in range(4))
_alternate_rows = shuffler(*range(4), *range(20, 24), *range(8, 12), *range(28, 32))
_upper_and_lower = shuffler(*range(8), *range(24, 32))
_swap_across = shuffler(*(index ^ 1 for index in range(16)))
_swap_down = shuffler(*(index ^ 2 for index in range(16)))
_SIGN_ACROSS = np.array([1, -1] * 8, np.int16)
_SIGN_DOWN = np.array([1, 1, -1, -1] * 4, np.int16)


@inline
def chroma_qp(qp: int, offset: int) -> int:
    result: int = _CHROMA_QP[clip(qp + offset, 0, 51)]
    return result


@inline
def _rows(block: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    return _row0(block), _row1(block), _row2(block), _row3(block)


@inline
def _from_rows(a: Vector, b: Vector, c: Vector, d: Vector) -> Vector:
    return _upper_and_lower(_alternate_rows(a, b), _alternate_rows(c, d))


@inline
def _inverse_columns(block: Vector) -> Vector:
    a, b, c, d = _rows(block)
    even_sum, even_difference = a + c, a - c
    odd_sum, odd_difference = b + (d >> 1), (b >> 1) - d
    return _from_rows(
        even_sum + odd_sum,
        even_difference + odd_difference,
        even_difference - odd_difference,
        even_sum - odd_sum,
    )


@inline
def inverse_transform(coefficients: Vector) -> Vector:
    rows_done = transpose(_inverse_columns(transpose(coefficients)))
    return (_inverse_columns(rows_done) + 32) >> 6


@inline
def _forward_columns(block: Vector, weight: int) -> Vector:
    a, b, c, d = _rows(block)
    outer, inner = a - d, b - c
    return _from_rows(a + b + c + d, weight * outer + inner, a - b - c + d, outer - weight * inner)


@inline
def forward_transform(residual: Vector) -> Vector:
    return transpose(_forward_columns(transpose(_forward_columns(residual, 2)), 2))


@helper
def hadamard(block: Vector) -> Vector:
    return transpose(_forward_columns(transpose(_forward_columns(block, 1)), 1))


@inline
def hadamard_fours(values: Vector) -> Vector:
    """The 2x2 transform of each four lanes, which is also a Hadamard transform of length 4."""
    across = _swap_across(values) + values * load(_SIGN_ACROSS, 0)
    return _swap_down(across) + across * load(_SIGN_DOWN, 0)


@inline
def scale_block(levels: Vector, qp: int) -> Vector:
    return from_scan_order(levels) * load(SCALES, 16 * qp)


@inline
def scale_luma_dc(levels: Vector, qp: int) -> Vector:
    return narrow((widen(hadamard(from_scan_order(levels))) * SCALES[qp, 0] + 2) >> 2)


@inline
def scale_chroma_dc(levels: Vector, qp: int) -> Vector:
    return narrow((widen(hadamard_fours(levels)) * SCALES[qp, 0]) >> 1)
