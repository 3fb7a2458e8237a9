"""An encoder for each viewer, steered by its feedback. Its source is the default pictures."""

import math
from dataclasses import replace

from amc_codec.conceal.decoder import ConcealingDecoder
from amc_codec.repair.splice import CodedSlice
from amc_papers.live.encoder import DEPTH, Fate, FeedbackEncoder
from amc_server.repair.policy import Job, PicturePolicy, Stream, Version
from amc_settings.encoding import LEAST_QP, Encoding


class LiveEncoding(PicturePolicy):
    codes_key_pictures = True

    def __init__(self, stream: Stream, mode: int) -> None:
        super().__init__(stream)
        title, request = stream.title, stream.request
        shared = {
            name: int(title.metadata.settings[name])
            for name in ("gop", "refs", "slices", "slice_bytes")
            if name in title.metadata.settings
        }
        qp = None if request.live_bitrate else max(request.live_qp or title.metadata.qp, LEAST_QP)
        encoding = replace(Encoding(qp, bitrate=request.live_bitrate), **shared)  # type: ignore[arg-type]
        self._encoder = FeedbackEncoder(
            title.parameter_nals, title.rate, encoding, mode, request.conceal
        )
        if not stream.memory.claim(self, self._encoder.decoder.frames.samples.nbytes):
            raise ValueError("the server has no memory left for another live encoder")
        decoder = "native" if title.unusual_feature else "av"
        self._source = ConcealingDecoder(title.metadata.sps, title.metadata.pps, "copy", decoder)

    def version(self, picture: int, default: list[CodedSlice]) -> Job:
        ledger, idr = self.stream.ledger, self.stream.title.is_key(picture)
        fates = [
            Fate(tuple(sent.lost), ledger.is_accounted(sent))
            for sent in ledger.pictures[: -DEPTH - 1 : -1]
        ]
        loss = self.stream.meter.fraction_lost

        def run() -> Version:
            source = self._source.decode([one.nal for one in default], idr=idr, whole=True).picture
            pieces = self._encoder.code(source, idr, fates, loss)
            return Version([CodedSlice(*piece) for piece in pieces], heals=True)

        return Job(run, lambda version: version, run, math.inf)
