"""The packets of one picture, and where in the title a tick lies."""

import bisect
import functools
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

from amc_codec.syntax.nal import is_slice
from amc_codec.syntax.structure import Structure
from amc_wire.h264 import depacketise, starts_picture
from amc_wire.messages import Description

_unpack = functools.lru_cache(maxsize=1)(Structure.from_bytes)


def structure_of(description: Description) -> Structure:
    if description.structure is None:
        return Structure.plain(description.frames, description.key_pictures)
    structure = _unpack(description.structure)
    if (len(structure), structure.key_pictures) != (description.frames, description.key_pictures):
        raise ValueError("the server's description of the title contradicts itself")
    return structure


def key_before(description: Description, picture: int) -> int:
    """Return the last key picture at or before a picture."""
    keys = description.key_pictures
    return keys[bisect.bisect_right(keys, picture) - 1]


class PlayRange(NamedTuple):
    """Pictures in the title's order, from the start or from a seek."""

    jumps: int
    first_tick: int
    first_picture: int


class Progress(NamedTuple):
    """How far decoding has come."""

    tick: int  # the next
    is_clean: bool = True  # whether all reference pictures came, since the last key picture or gap
    # The highest sequence number before it, where that is known, and its tick.
    last_packet: tuple[int, int] | None = None


@dataclass(slots=True)
class PicturePackets:
    payloads: dict[int, bytes] = field(default_factory=dict)
    last_sequence: int | None = None
    rendition: int | None = None

    def add(self, sequence: int, marker: bool, payload: bytes, rendition: int = 0) -> None:
        if self.rendition is None:  # a later packet may be from parity, which only guesses it
            self.rendition = rendition
        self.payloads[sequence] = payload
        if marker:
            self.last_sequence = sequence

    @property
    def is_whole(self) -> bool:
        if self.last_sequence is None:
            return False
        first = min(self.payloads)
        is_unbroken = len(self.payloads) == self.last_sequence - first + 1
        return is_unbroken and starts_picture(self.payloads[first])

    def nals(self) -> list[bytes]:
        return depacketise(sorted(self.payloads.items()))

    def followed(self) -> set[bytes]:
        """The slices after which no packet is missing, up to the next or the picture's end."""
        found, numbered = set[bytes](), enumerate(sorted(self.payloads.items()))
        for _, members in groupby(numbered, lambda one: one[1][0] - one[0]):
            run = [packet for _, packet in members]
            slices = [*filter(is_slice, depacketise(run))]
            found.update(slices if run[-1][0] == self.last_sequence else slices[:-1])
        return found
