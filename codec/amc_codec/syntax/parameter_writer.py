"""Writing the parameter sets of the native encoder (7.3.2.1, 7.3.2.2, E.1)."""

from fractions import Fraction

from amc_codec.syntax.fields import FieldWriter
from amc_codec.syntax.nal import NalType, escape
from amc_codec.syntax.parameter_sets import Pps, Sps

BASELINE, CONSTRAINED_BASELINE, EXTENDED = (66, 0x80), (66, 0xC0), (88, 0x00)  # with their flags
_UNSPECIFIED_FORMAT = 5
# Table A-1: macroblocks a second, in a picture, and in the picture buffer.
_LEVELS = {
    20: (11_880, 396, 2376),
    21: (19_800, 792, 4752),
    30: (40_500, 1620, 8100),
    31: (108_000, 3600, 18_000),
    32: (216_000, 5120, 20_480),
    40: (245_760, 8192, 32_768),
    42: (522_240, 8704, 34_816),
    50: (589_824, 22_080, 110_400),
    51: (983_040, 36_864, 184_320),
    52: (2_073_600, 36_864, 184_320),
    60: (4_177_920, 139_264, 696_320),
}


def least_level(sps: Sps, rate: Fraction) -> int:
    area = max(sps.macroblocks, max(sps.columns, sps.rows) ** 2 // 8)
    needs = float(sps.macroblocks * rate), area, sps.macroblocks * sps.max_references
    fitting = (
        level
        for level, limits in _LEVELS.items()
        if all(a <= b for a, b in zip(needs, limits, strict=True))
    )
    return next(fitting, 62)


def _start(kind: NalType) -> FieldWriter:
    fields = FieldWriter()
    fields.bits(8, 0x60 | kind)
    return fields


def _numbers(fields: FieldWriter, *values: int) -> None:
    for value in values:
        fields.ue("a field", value=value)


def _finish(fields: FieldWriter) -> bytes:
    fields.flag(True)
    return escape(fields.to_bytes())


def _write_usability(
    fields: FieldWriter, sps: Sps, rate: Fraction, colour: tuple[int, ...]
) -> None:
    fields.bits(2, 0)  # no aspect ratio, no overscan
    fields.flag(True)
    fields.bits(3, _UNSPECIFIED_FORMAT)
    fields.bits(2, 0b01)  # limited range, described by the next three
    fields.bits(24, int.from_bytes(bytes(colour)))
    fields.bits(2, 0b01)  # no chroma location; timing
    fields.bits(32, rate.denominator)
    fields.bits(32, 2 * rate.numerator)
    fields.bits(6, 0b100011)  # a fixed rate; no HRD or pic_struct; restrictions; free vectors
    _numbers(fields, 0, 0, 15, 15, 0, sps.max_references)  # so that no decoder waits to reorder


def write_sps(sps: Sps, profile: tuple[int, int], rate: Fraction, colour: tuple[int, ...]) -> bytes:
    """Pictures are shown in the order of decoding."""
    fields = _start(NalType.SPS)
    fields.bits(24, int.from_bytes(bytes([*profile, sps.level])))
    _numbers(fields, sps.id, sps.frame_num_bits - 4, 2, sps.max_references)
    fields.flag(sps.gaps_allowed)
    _numbers(fields, sps.columns - 1, sps.rows - 1)
    fields.bits(2, 0b11)  # frames only; direct_8x8_inference_flag
    if fields.flag(any(sps.crop)):
        _numbers(fields, *(side // 2 for side in sps.crop))
    fields.flag(True)
    _write_usability(fields, sps, rate, colour)
    return _finish(fields)


def write_pps(pps: Pps) -> bytes:
    """Slice groups must be interleaved or dispersed."""
    fields, groups = _start(NalType.PPS), pps.slice_groups
    _numbers(fields, pps.id, pps.sps_id)
    fields.bits(2, 0)  # CAVLC; no field order
    _numbers(fields, groups.count - 1 if groups else 0)
    if groups:
        _numbers(fields, groups.map_type, *(run - 1 for run in groups.values))
    _numbers(fields, pps.reference_count - 1, 0)
    fields.bits(3, 0)  # no weighted prediction
    for value in pps.qp - 26, pps.qs - 26, pps.chroma_qp_offset:
        fields.se("a field", value=value)
    for flag in pps.has_filter_control, pps.constrained_intra, pps.has_redundancy:
        fields.flag(flag)
    return _finish(fields)
