"""Answering a browser's Picture Loss Indication (RFC 4585 section 6.3.1)."""

import math
from collections import deque

from amc_codec.encode.coded import CodedSlice
from amc_codec.repair.refresh import idr_pictures
from amc_codec.syntax.rewrite import with_frame_num
from amc_codec.syntax.slice_header import parse_slice
from amc_server.repair.policy import Job, OutgoingPicture, PicturePolicy, SessionContext
from amc_server.transport.sent_packets import SentPicture

_KEY_GAP, _KEY_PATIENCE = 0.3, 1.0
_FINER = 2  # than the title's quantiser, since the rest of the group inherits the error


class PliResponder(PicturePolicy):
    """An IDR picture in mid-group, which is all that a browser takes up again from.

    A few pictures are coded anew, until the default ones no longer refer to before it.
    """

    def __init__(self, context: SessionContext) -> None:
        super().__init__(context)
        self._is_wanted, self._key_sent_at = False, -math.inf
        self._fresh_from: int | None = None
        self._recoded: deque[list[CodedSlice]] = deque()

    def on_key_request(self, now: float) -> None:
        """One that comes on the heels of a key picture has crossed it."""
        self._is_wanted |= now > self._key_sent_at + (self.context.pacer.round_trip or 0) + _KEY_GAP

    def on_sent(self, sent: SentPicture, outgoing: OutgoingPicture) -> None:
        if sent.is_key:
            self._fresh_from = None
            self._recoded.clear()
        if sent.is_key or outgoing.is_idr:
            self._is_wanted, self._key_sent_at = False, sent.started_at

    def choose(self, picture: int, default: list[CodedSlice]) -> OutgoingPicture | Job:
        title, meter = self.context.title, self.context.meter
        if not self._is_wanted or meter.is_congested:
            return self._going_on(picture, default)
        count = min(title.pps.reference_count, title.left_in_group(picture) + 1)

        def run() -> list[list[CodedSlice]]:
            group = [title.nals(one) for one in range(title.key_before(picture), picture + count)]
            qp = max(title.metadata.qp - _FINER, 1)
            with title.decoding(picture):
                return idr_pictures(title.parameter_nals, group, count, qp)

        def finish(pictures: list[list[CodedSlice]]) -> OutgoingPicture:
            self._fresh_from, self._recoded = picture, deque(pictures[1:])
            meter.key_frames_encoded += 1
            return OutgoingPicture(pictures[0], heals=True, is_idr=True)

        def fall_back() -> OutgoingPicture:
            self._is_wanted = False  # the viewer will ask again
            meter.fallbacks += 1
            return self._going_on(picture, default)

        return Job(run, finish, fall_back, _KEY_PATIENCE)

    def _going_on(self, picture: int, default: list[CodedSlice]) -> OutgoingPicture:
        if self._recoded:
            return OutgoingPicture(self._recoded.popleft())
        if self._fresh_from is None:
            return OutgoingPicture(default)
        sets, number = self.context.title.parameter_sets, picture - self._fresh_from
        nals = (with_frame_num(parse_slice(one.nal, sets), number) for one in default)
        return OutgoingPicture(
            [one._replace(nal=nal) for one, nal in zip(default, nals, strict=True)]
        )
