"""The two interfaces behind every repair mode. As they stand, they make mode `none`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from amc_codec.jit.types import Int32s
from amc_codec.repair.splice import CodedSlice
from amc_codec.repair.tracker import Tracker
from amc_server.stream.ledger import Ledger, SentPicture
from amc_server.stream.meter import Meter
from amc_server.title.reader import Title
from amc_wire.messages import SessionRequest
from amc_wire.rtp import RtpPacket, TickClock


class MemoryShare:
    """Memory that the sessions of a server share. A claim lasts as long as its owner."""

    def __init__(self, limit: float = math.inf) -> None:
        self._limit = limit
        self._claims = WeakKeyDictionary[object, int]()

    def claim(self, owner: object, size: int) -> bool:
        if sum(self._claims.values()) + size <= self._limit:
            self._claims[owner] = size
        return owner in self._claims


class Stream(NamedTuple):
    """What a policy may know of its session."""

    title: Title
    request: SessionRequest
    clock: TickClock
    ledger: Ledger
    tracker: Tracker
    meter: Meter
    memory: MemoryShare


class Version(NamedTuple):
    """A picture as it is to be sent."""

    slices: list[CodedSlice]
    replaced: Int32s = np.empty(0, np.int32)  # macroblock addresses
    heals: bool = False  # whether it avoids all damage known so far
    is_idr: bool = False  # in place of a P picture


@dataclass
class Job:
    """Work too slow for the event loop. `run` touches nothing that the session does."""

    run: Callable[[], Any]
    finish: Callable[[Any], Version]
    fall_back: Callable[[], Version]  # if the result does not come in time
    # Seconds to wait, in place of a tick. An endless wait is never refused.
    patience: float | None = None
    is_done: bool = False


class PicturePolicy:
    """Decides what to send for each P picture."""

    codes_key_pictures = False  # whether it decides on the IDR pictures too

    def __init__(self, stream: Stream) -> None:
        self.stream = stream

    def version(self, picture: int, default: list[CodedSlice]) -> Version | Job:
        return Version(default)

    def on_sent(self, sent: SentPicture, version: Version) -> None:
        """Any picture, IDR pictures too."""

    def on_loss(self, sent: SentPicture) -> None:
        """`sent.lost` has changed."""

    def on_checksum(self, sent: SentPicture, checksum: int) -> None:
        """The viewer showed this for a picture whose losses are all known."""

    def on_key_request(self, now: float) -> None:
        """The viewer cannot go on decoding."""

    def close(self) -> None:
        """The session has ended."""


class PacketPolicy:
    """Adds packets to the stream."""

    deadline = math.inf

    def __init__(self, stream: Stream) -> None:
        self.stream = stream

    def on_sent(self, sent: SentPicture, packets: list[RtpPacket]) -> list[RtpPacket]:
        """Packets to send right after a picture's own."""
        return []

    def on_news(self, sent: SentPicture, now: float) -> None:
        """The ledger's view of this picture's packets has changed."""

    def on_nacks(self, sequences: list[int], now: float) -> None:
        """As they came: 16 bits each, repeats included."""

    def on_shown(self, sent: SentPicture) -> None:
        """The viewer has shown this picture, and all before it."""

    def poll(self, now: float) -> list[RtpPacket]:
        return []

    def may_arrive(self, sequence: int) -> bool:
        """Whether a missing packet can still be expected in time."""
        return False
