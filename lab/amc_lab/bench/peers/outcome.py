"""What is measured of one playing of a title, in the same way for every contestant."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import av

from amc_codec.video.picture import Picture
from amc_netem.relay import Passage
from amc_settings.link import LinkSettings
from amc_title.reader import Title


@dataclass(frozen=True)
class PeerResult:
    start_delay: float  # from the first media packet's leaving to the first picture's being shown
    frames_damaged: float
    stalled_seconds: float
    wire_bytes: float  # all packets toward the viewer, with their IP and UDP or TCP headers


class LinkMeter:
    """Watches the server's end of a link, as a relay's `tap`."""

    def __init__(self, is_media: Callable[[bytes], bool]) -> None:
        self._is_media = is_media
        self._first_media: float | None = None
        self.wire_bytes = 0

    def __call__(self, passage: Passage) -> None:
        self.wire_bytes += passage.wire_bytes
        if self._first_media is None and self._is_media(passage.data):
            self._first_media = passage.sent

    def since_first_media(self, time: float) -> float:
        if self._first_media is None:
            raise ConnectionError("no media crossed the link")
        return time - self._first_media


def without_loss(link: LinkSettings) -> LinkSettings:
    """For a peer's handshake, whose loss would spoil its first estimate of the round trip."""
    return replace(link, loss=0.0, burst=None)


def start_and_stall(shown: Mapping[int, float], interval: float) -> tuple[float, float]:
    """When a player with its own clock began, and how far it had fallen behind by the end.

    `shown` has the time of each picture, by its number. Pictures may be missing.
    """
    if not shown:
        raise ConnectionError("no picture arrived")
    first, last = (shown[number] - number * interval for number in (min(shown), max(shown)))
    return first, max(last - first, 0.0)


def count_damaged(title: Title, checksums: Mapping[int, int]) -> int:
    """Pictures that are missing, or differ from the loss-free ones, or are one too many."""
    damaged = sum(checksums.get(one) != title.checksum(one) for one in range(title.frames))
    return damaged + sum(number >= title.frames for number in checksums)


def _packets(access_units: Sequence[bytes]) -> Iterator["av.Packet[Any]"]:
    for number, unit in enumerate(access_units):
        if unit:  # an empty packet would end the stream
            packet = av.Packet(unit)
            packet.pts = number
            yield packet


def decoded_checksums(access_units: Sequence[bytes]) -> dict[int, int]:
    """Of what libavcodec makes of the bytes that arrived of each picture."""
    decoder, checksums = av.CodecContext.create("h264", "r"), {}
    decoder.thread_count = 1
    for packet in itertools.chain(_packets(access_units), [None]):
        with contextlib.suppress(av.FFmpegError):
            for frame in decoder.decode(packet):
                if frame.pts is not None:
                    checksums[frame.pts] = Picture.of_frame(frame).checksum()
    return checksums
