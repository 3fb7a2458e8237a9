"""The native encoder, for one group of pictures.

Each picture is coded, and then decoded like any other. So the encoder's references are a decoder's
by construction, and a subclass that needs the decoded picture can work on it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from amc_codec.decode.decoder import Decoder
from amc_codec.encode.coded import CodedPicture, CodedSlice
from amc_codec.encode.picture import PictureCoder, Predictions
from amc_codec.encode.rate import RateControl
from amc_codec.encode.state import FIRST_FREE_SLOT
from amc_codec.jit.types import Int32s
from amc_codec.syntax import parameter_writer as writer
from amc_codec.syntax.level_limits import has_few_vectors, least_level
from amc_codec.syntax.parameter_sets import ParameterSets, Pps, Sps, parse_sps
from amc_codec.syntax.slice_groups import MapType, SliceGroups
from amc_codec.syntax.slice_header import I_SLICE, P_SLICE, SliceHeader, parse_slice
from amc_codec.video.picture import Picture, VideoFormat
from amc_settings.encoding import DEFAULT_QP, Encoding

_LOWEST_LEVEL = 20


def parameter_nals(video: VideoFormat, encoding: Encoding) -> list[bytes]:
    (width, height), profile = video.size, writer.CONSTRAINED_BASELINE
    sps = Sps(level=_LOWEST_LEVEL, frame_num_bits=5, columns=-(-width // 16), rows=-(-height // 16))
    sps.crop = (0, -width % 16, 0, -height % 16)
    sps.max_references = encoding.kept_pictures(sps.macroblocks)
    sps.level = least_level(sps, video.rate)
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
    _first_slot = FIRST_FREE_SLOT

    def __init__(self, video: VideoFormat, encoding: Encoding) -> None:
        self._encoding, self._parameter_nals = encoding, parameter_nals(video, encoding)
        # What the default stream does not refer to need not be kept here.
        kept = max(encoding.refs, encoding.sp_interval or 1)
        self._own_nals = parameter_nals(video, replace(encoding, buffer=kept))
        self._sets = ParameterSets(*self._own_nals)
        self._sps, self._pps = self._sets.activate(0)
        self.decoder = Decoder(self._sps, first_slot=self._first_slot)
        self._coder = PictureCoder(self.decoder, encoding)
        self._rate, self._number = RateControl(encoding, video.rate), 0
        self._declared, self._frame_rate = parse_sps(self._parameter_nals[0]), video.rate
        self._coder.may_need_few_vectors = has_few_vectors(self._declared.level)

    def _plan_level(self, size: int) -> None:
        """The title's level follows its bit rate. Keep to the one that pictures of `size` need."""
        level = least_level(self._declared, self._frame_rate, [size])
        self._coder.may_need_few_vectors |= has_few_vectors(level)

    def add(self, source: Picture) -> tuple[CodedPicture, Picture]:
        """The coded picture, and a view of its reconstruction."""
        predictions, idr = self._predictions(), self._number == 0
        self._coder.load(source)
        qp, slices = self._rate.code(
            lambda qp: self._coder.code(self._header(qp), predictions), idr=idr
        )
        coded = CodedPicture(self._parameter_nals * idr, [one.nal for one in slices], source)
        result = self._finish(coded, self._header(qp), predictions, slices)
        self._plan_level(sum(map(len, coded.slices)))
        self._number += 1
        return result

    def _predictions(self) -> Predictions:
        return Predictions(list(range(min(self._encoding.refs, self._number))))

    def _header(self, qp: int) -> SliceHeader:
        number, kind = self._number, P_SLICE if self._number else I_SLICE
        header = SliceHeader(self._sps, self._pps, 2 if number else 3, number == 0, slice_type=kind)
        header.frame_num = number % (1 << self._sps.frame_num_bits)
        header.qp_delta = qp - self._pps.qp
        return header

    def _decode(self, nals: list[bytes]) -> list[tuple[SliceHeader, Int32s]]:
        slices = [parse_slice(nal, self._sets) for nal in nals]
        self.decoder.begin(slices[0].header)
        return [(coded.header, self.decoder.add(coded)) for coded in slices]

    def _finish(
        self, coded: CodedPicture, header: SliceHeader, used: Predictions, slices: list[CodedSlice]
    ) -> tuple[CodedPicture, Picture]:
        """Decode the picture. A subclass may change it first, or add to it."""
        self._decode(coded.slices)
        return coded, self.decoder.finish()


def encode(
    pictures: Iterable[Picture], video: VideoFormat, encoding: Encoding, _number: int = 0
) -> Iterator[CodedPicture]:
    encoder = GroupEncoder(video, encoding)
    return (encoder.add(picture)[0] for picture in pictures)
