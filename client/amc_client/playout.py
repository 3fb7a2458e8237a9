"""The playout clock and buffer: one picture leaves at every tick, whatever has arrived of it."""

import bisect
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from amc_client.sound import SoundPacket
from amc_codec.syntax.nal import NalType, nal_type
from amc_wire.h264 import depacketise
from amc_wire.messages import Description
from amc_wire.rtp import REPLAY_SECONDS, Position

_WINDOW = 2.0  # seconds over which the quickest packet is taken to show the link's delay
_SLIP = 0.1  # the most that playout slows down to follow a delay that has grown
_MAX_REPLAY = 90


class Due(NamedTuple):
    """What there is of a picture when its time comes."""

    picture: int
    idr: bool
    nals: list[bytes]
    whole: bool = False
    shown: bool = True  # False for one that is concealed only to keep the decoder in step
    tick: int = 0
    redo: "Sequence[Due]" = ()  # the last few pictures, to decode again first with late packets
    sound: Sequence[SoundPacket] = ()
    side_info: bytes = b""  # about this picture, from the next


def replay_depth(description: Description, repair: str) -> int:
    """How many pictures the decoder must be able to take back."""
    return (
        min(math.ceil(REPLAY_SECONDS * description.rate), _MAX_REPLAY) if repair == "replay" else 0
    )


class PlayoutClock:
    """Maps ticks to local time, by the quickest recent packet."""

    def __init__(self, interval: float) -> None:
        self._interval = interval
        self._origin = self._window_best = self._last_best = math.inf
        self._window_end = -math.inf

    @property
    def is_running(self) -> bool:
        return self._origin < math.inf

    def observe(self, tick: float, now: float) -> None:
        if now >= self._window_end:
            self._last_best, self._window_best = self._window_best, math.inf
            self._window_end = now + _WINDOW
        origin = now - tick * self._interval
        self._window_best = min(self._window_best, origin)
        self._origin = min(self._origin, origin)

    def slip(self) -> None:
        """Call once a tick."""
        recent = min(self._window_best, self._last_best)
        self._origin = min(recent, self._origin + _SLIP * self._interval)

    def arrival(self, tick: int) -> float:
        """When a tick's packets should arrive; never, before the first observation."""
        return self._origin + tick * self._interval


@dataclass
class _Slot:
    position: Position
    payloads: dict[int, bytes] = field(default_factory=dict)
    last_sequence: int | None = None
    is_revised: bool = False

    def nals(self) -> list[bytes]:
        return depacketise(sorted(self.payloads.items()))


class PlayoutBuffer:
    """Holds packets by tick, and follows the server through pauses and jumps."""

    def __init__(self, description: Description, replay_depth: int = 0) -> None:
        """Late packets are still taken for the last `replay_depth` pictures."""
        self._played: deque[tuple[Due, _Slot]] = deque(maxlen=replay_depth)
        self.tick = 0
        self.paused_at: int | None = None
        self._description = description
        self._keys = description.key_pictures
        self._next = Position(0, 0)
        self._slots: dict[int, _Slot] = {}
        self._first_sequence: int | None = description.first_sequence  # of the next picture

    @property
    def is_empty(self) -> bool:
        return not self._slots

    @property
    def is_finished(self) -> bool:
        return self._next.picture >= self._description.frames and self.is_empty

    def expects_picture(self, tick: int) -> bool:
        if self.paused_at is not None and tick >= self.paused_at:
            return False
        left = self._description.frames - self._next.picture
        return self._description.loop or tick - self.tick < left

    def add(
        self, tick: int, position: Position, sequence: int, marker: bool, payload: bytes
    ) -> bool:
        """False if the packet is too late to be of use."""
        if self.paused_at is not None and tick >= self.paused_at:
            self.paused_at = None
        if tick < self.tick:
            return self._add_late(position, sequence, payload)
        slot = self._slots.setdefault(tick, _Slot(position))
        if self._is_past(position):
            return False
        slot.payloads[sequence] = payload
        if marker:
            slot.last_sequence = sequence
        return True

    def release(self) -> list[Due]:
        """End the current tick."""
        tick, self.tick = self.tick, self.tick + 1
        slot = self._slots.pop(tick, None)
        if slot is None:
            if not self._is_loss(tick):
                return []
            slot = _Slot(self._next)
        if self._is_past(slot.position):
            return []
        jumps, picture = slot.position
        key = self._key_before(picture)
        start = max(key, self._next.picture) if jumps == self._next.jumps else key
        pictures = [
            (Due(skipped, skipped == key, [], shown=False), _Slot(Position(jumps, skipped)))
            for skipped in range(start, picture)
        ]
        first, last = self._first_sequence, slot.last_sequence
        whole = first is not None and last is not None and len(slot.payloads) == last - first + 1
        side_info = b"" if whole else self._side_info(Position(jumps, picture + 1))
        pictures.append(
            (Due(picture, picture == key, slot.nals(), whole, tick=tick, side_info=side_info), slot)
        )
        due = [one for one, _ in pictures]
        due[0] = due[0]._replace(redo=self._take_revisions())
        self._played += pictures
        self._first_sequence = None if last is None else last + 1
        self._next = Position(jumps, picture + 1)
        if self._description.loop and picture + 1 == self._description.frames:
            self._next = Position((jumps + 1) % 256, 0)
        return due

    def _side_info(self, position: Position) -> bytes:
        slot = self._slots.get(self.tick)
        nals = slot.nals() if slot and slot.position == position else []
        return next((nal for nal in nals if nal_type(nal) == NalType.SEI), b"")

    def _add_late(self, position: Position, sequence: int, payload: bytes) -> bool:
        for _, slot in self._played:
            if slot.position == position:
                slot.payloads[sequence], slot.is_revised = payload, True
                return True
        return False

    def _take_revisions(self) -> list[Due]:
        redo: list[Due] = []
        for due, slot in self._played:
            if slot.is_revised or redo:
                redo.append(Due(due.picture, due.idr, slot.nals()))
            slot.is_revised = False
        return redo

    def _is_past(self, position: Position) -> bool:
        """Where news of a pause was lost, pictures were concealed that are only now being sent."""
        jumps_ahead = (position.jumps - self._next.jumps + 128) % 256 - 128
        return (jumps_ahead, position.picture) < (0, self._next.picture)

    def _is_loss(self, tick: int) -> bool:
        """Whether a tick without packets had a picture. A later tick may show that it had none."""
        if self._slots:
            coming = self._slots[min(self._slots)].position
            if coming == self._next or self._is_past(coming):
                return False
        is_paused = self.paused_at is not None and tick >= self.paused_at
        return not is_paused and self._next.picture < self._description.frames

    def _key_before(self, picture: int) -> int:
        return self._keys[bisect.bisect_right(self._keys, picture) - 1]
