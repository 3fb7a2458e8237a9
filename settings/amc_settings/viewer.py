"""How a viewer watches."""

import math
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Literal

from amc_settings.methods import ALL_CONCEALMENTS, REPAIR_MODES, RepairMode
from amc_settings.option import Options, option
from amc_settings.units import BIT_RATE, FILE, SHARE, TIME

DEFAULT_AHEAD = 10.0  # seconds, for a viewer that keeps no groups
_KEPT_AHEAD = 60.0
_ROUNDING = 1e-6  # of a picture's interval
_CONTAINERS = ".mp4", ".mkv"


def picture_shown_at(seconds: float, rate: Fraction) -> int:
    return int(seconds * rate + _ROUNDING)


@dataclass(frozen=True)
class Viewer(Options):
    """Add a new option last, since a program may give these by position."""

    repair: str = option("auto", "How the server answers a loss.", choices=REPAIR_MODES)
    conceal: str = option("adaptive", "How a hole is filled.", choices=ALL_CONCEALMENTS)
    latency: float = option(0.1, "The playout buffer at the start.", TIME, limits=(0, 20))
    decoder: Literal["av", "native"] = option("av", "libavcodec, or our own.", is_sent=False)
    reference: Path | None = option(
        None, "The source video, or its folder, for PSNR.", FILE, is_sent=False
    )
    output: Path | None = option(
        None,
        "Pictures shown: .y4m, .yuv, .mp4, .mkv, or - for a pipe.",
        FILE,
        is_sent=False,
        short_flag="-o",
    )
    save_stream: Path | None = option(
        None, "What the decoder was fed, fillers included.", FILE, is_sent=False
    )
    max_overhead: float | None = option(
        None, "The most bytes that repair may add.", SHARE, limits=(0, math.inf)
    )
    fec_rate: float = option(0.25, "Bytes of parity in mode fec.", SHARE, limits=(0, 1))
    replace: Literal["adaptive", "all"] = option("adaptive", "Where it pays, or all damage.")
    feedback: Literal["nack", "ack"] = option("nack", "With ack, silence counts as loss.")
    send_side_info: Literal["always", "feedback", "none"] = option(
        "always", "When a title's side information is sent."
    )
    interleave: int | None = option(
        None, "Deal each picture's slices into N packets.", limits=(1, 1000)
    )
    live_qp: int | None = option(
        None, "For the feedback modes; by default the title's.", limits=(10, 51)
    )
    live_bitrate: int | None = option(
        None, "Or low-delay rate control.", BIT_RATE, limits=(1000, 800_000_000)
    )
    window: bool = False  # only `amc play` has it
    ahead: float | None = option(
        None,
        "How far beyond the latency the server may send; by default 60s in auto, else 0s.",
        TIME,
        limits=(0, 120),
    )
    rendition: int | None = option(
        None, "Play only this one; 0 is the best. Else they follow the link.", limits=(0, 255)
    )
    layer: int | None = option(
        None, "Of a title with layers: 0 is the base alone.", limits=(0, 1), is_sent=False
    )
    resend: Literal["all", "keys"] = option("all", "With layers: or only key pictures, on request.")
    when_late: Literal["wait", "skip"] | None = option(
        None, "When the buffer runs dry. By default wait, but skip at a fixed buffer."
    )
    start: float | None = option(
        None, "Begin at the picture shown at that time.", TIME, limits=(0, math.inf)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "reference", "output", "save_stream":
            if isinstance(path := getattr(self, name), str):
                object.__setattr__(self, name, Path(path))
        if self.live_qp and self.live_bitrate:
            raise ValueError("give only one of live-qp and live-bitrate")
        if not self.fec_rate:
            raise ValueError("fec-rate must be above 0%")

    @property
    def mode(self) -> RepairMode:
        return REPAIR_MODES[self.repair]

    @property
    def seconds_ahead(self) -> float:
        return DEFAULT_AHEAD * self.mode.is_buffered if self.ahead is None else self.ahead

    @property
    def seconds_kept_ahead(self) -> float:
        return _KEPT_AHEAD if self.ahead is None else self.ahead

    @property
    def waits(self) -> bool:
        return self.when_late == "wait" if self.when_late else self.seconds_ahead > 0

    @property
    def can_keep_groups(self) -> bool:
        """Whether it asks for nothing but whole pictures, resent until they have all come."""
        is_plain = self.max_overhead is None and not self.interleave and not self.acknowledges
        return self.mode.is_buffered and self.seconds_ahead > 0 and is_plain

    @property
    def gets_all_resent(self) -> bool:
        """Whether the server resends every lost packet, even after its time."""
        is_unlimited = self.max_overhead is None and self.resend == "all"
        return self.mode.resends and self.mode.awaits_late_packets and is_unlimited

    def check_start(self, frames: int, rate: Fraction) -> None:
        if self.first_picture(rate) >= frames:
            duration = float(frames / rate)
            raise ValueError(f"cannot start at {self.start:g} s: the title ends at {duration:g} s")

    def first_picture(self, rate: Fraction) -> int:
        """Return the number, in display order, of the picture that is shown at `start`."""
        return picture_shown_at(self.start or 0, rate)

    @property
    def starts_clean(self) -> bool:
        return self.mode.is_buffered and self.max_overhead != 0

    @property
    def acknowledges(self) -> bool:
        """Whether the server must also learn at once of pictures that came whole."""
        return self.mode.acknowledges or self.feedback == "ack" or self.send_side_info == "feedback"

    @property
    def container(self) -> Path | None:
        return self.output if self.output and self.output.suffix.lower() in _CONTAINERS else None

    @property
    def is_recording(self) -> bool:
        return bool(self.save_stream or self.container)
