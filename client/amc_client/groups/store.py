"""The pictures and sound that a viewer holds, by their place in the title.

Of each group it holds the first pictures in decoding order, so all that it holds can be decoded.
A key picture for a group that is held begins another version. That takes the place of the first
once it is as long, unless the first is complete and no worse. Whoever is decoding the first
version may keep its list of pictures, and finish it.

Positions count pictures in display order. In a loop, an end may lie beyond the title's length.
"""

import bisect
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from amc_client.packets import structure_of
from amc_codec.sound.opus import first_packet, picture_of_packet
from amc_wire.holdings import AHEAD_BYTES, LACKING, MAX_RUNS, SOUND_PRE_ROLL, HeldRun
from amc_wire.messages import Description

MOST_BYTES = 3 * AHEAD_BYTES // 2  # beyond these, it keeps only what it can play without a break
_REFUSED_BYTES = 2 * MOST_BYTES  # which no honest server reaches
_BEHIND_SECONDS = 30.0


class HeldPicture(NamedTuple):
    rendition: int
    nals: list[bytes]

    @property
    def size(self) -> int:
        return sum(map(len, self.nals))


@dataclass(eq=False)
class Group:
    span: range  # of its pictures, which is the same in both orders
    sound_span: range  # of the packets that start within it
    pictures: list[HeldPicture] = field(default_factory=list)
    runs: list[HeldRun] = field(default_factory=list)
    sound: dict[int, bytes] = field(default_factory=dict)
    size: int = 0

    @property
    def is_complete(self) -> bool:
        return len(self.pictures) == len(self.span)

    def add(self, picture: HeldPicture) -> None:
        self.pictures.append(picture)
        self.size += picture.size
        _extend(self.runs, HeldRun(picture.rendition, 1))

    def clear_pictures(self) -> None:
        self.size -= sum(picture.size for picture in self.pictures)
        self.pictures = []
        self.runs = []


def _extend(runs: list[HeldRun], run: HeldRun) -> None:
    if runs and runs[-1].rendition == run.rendition:
        runs[-1] = HeldRun(run.rendition, runs[-1].pictures + run.pictures)
    elif run.pictures:
        runs.append(run)


def _poorness(pictures: list[HeldPicture]) -> int:
    return sum(picture.rendition for picture in pictures)


