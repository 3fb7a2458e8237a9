"""Which packets carried which macroblocks, and which of them the viewer is believed to lack.

NACKs only ever add to that belief. An account replaces it, so a NACK that was lost, or one for a
packet that arrived after all, is put right by the next account to get through. Only the current
group of pictures is kept: an IDR picture ends all earlier damage.
"""

import bisect
from dataclasses import dataclass
from typing import NamedTuple

from amc_wire.rtcp import Account
from amc_wire.rtp import unwrap


class SentSlice(NamedTuple):
    packets: range
    macroblocks: range


@dataclass(slots=True, eq=False)
class SentPicture:
    picture: int
    tick: int
    sent_at: float  # when its last packet left
    packets: range
    slices: list[SentSlice]


class Ledger:
    def __init__(self, first_sequence: int) -> None:
        self._pictures: list[SentPicture] = []
        self._known = range(first_sequence, first_sequence)
        self._missing: set[int] = set()
        self._settled = first_sequence  # accounts have had their last word on packets before this
        self._account_number = -1

    def start_group(self) -> None:
        self._pictures.clear()
        self._missing.clear()
        self._known = range(self._known.stop, self._known.stop)

    def record(self, sent: SentPicture) -> None:
        self._pictures.append(sent)
        self._known = range(self._known.start, sent.packets.stop)

    def lost_macroblocks(self, sent: SentPicture) -> list[range]:
        return [one.macroblocks for one in sent.slices if not self._missing.isdisjoint(one.packets)]

    def hear(
        self, nacks: list[int], account: Account | None, answerable_until: float
    ) -> list[SentPicture]:
        """Take in one feedback packet, and give the pictures that it brings news of.

        The viewer cannot yet have missed what was sent after `answerable_until`.
        """
        if account is None:
            named = (unwrap(sequence, self._known.stop, 16) for sequence in nacks)
            missing = self._missing | {sequence for sequence in named if sequence in self._known}
        elif account.number > self._account_number:
            missing = self._missing_by(account, answerable_until)
            self._account_number, self._settled = account.number, account.settled
        else:
            return []
        changed, self._missing = missing ^ self._missing, missing
        return [self._pictures[index] for index in sorted(set(map(self._index_of, changed)))]

    def _index_of(self, sequence: int) -> int:
        return (
            bisect.bisect_right(self._pictures, sequence, key=lambda sent: sent.packets.start) - 1
        )

    def _missing_by(self, account: Account, answerable_until: float) -> set[int]:
        # Where every account of some stretch was lost, all of that stretch has to count as lost.
        runs = [range(self._settled, account.since), *account.missing]
        for sent in reversed(self._pictures):
            if sent.packets.stop <= account.unseen:
                break
            if sent.tick < account.overdue and sent.sent_at <= answerable_until:
                runs.append(range(account.unseen, sent.packets.stop))
                break
        missing = {sequence for sequence in self._missing if sequence < account.since}
        start = self._known.start
        for run in sorted(runs, key=lambda run: run.start):
            stop = min(run.stop, self._known.stop)
            missing.update(range(max(run.start, start), stop))
            start = max(start, stop)
        return missing
