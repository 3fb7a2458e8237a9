"""Turning a title's pictures into RTP packets, repaired for what one viewer lacks."""

from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from amc_codec.repair.tracker import Tracker
from amc_server.stream.ledger import Ledger, SentPicture, SentSlice
from amc_server.stream.meter import Meter
from amc_server.stream.policies import Policy, Version
from amc_server.title.reader import Title
from amc_wire import h264
from amc_wire.rtcp import Control

_RECENT_EVENTS = 32
_AFTERGLOW = {"L": 0.2, "R": 0.5}  # seconds on the map; one picture is too brief to see
_DAMAGE_LEVELS = (32, 256, 2048)  # where levels 1 to 3 begin: mean squared errors of 8, 64 and 512


class Sender:
    def __init__(self, title: Title, policy: Policy, first_sequence: int, meter: Meter) -> None:
        self._title, self._policy, self._meter = title, policy, meter
        sps = title.sps
        self._tracker = Tracker(sps.columns, sps.rows, title.metadata.qp, title.alternatives)
        self._ledger = Ledger(first_sequence)
        self._next_sequence = first_sequence
        self._unhealed: set[SentPicture] = set()
        self._last_picture: int | None = None
        self._recently_lost: deque[tuple[float, ArrayLike]] = deque(maxlen=_RECENT_EVENTS)
        self._recently_replaced: deque[tuple[float, ArrayLike]] = deque(maxlen=_RECENT_EVENTS)

    def send(self, picture: int, tick: int, now: float) -> tuple[SentPicture, list[bytes]]:
        """The record and the payloads of a picture: an IDR one, or the one after the last."""
        title, default = self._title, self._title.slices(picture)
        payloads = []
        if title.is_key(picture):
            self._tracker.start_group(picture)
            self._ledger.start_group()
            payloads.append(h264.aggregate(title.parameter_nals))
            version = Version(default, heals=True)
        else:
            version = self._policy(title, self._tracker, picture, default)
        default_bytes = sum(map(len, payloads))
        default_bytes += sum(h264.payload_size(len(coded.nal)) for coded in default)

        first, slices = self._next_sequence, []
        for coded in version.slices:
            start = first + len(payloads)
            payloads += h264.packetise(coded.nal)
            slices.append(SentSlice(range(start, first + len(payloads)), coded.macroblocks))
        self._next_sequence += len(payloads)
        sent = SentPicture(picture, tick, now, range(first, self._next_sequence), slices)
        self._ledger.record(sent)

        self._meter.count_picture(payloads, default_bytes, now)
        self._meter.macroblocks_replaced += len(version.replaced)
        self._last_picture = picture
        self._recently_replaced.append((now, version.replaced))
        while version.heals and self._unhealed:
            self._meter.count_healing(now - self._unhealed.pop().sent_at)
        return sent, payloads

    def hear(self, feedback: Control, now: float) -> None:
        answerable_until = now - self._meter.least_round_trip
        for sent in self._ledger.hear(feedback.nacks, feedback.account, answerable_until):
            lost = self._ledger.lost_macroblocks(sent)
            self._tracker.set_lost(sent.picture, lost)
            self._recently_lost.extend((now, run) for run in lost)
            if lost:
                self._unhealed.add(sent)
            else:
                self._unhealed.discard(sent)

    def macroblock_map(self, now: float) -> str:
        """A character for each macroblock: R replaced, L lost, 1 to 3 damaged, 0 clean."""
        sps = self._title.sps
        cells = np.full(sps.macroblocks, ord("0"), np.uint8)
        errors = None if self._last_picture is None else self._tracker.errors(self._last_picture)
        if errors is not None:
            worst = errors.reshape(sps.rows, 2, sps.columns, 2).max(axis=(1, 3)).ravel()
            cells += np.digitize(worst, _DAMAGE_LEVELS).astype(np.uint8)
        for mark, events in ("R", self._recently_replaced), ("L", self._recently_lost):
            for at, addresses in events:
                if now - at < _AFTERGLOW[mark]:
                    cells[np.asarray(addresses, int)] = ord(mark)
        return cells.tobytes().decode()