class GroupStore:
    def __init__(self, description: Description) -> None:
        self.structure = structure_of(description)
        self.is_looping = description.loop
        self._frames = description.frames
        self._rate = description.rate
        self._keys = description.key_pictures
        self._sound_packets = first_packet(self._frames, self._rate) if description.sound else 0
        self._groups: dict[int, Group] = {}  # by key picture
        self._replaced: Group | None = None
        self._replacement: list[HeldPicture] = []

    @property
    def size(self) -> int:
        return sum(group.size for group in self._groups.values())

    def group_of(self, picture: int) -> Group:
        """Return the group that a picture belongs to, which may hold nothing yet."""
        index = bisect.bisect_right(self._keys, picture) - 1
        key = self._keys[index]
        if key not in self._groups:
            stop = self._keys[index + 1] if index + 1 < len(self._keys) else self._frames
            ends = (min(first_packet(one, self._rate), self._sound_packets) for one in (key, stop))
            self._groups[key] = Group(range(key, stop), range(*ends))
        return self._groups[key]

    def add_picture(self, number: int, picture: HeldPicture) -> None:
        """Take a picture, by its number in decoding order. One that follows none is dropped."""
        if not 0 <= number < self._frames:
            return
        group = self.group_of(number)
        place = number - group.span.start
        if place == 0:
            self._replaced = group if group.pictures else None
            self._replacement = []
        if group is self._replaced and place == len(self._replacement):
            self._replacement.append(picture)
            self._replace_if_ready(group)
        elif place == len(group.pictures) and (place or self.size < _REFUSED_BYTES):
            group.add(picture)

    def add_sound(self, number: int, packet: bytes) -> None:
        if 0 <= number < self._sound_packets:
            group = self._group_of_sound(number)
            group.size += len(packet) - len(group.sound.get(number, b""))
            group.sound[number] = packet

    def sound(self, number: int) -> bytes | None:
        return self._group_of_sound(number).sound.get(number)

    def first_sound(self, position: int) -> int:
        """Return the first packet that playing from a position needs."""
        return max(first_packet(position, self._rate) - SOUND_PRE_ROLL, 0)

    def playable_until(self, position: int, most: float = math.inf) -> int:
        """Return the first position that cannot be played yet. It looks `most` pictures ahead."""
        end = self._pictures_until(position, most)
        if not self._sound_packets:
            return end
        heard = self.first_sound(position) + self.sound_held(position, most)
        laps, packet = divmod(heard, self._sound_packets)
        return max(min(end, laps * self._frames + self._picture_of_sound(packet)), position)

    def sound_held(self, position: int, most: float = math.inf) -> int:
        """Count the packets in a row from `first_sound` on."""
        if not self._sound_packets:
            return 0
        number = min(self.first_sound(position), self._sound_packets - 1)
        start = self._picture_of_sound(number)
        count = 0
        for laps, group in self._groups_from(start, position - start + most):
            wanted = group.sound_span
            if not laps:
                wanted = range(max(number, wanted.start), wanted.stop)
            if len(group.sound) < len(group.sound_span):
                held = sum(1 for _ in itertools.takewhile(group.sound.__contains__, wanted))
                if held < len(wanted):
                    return count + held
            count += len(wanted)
        return count

    def runs(self, position: int, ahead: int) -> list[HeldRun]:
        """List what is held of the groups that reach `ahead` pictures past a position."""
        runs: list[HeldRun] = []
        for _, group in self._groups_from(position, ahead):
            for run in group.runs:
                _extend(runs, run)
            _extend(runs, HeldRun(LACKING, len(group.span) - len(group.pictures)))
        return runs[:MAX_RUNS]

    def keep_only(self, rendition: int, spared: range) -> None:
        """Drop the pictures of other renditions, but for groups that reach into `spared`."""
        self._replaced = None
        for group in self._groups.values():
            is_spared = spared and group.span.start < spared.stop and spared.start < group.span.stop
            if not is_spared and any(run.rendition != rendition for run in group.runs):
                group.clear_pictures()

    def trim(self, position: int, ahead: int) -> None:
        """Drop what lies far behind. Then drop the farthest groups, until the rest fits."""
        start = self._picture_of_sound(self.first_sound(position))
        unbroken = self._pictures_until(position, ahead) - start
        needed = {group for _, group in self._groups_from(start, unbroken + 1)}
        wanted = {group for _, group in self._groups_from(position, ahead)}
        size = self.size

        def distance(group: Group) -> int:
            if group in wanted:
                return (group.span.start - position) % self._frames
            return max(group.span.start - position, position - group.span.stop) + ahead

        others = [group for group in self._groups.values() if group not in needed]
        for group in sorted(others, key=distance, reverse=True):
            behind = position - group.span.stop
            if self.is_looping:
                behind %= self._frames
            is_stale = group not in wanted and behind > _BEHIND_SECONDS * self._rate
            if is_stale or size > MOST_BYTES or not group.size:
                size -= group.size
                del self._groups[group.span.start]

    def _replace_if_ready(self, group: Group) -> None:
        replacement = self._replacement
        if len(replacement) < len(group.pictures):
            return
        self._replaced = None
        if not group.is_complete or _poorness(replacement) < _poorness(group.pictures):
            group.clear_pictures()
            for picture in replacement:
                group.add(picture)

    def _groups_from(self, position: int, most: float) -> Iterator[tuple[int, Group]]:
        """Yield the groups that `most` pictures reach into, each with the loops before it."""
        end = position + min(most, 2 * self._frames)
        if not self.is_looping:
            end = min(end, self._frames)
        while position < end:
            laps, picture = divmod(position, self._frames)
            group = self.group_of(picture)
            yield laps, group
            position += group.span.stop - picture

    def _pictures_until(self, position: int, most: float) -> int:
        end = position
        for laps, group in self._groups_from(position, most):
            held = group.span.start + len(group.pictures)
            display = held
            if not group.is_complete:
                display = max(held - self.structure.reorder_depth, group.span.start)
                while self.structure.picture_at(display) < held:
                    display += 1
            end = max(laps * self._frames + display, position)
            if not group.is_complete:
                break
        return end

    def _picture_of_sound(self, number: int) -> int:
        return picture_of_packet(number, self._rate)

    def _group_of_sound(self, number: int) -> Group:
        return self.group_of(self._picture_of_sound(number))
