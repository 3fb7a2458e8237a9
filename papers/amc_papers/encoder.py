"""The native encoder, for one group of pictures.

Each picture is coded, and then decoded like any other. So the encoder's references are a decoder's
by construction, and the methods that need the decoded picture can work on it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from amc_codec.conceal.decoder import ConcealingDecoder
from amc_codec.decode.decoder import Decoder
from amc_codec.encode.picture import Choices, PictureCoder, Piece
from amc_codec.encode.rate import RateControl
from amc_codec.jit.types import Bytes, Int32s
from amc_codec.pixels.frames import planes
from amc_codec.syntax import parameter_writer as writer
from amc_codec.syntax.parameter_sets import ParameterSets, Pps, Sps
from amc_codec.syntax.slice_groups import MapType, SliceGroups
from amc_codec.syntax.slice_header import I_SLICE, P_SLICE, SP_SLICE, SliceHeader, parse_slice
from amc_codec.video.picture import Picture, VideoFormat
from amc_papers.drift import BlockMaps, Decoders, DriftEstimate, Finished, Moments
from amc_papers.nnec.codes import Code, hidden_hints
from amc_papers.nnec.hiding import hide_codes
from amc_papers.switching.twins import switching_slices
from amc_papers.trial import FIRST_PICTURE_SLOT, Guess, Trials
from amc_settings.encoding import DEFAULT_QP, LEAST_QP, CodedPicture, Encoding, Role

_QS_STEPS = 3  # finer than QP: a coarser QS harms every SP picture, a finer one each switch


def parameter_nals(video: VideoFormat, encoding: Encoding) -> list[bytes]:
    (width, height), profile = video.size, writer.CONSTRAINED_BASELINE
    sps = Sps(frame_num_bits=5, columns=-(-width // 16), rows=-(-height // 16))
    sps.crop, sps.max_references = (
        (0, -width % 16, 0, -height % 16),
        encoding.kept_pictures(sps.macroblocks),
    )
    sps.level = writer.least_level(sps, video.rate)
    groups = {
        "checkerboard": SliceGroups(2, MapType.DISPERSED),
        "interleaved": SliceGroups(2, MapType.INTERLEAVED, (sps.columns,) * 2),
    }.get(encoding.fmo or "")
    pps = Pps(0, 0, False, groups, encoding.refs, encoding.qp or DEFAULT_QP)
    pps.has_filter_control = pps.constrained_intra = True
    pps.has_redundancy = encoding.redundant_qp is not None
    if groups or pps.has_redundancy or encoding.sp_interval:
        profile = writer.EXTENDED if encoding.sp_interval else writer.BASELINE
    return [writer.write_sps(sps, profile, video.rate, video.colour), writer.write_pps(pps)]


class GroupEncoder:
    def __init__(self, video: VideoFormat, encoding: Encoding, *, is_first: bool = True) -> None:
        """Before the first group of a title, the viewer has no picture to conceal from."""
        self._encoding, self._is_first = encoding, is_first
        self._conceal = encoding.expected_conceal or ("nnec" if encoding.nnec else "adaptive")
        self._parameter_nals = parameter_nals(video, encoding)
        # What the default stream does not refer to need not be kept here.
        kept = max(encoding.refs, encoding.sp_interval or 1)
        own = parameter_nals(video, replace(encoding, buffer=kept))
        self._sets = ParameterSets(*own)
        self._sps, self._pps = self._sets.activate(0)
        self.decoder = Decoder(self._sps, first_slot=FIRST_PICTURE_SLOT)
        self._coder, self._trials = PictureCoder(self.decoder, encoding), Trials(self.decoder)
        self._rate, self.estimate = RateControl(encoding, video.rate), self._new_estimate(own)
        self._shuffled = np.random.default_rng(0).permutation(self._sps.macroblocks)
        self._number = self._fresh_from = 0  # the last is of the latest IDR or SP picture
        self.hidden: list[list[Code]] = []  # in each slice of the last picture

    def _new_estimate(self, sets: list[bytes]) -> DriftEstimate | None:
        encoding, kind = self._encoding, self._encoding.loss_aware
        loss, refs = encoding.expected_loss, encoding.refs
        if kind == "decoders":
            viewer = partial(ConcealingDecoder, sets[0], sets[1], self._conceal, "native")
            return Decoders(loss, refs, [viewer() for _ in range(encoding.decoders)])
        return (Moments if kind == "moments" else BlockMaps)(loss, refs) if kind else None

    def _forced(self) -> Bytes:
        """Both kinds of refresh reach every macroblock once before any twice."""
        encoding, size = self._encoding, self._sps.macroblocks
        forced = np.zeros(size, np.uint8)
        for share, order in (
            (encoding.random_refresh, self._shuffled),
            (encoding.cyclic_refresh, np.arange(size)),
        ):
            start, end = (
                round(number * size * (share or 0)) for number in (self._number - 1, self._number)
            )
            forced[order.take(range(start, end), mode="wrap")] = 1
        return forced

    def _choices(self) -> Choices:
        """Nothing refers past an SP picture, so that a switch there ends all drift."""
        refs = list(range(min(self._encoding.refs, self._number - self._fresh_from)))
        if self.estimate and refs:
            return Choices(refs, self.estimate.drift, self._forced(), self.estimate.worth)
        return Choices(refs, forced=self._forced())

    def _header(self, qp: int) -> SliceHeader:
        number, interval, pps = self._number, self._encoding.sp_interval, self._pps
        kind = (
            I_SLICE if number == 0 else SP_SLICE if interval and number % interval == 0 else P_SLICE
        )
        header = SliceHeader(self._sps, pps, 2 if number else 3, number == 0, slice_type=kind)
        header.frame_num, header.qp_delta = number % (1 << self._sps.frame_num_bits), qp - pps.qp
        header.qs_delta = max(qp - _QS_STEPS, LEAST_QP) - pps.qs
        return header

    def _decode(self, nals: list[bytes]) -> list[tuple[SliceHeader, Int32s]]:
        slices = [parse_slice(nal, self._sets) for nal in nals]
        self.decoder.begin(slices[0].header)
        return [(coded.header, self.decoder.add(coded)) for coded in slices]

    def _redundant(self, header: SliceHeader, choices: Choices, pieces: list[Piece]) -> list[bytes]:
        if self._encoding.redundant_qp is None:
            return []
        coarse = replace(
            header, redundant_count=1, qp_delta=self._encoding.redundant_qp - self._pps.qp
        )
        spans = [piece.positions for piece in pieces]
        return [
            piece.nal for piece in self._coder.code(coarse, replace(choices, forced=None), spans)
        ]

    def _guesses(self, slices: list[tuple[SliceHeader, Int32s]]) -> list[tuple[float, Guess]]:
        """Hidden codes help only if the slice that holds them arrives."""
        header, scans = slices[0][0], [scan for _, scan in slices]
        if not (self.estimate and self.estimate.needs_guesses):
            return []
        loss, is_alone = self._encoding.expected_loss, header.idr and self._is_first
        usual = self._trials.conceal(scans, self._conceal, first_picture=is_alone)
        carriers = (scan for scan, codes in zip(scans, self.hidden, strict=False) if codes)
        if hints := [
            one for scan in carriers for one in hidden_hints(self.decoder.grid, header.layout, scan)
        ]:
            return [(loss, usual), (1 - loss, self._trials.conceal(scans, self._conceal, hints))]
        return [(1.0, usual)]

    def _hide_codes(self, nals: list[bytes]) -> list[bytes]:
        before, slices = self.decoder.bookmark(), self._decode(nals)
        self._trials.conceal([scan for _, scan in slices], "boundary")
        carriers = hide_codes(self.decoder, slices)
        self.decoder.rewind(before)
        self.hidden = [codes for _, codes in carriers]
        return [nal for nal, _ in carriers]

    def _twins(self, slices: list[tuple[SliceHeader, Int32s]]) -> list[tuple[Role, bytes]]:
        """Of an SP picture. The secondary one predicts from the switching point before."""
        refs = {Role.SECONDARY_SP: self._number - self._fresh_from - 1, Role.SI: None}
        return [
            (role, nal)
            for role, ref in refs.items()
            for nal in switching_slices(self.decoder, slices, ref)
        ]

    def add(self, source: Picture) -> tuple[CodedPicture, Picture]:
        """The coded picture, and a view of its reconstruction."""
        decoder, choices, idr = self.decoder, self._choices(), self._number == 0
        self._coder.load(source)
        qp, pieces = self._rate.code(
            lambda qp: self._coder.code(self._header(qp), choices), idr=idr
        )
        header, nals, self.hidden = self._header(qp), [piece.nal for piece in pieces], []
        redundant = self._redundant(header, choices, pieces)
        if self._encoding.nnec and not idr and len(nals) > 1:
            nals = self._hide_codes(nals)
        if self.estimate and idr and not self._is_first:
            # Groups are coded apart, so the picture stands in for the one before it.
            self._decode(nals)
            decoder.finish()
            self.estimate.assume_shown(nals)
        slices, extras = self._decode(nals), [(Role.REDUNDANT, nal) for nal in redundant]
        if header.is_sp_or_si:
            extras += self._twins(slices)
            self._fresh_from = self._number
        guesses, shown = self._guesses(slices), decoder.finish()
        if self.estimate:
            luma = planes(decoder.frames, decoder.slot)[0]
            self.estimate.add(Finished(idr, nals + redundant, decoder.grid, luma, guesses))
        if not idr and (guesses or self._encoding.nnec):
            self._trials.remember()
        self._number += 1
        return CodedPicture(self._parameter_nals * idr, nals, source, tuple(extras)), shown


def encode(
    pictures: Iterable[Picture], video: VideoFormat, encoding: Encoding, *, is_first: bool = True
) -> Iterator[CodedPicture]:
    encoder = GroupEncoder(video, encoding, is_first=is_first)
    return (encoder.add(picture)[0] for picture in pictures)
