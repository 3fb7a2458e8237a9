"""How a title is to be coded, and what any encoder gives back."""

from dataclasses import dataclass
from typing import NamedTuple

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
    max_size: float = 8  # of the title, in default streams, as far as alternatives can be left out

    def __post_init__(self) -> None:
        if sum(rate is not None for rate in (self.qp, self.crf, self.bitrate)) > 1:
            raise ValueError("give only one of qp, crf and bitrate")
        if self.slices is not None and self.slice_bytes is not None:
            raise ValueError("give only one of slices and slice-bytes")
        if self.alternatives not in ALTERNATIVE_KINDS:
            raise ValueError(f"alternatives must be one of {', '.join(ALTERNATIVE_KINDS)}")
        limits = {
            "alt_qp": (10, 51),
            "max_size": (1, 1000),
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

    def kept_pictures(self, macroblocks: int) -> int:
        affordable = min(MAX_REFERENCES, _BUFFER_MACROBLOCKS // macroblocks)
        return self.buffer or max(affordable, self.refs)


class CodedPicture(NamedTuple):
    parameter_sets: list[bytes]  # SPS and PPS, where a decoder could start
    slices: list[bytes]
    source: Picture | None
