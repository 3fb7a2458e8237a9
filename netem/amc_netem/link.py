"""One viewer's link, both ways. A datagram and the time go in; when its copies arrive comes out.

Every effect draws from its own random stream, and RTCP and sound from others than video. So
the nth video packet has the same fate for a given seed, whatever the timing or other settings.
"""

import math
from collections.abc import Iterator
from random import Random

from amc_netem import loss
from amc_netem.capacity import Bottleneck
from amc_settings.link import LinkCounters, LinkSettings
from amc_wire.rtp import is_media, is_rtcp, is_sound

_RTP_VERSION = 2
_PURPOSES = (
    "media",
    "control",
    "sound",
    "feedback",
    "down",
    "up",
    "order",
    "copies",
    "rate",
    "bits",
)
_HOLD_BACK = (0.005, 0.015)  # how long a reordered packet is overtaken for


def loss_model(settings: LinkSettings, random: Random, *, from_start: bool) -> Iterator[bool]:
    if trace := settings.loss_trace:
        return loss.traced(trace, 0 if from_start else random.randrange(len(trace)))
    if settings.burst is None or settings.loss == 1:
        return loss.independent(settings.loss, random)
    return loss.gilbert_elliott(settings.loss, settings.burst, random)


class _Wire:
    """Delay and jitter in one direction."""

    def __init__(self, random: Random) -> None:
        self._random = random
        self._last = -math.inf

    def arrival(self, settings: LinkSettings, now: float) -> float:
        stray = self._random.uniform(-settings.jitter, settings.jitter) if settings.jitter else 0
        self._last = max(self._last, now + max(settings.delay + stray, 0))
        return self._last


class Link:
    header_bytes = 28  # of IPv4 and UDP, which take capacity beside each datagram

    def __init__(
        self,
        settings: LinkSettings,
        flow: int = 0,
        counters: LinkCounters | None = None,
        *,
        from_start: bool = True,
        bottleneck: Bottleneck | None = None,
    ) -> None:
        """Flows differ in their random streams. `from_start` plays traces from their beginning.

        To share a capacity and its queue: `Link(settings, 1, bottleneck=other.bottleneck)`.
        """
        self.counters = counters or LinkCounters()
        self.bottleneck = bottleneck or Bottleneck()
        self.last_wait = 0.0  # seconds that the last datagram admitted waited for earlier ones
        self.shared_fate: loss.SharedFate | None = None
        self.to_drop = 0  # media packets to lose next, whatever the model says
        self._from_start = from_start
        self._randoms = {
            purpose: Random(f"{settings.seed}/{flow}/{purpose}") for purpose in _PURPOSES
        }
        self._down, self._up = _Wire(self._randoms["down"]), _Wire(self._randoms["up"])
        self.configure(settings)

    def configure(self, settings: LinkSettings) -> None:
        self.settings, randoms = settings, self._randoms
        self._media_loss = loss_model(settings, randoms["media"], from_start=self._from_start)
        self._control_loss = loss_model(settings, randoms["control"], from_start=False)
        self._sound_loss = loss_model(settings, randoms["sound"], from_start=False)
        trace, offset = settings.rate_trace, 0.0
        if trace and not self._from_start:
            offset = randoms["rate"].uniform(0, trace[-1] / 1000)
        self.bottleneck.configure(settings, offset)

    def _is_lost(self, data: bytes) -> bool:
        if is_rtcp(data):
            return next(self._control_loss)
        # In SRT or IP, the byte where RTP has its payload type means something else.
        is_rtp = bool(data) and data[0] >> 6 == _RTP_VERSION
        if is_rtp and is_sound(data):
            return next(self._sound_loss)
        shared = self.shared_fate if is_rtp and is_media(data) else None
        lost = shared.is_lost(self, data[4:8]) if shared else next(self._media_loss)
        forced, self.to_drop = self.to_drop > 0, max(self.to_drop - 1, 0)
        return lost or forced

    def _is_hit(self, data: bytes) -> bool:
        """UDP and IP headers do not count: a radio link compresses them to a few bytes."""
        return self._randoms["bits"].random() >= (1 - self.settings.bit_errors) ** (8 * len(data))

    def to_client(self, data: bytes, now: float) -> list[float]:
        settings, counters = self.settings, self.counters
        counters.packets += 1
        counters.bytes += len(data)
        if self._is_lost(data) or (settings.bit_errors and self._is_hit(data)):
            counters.lost += 1
            return []
        admission = self.bottleneck.admit(len(data) + self.header_bytes, now)
        if admission is None:
            counters.overflowed += 1
            return []
        self.last_wait = admission.wait
        arrival = self._down.arrival(settings, admission.leaves)
        if settings.reorder and self._randoms["order"].random() < settings.reorder:
            counters.reordered += 1
            arrival += self._randoms["order"].uniform(*_HOLD_BACK)
        if settings.duplicate and self._randoms["copies"].random() < settings.duplicate:
            counters.duplicated += 1
            return [arrival, arrival]
        return [arrival]

    def to_server(self, now: float) -> list[float]:
        self.counters.feedback_packets += 1
        if self._randoms["feedback"].random() < self.settings.feedback_loss:
            self.counters.feedback_lost += 1
            return []
        return [self._up.arrival(self.settings, now)]
