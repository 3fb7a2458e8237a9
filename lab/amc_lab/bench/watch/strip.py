"""The strip below each picture that carries its number. `probe.js` reads it.

    +-------------------------------+
    |           the film            |
    +--+--+--+--+--+--+--+--+--+----+
    |number, low bit first|check|   |   a white cell is 1, and a black one 0
    +--+--+--+--+--+--+--+--+--+----+

Cells are flat and fill whole macroblocks, so they cost few bits and outlast the coarsest rendition.
A film too narrow for them gets black at its right. The check tells a number from a blank screen or
a damaged strip.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from amc_codec.video.picture import Picture, Plane

_MACROBLOCK = 16
_CHECK_BITS = 8
_GOLDEN_RATIO = 0x9E37_79B1  # Knuth's multiplicative hash
_BLACK = 16
_WHITE = 235
_NO_COLOUR = 128


def _check_of(number: int) -> int:
    return (number + 1) * _GOLDEN_RATIO % 2**32 >> (32 - _CHECK_BITS)


def _padded(plane: Plane, width: int, height: int, level: int) -> Plane:
    margins = (0, height - plane.shape[0]), (0, width - plane.shape[1])
    return np.pad(plane, margins, constant_values=level)


@dataclass(frozen=True)
class NumberStrip:
    film_width: int
    film_height: int
    width: int  # of the film and the strip together, as is the height
    height: int
    number_bits: int
    cells: int
    cell_width: int

    @classmethod
    def below(cls, size: tuple[int, int], frames: int) -> Self:
        film_width, film_height = size
        number_bits = frames.bit_length()
        cells = number_bits + _CHECK_BITS
        width = max(film_width, cells * _MACROBLOCK)
        height = film_height + -film_height % _MACROBLOCK + _MACROBLOCK
        cell_width = width // cells // _MACROBLOCK * _MACROBLOCK
        return cls(film_width, film_height, width, height, number_bits, cells, cell_width)

    def added_to(self, picture: Picture, number: int) -> Picture:
        luma = _padded(picture.y, self.width, self.height, _BLACK)
        code = _check_of(number) << self.number_bits | number
        for cell in range(self.cells):
            if code >> cell & 1:
                left = cell * self.cell_width
                luma[self.film_height :, left : left + self.cell_width] = _WHITE
        cb = _padded(picture.cb, self.width // 2, self.height // 2, _NO_COLOUR)
        cr = _padded(picture.cr, self.width // 2, self.height // 2, _NO_COLOUR)
        return Picture(luma, cb, cr)
