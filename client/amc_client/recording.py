"""Saving what the decoder was fed. A picture is written once no late packet can change it."""

import contextlib
from collections import deque
from typing import NamedTuple

from amc_client.container import ContainerSink
from amc_codec.sound.opus import Samples
from amc_codec.syntax.nal import join_annex_b
from amc_settings.viewer import Viewer
from amc_wire.messages import Description


class _Unit(NamedTuple):
    place: int  # in frame intervals from the start of the recording
    idr: bool
    nals: list[bytes]


class Recording:
    def __init__(self, viewer: Viewer, description: Description) -> None:
        self._open: deque[_Unit] = deque()
        self._container = self._stream = None
        self.length = 0  # in frame intervals
        with contextlib.ExitStack() as files:
            if path := viewer.container:
                if feature := description.unusual_feature:
                    raise ValueError(f"{path}: no player could decode its {feature}: write .y4m")
                sink = ContainerSink(path, description.rate, with_sound=bool(description.sound))
                self._container = files.enter_context(contextlib.closing(sink))
            if viewer.save_stream:
                self._stream = files.enter_context(viewer.save_stream.open("wb"))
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
