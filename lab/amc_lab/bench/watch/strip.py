"""The strip below each picture that carries its number. `probe.js` reads it.

    +-------------------------------+
    |           the film            |
    +--+--+--+--+--+--+--+--+--+----+
    |number, low bit first|check|   |   a white cell is 1, and a black one 0
    +--+--+--+--+--+--+--+--+--+----+

Cells are flat and fill whole macroblocks where they can, so they cost few bits and outlast the
coarsest rendition. The check tells a number from a blank screen or a damaged strip.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from amc_codec.video.picture import Picture

_MACROBLOCK = 16
_CHECK_BITS = 8
_GOLDEN_RATIO = 0x9E37_79B1  # Knuth's multiplicative hash
_NARROWEST_CELL = 6
_BLACK = 16
_WHITE = 235
_NO_COLOUR = 128


def check_of(number: int) -> int:
    return (number + 1) * _GOLDEN_RATIO % 2**32 >> (32 - _CHECK_BITS)


@dataclass(frozen=True)
class NumberStrip:
    width: int
    film_height: int
    height: int  # of the film and the strip together
    number_bits: int
    cells: int
    cell_width: int

    @classmethod
    def below(cls, size: tuple[int, int], frames: int) -> Self:
        width, film_height = size
        number_bits = frames.bit_length()
        cells = number_bits + _CHECK_BITS
        cell_width = width // cells
        if cell_width < _NARROWEST_CELL:
            least = cells * _NARROWEST_CELL
            raise ValueError(f"the video is {width} pixels wide, and its numbers need {least}")
        if cell_width > _MACROBLOCK:
            cell_width -= cell_width % _MACROBLOCK
        height = film_height + -film_height % _MACROBLOCK + _MACROBLOCK
        return cls(width, film_height, height, number_bits, cells, cell_width)

    def added_to(self, picture: Picture, number: int) -> Picture:
        code = check_of(number) << self.number_bits | number
        luma = np.full((self.height - self.film_height, self.width), _BLACK, np.uint8)
        for cell in range(self.cells):
            if code >> cell & 1:
                luma[:, cell * self.cell_width : (cell + 1) * self.cell_width] = _WHITE
        chroma = np.full((len(luma) // 2, self.width // 2), _NO_COLOUR, np.uint8)
        return Picture(
            np.vstack([picture.y, luma]),
            np.vstack([picture.cb, chroma]),
            np.vstack([picture.cr, chroma]),
        )
