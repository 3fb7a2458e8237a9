"""Where due pictures go: through the decoder, into files or a pipe, and past the reference."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

from amc_client.due import AccessUnit, Due
from amc_client.packets import structure_of
from amc_client.recording import Recording
from amc_client.reference import ReferenceVideo
from amc_client.report import ReportBuilder
from amc_client.sound import SoundTrack
from amc_client.window import Window
from amc_codec.conceal.decoder import ConcealedPicture, ConcealingDecoder
from amc_codec.conceal.resizing import ResizingDecoder
from amc_codec.syntax.parameter_sets import parse_sps
from amc_codec.video.picture import Picture
from amc_codec.video.sink import RawSink
from amc_settings.methods import FOLLOW_SIDE_INFO, LAYERED_DECODER, LOOKING_AHEAD, load
from amc_settings.viewer import Viewer
from amc_wire.checksums import is_checked
from amc_wire.messages import Description
from amc_wire.rtp import replay_depth


class ShownPicture(NamedTuple):
    picture: Picture  # valid until the next is shown
    psnr: float | None
    is_held: bool
    checksum: int | None  # of this tick's picture, where the server wants one


class _Waiting(NamedTuple):
    picture: Picture
    concealed: int  # macroblocks
    is_smeared: bool
    is_view: bool  # of the decoder's memory
    rendition: int


class Screen:
    def __init__(self, viewer: Viewer, description: Description, builder: ReportBuilder) -> None:
        """`description` is that of the first session."""
        self._viewer, self._builder = viewer, builder
        self._raw = None
        self.window: Window | None = None
        # Whether a tick's picture came out right although it, or one that it needs, lacked packets.
        self.is_intact: Callable[[int, Picture], bool] = lambda _tick, _picture: False
        with contextlib.ExitStack() as files:
            if viewer.window:
                window = Window(description.title, parse_sps(description.sps).matrix)
                self.window = files.enter_context(contextlib.closing(window))
            self._recording = Recording(viewer, description)
            files.callback(self._recording.close)
            if viewer.output and not viewer.container:
                raw = RawSink(viewer.output, description.rate)
                self._raw = files.enter_context(contextlib.closing(raw))
            self._files = files.pop_all()

    def start(self, description: Description, reference: ReferenceVideo | None) -> None:
        """Begin a session. Later ones go on into the same files."""
        viewer, depth = self._viewer, replay_depth(description.rate)
        decoder = "native" if description.unusual_feature else viewer.decoder
        self._structure = structure_of(description)
        open_decoder = partial(
            ConcealingDecoder,
            method=viewer.conceal,
            decoder=decoder,
            structure=self._structure,
            depth=depth,
            declarations=description.declarations,
            refinements=[load(FOLLOW_SIDE_INFO)] if description.has_side_info else [],
        )
        sets = [(description.sps, description.pps)]
        sets += [(one.sps, one.pps) for one in description.renditions]
        self._decoder: ResizingDecoder
        if description.has_layers:
            nals = [*sets[0], *description.declarations]
            self._decoder = load(LAYERED_DECODER)(nals, viewer.conceal, self._structure, depth)
        else:
            self._decoder = ResizingDecoder(open_decoder, sets, self._structure, depth)
        self._size, self._rendition = (description.width, description.height), 0
        self._reference, self._is_mirrored = reference, description.is_mirrored
        self._previews = viewer.conceal in LOOKING_AHEAD and viewer.mode.needs_threads
        # Without SRTP a slice may be damaged, and only parsing it would tell.
        self._trusts_slices = description.media_key is not None and not viewer.interleave
        self._description = description
        self._start_range()

    def _start_range(self) -> None:
        """Forget all that waits, as what comes next does not follow it."""
        self._sound = SoundTrack(self._description.rate) if self._description.sound else None
        self._last: _Waiting | None = None
        self._waiting: dict[int, _Waiting] = {}  # by tick
        self._recording.start(self._structure)

    def show(self, due: Due) -> ShownPicture | None:
        if due.follows_jump:
            self._start_range()
        if self._last and self._last.is_view and due.is_held:
            self._last = self._last._replace(picture=self._last.picture.copy(), is_view=False)
        checksum = self._decode(due)
        shown = self._present(due, checksum) if due.shown else None
        self._recording.settle(due.still_open)
        return shown

    def _decode(self, due: Due) -> int | None:
        """Give the checksum of this tick's picture, if the server wants it."""
        self._decoder.take_back(due.take_back)
        self._recording.take_back(due.take_back)
        checksum = None
        for unit in due.units:
            preview = None
            if self._previews and unit.next_nals:
                preview, unit = self._preview(unit), unit._replace(next_nals=())
            picture, nals, concealed, is_smeared, is_view = self._decode_unit(unit)
            self._recording.add(unit, nals)
            self._rendition = self._rendition if unit.rendition is None else unit.rendition
            if self._is_to_be_shown(unit, due):
                if is_view and (unit.tick != due.tick or self._structure.reorder_depth):
                    picture, is_view = picture.copy(), False
                self._waiting[unit.tick] = _Waiting(
                    preview or picture, concealed, is_smeared, is_view, self._rendition
                )
            is_final = unit.tick == due.tick and not (due.is_held or due.still_open)
            if (
                is_final
                and self._is_mirrored
                and is_checked(self._structure, unit.picture, due.tick)
            ):
                checksum = picture.checksum()
        return checksum

    def _preview(self, unit: AccessUnit) -> Picture:
        """A picture to show, but not to predict from.

        A server that conceals as the viewer does cannot know if the next picture came in time.
        """
        picture = self._decode_unit(unit._replace(is_final=False)).picture.copy()
        self._decoder.take_back(1)
        return picture

    def _is_to_be_shown(self, unit: AccessUnit, due: Due) -> bool:
        return unit.place >= due.place

    def _present(self, due: Due, checksum: int | None) -> ShownPicture | None:
        tick = -1 if due.decoded_tick is None else due.decoded_tick
        turn = self._waiting.pop(tick, None)
        is_held = due.is_held or turn is None or turn.is_smeared
        if self._last is None or not is_held:
            self._last = turn
        if is_held:
            self._builder.add_skipped()
        if self._last is None:
            return None
        picture, samples = self._last.picture.scaled(self._size), None
        if self._sound:
            samples = self._sound.take(due.shown_tick, due.sound)
            self._builder.add_sound(self._sound.concealed)
            self._sound.concealed = 0
        self._recording.end_interval(tick, picture, samples)
        if self.window:
            self.window.show(picture, samples)
        if self._raw:
            self._raw.write(picture)
        is_damaged = is_held or not (due.is_clean or self.is_intact(tick, self._last.picture))
        is_damaged |= due.is_clean and self._last.concealed > 0  # a level that was left out
        reference = self._reference
        score = reference.score(due.picture, picture, is_damaged=is_damaged) if reference else None
        concealed = 0 if is_held else self._last.concealed
        self._builder.add_picture(
            concealed, score, self._last.rendition, is_damaged=is_damaged, is_held=is_held
        )
        return ShownPicture(picture, score, is_held, checksum)

    def _decode_unit(self, unit: AccessUnit) -> ConcealedPicture:
        if unit.nals is None:
            return self._decoder.repeat(unit.picture)
        return self._decoder.decode(
            unit.nals,
            picture=unit.picture,
            whole=unit.is_whole and not self._viewer.interleave,
            next_nals=unit.next_nals,
            is_final=unit.is_final,
            followed=unit.followed if self._trusts_slices else (),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()
