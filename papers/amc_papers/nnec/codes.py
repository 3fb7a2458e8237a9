"""NNEC's codes (Lee et al.): which neighbours' motion conceals a macroblock best.

A slice of n macroblocks speaks for the n before it. Each coded luma block of its inter macroblocks
holds one bit, in the parity of its levels. The message is, for each macroblock that has a code:
a 1, ue(v) of the macroblocks passed over, and the code of the paper's Figure 2. A 0 ends it.
A slice that holds a message has nal_ref_idc 3; other P slices, and spliced ones, have 2.

        4 5
      0 . . 2       the neighbouring 8x8 blocks
      1 . . 3
        6 7
"""

import contextlib
from typing import NamedTuple

import numpy as np

from amc_codec.conceal.boundary import match_boundaries
from amc_codec.conceal.damaged import DamagedPicture, Evidence
from amc_codec.errors import BitstreamError
from amc_codec.jit.types import Bytes, Int32s
from amc_codec.syntax.fields import FieldReader, FieldWriter
from amc_codec.syntax.grid import Grid
from amc_codec.syntax.mb_types import I_4X4
from amc_codec.syntax.slice_groups import Layout
from amc_papers.hints import Hint, Motion, follow_hints

CARRIER = 3
# For each neighbour: its macroblock, across and down, and a 4x4 block of it that touches.
NEIGHBOURS = np.array(
    [(-1, 0, 3), (-1, 0, 15), (1, 0, 0), (1, 0, 12), (0, -1, 12), (0, -1, 15), (0, 1, 0), (0, 1, 3)]
)
STILL = len(NEIGHBOURS)  # in place of a neighbour: no motion


class Shape(NamedTuple):
    prefix: str
    parts: list[tuple[tuple[int, ...], tuple[int, ...]]]  # quarters, and neighbours to choose from

    @property
    def bits(self) -> int:
        return len(self.prefix) + sum(len(choices).bit_length() - 1 for _, choices in self.parts)


SHAPES = [
    Shape("00", [((0, 1, 2, 3), (STILL,))]),
    Shape("01", [((0, 1, 2, 3), tuple(range(8)))]),
    Shape("100", [((0, 1), (0, 2, 4, 5)), ((2, 3), (1, 3, 6, 7))]),
    Shape("101", [((0, 2), (0, 1, 4, 6)), ((1, 3), (2, 3, 5, 7))]),
    Shape("110", [((0,), (0, 4)), ((1,), (2, 5)), ((2,), (1, 6)), ((3,), (3, 7))]),
]
_BY_PREFIX = {shape.prefix: number for number, shape in enumerate(SHAPES)}


class Code(NamedTuple):
    place: int  # among the macroblocks that the slice speaks for
    shape: int
    picks: tuple[int, ...]  # for each part, an index into its choices


def spoken_for(layout: Layout, scan: Int32s) -> Int32s:
    first = int(layout.positions[scan[0]])
    return layout.addresses.take(range(first - len(scan), first), mode="wrap")


def parities(grid: Grid, scan: Int32s) -> Bytes:
    place = np.divmod(scan, grid.shape[1] - 1)
    carries = (grid["totals"][place][:, :16] > 0) & (grid["kind"][place] < I_4X4)[:, None]
    sums = grid["levels"][place][:, :256].reshape(-1, 16, 16).sum(axis=2)
    return np.asarray(sums[carries] & 1, np.uint8)


def write_codes(codes: list[Code]) -> Bytes:
    fields, reached = FieldWriter(), 0
    for place, number, picks in codes:
        fields.flag(True)
        fields.ue("a run", value=place - reached)
        shape, reached = SHAPES[number], place + 1
        fields.bits(len(shape.prefix), int(shape.prefix, 2))
        for (_, choices), pick in zip(shape.parts, picks, strict=True):
            fields.bits(len(choices).bit_length() - 1, pick)
    fields.flag(False)
    return np.unpackbits(np.frombuffer(fields.to_bytes(), np.uint8), count=fields.position)


def read_codes(bits: Bytes, count: int) -> list[Code]:
    fields, codes, place = FieldReader(np.packbits(bits).tobytes()), [], -1
    with contextlib.suppress(BitstreamError, KeyError):
        while fields.flag() and (place := place + 1 + fields.ue("a run")) < count:
            prefix = f"{fields.bits(2):02b}"
            number = _BY_PREFIX[prefix if prefix in _BY_PREFIX else f"{prefix}{fields.bits(1)}"]
            widths = [len(choices).bit_length() - 1 for _, choices in SHAPES[number].parts]
            codes.append(Code(place, number, tuple(map(fields.bits, widths))))
    return codes


def hint_of(grid: Grid, address: int, code: Code) -> Hint:
    """A neighbour that is lost or intra gives a negative reference, which voids the hint."""
    (y, x), motion = divmod(address, grid.shape[1] - 1), dict[int, Motion]()
    for (quarters, choices), pick in zip(SHAPES[code.shape].parts, code.picks, strict=True):
        found = 0, 0, 0
        if choices[pick] != STILL:
            across, down, block = NEIGHBOURS[choices[pick]]
            other = grid[y + down, x + across]
            ref = int(other["ref"][block]) if other["slice"] >= 0 else -1
            found = ref, int(other["mv_x"][block]), int(other["mv_y"][block])
        motion |= dict.fromkeys(quarters, found)
    return Hint(address, tuple(motion[quarter] for quarter in range(4)))


def hidden_hints(grid: Grid, layout: Layout, scan: Int32s) -> list[Hint]:
    addresses = spoken_for(layout, scan).tolist()
    codes = read_codes(parities(grid, scan), len(scan))
    return [hint_of(grid, addresses[code.place], code) for code in codes]


def follow_codes(damaged: DamagedPicture, evidence: Evidence) -> None:
    """The test model's concealment, wherever no hidden code says better."""
    hints = [
        hint
        for header, scan in reversed(evidence.slices)
        if header.nal_ref_idc == CARRIER and not header.intra
        for hint in hidden_hints(damaged.grid, header.layout, scan)
    ]
    match_boundaries(damaged, evidence)
    follow_hints(damaged, hints)
