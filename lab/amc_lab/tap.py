"""A tap on the server's output, which records the stream and drops chosen slices."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Self

from amc_codec.syntax.nal import join_annex_b
from amc_codec.video.sink import open_output
from amc_wire import h264
from amc_wire.rtp import RtpPacket, is_media


class Tap:
    def __init__(
        self,
        drop: Collection[tuple[int, int]],
        record_to: Path | None,
        declarations: list[bytes],
        on_picture: Callable[[int, list[bytes]], None],
    ) -> None:
        """`on_picture` is given the timestamp and the NAL units of each picture sent."""
        self._on_picture = on_picture
        self._drop, self._not_seen = set(drop), set(drop)
        self._file = open_output(record_to) if record_to else None
        if self._file:
            self._file.write(join_annex_b(declarations))
        self._picture, self._slice = 0, -1
        self._payloads: list[bytes] = []

    def lets_through(self, datagram: bytes) -> bool:
        if not is_media(datagram):
            return True
        packet = RtpPacket.parse(datagram)
        self._payloads.append(packet.payload)
        started = h264.slices_started(packet.payload)
        self._slice += started
        places = {(self._picture, self._slice - back) for back in range(max(started, 1))}
        self._not_seen -= places
        if packet.marker:
            nals = h264.depacketise(enumerate(self._payloads))
            self._on_picture(packet.timestamp, nals)
            if self._file:
                self._file.write(join_annex_b(nals))
            self._picture, self._slice, self._payloads = self._picture + 1, -1, []
        return self._drop.isdisjoint(places)

    def check_all_dropped(self) -> None:
        for picture, index in sorted(self._not_seen):
            raise ValueError(f"cannot drop {picture}:{index}: no such slice was sent")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file:
            self._file.close()
