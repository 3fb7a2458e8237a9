"""Sending lost packets of one stream again (RFC 4588), until the viewer has them all."""

import bisect
import math
from collections import deque
from collections.abc import Iterable
from functools import partial

from amc_server.transport.flow import QueuedRun
from amc_server.transport.runs import PacketRun
from amc_server.transport.send_queue import SendQueue
from amc_wire.rtp import RtpPacket


class KeptStream:
    """The packets of a stream that the viewer has not taken yet."""

    def __init__(self, first_sequence: int, queue: SendQueue) -> None:
        self.untaken = range(first_sequence, first_sequence)
        self._queue = queue
        self._runs: deque[PacketRun] = deque()
        self._resent_at: dict[int, float] = {}  # when a resend should have passed the bottleneck

    @property
    def next_sequence(self) -> int:
        return self.untaken.stop

    def keep(self, run: PacketRun) -> None:
        self._runs.append(run)
        self.untaken = range(self.untaken.start, run.end)

    def on_taken(self, taken: int) -> None:
        taken = min(max(taken, self.untaken.start), self.untaken.stop)
        self.untaken = range(taken, self.untaken.stop)
        while self._runs and self._runs[0].end <= taken:
            self._runs.popleft()
        self._resent_at = {one: at for one, at in self._resent_at.items() if one >= taken}

    def resend(self, missing: Iterable[int], reported_until: float, copies: int) -> list[RtpPacket]:
        """Queue the missing packets, but for those whose last resend may still be on its way."""
        resends = []
        for sequence in missing:
            if sequence not in self.untaken:
                continue
            if self._resent_at.get(sequence, -math.inf) <= reported_until:
                self._resent_at[sequence] = math.inf
                index = bisect.bisect_right(self._runs, sequence, key=lambda run: run.sequence)
                resends.append(self._runs[index - 1].packet(sequence).as_resend())
        resends *= copies
        for resend in resends:
            self._queue.add(PacketRun.of(resend), partial(self._on_resent, resend.sequence))
        return resends

    def _on_resent(self, sequence: int, left: QueuedRun) -> None:
        self._resent_at[sequence] = left.passed_at
