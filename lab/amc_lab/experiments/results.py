"""A section's runs, and the statistics taken from them."""

import functools
import math
import statistics
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from amc_lab.experiments.declaration import Section, Settings
from amc_lab.experiments.runner import Run

_SMALL_T = (12.706, 4.303, 3.182, 2.776, 2.571)  # Student's t at 97.5 %, from one degree of freedom


class Mean(NamedTuple):
    mean: float
    margin: float | None  # half the 95 % confidence interval; None for a single run


def _student_t(freedom: int) -> float:
    if freedom <= len(_SMALL_T):
        return _SMALL_T[freedom - 1]
    z = statistics.NormalDist().inv_cdf(0.975)  # and its Cornish-Fisher expansion
    return z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)


def estimate(values: list[float]) -> Mean:
    if len(values) == 1:
        return Mean(values[0], None)
    error = statistics.stdev(values) / math.sqrt(len(values))
    return Mean(statistics.fmean(values), _student_t(len(values) - 1) * error)


def values_of(runs: list[Run], measure: str) -> list[float]:
    return [getattr(run, measure) for run in runs]


def measured(runs: list[Run], measure: str) -> Mean:
    return estimate(values_of(runs, measure))


class Trial(NamedTuple):
    """The runs of one of a series' candidates."""

    choice: Settings
    runs: list[Run]


def cheapest(trials: list[Trial]) -> Trial:
    if len(trials) == 1:  # and perhaps not priced
        return trials[0]
    return min(trials, key=lambda trial: measured(trial.runs, "price").mean)


@dataclass
class Outcome:
    section: Section
    points: list[Settings]
    trials: dict[str, list[list[Trial]]] = field(default_factory=dict)  # by series, then by point
    stills: dict[str, dict[int, bytes]] = field(default_factory=dict)
    skipped: str | None = None  # why, if it was

    @functools.cached_property
    def runs(self) -> dict[str, list[list[Run]]]:
        """Those of the cheapest candidates, by series and then by point."""
        return {name: [cheapest(at).runs for at in series] for name, series in self.trials.items()}

    def at_equal_bytes(self, chosen: str) -> dict[str, list[Mean | None]]:
        """How far each series lies below the chosen one, at that one's bit rates on the wire.

        A series' curve is interpolated in the logarithm of the rate, and never extended.
        """
        others = (item for item in self.runs.items() if item[0] != chosen)
        return {name: [_gap(runs, series) for runs in self.runs[chosen]] for name, series in others}


def _gap(runs: list[Run], series: list[list[Run]]) -> Mean | None:
    rate, own = measured(runs, "wire_kbps").mean, measured(runs, "psnr_y")
    curve = [(measured(one, "wire_kbps").mean, measured(one, "psnr_y")) for one in series]
    curve.sort(key=lambda point: point[0])
    if not curve[0][0] <= rate <= curve[-1][0]:
        return None
    at, rates = math.log(rate), [math.log(kbps) for kbps, _ in curve]
    mean = np.interp(at, rates, [score.mean for _, score in curve])
    margin = np.interp(at, rates, [score.margin or 0 for _, score in curve])
    return Mean(
        own.mean - float(mean), None if own.margin is None else math.hypot(own.margin, margin)
    )
