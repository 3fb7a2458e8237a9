"""One series against the best of the others, point by point, by the price of loss."""

from typing import NamedTuple

from amc_lab.experiments.declaration import label_of
from amc_lab.experiments.results import Mean, Outcome, estimate, measured, values_of
from amc_lab.experiments.runner import Run

TOLERANCE = 0.1  # dB


class Standing(NamedTuple):
    point: str
    price: float
    best: str  # the other series with the least mean price
    best_price: float
    difference: Mean  # positive where the best other series is cheaper

    @property
    def is_behind(self) -> bool:
        return self.difference.mean > max(TOLERANCE, self.difference.margin or 0)


def _difference(own: list[Run], other: list[Run]) -> Mean:
    """Runs of one number have one seed, so they are paired. A scenario without chance has one."""
    ours, theirs = values_of(own, "price"), values_of(other, "price")
    numbers = range(max(len(ours), len(theirs)))
    return estimate([ours[n % len(ours)] - theirs[n % len(theirs)] for n in numbers])


def _standing(point: str, chosen: str, runs: dict[str, list[Run]]) -> Standing:
    prices = {name: measured(one, "price").mean for name, one in runs.items()}
    best = min((name for name in runs if name != chosen), key=prices.__getitem__)
    difference = _difference(runs[chosen], runs[best])
    return Standing(point, prices[chosen], best, prices[best], difference)


def standings(outcome: Outcome) -> list[Standing]:
    """Empty unless the section asks for them."""
    chosen, runs = outcome.section.against_best, outcome.runs
    if chosen is None or outcome.skipped:
        return []
    return [
        _standing(label_of(point), chosen, {name: series[index] for name, series in runs.items()})
        for index, point in enumerate(outcome.points)
    ]
