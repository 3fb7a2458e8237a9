"""AMC-1: splice in the stored alternatives that avoid the tracked damage."""

import math

from amc_codec.repair.choose import Choices, within_budget
from amc_codec.repair.lifetime import bit_price
from amc_codec.repair.splice import CodedSlice, Repair, shared_splicer
from amc_codec.syntax.macroblock import I_16X16
from amc_server.repair.policy import Job, PicturePolicy, Version
from amc_wire.h264 import payload_size
from amc_wire.rtp import MAX_PAYLOAD


def extra_bytes(slices: list[CodedSlice], default: list[CodedSlice]) -> int:
    sizes = [sum(payload_size(len(coded.nal)) for coded in one) for one in (slices, default)]
    return sizes[0] - sizes[1]


class StoredAlternatives(PicturePolicy):
    can_heal = True

    def can_resume_at(self, picture: int) -> bool:
        """Where every macroblock has an intra version."""
        title = self.stream.title
        if title.is_key(picture):
            return True
        entries, versions, _ = title.alternatives(picture)
        intra = sum(int((one["motion"]["kind"] == I_16X16).sum()) for one in (entries, versions))
        return intra >= title.sps.macroblocks

    def version(self, picture: int, default: list[CodedSlice]) -> Version | Job:
        return self.stored_version(picture, default)

    def stored_version(self, picture: int, default: list[CodedSlice]) -> Version:
        title, tracker = self.stream.title, self.stream.tracker
        price = bit_price(title.metadata.qp, title.left_in_group(picture))
        wanted = tracker.propose(picture, price, always=self.stream.request.replace == "all")
        if len(wanted) == 0:
            return Version(default, heals=tracker.heals)
        repair = Repair(wanted, title.alternatives(picture).data, tracker.is_stock)
        version, choices = self.splice(default, repair)
        tracker.commit(picture, choices)
        return version if tracker.heals else version._replace(heals=False)

    def splice(self, default: list[CodedSlice], wanted: Repair) -> tuple[Version, Choices]:
        """As many of `wanted` as the cap on overhead allows, and which those are."""
        title, credit, repair = self.stream.title, self.stream.meter.credit, wanted
        splicer = shared_splicer(title.sps.columns, title.sps.rows)
        bits = 8 * credit
        while True:
            if credit < math.inf:
                repair = wanted._replace(choices=within_budget(wanted.choices, bits))
            choices = repair.choices
            slices = splicer.splice(
                default, title.parameter_sets, title.layout, repair, MAX_PAYLOAD
            )
            if credit == math.inf or len(choices) == 0 or extra_bytes(slices, default) <= credit:
                is_all = len(choices) == len(wanted.choices)
                return Version(slices, choices["address"], is_all), choices
            bits = 0.7 * min(bits, choices["extra_bits"].sum())
