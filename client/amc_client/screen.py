"""Where due pictures go: through the decoder, into files or a pipe, and past the reference."""

import contextlib
from fractions import Fraction
from typing import NamedTuple, Self

from amc_client.options import Viewer
from amc_client.playout import Due, replay_depth
from amc_client.reference import Reference
from amc_client.report import Tally
from amc_codec.conceal.decoder import ConcealingDecoder
from amc_codec.syntax.nal import join_annex_b
from amc_codec.video.picture import Picture
from amc_codec.video.quality import psnr
from amc_codec.video.sink import CONTAINERS, ContainerSink, RawSink
from amc_wire.messages import Description
from amc_wire.rtcp import CHECK_INTERVAL


class Seen(NamedTuple):
    picture: Picture  # valid until the next is shown
    psnr: float | None
    checksum: int | None  # where the server wants one


class Screen:
    def __init__(self, viewer: Viewer, rate: Fraction, tally: Tally) -> None:
        self._viewer, self._tally = viewer, tally
        self._raw = self._container = self._stream = None
        with contextlib.ExitStack() as files:
            if (path := viewer.output) and path.suffix.lower() in CONTAINERS:
                self._container = files.enter_context(contextlib.closing(ContainerSink(path, rate)))
            elif path:
                self._raw = files.enter_context(contextlib.closing(RawSink(path, rate)))
            if viewer.save_stream:
                self._stream = files.enter_context(viewer.save_stream.open("wb"))
            self._files = files.pop_all()

    def start(self, description: Description, reference: Reference | None) -> None:
        """Begin a session. Later ones go on into the same files."""
        sps, pps, viewer = description.sps, description.pps, self._viewer
        depth = self._depth(description)
        decoder = "native" if depth else viewer.decoder  # libavcodec cannot take pictures back
        self._decoder = ConcealingDecoder(sps, pps, viewer.conceal, decoder, depth=depth)
        self._reference, self._is_mirrored = reference, description.is_mirrored

    def _depth(self, description: Description) -> int:
        return replay_depth(description, self._viewer.repair)

    def show(self, due: Due) -> Seen | None:
        self._decoder.take_back(len(due.redo))
        for again in due.redo:
            self._decoder.decode(again.nals, idr=again.idr, whole=False)
        picture, nals, concealed = self._decoder.decode(due.nals, idr=due.idr, whole=due.whole)
        if self._stream:
            self._stream.write(join_annex_b(nals))
        if self._container:
            self._container.write(join_annex_b(nals), idr=due.idr)
        if not due.shown:
            return None
        if self._raw:
            self._raw.write(picture)
        score = psnr(picture.y, self._reference.picture(due.picture).y) if self._reference else None
        self._tally.add_picture(concealed, score)
        is_checked = self._is_mirrored and due.tick % CHECK_INTERVAL == 0
        return Seen(picture, score, picture.checksum() if is_checked else None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()
