"""An intra picture in the middle of a group, made from the stored title.

x264 codes the default reconstruction, and its slices are rewritten under the title's parameter
sets. It is not an IDR picture, because the default pictures that follow must still fit.
"""

from dataclasses import replace
from fractions import Fraction

from amc_codec.decode.libav import LibavDecoder
from amc_codec.encode.x264 import Encoding, encode
from amc_codec.errors import BitstreamError
from amc_codec.repair.splice import CodedSlice
from amc_codec.syntax.macroblock import new_grid
from amc_codec.syntax.parameter_sets import ParameterSets
from amc_codec.syntax.parse import read_slice_data, slice_context
from amc_codec.syntax.slice_header import I_SLICE, parse_slice
from amc_codec.syntax.write import write_slice


def intra_picture(
    parameter_nals: list[bytes], group: list[list[bytes]], qp: int
) -> list[CodedSlice]:
    """To stand for the last of `group`, which holds the default slices from an IDR picture on."""
    decoder, picture = LibavDecoder(), None
    for index, nals in enumerate(group):
        picture = decoder.decode(nals if index else parameter_nals + nals)
    if picture is None:
        raise BitstreamError("the title cannot be decoded")
    default = parse_slice(group[-1][0], ParameterSets(*parameter_nals)).header
    (key,) = encode([picture], picture.size, Fraction(1), Encoding(qp=qp, buffer=1, refs=1))
    key_sets, grid = (
        ParameterSets(*key.parameter_sets),
        new_grid(default.sps.columns, default.sps.rows),
    )
    slices = []
    for index, nal in enumerate(key.slices):
        coded = parse_slice(nal, key_sets)
        scan = read_slice_data(coded, grid, slice_context(coded.header, index))
        first, qp_delta = coded.header.first_mb, coded.header.qp - default.pps.qp
        header = replace(default, first_mb=first, slice_type=I_SLICE, qp_delta=qp_delta)
        slices.append(
            CodedSlice(write_slice(header, grid, scan, index), range(first, first + len(scan)))
        )
    return slices
