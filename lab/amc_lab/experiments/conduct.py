"""From a declaration and a video to a report."""

import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from amc_lab.experiments import runner
from amc_lab.experiments.declaration import (
    Cell,
    Experiment,
    MissingTraceError,
    Section,
    label_of,
    make_cell,
)
from amc_lab.experiments.report import write_report
from amc_lab.experiments.results import MEASURES, Outcome
from amc_server.title.executors import open_pool

# Given a task and its unit, a block in which to report how many of how many are done.
Progress = Callable[[str, str], AbstractContextManager[Callable[[int, int], None]]]


@dataclass(frozen=True)
class Conditions:
    video: Path
    runs: int | None = None  # in place of the experiment's own number
    frames: int | None = None
    traces: Path | None = None  # the folder that trace names are relative to
    seed: int = 1
    jobs: int | None = None
    scheduler: str | None = None  # Dask's; its workers must see the video and the results' folder


def _check(section: Section, names: list[str], outcome: Outcome) -> None:
    if len(set(names)) < len(names):
        raise ValueError("two series have the same label")
    for name in (*section.published, *section.equal_bytes):
        if name not in names:
            raise ValueError(f"no series is labelled {name!r}")
    is_swept = all(isinstance(point.get(section.x or ""), int | float) for point in outcome.points)
    if section.x and section.x not in MEASURES and not is_swept:
        raise ValueError(f"x is {section.x!r}, which is neither a measure nor a swept number")
    if section.kind == "timeline" and len(section.pictures) not in (0, 2):
        raise ValueError("the pictures of a timeline are its first and its last")


def lay_out(
    experiment: Experiment, conditions: Conditions
) -> list[tuple[Outcome, dict[str, list[Cell]]]]:
    """Each section's cells, by series. All that is wrong with a declaration shows here."""
    layout = []
    for section in experiment.section:
        outcome, all_series = (
            Outcome(section, experiment.points_of(section)),
            experiment.series_of(section),
        )
        shared = {"seed": conditions.seed} | experiment.settings | section.settings
        cells: dict[str, list[Cell]] = {}
        try:
            _check(section, list(map(label_of, all_series)), outcome)
            cells = {
                label_of(series): [
                    make_cell(shared | point | series, conditions.traces)
                    for point in outcome.points
                ]
                for series in all_series
            }
        except MissingTraceError as missing:
            outcome.skipped = f"the trace {missing} was not found; name its folder with --traces"
        except ValueError as error:
            raise ValueError(f"section {section.name!r}: {error}") from error
        layout.append((outcome, cells))
    return layout


def conduct(
    experiment: Experiment,
    conditions: Conditions,
    folder: Path,
    progress: Progress = lambda _task, _unit: nullcontext(lambda _done, _total: None),
) -> Path:
    """Write the results into `folder`, and give the report's path."""
    layout, runs = lay_out(experiment, conditions), conditions.runs or experiment.runs
    cells = [cell for _, section in layout for series in section.values() for cell in series]
    folder.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(".tmp", "titles-", folder) as scratch,
        open_pool(conditions.jobs, conditions.scheduler, runner.processes) as (pool, _),
    ):
        encodings, titles = list(dict.fromkeys(cell.encoding for cell in cells)), {}
        with progress("Preparing", "titles") as update:
            fps = Fraction(experiment.fps).limit_denominator(1001) if experiment.fps else None
            video = conditions.video.absolute()
            clip = runner.Clip(video, conditions.frames, fps)
            for encoding, prepared in runner.prepare_titles(
                pool, encodings, clip, Path(scratch).absolute()
            ):
                titles[encoding] = prepared
                update(len(titles), len(encodings))
        with progress("Simulating", "runs") as update:
            counts = {cell: runs if cell.is_random else 1 for cell in cells}
            results = runner.run_cells(pool, counts, titles, update)
        for outcome, section in layout:
            for name, series in section.items():
                outcome.runs[name] = [results[cell] for cell in series]
                if outcome.section.kind == "stills":
                    cell, pictures = series[0], outcome.section.pictures
                    outcome.stills[name] = runner.stills(cell, titles[cell.encoding], pictures)
    count = max((len(prepared.clean) for prepared in titles.values()), default=0)
    method = (
        f"{video.name}, {count} pictures. Means of {runs} runs from seed {conditions.seed}, with "
        "95 % confidence intervals. Bytes are RTP payload, resends and parity included."
    )
    return write_report(folder, experiment, [outcome for outcome, _ in layout], method)
