"""Saving what the decoder was fed.

A picture is written once it has had its turn on the screen, and no late packet can change it.

Playback may begin, or go on after a seek, in the middle of a group. The pictures of that group that
were only decoded must not be seen in a container. At the start of an MP4 file, an edit list hides
them. Elsewhere they are left out, and the rest of the group is coded again.
"""

import contextlib
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from amc_client.container import ContainerSink, check_playable
from amc_client.due import AccessUnit
from amc_client.recoder import Recoder
from amc_client.sound import first_sample
from amc_codec.sound.opus import Samples, silence
from amc_codec.syntax.nal import join_annex_b
from amc_codec.syntax.structure import Structure
from amc_codec.video.picture import Picture
from amc_codec.video.sink import open_output
from amc_settings.viewer import Viewer
from amc_wire.messages import Description


@dataclass(slots=True)
class _Unit:
    tick: int
    place: int  # in frame intervals from the start of the recording
    decoded_at: int  # likewise
    idr: bool
    nals: list[bytes]
    is_recoded: bool  # the container gets another coding of its picture, or none


@contextlib.contextmanager
def _container_file(path: Path) -> Iterator[BinaryIO]:
    """A container that could not be finished is removed, since it lacks its index."""
    file = open_output(path)
    try:
        with file:
            yield file
    except OSError as error:
        if error.filename == str(path) and path.is_file():
            path.unlink()
        raise


class Recording:
    def __init__(self, viewer: Viewer, description: Description) -> None:
        self._open: deque[_Unit] = deque()
        self._container = self._stream = None
        self._rate, self._length = description.rate, 0  # in frame intervals
        self._size = description.width, description.height
        with contextlib.ExitStack() as files:
            if path := viewer.container:
                check_playable(path, description.unusual_feature, ".y4m")
                file = files.enter_context(_container_file(path))
                sink = ContainerSink(
                    file, path, description.rate, with_sound=bool(description.sound)
                )
                self._container = files.enter_context(contextlib.closing(sink))
            if viewer.save_stream:
                self._stream = files.enter_context(open_output(viewer.save_stream))
            self._files = files.pop_all()

    def start(self, structure: Structure) -> None:
        """Go on where the last session ended, or where playback jumped from."""
        self._end_range()
        self._structure = structure
        self._first_place = self._length
        self._recoder: Recoder | None = None
        self._recoded_until = -math.inf  # the first place that is written as it came

    def take_back(self, pictures: int) -> None:
        for _ in range(pictures):
            self._open.pop()

    def add(self, unit: AccessUnit, nals: list[bytes]) -> None:
        structure, place = self._structure, self._first_place + unit.place
        wait = structure.display(unit.picture) - unit.picture + structure.reorder_depth
        idr = structure.outline(unit.picture).idr
        if idr and unit.place >= 0:
            self._recoded_until = min(self._recoded_until, place)
        elif idr and self._needs_recoding and not self._recoder:
            self._recoder = Recoder(self._size, self._rate, join_annex_b(nals))
            self._recoded_until = math.inf
        is_recoded = place < self._recoded_until
        self._open.append(_Unit(unit.tick, place, place - wait, idr, nals, is_recoded))

    def settle(self, still_open: int) -> None:
        while len(self._open) > still_open and self._open[0].place < self._length:
            unit = self._open.popleft()
            if self._stream:
                self._stream.write(join_annex_b(unit.nals))
            if self._container and not unit.is_recoded:
                data = join_annex_b(unit.nals)
                self._container.write(data, unit.place, unit.decoded_at, idr=unit.idr)

    def end_interval(self, tick: int, picture: Picture, samples: Samples | None) -> None:
        """It was the turn of the picture of `tick`, which a seek may have brought forward."""
        if self._length < self._recoded_until:
            self._recode(picture)
        self._advance(tick, samples)

    @property
    def _needs_recoding(self) -> bool:
        """Whether pictures before the first place would otherwise be seen."""
        if self._container is None:
            return False
        return self._first_place > 0 or not self._container.hides_negative_times

    def _recode(self, picture: Picture) -> None:
        assert self._container and self._recoder
        access_unit, idr = self._recoder.code(picture)
        decoded_at = self._length - self._structure.reorder_depth
        self._container.write(access_unit, self._length, decoded_at, idr=idr)

    def _advance(self, tick: int, samples: Samples | None) -> None:
        for unit in self._open:
            if unit.tick == tick:
                unit.place = self._length
        self._length += 1
        if self._container:
            self._container.end_interval(samples)

    def _end_range(self) -> None:
        """Of the pictures that were never shown, keep those that shown ones may predict from."""
        while self._open and self._open[-1].place >= self._length:
            self._open.pop()
        unshown = (unit for unit in self._open if unit.place >= self._length)
        for unit in sorted(unshown, key=lambda unit: unit.place):
            if unit.is_recoded:
                unit.place = self._length - 1  # it needs no interval of its own
            else:
                start, end = (first_sample(self._length + step, self._rate) for step in (0, 1))
                self._advance(unit.tick, silence(end - start))
        self.settle(0)

    def close(self) -> None:
        with self._files:
            self._end_range()
