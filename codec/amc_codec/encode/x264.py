"""The default stream from x264, in closed groups of one length that share their parameter sets.

A High stream is much as x264 would make it, but for its small slices. In a Baseline stream every
picture is a reference and intra prediction is constrained, as the papers' methods need.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence, Sized
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.video.frame import PictureType

from amc_codec.encode.coded import CodedPicture
from amc_codec.errors import VideoError
from amc_codec.syntax.blocks import LEAST_PCM_SAMPLE, PCM_SAMPLES
from amc_codec.syntax.grid import new_grid
from amc_codec.syntax.level_limits import usual_buffer
from amc_codec.syntax.macroblock import NO_SLICE
from amc_codec.syntax.mb_types import I_PCM
from amc_codec.syntax.nal import NalType, is_slice, nal_type, split_annex_b
from amc_codec.syntax.parameter_sets import HIGH_PROFILE, ParameterSets, parse_pps, parse_sps
from amc_codec.syntax.parse import read_picture
from amc_codec.syntax.slice_header import parse_slice
from amc_codec.syntax.write import MAX_MACROBLOCK_BITS
from amc_codec.video.picture import Picture, VideoFormat
from amc_settings.encoding import DEFAULT_CRF, DEFAULT_QP, DEFAULT_SLICE_BYTES, Encoding

_PLAIN_DECISIONS = {"psy": 0, "subme": 7}
_PYRAMID_BUFFER = 4  # x264 keeps no fewer pictures once B pictures are references


def _slicing(encoding: Encoding, columns: int, rows: int) -> dict[str, int]:
    if encoding.slices is None:
        return {"slice-max-size": encoding.slice_bytes or DEFAULT_SLICE_BYTES}
    length = -(-columns * rows // encoding.slices)
    # Slices of equal length cannot make up every count; slices of whole rows can.
    if -(-columns * rows // length) != encoding.slices and encoding.slices <= rows:
        return {"slices": encoding.slices}
    return {"slice-max-mbs": length}


def _rate_control(encoding: Encoding) -> dict[str, float]:
    if encoding.bitrate is not None:
        kilobits = encoding.bitrate // 1000
        return {"bitrate": kilobits, "vbv-maxrate": 3 * kilobits // 2, "vbv-bufsize": kilobits}
    if encoding.crf or not (encoding.qp or encoding.is_baseline):
        return {"crf": encoding.crf or DEFAULT_CRF}
    # A fixed quantiser is for measuring, and psychovisual tuning would only cost PSNR.
    return {"qp": encoding.qp or DEFAULT_QP, "psy": 0}


def _prediction(encoding: Encoding, columns: int, rows: int, rate: Fraction) -> dict[str, object]:
    if encoding.intra_refresh:
        return {"constrained-intra": 1, "intra-refresh": 1, "ref": 1, "dpb-size": 1}
    if encoding.is_baseline:
        kept = encoding.kept_pictures(columns * rows)
        shared = {"stitchable": 1} if encoding.renditions > 1 else {}
        return {"constrained-intra": 1, "ref": encoding.refs, "dpb-size": kept, **shared}
    kept = encoding.buffer or usual_buffer(columns, rows, rate)
    return {
        "ref": encoding.refs,
        "dpb-size": kept,
        "bframes": encoding.b_pictures,
        # No P picture then predicts from a B picture, so damage to one soon ends.
        "b-pyramid": "strict" if kept >= _PYRAMID_BUFFER else "none",
        "direct": "spatial",
        "stitchable": 1,
    }


def open_context(video: VideoFormat) -> av.VideoCodecContext:
    context = av.CodecContext.create("libx264", "w")
    assert isinstance(context, av.VideoCodecContext)
    context.width, context.height = video.size
    context.pix_fmt = "yuv420p"
    context.color_primaries, context.color_trc, context.colorspace = video.colour
    context.framerate, context.time_base = video.rate, 1 / video.rate
    return context


def _instruction_set() -> dict[str, str]:
    """With AVX-512, x264's macroblock tree differs from one run to the next."""
    cpuinfo = Path("/proc/cpuinfo")
    has_avx512 = cpuinfo.exists() and "avx512f" in cpuinfo.read_text()
    return {"asm": "AVX2"} if has_avx512 else {}


