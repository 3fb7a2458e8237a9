"""Putting a picture's NAL units into payloads."""

from amc_codec.encode.coded import CodedSlice
from amc_server.transport.sent_packets import SentSlice
from amc_wire import h264
from amc_wire.rtp import MAX_PAYLOAD


def _bundles(slices: list[CodedSlice], ways: int) -> list[list[int]]:
    """Slice interleaving: deal the slices out like cards, so that a lost packet's are far apart."""
    bundles: list[list[int]] = []
    for way in range(ways):
        room = 0
        for index in range(way, len(slices), ways):
            size = len(slices[index].nal) + 2
            if size > room:
                bundles.append([])
                room = MAX_PAYLOAD - 1
            bundles[-1].append(index)
            room -= size
    return bundles


def pack_slices(
    slices: list[CodedSlice], first: int, ways: int | None
) -> tuple[list[bytes], list[SentSlice]]:
    """The payloads, which get sequence numbers from `first`, and which of them hold each slice."""
    payloads: list[bytes] = []
    places = {}
    for bundle in _bundles(slices, ways) if ways else ([index] for index in range(len(slices))):
        start, nals = first + len(payloads), [slices[index].nal for index in bundle]
        payloads += h264.packetise(nals[0]) if len(nals) == 1 else [h264.aggregate(nals)]
        for index in bundle:
            places[index] = SentSlice(
                range(start, first + len(payloads)), slices[index].macroblocks
            )
    return payloads, [places[index] for index in range(len(slices))]
