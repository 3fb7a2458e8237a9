"""An encoder for each viewer, steered by its feedback. Its source is the default pictures."""

import math
from dataclasses import replace
from functools import partial

from amc_codec.conceal.decoder import ConcealingDecoder
from amc_codec.encode.coded import CodedSlice
from amc_papers.live.encoder import DEPTH, Fate, FeedbackEncoder
from amc_server.repair.mirrored import least_pcm_sample
from amc_server.repair.policy import Job, OutgoingPicture, PicturePolicy, SessionContext
from amc_settings.encoding import LEAST_QP, Encoding


class LiveEncoding(PicturePolicy):
    codes_key_pictures = True

    def __init__(self, context: SessionContext, mode: int) -> None:
        super().__init__(context)
        title, request = context.title, context.request
        shared = {
            name: int(title.metadata.settings[name])
            for name in ("gop", "refs", "slices", "slice_bytes")
            if name in title.metadata.settings
        }
        qp = (
            None
            if request.viewer.live_bitrate
            else max(request.viewer.live_qp or title.metadata.qp, LEAST_QP)
        )
        encoding = replace(Encoding(qp, bitrate=request.viewer.live_bitrate), **shared)  # type: ignore[arg-type]
        self._encoder = FeedbackEncoder(
            title.parameter_nals,
            title.rate,
            encoding,
            mode,
            request.viewer.conceal,
            least_pcm_sample(request),
        )
        if not context.memory.claim(self, self._encoder.decoder.frames.samples.nbytes):
            raise ValueError("the server has no memory left for another live encoder")
        decoder = "native" if title.unusual_feature else "av"
        self._source = ConcealingDecoder(title.metadata.sps, title.metadata.pps, "copy", decoder)

    def choose(self, picture: int, default: list[CodedSlice]) -> Job:
        sent_packets, idr = self.context.sent_packets, self.context.title.is_key(picture)
        fates = [
            Fate(tuple(sent.lost), sent_packets.is_reported(sent))
            for sent in sent_packets.pictures[: -DEPTH - 1 : -1]
        ]
        loss = self.context.meter.fraction_lost

        def run() -> OutgoingPicture:
            source = self._source.decode([one.nal for one in default], idr=idr, whole=True).picture
            return OutgoingPicture(self._encoder.code(source, idr, fates, loss), heals=True)

        return Job(run, lambda outgoing: outgoing, run, math.inf)


mode_1, mode_2, mode_3 = (partial(LiveEncoding, mode=mode) for mode in (1, 2, 3))
