"""AMC-1: splice in the stored alternatives that avoid the tracked damage."""

from amc_codec.jit.types import ConstBytes
from amc_codec.repair.choose import Choices, within_budget
from amc_codec.repair.lifetime import bit_price
from amc_codec.repair.splice import CodedSlice
from amc_server.policies.base import Job, PicturePolicy, Version
from amc_wire.h264 import payload_size
from amc_wire.rtp import MAX_PAYLOAD


def extra_bytes(slices: list[CodedSlice], default: list[CodedSlice]) -> int:
    sizes = [sum(payload_size(len(coded.nal)) for coded in one) for one in (slices, default)]
    return sizes[0] - sizes[1]


class StoredAlternatives(PicturePolicy):
    def version(self, picture: int, default: list[CodedSlice]) -> Version | Job:
        return self.stored_version(picture, default)

    def stored_version(self, picture: int, default: list[CodedSlice]) -> Version:
        title, tracker = self.stream.title, self.stream.tracker
        price = bit_price(title.metadata.qp, title.left_in_group(picture))
        wanted = tracker.propose(picture, price, always=self.stream.request.replace == "all")
        if len(wanted) == 0:
            return Version(default, heals=True)
        version, choices = self.splice(default, title.alternatives(picture).data, wanted)
        tracker.commit(picture, choices)
        return version

    def splice(
        self, default: list[CodedSlice], data: ConstBytes, wanted: Choices
    ) -> tuple[Version, Choices]:
        """As many of `wanted` as the cap on overhead allows, and which those are."""
        credit = self.stream.meter.credit
        bits = 8 * credit
        while True:
            choices = wanted if bits == float("inf") else within_budget(wanted, bits)
            slices = self.stream.title.splicer.splice(default, data, choices, MAX_PAYLOAD)
            if len(choices) == 0 or extra_bytes(slices, default) <= credit:
                return Version(slices, choices["address"], len(choices) == len(wanted)), choices
            bits = 0.7 * min(bits, choices["extra_bits"].sum())
