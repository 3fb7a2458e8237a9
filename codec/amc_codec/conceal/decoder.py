"""A decoder that gives one picture for whatever arrived of each: all, some or nothing.

It serves the streams that titles hold: every picture a reference, shown in decoding order.

libavcodec cannot take a picture back. So from a picture that may be decoded again until the next
IDR picture, the native decoder stands in for it. Both give the same samples.
"""

import contextlib
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from amc_codec.conceal.copy import copy_picture
from amc_codec.conceal.damaged import SCRATCH_SLOT, Concealment, Evidence
from amc_codec.conceal.filler import write_fillers
from amc_codec.conceal.shadow import ShadowDecoder
from amc_codec.decode.decoder import Bookmark, Decoder
from amc_codec.decode.libav import LibavDecoder
from amc_codec.errors import CodecError
from amc_codec.pixels.frames import grown
from amc_codec.syntax.blocks import LEAST_PCM_SAMPLE
from amc_codec.syntax.grid import Grid, new_grid
from amc_codec.syntax.macroblock import NO_SLICE
from amc_codec.syntax.nal import is_slice
from amc_codec.syntax.parameter_sets import ParameterSets, parse_pps
from amc_codec.syntax.parse import read_slice_data, slice_context
from amc_codec.syntax.rewrite import with_header
from amc_codec.syntax.slice_header import I_SLICE, P_SLICE, Slice, SliceHeader, parse_slice
from amc_codec.video.picture import Picture
from amc_settings.methods import CONCEALMENTS, load


class ConcealedPicture(NamedTuple):
    picture: Picture  # a view, valid until the next picture is decoded
    nals: list[bytes]  # the access unit that decodes to it
    concealed: int  # macroblocks


