"""Slow, plain twins of the vector kernels, straight from the standard's formulas."""

import numpy as np

TAPS = (1, -5, 20, 20, -5, 1)
HADAMARD = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, -1, 1], [1, -1, 1, -1]])
CORE = np.array([[1, 1, 1, 1], [2, 1, -1, -2], [1, -1, -1, 1], [1, -2, 2, -1]])


def _at(plane, x, y):
    return int(plane[min(max(y, 0), len(plane) - 1), min(max(x, 0), plane.shape[1] - 1)])


def _half_sample(plane, x, y):
    """The sample at (x, y), counted in half samples."""
    across = list(zip(range(-2, 4), TAPS, strict=True)) if x & 1 else [(0, 32)]
    down = list(zip(range(-2, 4), TAPS, strict=True)) if y & 1 else [(0, 32)]
    total = sum(a * b * _at(plane, x // 2 + i, y // 2 + j) for i, a in across for j, b in down)
    return min(max((total + 512) >> 10, 0), 255)


def luma_sample(plane, x, y):
    """The sample at (x, y), counted in quarter samples (8.4.2.2.1)."""
    nearest = [(a, b) for a in {x // 2, (x + 1) // 2} for b in {y // 2, (y + 1) // 2}]
    if len(nearest) == 4:
        nearest = [(a, b) for a, b in nearest if (a + b) & 1]
    values = [_half_sample(plane, a, b) for a, b in nearest]
    return (values[0] + values[-1] + 1) >> 1


def chroma_sample(plane, x, y):
    """The sample at (x, y), counted in eighth samples (8.4.2.2.2)."""
    across, down = ((0, 8 - x % 8), (1, x % 8)), ((0, 8 - y % 8), (1, y % 8))
    return (
        sum(a * b * _at(plane, x // 8 + i, y // 8 + j) for i, a in across for j, b in down) + 32
    ) >> 6


def inverse_transform(block):
    def rows(matrix):
        a, b, c, d = matrix.T
        e, f, g, h = a + c, a - c, (b >> 1) - d, b + (d >> 1)
        return np.stack([e + h, f + g, f - g, e - h], axis=1)

    return (rows(rows(block).T).T + 32) >> 6


def satd(difference):
    height, width = difference.shape
    blocks = (
        difference[y : y + 4, x : x + 4] for y in range(0, height, 4) for x in range(0, width, 4)
    )
    return sum(int(np.abs(HADAMARD @ block @ HADAMARD).sum()) for block in blocks) // 2
