"""What a link does to packets."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LinkSettings:
    """Shares run from 0 to 1, times are in seconds.

    Delay and jitter apply each way, `feedback_loss` toward the server, the rest toward the client.
    """

    loss: float = 0.0
    burst: float | None = None  # mean packets lost in a row; None for independent losses
    delay: float = 0.0
    jitter: float = 0.0  # the most that a packet's delay strays; order is kept
    reorder: float = 0.0
    duplicate: float = 0.0
    rate: float | None = None  # bits a second
    queue: float = 0.5  # the longest wait for capacity before a packet is dropped
    feedback_loss: float = 0.0
    loss_trace: tuple[bool, ...] | None = None  # True for each packet to lose; repeats
    rate_trace: tuple[int, ...] | None = None  # milliseconds at which 1,500 bytes may leave
    seed: int = 1
    bit_errors: float = 0.0  # the chance that a bit is flipped, which loses its packet

    def __post_init__(self) -> None:
        for name in "loss", "reorder", "duplicate", "feedback_loss", "bit_errors":
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name.replace('_', '-')} must be between 0% and 100%")
        for name in "delay", "jitter", "queue":
            if not 0 <= getattr(self, name) <= 60:
                raise ValueError(f"{name} must be between 0 and 60 s")
        if self.rate is not None and not self.rate > 0:
            raise ValueError("rate must be above 0")
        if self.loss_trace is not None and (self.loss or self.burst):
            raise ValueError("give either a loss trace or loss and burst")
        if self.rate_trace is not None and self.rate:
            raise ValueError("give either a rate trace or a rate")
        if self.burst is not None:
            # Bursts are parted by at least one packet, which bounds the loss that they can make.
            least = max(1.0, self.loss / (1 - self.loss)) if self.loss < 1 else 1.0
            if not least <= self.burst <= 1e6:
                raise ValueError(f"burst must be at least {least:.3g} at {self.loss:.0%} loss")
