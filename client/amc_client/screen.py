"""Where due pictures go: through the decoder, into files or a pipe, and past the reference."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, Self

from amc_client.playout import AccessUnit, Due
from amc_client.recording import Recording
from amc_client.reference import ReferenceVideo
from amc_client.report import ReportBuilder
from amc_client.sound import SoundTrack
from amc_client.window import Window
from amc_codec.conceal.decoder import ConcealedPicture, ConcealingDecoder
from amc_codec.syntax.parameter_sets import parse_sps
from amc_codec.video.picture import Picture
from amc_codec.video.sink import RawSink
from amc_settings.methods import FOLLOW_SIDE_INFO, load
from amc_settings.viewer import Viewer
from amc_wire.messages import Description
from amc_wire.rtcp import CHECK_INTERVAL
from amc_wire.rtp import replay_depth


class ShownPicture(NamedTuple):
    picture: Picture  # valid until the next is shown
    psnr: float | None
    checksum: int | None  # where the server wants one


class Screen:
    def __init__(self, viewer: Viewer, description: Description, builder: ReportBuilder) -> None:
        """`description` is that of the first session."""
        self._viewer, self._builder = viewer, builder
        self._raw = self._window = None
        # Whether a tick's picture came out right although it, or one that it needs, lacked packets.
        self.is_intact: Callable[[int, Picture], bool] = lambda _tick, _picture: False
        with contextlib.ExitStack() as files:
            if viewer.window:
                window = Window(description.title, parse_sps(description.sps).matrix)
                self._window = files.enter_context(contextlib.closing(window))
            self._recording = Recording(viewer, description)
            files.callback(self._recording.close)
            if viewer.output and not viewer.container:
                raw = RawSink(viewer.output, description.rate)
                self._raw = files.enter_context(contextlib.closing(raw))
            self._files = files.pop_all()

    def start(self, description: Description, reference: ReferenceVideo | None) -> None:
        """Begin a session. Later ones go on into the same files."""
        sps, pps, viewer = description.sps, description.pps, self._viewer
        decoder = "native" if description.unusual_feature else viewer.decoder
        self._decoder = ConcealingDecoder(
            sps,
            pps,
            viewer.conceal,
            decoder,
            depth=replay_depth(description.rate),
            declarations=description.declarations,
            refinements=[load(FOLLOW_SIDE_INFO)] if description.has_side_info else [],
        )
        self._reference, self._is_mirrored = reference, description.is_mirrored
        self._sound = SoundTrack(description.rate) if description.sound else None
        self._picture: Picture | None = None
        self._is_view = False  # of the decoder's memory
        self._recording.settle(0)

    def show(self, due: Due) -> ShownPicture | None:
        if due.is_held and self._picture and self._is_view:
            self._picture, self._is_view = self._picture.copy(), False
        concealed = self._decode(due)
        if not due.shown or self._picture is None:
            return None
        picture, samples = self._picture, None
        if self._sound:
            samples = self._sound.take(due.tick, due.sound)
            self._builder.add_sound(self._sound.concealed)
            self._sound.concealed = 0
        self._recording.end_interval(samples)
        if self._window:
            self._window.show(picture, samples)
        if self._raw:
            self._raw.write(picture)
        is_damaged = due.is_held or not (due.is_clean or self.is_intact(due.tick, picture))
        reference = self._reference
        score = reference.score(due.picture, picture, is_damaged=is_damaged) if reference else None
        self._builder.add_picture(concealed, score, is_damaged=is_damaged, is_held=due.is_held)
        is_final = not (due.is_held or due.still_open)
        is_checked = self._is_mirrored and is_final and due.tick % CHECK_INTERVAL == 0
        return ShownPicture(picture, score, picture.checksum() if is_checked else None)

    def _decode(self, due: Due) -> int:
        """Give the macroblocks concealed in this tick's picture."""
        recording, concealed = self._recording, 0
        self._decoder.take_back(due.take_back)
        recording.take_back(due.take_back)
        if due.shown:
            self._first_place = recording.length - due.tick
        for unit in due.units:
            picture, nals, concealed = self._decode_unit(unit)
            recording.add(self._first_place + unit.tick, nals, idr=unit.idr)
            if self._picture is None or not due.is_held:
                self._picture, self._is_view = picture, True
        recording.settle(due.still_open)
        return 0 if due.is_held else concealed

    def _decode_unit(self, unit: AccessUnit) -> ConcealedPicture:
        if unit.nals is None:
            return self._decoder.repeat(idr=unit.idr)
        return self._decoder.decode(
            unit.nals,
            idr=unit.idr,
            whole=unit.is_whole and not self._viewer.interleave,
            next_sei=unit.next_sei,
            is_final=unit.is_final,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()
