"""Arithmetic in GF(256), with the polynomial 0x11D, on whole strings of bytes."""

from collections.abc import Iterable

import numpy as np


def _tables() -> tuple[list[bytes], bytes]:
    powers = [1]
    for _ in range(254):
        powers.append(powers[-1] << 1 ^ (0x11D if powers[-1] & 0x80 else 0))
    exponent, logarithm = np.array(powers, np.uint8), np.zeros(256, int)
    logarithm[exponent] = range(255)
    product = exponent[np.add.outer(logarithm, logarithm) % 255]
    product[0] = product[:, 0] = 0
    return [row.tobytes() for row in product], exponent[-logarithm % 255].tobytes()


PRODUCT, INVERSE = _tables()  # PRODUCT[a][b] and INVERSE[a]


def combine(weights: Iterable[int], rows: Iterable[bytes], width: int) -> bytes:
    """The weighted sum of rows of `width` bytes."""
    terms = (row.translate(PRODUCT[weight]) for weight, row in zip(weights, rows, strict=True))
    matrix = np.frombuffer(b"".join(terms), np.uint8).reshape(-1, width)
    return bytes(np.bitwise_xor.reduce(matrix))
