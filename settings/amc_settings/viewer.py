"""How a viewer watches."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from amc_wire.messages import SessionRequest

DEFAULT_AHEAD, MAX_AHEAD = 10.0, 120.0
_CONTAINERS = ".mp4", ".mkv"


@dataclass(frozen=True)
class Viewer:
    repair: str = "auto"
    conceal: str = "adaptive"
    latency: float = 0.1  # seconds of playout buffer
    decoder: str = "av"
    reference: Path | None = None  # the source video, for PSNR
    output: Path | None = None  # the pictures shown
    save_stream: Path | None = None  # what the decoder was fed
    max_overhead: float | None = None  # the most that repair may add, as a share
    fec_rate: float = 0.25  # parity for each byte of media, in mode fec
    replace: Literal["adaptive", "all"] = "adaptive"
    feedback: Literal["nack", "ack"] = "nack"
    send_side_info: Literal["always", "feedback", "none"] = "always"  # of a title that has any
    interleave: int | None = None  # packets to deal each picture's slices into
    live_qp: int | None = None  # for the live encoder of the feedback modes
    live_bitrate: int | None = None
    window: bool = False
    ahead: float | None = None  # seconds that the server may send ahead; None: the mode's default

    @property
    def seconds_ahead(self) -> float:
        if self.ahead is not None:
            return self.ahead
        return DEFAULT_AHEAD if self.repair == "auto" else 0.0

    @property
    def awaits_late_packets(self) -> bool:
        """Whether a packet that is known to be lost may still be restored after its time."""
        return self.repair in ("auto", "replay", "fec")

    @property
    def container(self) -> Path | None:
        return self.output if self.output and self.output.suffix.lower() in _CONTAINERS else None

    @property
    def is_recording(self) -> bool:
        return bool(self.save_stream or self.container)

    @property
    def acknowledges(self) -> bool:
        """Whether the server must also learn at once of pictures that came whole."""
        is_steering = self.repair == "switch" or self.repair.startswith("feedback")
        return is_steering or self.feedback == "ack" or self.send_side_info == "feedback"

    def __post_init__(self) -> None:
        for name in "reference", "output", "save_stream":
            if isinstance(path := getattr(self, name), str):
                object.__setattr__(self, name, Path(path))
        if not 0 <= self.latency <= 20:
            raise ValueError("latency must be between 0 and 20 s")
        if not 0 <= self.seconds_ahead <= MAX_AHEAD:
            raise ValueError(f"ahead must be between 0 and {MAX_AHEAD:g} s")
        if self.live_qp and self.live_bitrate:
            raise ValueError("give only one of live-qp and live-bitrate")
        if not 0 < self.fec_rate <= 1:
            raise ValueError("fec-rate must be above 0% and at most 100%")

    def request(self, title: str, *, loop: bool = False, monitor: bool = False) -> "SessionRequest":
        # Not at the top, since `amc --help` can do without pydantic.
        from amc_wire.messages import PROTOCOL_VERSION, SessionRequest

        shared = SessionRequest.model_fields.keys() & vars(self).keys()
        settings = {name: getattr(self, name) for name in shared}
        settings |= {"ahead": self.seconds_ahead, "protocol_version": PROTOCOL_VERSION}
        sound = self.window or self.container is not None
        return SessionRequest(title=title, sound=sound, loop=loop, monitor=monitor, **settings)
