"""SP/SI switching (Zhou and Kuo, section VI-C): repair only at the SP pictures.

A damaged slice is sent as its secondary SP twin, which predicts from the switching point before,
if that is known to be whole. Otherwise it is sent as its SI twin.
"""

import numpy as np

from amc_codec.repair.splice import CodedSlice
from amc_server.repair.policy import PicturePolicy, Stream, Version
from amc_server.repair.stored import extra_bytes
from amc_server.transport.sent_packets import SentPicture
from amc_settings.encoding import Role

_NEGLIGIBLE = 8  # a mean tracked error over a slice that is not worth a whole twin


class Switching(PicturePolicy):
    _last_point: SentPicture

    def __init__(self, stream: Stream) -> None:
        super().__init__(stream)
        if not stream.title.metadata.settings.get("sp_interval"):
            raise ValueError("repair mode switch needs a title prepared with --sp-interval")

    def on_sent(self, sent: SentPicture, version: Version) -> None:
        if sent.is_key or Role.SI in self.stream.title.picture(sent.picture).others:
            self._last_point = sent

    def version(self, picture: int, default: list[CodedSlice]) -> Version:
        title, tracker, point = self.stream.title, self.stream.tracker, self._last_point
        twins = title.picture(picture).others
        if Role.SI not in twins or tracker.errors(picture) is None:
            return Version(default)
        is_whole = self.stream.ledger.is_accounted(point) and tracker.is_clean(point.picture)
        errors, slices = tracker.worst_errors(picture)[title.layout.addresses], default.copy()
        areas = []
        for index, nal in enumerate(twins[Role.SECONDARY_SP if is_whole else Role.SI]):
            area = default[index].macroblocks
            if errors[area.start : area.stop].mean() > _NEGLIGIBLE:
                slices[index] = CodedSlice(nal, area)
                areas.append(area)
        if not areas or extra_bytes(slices, default) > self.stream.meter.credit:
            return Version(default)
        tracker.make_clean(picture, areas)
        return Version(slices, title.layout.addresses[np.concatenate(areas)], heals=True)
