"""Coding one picture natively, from whatever references the caller's decoder holds."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from amc_codec.decode.decoder import Decoder
from amc_codec.encode.coded import CodedSlice
from amc_codec.encode.decide import code_slice
from amc_codec.encode.residual import BIT_WORTH
from amc_codec.encode.state import NO_DRIFT, SOURCE_SLOT, EncoderState, Maps
from amc_codec.jit.types import Bytes
from amc_codec.pixels.frames import load_picture
from amc_codec.syntax.grid import new_grid
from amc_codec.syntax.level_limits import has_few_vectors
from amc_codec.syntax.macroblock import NO_SLICE
from amc_codec.syntax.parse import slice_context
from amc_codec.syntax.slice_header import SliceHeader
from amc_codec.syntax.write import MAX_MACROBLOCK_BITS, write_slice
from amc_codec.video.picture import Picture
from amc_settings.encoding import DEFAULT_SLICE_BYTES, Encoding

_HEADER_BYTES, _ESCAPES = 10, 0.99
_SPARE_BITS = 192  # of a macroblock that will hide codes, or stand among a twin's neighbours


@dataclass
class Predictions:
    """What a picture may predict from, and what that risks."""

    refs: list[int] = field(default_factory=list)  # reference indexes, nearest first
    drift: Maps = field(default_factory=lambda: NO_DRIFT)
    forced: Bytes | None = None  # by address: must be intra
    worth: float = 1.0  # scales lambda


class PictureCoder:
    def __init__(self, decoder: Decoder, encoding: Encoding) -> None:
        """`decoder` must leave the slots below FIRST_FREE_SLOT alone."""
        self._decoder, self._encoding = decoder, encoding
        rows, columns = decoder.owners.shape
        self._grid, self._nothing = new_grid(columns, rows), np.zeros(rows * columns, np.uint8)
        self._scratch = np.zeros(64, np.uint8)
        is_rewritten = bool(encoding.nnec or encoding.sp_interval)
        self._most_bits = MAX_MACROBLOCK_BITS - _SPARE_BITS * is_rewritten
        self.may_need_few_vectors = False  # for a higher level than the headers have

    def load(self, source: Picture) -> None:
        load_picture(self._decoder.frames, SOURCE_SLOT, source)

    def _spans(self, groups: list[range]) -> list[range]:
        """A count of slices is shared out over the slice groups."""
        count, spans = self._encoding.slices or 1, []
        for index, group in enumerate(groups):
            share = min(max((count + len(groups) - 1 - index) // len(groups), 1), len(group))
            ends = (group.start + len(group) * part // share for part in range(share + 1))
            spans += [range(*span) for span in pairwise(ends)]
        return spans

    def code(
        self, header: SliceHeader, predictions: Predictions, spans: list[range] | None = None
    ) -> list[CodedSlice]:
        """The picture that was loaded last. `spans` fixes the slices."""
        sps, layout, slices = header.sps, header.layout, list[CodedSlice]()
        listed = max(predictions.refs, default=0) + 1
        is_usual = header.intra or listed == header.pps.reference_count
        header = replace(header, reference_override=None if is_usual else listed)
        budget = 1 << 40
        if not (spans or self._encoding.slices):
            size = self._encoding.slice_bytes or DEFAULT_SLICE_BYTES
            budget = int(8 * (size - _HEADER_BYTES) * _ESCAPES)
        state = EncoderState(
            self._decoder.frames,
            self._grid,
            slice_context(header, 0),
            self._decoder.references.newest_first(),
            np.array(predictions.refs, np.int32),
            predictions.drift,
            self._nothing if predictions.forced is None else predictions.forced,
            round(BIT_WORTH[header.qp] * predictions.worth),
            sps.vertical_range,
            3 if self.may_need_few_vectors or has_few_vectors(sps.level) else 4,
            self._most_bits,
            self._scratch,
        )
        self._grid["slice"] = NO_SLICE
        for span in spans or self._spans(layout.groups):
            while span:
                scan, number = layout.addresses[span.start : span.stop], len(slices)
                count = code_slice(
                    state._replace(context=slice_context(header, number)), scan, budget
                )
                header.first_mb = int(scan[0])
                slices.append(
                    CodedSlice(write_slice(header, self._grid, scan[:count], number), span[:count])
                )
                span = span[count:]
        return slices
