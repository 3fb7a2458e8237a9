"""What a link does to packets."""

import math
from dataclasses import dataclass

from amc_settings.option import Options, option
from amc_settings.units import BIT_RATE, BYTES, FILE, SHARE, TIME

_CHANCE, _WAIT = (0, 1), (0, 60)


@dataclass(frozen=True)
class LinkSettings(Options):
    """Delay and jitter apply each way, `feedback_loss` toward the server, the rest from it."""

    loss: float = option(0.0, "Packets lost toward the client.", SHARE, limits=_CHANCE)
    burst: float | None = option(
        None, "Mean packets lost in a row; else independent.", limits=(1, 1e6)
    )
    delay: float = option(0.0, "Delay each way, such as 50ms.", TIME, limits=_WAIT)
    jitter: float = option(0.0, "The most that the delay strays. Keeps order.", TIME, limits=_WAIT)
    reorder: float = option(0.0, "Packets held back by 5 to 15 ms.", SHARE, limits=_CHANCE)
    duplicate: float = option(0.0, "Packets delivered twice.", SHARE, limits=_CHANCE)
    rate: float | None = option(None, "Capacity of each flow, such as 2M.", BIT_RATE)
    queue: float = option(0.5, "The longest wait for capacity.", TIME, limits=_WAIT)
    feedback_loss: float = option(0.0, "Packets lost toward the server.", SHARE, limits=_CHANCE)
    loss_trace: tuple[bool, ...] | None = option(None, "A 0 or 1 for each packet; 1 is lost.", FILE)
    rate_trace: tuple[int, ...] | None = option(
        None, "Milliseconds at which 1,500 bytes may leave, or JSON steps.", FILE
    )
    seed: int = option(1, "Seeds every random effect.")
    bit_errors: float = option(0.0, "Such as 1e-5. A packet that is hit is lost.", limits=_CHANCE)
    queue_size: float | None = option(
        None,
        "Limit the queue to bytes, such as 200kB, not to a wait.",
        BYTES,
        limits=(1500, math.inf),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rate is not None and not self.rate > 0:
            raise ValueError("rate must be above 0")
        if self.loss_trace is not None and (self.loss or self.burst):
            raise ValueError("give either a loss trace or loss and burst")
        if self.rate_trace is not None and self.rate:
            raise ValueError("give either a rate trace or a rate")
        if self.burst is not None:
            # Bursts are parted by at least one packet, which bounds the loss that they can make.
            least = max(1.0, self.loss / (1 - self.loss)) if self.loss < 1 else 1.0
            if self.burst < least:
                raise ValueError(f"burst must be at least {least:.3g} at {self.loss:.0%} loss")


@dataclass
class LinkCounters:
    packets: int = 0  # toward the client, as are the next five
    bytes: int = 0
    lost: int = 0
    overflowed: int = 0
    reordered: int = 0
    duplicated: int = 0
    feedback_packets: int = 0
    feedback_lost: int = 0
