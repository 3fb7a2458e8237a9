"""Where due pictures go: through the decoder, into files or a pipe, and past the reference."""

import contextlib
from typing import NamedTuple, Self

from amc_client.container import ContainerSink
from amc_client.options import Viewer
from amc_client.playout import Due, replay_depth
from amc_client.reference import Reference
from amc_client.report import Tally
from amc_client.sound import SoundTrack, first_sample
from amc_client.window import Window
from amc_codec.conceal.decoder import ConcealingDecoder
from amc_codec.sound.opus import silence
from amc_codec.syntax.nal import join_annex_b
from amc_codec.syntax.parameter_sets import parse_sps
from amc_codec.video.picture import Picture
from amc_codec.video.quality import psnr
from amc_codec.video.sink import CONTAINERS, RawSink
from amc_wire.messages import Description
from amc_wire.rtcp import CHECK_INTERVAL


class Seen(NamedTuple):
    picture: Picture  # valid until the next is shown
    psnr: float | None
    checksum: int | None  # where the server wants one


class Screen:
    def __init__(self, viewer: Viewer, description: Description, tally: Tally) -> None:
        """`description` is that of the first session."""
        self._viewer, self._tally, rate = viewer, tally, description.rate
        self._raw = self._container = self._stream = self._window = None
        with contextlib.ExitStack() as files:
            if viewer.window:
                window = Window(description.title, parse_sps(description.sps).matrix)
                self._window = files.enter_context(contextlib.closing(window))
            if (path := viewer.output) and path.suffix.lower() in CONTAINERS:
                if feature := description.unusual_feature:
                    raise ValueError(f"{path}: no player could decode its {feature}: write .y4m")
                sink = ContainerSink(path, rate, with_sound=description.sound is not None)
                self._container = files.enter_context(contextlib.closing(sink))
            elif path:
                self._raw = files.enter_context(contextlib.closing(RawSink(path, rate)))
            if viewer.save_stream:
                self._stream = files.enter_context(viewer.save_stream.open("wb"))
            self._files = files.pop_all()

    def start(self, description: Description, reference: Reference | None) -> None:
        """Begin a session. Later ones go on into the same files."""
        sps, pps, viewer = description.sps, description.pps, self._viewer
        depth = self._depth(description)
        # libavcodec cannot take pictures back.
        decoder = "native" if depth or description.unusual_feature else viewer.decoder
        self._decoder = ConcealingDecoder(sps, pps, viewer.conceal, decoder, depth=depth)
        self._reference, self._is_mirrored = reference, description.is_mirrored
        self._sound = SoundTrack(description.rate) if description.sound else None
        self._silence = silence(first_sample(1, description.rate)) if description.sound else None

    def _depth(self, description: Description) -> int:
        return replay_depth(description, self._viewer.repair)

    def show(self, due: Due) -> Seen | None:
        self._decoder.take_back(len(due.redo))
        for again in due.redo:
            self._decoder.decode(again.nals, idr=again.idr, whole=False)
        is_whole = due.whole and not self._viewer.interleave
        picture, nals, concealed = self._decoder.decode(
            due.nals, idr=due.idr, whole=is_whole, side_info=due.side_info
        )
        if self._stream:
            self._stream.write(join_annex_b(nals))
        samples = self._silence
        if self._sound and due.shown:
            samples = self._sound.take(due.tick, due.sound)
            self._tally.add_sound(self._sound.concealed)
            self._sound.concealed = 0
        if self._container:
            self._container.write(join_annex_b(nals), samples, idr=due.idr)
        if not due.shown:
            return None
        if self._window:
            self._window.show(picture, samples)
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
