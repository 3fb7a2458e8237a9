"""Sending lost packets again (RFC 4588), for as long as they can be of use.

A viewer plays a picture one latency after its quickest packets would arrive. A resend takes the
same path, so it is in time if it leaves within one latency of when the picture was due to leave.
"""

import math
from dataclasses import dataclass

from amc_server.policies.base import PacketPolicy, Stream
from amc_server.stream.ledger import SentPicture
from amc_wire.rtp import REPLAY_SECONDS, RtpPacket

_SLACK = 0.002  # seconds, for timers
_ANSWER_TIME = 0.008  # the longest that the viewer holds back its news
_MAX_TRIES = 8


@dataclass
class _Wanted:
    sent: SentPicture
    packet: RtpPacket
    next_try: float
    tries: int = 0


class Resender(PacketPolicy):
    def __init__(self, stream: Stream, *, even_if_late: bool = False) -> None:
        super().__init__(stream)
        self._useful_for = stream.request.latency + (REPLAY_SECONDS if even_if_late else 0)
        self._kept: dict[SentPicture, list[RtpPacket]] = {}
        self._wanted: dict[int, _Wanted] = {}

    def on_sent(self, sent: SentPicture, packets: list[RtpPacket]) -> list[RtpPacket]:
        self._kept[sent] = packets
        while (oldest := next(iter(self._kept))).due_at + self._useful_for < sent.due_at:
            del self._kept[oldest]
        return []

    def _last_chance(self, sent: SentPicture) -> float:
        return sent.due_at + self._useful_for - _SLACK - 2 * self.stream.meter.jitter

    def on_news(self, sent: SentPicture, now: float) -> None:
        for sequence in sent.packets:
            if not self.stream.ledger.is_missing(sequence):
                self._wanted.pop(sequence, None)
            elif (
                sequence not in self._wanted
                and sent in self._kept
                and now <= self._last_chance(sent)
            ):
                self._wanted[sequence] = _Wanted(
                    sent, self._kept[sent][sequence - sent.packets.start], now
                )
                self.deadline = now

    def on_shown(self, sent: SentPicture) -> None:
        for sequence in [sequence for sequence in self._wanted if sequence < sent.packets.stop]:
            self._give_up(sequence)

    def _give_up(self, sequence: int) -> None:
        self.stream.ledger.changed.add(self._wanted.pop(sequence).sent)

    def poll(self, now: float) -> list[RtpPacket]:
        meter, resends = self.stream.meter, []
        patience = (meter.round_trip or 0) + _ANSWER_TIME + 2 * meter.jitter
        spent = 0
        for sequence, wanted in list(self._wanted.items()):
            if wanted.next_try > now:
                continue
            packet, last_chance = wanted.packet.as_resend(), self._last_chance(wanted.sent)
            # A retry that cannot itself be retried goes twice.
            copies = 2 if wanted.tries and now + patience > last_chance else 1
            size = copies * len(packet.payload)
            if now > last_chance or wanted.tries == _MAX_TRIES or spent + size > meter.credit:
                self._give_up(sequence)
                continue
            resends += [packet] * copies
            spent += size
            wanted.next_try, wanted.tries = now + patience, wanted.tries + 1
        self.deadline = min((one.next_try for one in self._wanted.values()), default=math.inf)
        return resends

    def may_arrive(self, sequence: int) -> bool:
        return sequence in self._wanted
