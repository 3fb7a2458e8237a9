"""SP/SI switching (Zhou and Kuo, section VI-C): repair only at the SP pictures.

A damaged slice is sent as its secondary SP twin, which predicts from the switching point before,
if that is known to be whole. Otherwise it is sent as its SI twin.
"""

import numpy as np

from amc_codec.encode.coded import CodedSlice, Role
from amc_server.repair.policy import OutgoingPicture, PicturePolicy, SessionContext
from amc_server.repair.stored import extra_bytes
from amc_server.transport.sent_packets import SentPicture

_NEGLIGIBLE = 8  # a mean tracked error over a slice that is not worth a whole twin


class Switching(PicturePolicy):
    _last_point: SentPicture

    def __init__(self, context: SessionContext) -> None:
        super().__init__(context)
        if not context.title.metadata.settings.get("sp_interval"):
            raise ValueError("repair mode switch needs a title prepared with --sp-interval")

    def on_sent(self, sent: SentPicture, outgoing: OutgoingPicture) -> None:
        if sent.is_key or Role.SI in self.context.title.picture(sent.picture).others:
            self._last_point = sent

    def choose(self, picture: int, default: list[CodedSlice]) -> OutgoingPicture:
        title, tracker, point = self.context.title, self.context.tracker, self._last_point
        twins = title.picture(picture).others
        if Role.SI not in twins or tracker.errors(picture) is None:
            return OutgoingPicture(default)
        is_whole = self.context.sent_packets.is_reported(point) and tracker.is_clean(point.picture)
        errors, slices = tracker.worst_errors(picture)[title.layout.addresses], default.copy()
        areas = []
        for index, nal in enumerate(twins[Role.SECONDARY_SP if is_whole else Role.SI]):
            area = default[index].macroblocks
            if errors[area.start : area.stop].mean() > _NEGLIGIBLE:
                slices[index] = CodedSlice(nal, area)
                areas.append(area)
        if not areas or extra_bytes(slices, default) > self.context.meter.credit:
            return OutgoingPicture(default)
        tracker.make_clean(picture, areas)
        return OutgoingPicture(slices, title.layout.addresses[np.concatenate(areas)], heals=True)
