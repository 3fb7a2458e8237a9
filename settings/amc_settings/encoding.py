"""How a title is to be coded, and what any encoder gives back."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from amc_codec.syntax.parameter_sets import MAX_REFERENCES
from amc_codec.video.picture import Picture

ALTERNATIVE_KINDS = ("references", "regions", "intra", "sp")
ESTIMATES = ("decoders", "moments", "maps")
BESIDE_THE_STREAM = ("alternatives", "alt_qp", "max_size", "side_info")  # settings that fit --copy
DEFAULT_QP = 28
LEAST_QP = 10  # of our own coding: below it, a flat block's DC level could pass what CAVLC can code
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
    side_info: bool = False  # hints for concealment, sent with the next picture
    encoder: str | None = None  # x264 or native; by default x264, if it can do what is asked
    # The rest need the native encoder.
    fmo: str | None = None  # checkerboard or interleaved
    loss_aware: str | None = None  # how drift is estimated: one of ESTIMATES
    expected_loss: float = 0.05
    expected_conceal: str | None = None  # by default nnec with its codes, or else adaptive
    decoders: int = 30
    random_refresh: float | None = None  # the share of macroblocks made intra in each picture
    cyclic_refresh: float | None = None
    redundant_qp: int | None = None
    nnec: bool = False
    sp_interval: int | None = None

    @property
    def _native_options(self) -> list[str]:
        names = "fmo loss_aware random_refresh cyclic_refresh redundant_qp nnec sp_interval"
        return [name.replace("_", "-") for name in names.split() if getattr(self, name)]

    @property
    def is_native(self) -> bool:
        return self.encoder == "native" or bool(self._native_options)

    def _check_encoder(self) -> None:
        if self.encoder == "x264" and self._native_options:
            raise ValueError(f"{self._native_options[0]} needs the native encoder")
        if self.is_native and self.crf is not None:
            raise ValueError("the native encoder takes qp or bitrate, not crf")
        if self.is_native and self.intra_refresh:
            raise ValueError("intra-refresh is x264's: the native encoder has cyclic-refresh")
        if self.nnec and self.slices == 1 and not self.fmo:
            raise ValueError("nnec hides codes in another slice, so it needs at least two")

    def __post_init__(self) -> None:
        self._check_encoder()
        if sum(rate is not None for rate in (self.qp, self.crf, self.bitrate)) > 1:
            raise ValueError("give only one of qp, crf and bitrate")
        if self.slices is not None and self.slice_bytes is not None:
            raise ValueError("give only one of slices and slice-bytes")
        for name, known in {
            "alternatives": ALTERNATIVE_KINDS,
            "encoder": ("x264", "native"),
            "fmo": ("checkerboard", "interleaved"),
            "loss_aware": ESTIMATES,
            "expected_conceal": ("adaptive", "boundary", "motion", "copy", "nnec"),
        }.items():
            if getattr(self, name) not in (None, *known):
                raise ValueError(f"{name.replace('_', '-')} must be one of {', '.join(known)}")
        limits: dict[str, tuple[float, float]] = {
            "alt_qp": (LEAST_QP, 51),
            "max_size": (1, 1000),
            "qp": (LEAST_QP if self.is_native else 1, 51),
            "redundant_qp": (LEAST_QP, 51),
            "expected_loss": (0, 0.9),
            "decoders": (1, 1000),
            "random_refresh": (0, 1),
            "cyclic_refresh": (0, 1),
            "sp_interval": (1, self.buffer or MAX_REFERENCES),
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

    def given(self) -> dict[str, bool | int | float | str]:
        """The settings that have an effect."""
        unused = {"decoders"} if self.loss_aware != "decoders" else set()
        unused |= set() if self.loss_aware else {"expected_loss", "expected_conceal"}
        values = vars(self) | {"encoder": "native" if self.is_native else "x264"}
        return {name: value for name, value in values.items() if value and name not in unused}

    def kept_pictures(self, macroblocks: int) -> int:
        affordable = min(MAX_REFERENCES, _BUFFER_MACROBLOCKS // macroblocks)
        return self.buffer or max(affordable, self.refs, self.sp_interval or 1)


class Role(IntEnum):
    """Of a NAL unit that a title stores."""

    PRIMARY = 0
    REDUNDANT = 1
    SIDE_INFO = 2  # about the picture before
    SECONDARY_SP = 3  # this and the next stand for the primary slices, one for one
    SI = 4


class CodedPicture(NamedTuple):
    parameter_sets: list[bytes]  # SPS and PPS, where a decoder could start
    slices: list[bytes]
    source: Picture | None
    extras: tuple[tuple[Role, bytes], ...] = ()
