"""Low-delay rate control (Stockhammer et al., V-B): each picture's quantiser aims at one size."""

import math
from collections.abc import Callable
from fractions import Fraction

from amc_codec.encode.coded import CodedSlice
from amc_settings.encoding import DEFAULT_QP, LEAST_QP, Encoding

_IDR_STEPS, _IDR_SHARE = 3, 4  # finer at a fixed quantiser; so many pictures' bytes at a fixed rate
_REPAID = 0.25  # the share of what earlier pictures overspent that each picture makes up for
_STEPS_TO_HALVE = 3  # a picture's size, while its reference stays as it is
_TOLERANCE, _TRIES = 0.1, 6


class RateControl:
    def __init__(self, encoding: Encoding, rate: Fraction) -> None:
        self._budget = encoding.bitrate and float(encoding.bitrate / rate / 8)
        self._idr_share = min(_IDR_SHARE, 1 + encoding.gop / 10)
        self._qp, self._owed = encoding.qp or DEFAULT_QP, 0.0

    def code(
        self, attempt: Callable[[int], list[CodedSlice]], *, idr: bool
    ) -> tuple[int, list[CodedSlice]]:
        """The quantiser that was chosen, and what `attempt` made with it."""
        if not self._budget:
            qp = max(self._qp - _IDR_STEPS * idr, LEAST_QP)
            return qp, attempt(qp)
        target = max(
            self._budget * (self._idr_share if idr else 1) - _REPAID * self._owed, self._budget / 3
        )
        tried: dict[int, tuple[float, list[CodedSlice]]] = {}
        qp, low, high = self._qp, LEAST_QP, 51
        while low <= high and len(tried) < _TRIES:
            slices = attempt(qp)
            excess = math.log2(sum(len(one.nal) for one in slices) / target)
            tried[qp] = excess, slices
            if abs(excess) < math.log2(1 + _TOLERANCE):
                break
            low, high = (qp + 1, high) if excess > 0 else (low, qp - 1)
            qp = min(max(qp + round(_STEPS_TO_HALVE * excess), low), high)
        self._qp = min(tried, key=lambda one: abs(tried[one][0]))
        excess, slices = tried[self._qp]
        self._owed = max(self._owed + target * 2**excess - self._budget, -2 * self._budget)
        return self._qp, slices