class ConcealingDecoder:
    def __init__(
        self,
        sps: bytes,
        pps: bytes,
        method: str,
        decoder: str,
        *,
        depth: int = 0,
        native: Decoder | None = None,
        declarations: Sequence[bytes] = (),
        refinements: Sequence[Concealment] = (),
        least_pcm_sample: int = LEAST_PCM_SAMPLE,
    ) -> None:
        """Up to `depth` pictures can be taken back. `native` is a decoder to use.

        `declarations` allow private syntax, and `refinements` run after the method. To stand for
        a viewer of protocol 1, whose fillers keep their zeros, `least_pcm_sample` is 0.
        """
        self._least_pcm_sample = least_pcm_sample
        self._parameter_nals = [sps, pps, *declarations]
        self._parameter_sets = ParameterSets(*self._parameter_nals)
        self._sps, self._pps = self._parameter_sets.activate(parse_pps(pps).id)
        self._methods: list[Concealment] = [load(CONCEALMENTS[method]), *refinements]
        self._shadow = (
            ShadowDecoder(self._sps, SCRATCH_SLOT + 1, depth) if decoder == "av" else None
        )
        self._native = (
            native or self._shadow or Decoder(self._sps, first_slot=SCRATCH_SLOT + 1, linger=depth)
        )
        self._past: deque[tuple[Bookmark, SliceHeader | None, list[bytes]]] = deque(maxlen=depth)
        self._libav = LibavDecoder() if decoder == "av" else None
        self._is_libav_in_step = True
        self._last: SliceHeader | None = None
        self._last_inter: list[bytes] = []
        self._earlier = new_grid(self._sps.columns, self._sps.rows)

    def decode(
        self,
        nals: list[bytes],
        *,
        idr: bool,
        whole: bool,
        next_sei: bytes = b"",
        is_final: bool = False,
    ) -> ConcealedPicture:
        """`whole` says that all came, in order, which spares libavcodec's path a second parse.

        `is_final` promises that neither this picture nor an earlier one will be taken back.
        """
        if is_final or not self._past.maxlen:
            self._past.clear()
            self._native.drop_bookmarks()
            self._is_libav_in_step |= idr
        else:
            self._past.append((self._native.bookmark(), self._last, self._last_inter))
            self._is_libav_in_step = False
        libav = self._libav if self._is_libav_in_step else None
        expected = self.next_header(idr)
        nals = [nal for nal in nals if is_slice(nal)]
        prefix = self._parameter_nals if idr else []
        trusted = whole and libav is not None and not self._pps.has_redundancy
        slices = self._usable(nals[:1] if trusted else nals, expected)
        header = replace(slices[0][1].header, redundant_count=0) if slices else expected
        self._native.begin(header)

        picture, concealed, fillers = None, 0, list[bytes]()
        if trusted and slices and libav:
            picture = libav.decode(prefix + nals)
        if picture is None:
            usable = self._usable(nals, expected) if trusted else slices
            nals, fillers, concealed = self._complete(usable, next_sei)
            if libav:
                picture = libav.decode(prefix + nals)
        self._last = header
        if not header.intra or header.is_sp_or_si:
            self._last_inter = nals
        if picture is not None and self._shadow:
            return ConcealedPicture(self._shadow.adopt(picture), prefix + nals, concealed)
        for nal in fillers:
            self._native.add(parse_slice(nal, self._parameter_sets))
        return ConcealedPicture(self._native.finish(), prefix + nals, concealed)

    def repeat(self, *, idr: bool) -> ConcealedPicture:
        """The last picture again, for good, in place of one that was never sent."""
        methods, self._methods = self._methods, [copy_picture]
        try:
            return self.decode([], idr=idr, whole=False, is_final=True)
        finally:
            self._methods = methods

    @property
    def can_take_back(self) -> int:
        return len(self._past)

    def take_back(self, pictures: int) -> None:
        """Return to before the last few pictures, so that they can be decoded again."""
        for _ in range(pictures):
            bookmark, self._last, self._last_inter = self._past.pop()
            self._native.rewind(bookmark)

    def next_header(self, idr: bool) -> SliceHeader:
        last = self._last
        header = SliceHeader(self._sps, self._pps, 3, idr, slice_type=I_SLICE if idr else P_SLICE)
        if last is None:
            return header
        if idr:
            return replace(header, idr_id=(last.idr_id + 1) % 2 if last.idr else 0)
        frame_num = (last.frame_num + 1) % (1 << self._sps.frame_num_bits)
        return replace(header, frame_num=frame_num, qp_delta=last.qp_delta)

    def _usable(self, nals: list[bytes], expected: SliceHeader) -> list[tuple[bytes, Slice]]:
        """The slices whose headers are sound and belong to this picture."""
        slices = []
        for nal in nals:
            with contextlib.suppress(CodecError):
                coded = parse_slice(nal, self._parameter_sets)
                header = coded.header
                same = (header.idr, header.frame_num) == (expected.idr, expected.frame_num)
                plain = header.nal_ref_idc and header.markings is None and not header.long_term
                if same and plain and not (header.idr and header.is_sp_or_si):
                    slices.append((nal, coded))
        return slices

    def _complete(
        self, slices: list[tuple[bytes, Slice]], next_sei: bytes
    ) -> tuple[list[bytes], list[bytes], int]:
        """Decode the slices. Give them with fillers, the fillers alone, and their macroblocks."""
        native, placed, fillers, arrived = self._native, [], [], []
        for nal, coded in sorted(slices, key=lambda one: one[1].header.redundant_count):
            header = coded.header
            # A redundant slice is refused unless its place is free, and then becomes a primary one.
            with contextlib.suppress(CodecError):
                scan = native.add(coded)
                if header.redundant_count:
                    nal = with_header(coded, replace(header, redundant_count=0))
                placed.append((header.first_mb, nal))
                arrived.append((header, scan))
        if native.missing:
            native.before_concealment()
            evidence = Evidence(arrived, next_sei)
            earlier, is_first = self._earlier_motion(), self._last is None
            fillers = write_fillers(
                native,
                self._methods,
                earlier,
                evidence,
                first_picture=is_first,
                least_pcm_sample=self._least_pcm_sample,
            )
        nals = [nal for _, nal in sorted(placed + fillers)]
        return nals, [nal for _, nal in fillers], native.missing

    def _earlier_motion(self) -> Grid:
        """Parsed only round the holes, since libavcodec does not hand it over."""
        self._earlier["slice"] = NO_SLICE
        if not self._last_inter:
            self._earlier["mv_x"] = self._earlier["mv_y"] = 0
        needed = grown((self._native.owners == NO_SLICE).view(np.uint8)).ravel()
        end = len(needed)
        for nal in reversed(self._last_inter):
            with contextlib.suppress(CodecError):
                coded = parse_slice(nal, self._parameter_sets)
                first = coded.header.first_mb
                if self._pps.slice_groups or needed[first:end].any():
                    read_slice_data(coded, self._earlier, slice_context(coded.header, first))
                end = first
        return self._earlier
