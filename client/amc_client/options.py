"""How a viewer watches."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Viewer:
    repair: str = "amc1"
    conceal: str = "adaptive"
    latency: float = 0.1  # seconds of playout buffer
    decoder: str = "av"
    reference: Path | None = None  # the source video, for PSNR
    output: Path | None = None  # the pictures shown
    save_stream: Path | None = None  # what the decoder was fed

    def __post_init__(self) -> None:
        if not 0 <= self.latency <= 20:
            raise ValueError("latency must be between 0 and 20 s")
