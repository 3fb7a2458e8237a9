"""The default stream: Constrained Baseline from x264, shaped so that it can be spliced.

Groups of pictures are closed and of one length, every picture is a reference, and intra prediction
is constrained, so that damage spreads only along motion vectors.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import av

from amc_codec.errors import VideoError
from amc_codec.syntax.nal import NalType, is_slice, nal_type, split_annex_b
from amc_codec.syntax.parameter_sets import MAX_REFERENCES
from amc_codec.video.picture import Picture

ALTERNATIVE_KINDS = ("references", "regions", "intra")
DEFAULT_QP = 28
DEFAULT_SLICE_BYTES = 1100  # leaves room in a packet for a small repair
_BUFFER_MACROBLOCKS = 184_320  # level 5.1, the highest that hardware decoders commonly reach


@dataclass(frozen=True)
class Encoding:
    """How to code a title. Give at most one rate, and at most one way to slice."""

    qp: int | None = None
    crf: float | None = None
    bitrate: int | None = None  # bits a second
    gop: int = 60
    refs: int = 3
    buffer: int | None = None  # pictures that the receiver keeps, for alternatives to refer to
    slices: int | None = None
    slice_bytes: int | None = None
    intra_refresh: bool = False  # a sweeping intra column every `gop` pictures, with one reference
    alternatives: str = "references"  # one of ALTERNATIVE_KINDS
    alt_qp: int | None = None  # a fixed quantiser for them, in place of the adaptive one

    def __post_init__(self) -> None:
        if sum(rate is not None for rate in (self.qp, self.crf, self.bitrate)) > 1:
            raise ValueError("give only one of qp, crf and bitrate")
        if self.slices is not None and self.slice_bytes is not None:
            raise ValueError("give only one of slices and slice-bytes")
        if self.alternatives not in ALTERNATIVE_KINDS:
            raise ValueError(f"alternatives must be one of {', '.join(ALTERNATIVE_KINDS)}")
        limits = {
            "alt_qp": (10, 51),
            "qp": (1, 51),
            "crf": (1, 51),
            "bitrate": (1000, 800_000_000),
            "gop": (1, 100_000),
            "refs": (1, MAX_REFERENCES),
            "buffer": (self.refs, MAX_REFERENCES),
            "slices": (1, 1000),
            "slice_bytes": (100, 1_000_000),
        }
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise ValueError(f"{name.replace('_', '-')} is {value}, outside {low} to {high}")


class CodedPicture(NamedTuple):
    parameter_sets: list[bytes]  # SPS and PPS, where a decoder could start
    slices: list[bytes]
    source: Picture


def _slicing(encoding: Encoding, columns: int, rows: int) -> dict[str, int]:
    if encoding.slices is None:
        return {"slice-max-size": encoding.slice_bytes or DEFAULT_SLICE_BYTES}
    length = -(-columns * rows // encoding.slices)
    # Slices of equal length cannot make up every count; slices of whole rows can.
    if -(-columns * rows // length) != encoding.slices and encoding.slices <= rows:
        return {"slices": encoding.slices}
    return {"slice-max-mbs": length}


def _rate_control(encoding: Encoding) -> dict[str, float]:
    if encoding.crf is not None:
        return {"crf": encoding.crf}
    if encoding.bitrate is not None:
        kilobits = encoding.bitrate // 1000
        return {"bitrate": kilobits, "vbv-maxrate": 3 * kilobits // 2, "vbv-bufsize": kilobits}
    # A fixed quantiser is for measuring, and psychovisual tuning would only cost PSNR.
    return {"qp": encoding.qp or DEFAULT_QP, "psy": 0}


def _open(encoding: Encoding, size: tuple[int, int], rate: Fraction) -> av.VideoCodecContext:
    columns, rows = (-(-side // 16) for side in size)
    affordable = min(MAX_REFERENCES, _BUFFER_MACROBLOCKS // (columns * rows))
    parameters = {
        "keyint": encoding.gop,
        "scenecut": 0,
        "ref": encoding.refs,
        "dpb-size": encoding.buffer or max(affordable, encoding.refs),
        "constrained-intra": 1,
        "threads": 1,  # the stream would otherwise depend on the machine
        "force-cfr": 1,
        **_slicing(encoding, columns, rows),
        **_rate_control(encoding),
    }
    if encoding.intra_refresh:
        parameters |= {"intra-refresh": 1, "ref": 1, "dpb-size": 1}
    context = av.CodecContext.create("libx264", "w")
    assert isinstance(context, av.VideoCodecContext)
    context.width, context.height = size
    context.pix_fmt = "yuv420p"
    context.framerate, context.time_base = rate, 1 / rate
    context.options = {
        "profile": "baseline",
        "x264-params": ":".join(f"{name}={value}" for name, value in parameters.items()),
    }
    return context


def encode(
    pictures: Iterable[Picture], size: tuple[int, int], rate: Fraction, encoding: Encoding
) -> Iterator[CodedPicture]:
    context, waiting = _open(encoding, size, rate), deque[Picture]()

    def coded(frame: av.VideoFrame | None) -> Iterator[CodedPicture]:
        try:
            packets = context.encode(frame)
        except av.FFmpegError as error:
            raise VideoError(f"x264 cannot code this video: {error.strerror}") from error
        for packet in packets:
            nals = split_annex_b(bytes(packet))
            sets = [nal for nal in nals if nal_type(nal) in (NalType.SPS, NalType.PPS)]
            yield CodedPicture(sets, [nal for nal in nals if is_slice(nal)], waiting.popleft())

    for index, picture in enumerate(pictures):
        frame = picture.to_frame()
        frame.pts = index
        waiting.append(picture)
        yield from coded(frame)
    yield from coded(None)
