"""A section's plot, as SVG."""

import io
import sys
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from amc_lab.experiments.declaration import MEASURES, label_of
from amc_lab.experiments.results import Outcome, estimate, measured

_MARKERS = "osD^vPX*<>ph"
_COLOURS = (
    "#0b7d70", "#c2560c", "#3b6fd4", "#8e4ec6", "#d6409f", "#7a8699",
    "#b59a00", "#c22f35", "#00a2c7", "#46a758", "#17202c", "#a07553", "#b9c0cc",
)  # fmt: skip
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "amcstream",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e4e8ee",
}


def _draw_points(axes: Axes, outcome: Outcome, measure: str) -> None:
    x = outcome.section.x
    for index, (name, series) in enumerate(outcome.runs.items()):
        if x in MEASURES:
            across: list[float] | list[str] = [measured(runs, x).mean for runs in series]
        elif x:
            across = [float(point[x]) for point in outcome.points]
        else:
            across = [label_of(point) for point in outcome.points]
        means, margins = zip(*(measured(runs, measure) for runs in series), strict=True)
        marker = _MARKERS[index % len(_MARKERS)]
        errors = [margin or 0 for margin in margins]
        line = "-" if index < len(_COLOURS) else "--"
        axes.errorbar(
            across, means, errors, label=name, marker=marker, ls=line, ms=4, lw=1.3, elinewidth=0.7
        )
    axes.set(xlabel=MEASURES.get(x or "", (x or "").replace("_", " ")), ylabel=MEASURES[measure])


def _draw_timeline(axes: Axes, outcome: Outcome) -> None:
    first, last = outcome.section.pictures or (0, sys.maxsize)
    for name, series in outcome.runs.items():
        scores = np.array([run.by_picture for run in series[0]])[:, first : last + 1]
        estimates = [estimate(column.tolist()) for column in scores.T]
        means, margins = (
            np.array([(one.mean, one.margin or 0) for one in estimates]).reshape(-1, 2).T
        )
        pictures = np.arange(len(means)) + first
        axes.plot(pictures, means, label=name, lw=1.3)
        axes.fill_between(pictures, means - margins, means + margins, alpha=0.15, lw=0)
    axes.set(xlabel="Picture", ylabel=MEASURES["psnr_y"])


def _draw_distribution(axes: Axes, outcome: Outcome) -> None:
    for name, series in outcome.runs.items():
        scores = np.concatenate([run.by_picture for run in series[0]])
        shares = np.linspace(0, 100, 201)
        axes.plot(np.percentile(scores, shares), shares, label=name, lw=1.3)
    axes.set(xlabel=MEASURES["psnr_y"], ylabel="Pictures below it, %")


def plot(outcome: Outcome) -> str:
    draw = {"timeline": _draw_timeline, "distribution": _draw_distribution}.get(
        outcome.section.kind
    )
    measures = ["psnr_y"] if draw else outcome.section.measures
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(10, 4.4), layout="constrained")
        for axes, measure in zip(
            figure.subplots(1, len(measures), squeeze=False)[0], measures, strict=True
        ):
            axes.set_prop_cycle(color=_COLOURS)
            if draw:
                draw(axes, outcome)
            else:
                _draw_points(axes, outcome, measure)
        figure.legend(
            *axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
        )
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return svg.getvalue()
