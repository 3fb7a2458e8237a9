"""Saving what the decoder was fed. A picture is written once no late packet can change it."""

import contextlib
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from amc_client.container import ContainerSink, check_playable
from amc_codec.sound.opus import Samples
from amc_codec.syntax.nal import join_annex_b
from amc_codec.video.sink import open_output
from amc_settings.viewer import Viewer
from amc_wire.messages import Description


class _Unit(NamedTuple):
    place: int  # in frame intervals from the start of the recording
    idr: bool
    nals: list[bytes]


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
        self.length = 0  # in frame intervals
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

    def take_back(self, pictures: int) -> None:
        for _ in range(pictures):
            self._open.pop()

    def add(self, place: int, nals: list[bytes], *, idr: bool) -> None:
        self._open.append(_Unit(place, idr, nals))

    def settle(self, still_open: int) -> None:
        while len(self._open) > still_open:
            place, idr, nals = self._open.popleft()
            if self._stream:
                self._stream.write(join_annex_b(nals))
            if self._container:
                self._container.write(join_annex_b(nals), place, idr=idr)

    def end_interval(self, samples: Samples | None) -> None:
        self.length += 1
        if self._container:
            self._container.end_interval(samples)

    def close(self) -> None:
        with self._files:
            self.settle(0)
