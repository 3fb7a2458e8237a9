"""The two messages of a viewer that keeps groups: what it holds, and how it is steered.

Each states all that its sender knows, so any one copy is enough, and a new server needs no history.
A position is a picture's number in display order. Runs count pictures in decoding order.
"""

import struct
from typing import NamedTuple, Self

LACKING = 255  # stands in a run for pictures that the viewer does not have
MAX_RUNS = 64
AHEAD_BYTES = 64 << 20  # the most that our viewers ask for
SOUND_PRE_ROLL = 4  # packets before a position, which Opus needs to settle (RFC 7845 section 4.6)

# A report's flags.
PLAYING, PAUSED, URGENT, LOOPING = 1, 2, 4, 8
FLAGS_OFFSET = 1

_LINK_SLOW, _DISMISSED = 4, 8
_ANY_RENDITION = 255
_NORMAL_SPEED = 16
_COUNT_BITS = 24
_HOLDINGS = struct.Struct("!4B6I")
_RUN = struct.Struct("!I")
_STEERING = struct.Struct("!4B2I")


def _rendition_byte(rendition: int | None) -> int:
    return _ANY_RENDITION if rendition is None else rendition


def _rendition_of(byte: int) -> int | None:
    return None if byte == _ANY_RENDITION else byte


class HeldRun(NamedTuple):
    rendition: int
    pictures: int


class Holdings(NamedTuple):
    """Where the viewer is, what it wants, and what it has."""

    steering_number: int  # of the last `Steering` that it has followed
    is_playing: bool  # its clock runs
    is_paused: bool  # a viewer that neither plays nor is paused waits for the link
    is_urgent: bool  # the server should read this at once
    is_looping: bool
    rendition: int | None  # the only one that it takes
    speed: float
    position: int
    ahead: int  # the pictures that it wants, from its position on
    room: int  # the bytes that it has for those
    # The first sequence number of each stream whose content the rest does not count yet.
    video_taken: int
    sound_taken: int
    sound_held: int  # packets in a row, from the pre-roll of its position on
    runs: list[HeldRun]  # from the key picture at or before its position on

    def serialise(self) -> bytes:
        flags = (
            PLAYING * self.is_playing
            | PAUSED * self.is_paused
            | URGENT * self.is_urgent
            | LOOPING * self.is_looping
        )
        fixed = _HOLDINGS.pack(
            self.steering_number,
            flags,
            _rendition_byte(self.rendition),
            round(self.speed * _NORMAL_SPEED),
            self.position,
            self.ahead,
            self.room,
            self.video_taken,
            self.sound_taken,
            self.sound_held,
        )
        runs = (_RUN.pack(run.rendition << _COUNT_BITS | run.pictures) for run in self.runs)
        return fixed + b"".join(runs)

    @classmethod
    def parse(cls, data: bytes) -> Self:
        number, flags, rendition, speed, *counts = _HOLDINGS.unpack_from(data)
        position, ahead, room, video_taken, sound_taken, sound_held = counts
        words = _RUN.iter_unpack(data[_HOLDINGS.size :])
        return cls(
            steering_number=number,
            is_playing=bool(flags & PLAYING),
            is_paused=bool(flags & PAUSED),
            is_urgent=bool(flags & URGENT),
            is_looping=bool(flags & LOOPING),
            rendition=_rendition_of(rendition),
            speed=max(speed, 1) / _NORMAL_SPEED,
            position=position,
            ahead=ahead,
            room=room,
            video_taken=video_taken,
            sound_taken=sound_taken,
            sound_held=sound_held,
            runs=[HeldRun(*divmod(word, 1 << _COUNT_BITS)) for (word,) in words][:MAX_RUNS],
        )


class Steering(NamedTuple):
    """What the HTTP API asks of the viewer, and what the server knows of the link.

    On a new `number` the viewer adopts `is_paused` and `rendition`, and on a new count of `seeks`
    the `position` too. Both count modulo 256.
    """

    number: int = 0
    seeks: int = 0
    is_paused: bool = False
    rendition: int | None = None
    position: int = 0
    is_link_slow: bool = False
    is_dismissed: bool = False  # the session was ended on purpose, and not by a fault or a restart
    round_trip_ms: int = 0

    def serialise(self) -> bytes:
        flags = (
            PAUSED * self.is_paused
            | _LINK_SLOW * self.is_link_slow
            | _DISMISSED * self.is_dismissed
        )
        rendition = _rendition_byte(self.rendition)
        return _STEERING.pack(
            self.number, self.seeks, flags, rendition, self.position, self.round_trip_ms
        )

    @classmethod
    def parse(cls, data: bytes) -> Self:
        number, seeks, flags, rendition, position, round_trip_ms = _STEERING.unpack(data)
        return cls(
            number=number,
            seeks=seeks,
            is_paused=bool(flags & PAUSED),
            rendition=_rendition_of(rendition),
            position=position,
            is_link_slow=bool(flags & _LINK_SLOW),
            is_dismissed=bool(flags & _DISMISSED),
            round_trip_ms=round_trip_ms,
        )