def _open(
    encoding: Encoding, video: VideoFormat, preset: str, extra: dict[str, int]
) -> av.VideoCodecContext:
    columns, rows = (-(-side // 16) for side in video.size)
    parameters = {
        "keyint": encoding.gop,
        "scenecut": 0,
        "threads": 1,  # the stream would otherwise depend on the machine
        "force-cfr": 1,
        **_instruction_set(),
        **_prediction(encoding, columns, rows, video.rate),
        **_slicing(encoding, columns, rows),
        **_rate_control(encoding),
        **extra,
    }
    context = open_context(video)
    context.options = {
        "profile": "baseline" if encoding.is_baseline else "high",
        "preset": preset,
        "x264-params": ":".join(f"{name}={value}" for name, value in parameters.items()),
    }
    return context


def _packets(
    context: av.VideoCodecContext, pictures: Iterable[Picture], is_b: Sequence[bool]
) -> Iterator[tuple[int, CodedPicture]]:
    """In decoding order, each with its number in display order and without its source."""

    def coded(frame: av.VideoFrame | None) -> Iterator[tuple[int, CodedPicture]]:
        try:
            packets = context.encode(frame)
        except av.FFmpegError as error:
            raise VideoError(f"x264 cannot code this video: {error.strerror}") from error
        for packet in packets:
            nals = split_annex_b(bytes(packet))
            sets = [nal for nal in nals if nal_type(nal) in (NalType.SPS, NalType.PPS)]
            yield packet.pts or 0, CodedPicture(sets, [*filter(is_slice, nals)], None)

    for index, picture in enumerate(pictures):
        frame = picture.to_frame()
        frame.pts = index
        if 0 < index < len(is_b):
            frame.pict_type = PictureType.B if is_b[index] else PictureType.P
        yield from coded(frame)
    yield from coded(None)


def _with_sources(
    coded: Iterable[tuple[int, CodedPicture]], pictures: Iterable[Picture]
) -> Iterator[CodedPicture]:
    unread, waiting = enumerate(pictures), dict[int, Picture]()
    for number, picture in coded:
        while number not in waiting:
            waiting.update([next(unread)])
        yield picture._replace(source=waiting.pop(number))


def encode(
    pictures: Iterable[Picture],
    video: VideoFormat,
    encoding: Encoding,
    preset: str = "medium",
    extra: dict[str, int] | None = None,
    is_b: Sequence[bool] = (),
) -> Iterator[CodedPicture]:
    """In decoding order. `extra` holds further parameters, by x264's names.

    `is_b` settles the pictures' types, in display order.
    """
    read, waiting = itertools.count(), dict[int, Picture]()
    noted = (waiting.setdefault(next(read), picture) for picture in pictures)
    for number, picture in _packets(_open(encoding, video, preset, extra or {}), noted, is_b):
        yield picture._replace(source=waiting.pop(number))


def _breaks_limits(group: list[CodedPicture]) -> bool:
    """Whether a macroblock is too long (A.3.1), or is I_PCM with a sample of 0 below High."""
    sets = ParameterSets(*group[0].parameter_sets)
    sps = parse_sps(group[0].parameter_sets[0])
    grid = new_grid(sps.columns, sps.rows)
    least_sample = 0 if sps.profile == HIGH_PROFILE else LEAST_PCM_SAMPLE
    for picture in group:
        long_enough = (nal for nal in picture.slices if len(nal) > PCM_SAMPLES)
        read_picture([parse_slice(nal, sets) for nal in long_enough], grid)
        is_read = grid["slice"] != NO_SLICE
        samples = grid["levels"][is_read & (grid["kind"] == I_PCM), :PCM_SAMPLES]
        is_too_long = grid["bit_count"][is_read] > MAX_MACROBLOCK_BITS
        if is_too_long.any() or (samples < least_sample).any():
            return True
    return False


def _without_zeros(picture: Picture) -> Picture:
    return Picture(*(np.maximum(plane, LEAST_PCM_SAMPLE) for plane in picture))


def encode_within_limits(
    pictures: Iterable[Picture],
    video: VideoFormat,
    encoding: Encoding,
    preset: str = "medium",
    extra: dict[str, int] | None = None,
    is_b: Sequence[bool] = (),
) -> Iterator[CodedPicture]:
    """Like `encode`, for macroblocks that any decoder must accept.

    x264 heeds neither limit. But where it judges by plain rate and distortion, I_PCM beats any
    macroblock that is too long. That looks worse, so only a group that needs it is coded so, in a
    second try. Pictures that can be read only once get no second try, and just lose their zeros.
    """
    extra = extra or {}
    if isinstance(pictures, Sized):
        numbered = list(_packets(_open(encoding, video, preset, extra), pictures, is_b))
        group = [picture for _, picture in numbered]
        if not _breaks_limits(group):
            return _with_sources(numbered, pictures)
        # x264 lowers this offset for psychovisual tuning, and all groups must share one PPS.
        offset = parse_pps(group[0].parameter_sets[1]).chroma_qp_offset
        extra = extra | _PLAIN_DECISIONS | {"chroma-qp-offset": offset}
    pictures = map(_without_zeros, pictures) if encoding.is_baseline else pictures
    return encode(pictures, video, encoding, preset, extra, is_b)


def _corrected_rate(
    pictures: Iterable[Picture], video: VideoFormat, encoding: Encoding
) -> dict[str, int]:
    """A group is too short for x264's rate control to settle, so a trial finds its error."""
    if encoding.bitrate is None:
        return {}
    sizes = [sum(map(len, one.slices)) for one in encode(pictures, video, encoding, "faster")]
    ratio = encoding.bitrate * len(sizes) / float(8 * sum(sizes) * video.rate)
    return {"bitrate": max(round(encoding.bitrate * min(max(ratio, 0.5), 1.5) / 1000), 1)}


def encode_group(
    pictures: Iterable[Picture], video: VideoFormat, encoding: Encoding, _number: int
) -> Iterator[CodedPicture]:
    extra = _corrected_rate(pictures, video, encoding) if isinstance(pictures, Sized) else {}
    return encode_within_limits(pictures, video, encoding, extra=extra)


def encode_in_line(
    pictures: Iterable[Picture],
    video: VideoFormat,
    encoding: Encoding,
    is_b: Sequence[bool],
    set_id: int,
) -> Iterator[CodedPicture]:
    """A group with the picture types of another rendition. `set_id` numbers its SPS and PPS."""
    extra = _corrected_rate(pictures, video, encoding) | {"b-adapt": 0, "sps-id": set_id}
    return encode_within_limits(pictures, video, encoding, extra=extra, is_b=is_b)
