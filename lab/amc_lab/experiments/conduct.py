"""From a declaration and a video to a report."""

import shutil
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor
from contextlib import AbstractContextManager
from fractions import Fraction
from pathlib import Path

from amc_lab.experiments import runner
from amc_lab.experiments.cells import Cell
from amc_lab.experiments.clip import Clip, lasting
from amc_lab.experiments.curve import Curve, curve_encodings, curve_through
from amc_lab.experiments.declaration import Experiment
from amc_lab.experiments.journal import Journal
from amc_lab.experiments.layout import Candidate, SectionPlan
from amc_lab.experiments.report import write_report
from amc_lab.experiments.results import Outcome, Trial, cheapest
from amc_lab.experiments.runner import Run, Titles
from amc_settings.commands import RunOptions
from amc_settings.encoding import Encoding
from amc_title.executors import open_pool

MOST_RUNS = 200_000
_MOST_SCORES = 250_000_000  # of pictures in all runs, which are held in memory

# Given a task and its unit, a block in which to report how many of how many are done.
Progress = Callable[[str, str], AbstractContextManager[Callable[[int, int], None]]]


def _encodings(plans: list[SectionPlan]) -> list[Encoding]:
    needed: list[Encoding] = []
    for plan in plans:
        needed += (cell.encoding for cell in plan.cells)
        needed += (cell.capacity.of for cell in plan.cells if cell.capacity)
        needed += (one for common in plan.priced_by for one in curve_encodings(common))
    return list(dict.fromkeys(needed))


def _prepare(
    pool: Executor, encodings: list[Encoding], clip: Clip, journal: Journal, progress: Progress
) -> Titles:
    titles: Titles = {}
    with progress("Preparing", "titles") as update:
        for encoding, prepared in runner.prepare_titles(pool, encodings, clip, journal):
            titles[encoding] = prepared
            update(len(titles), len(encodings))
    return titles


def _trial(candidate: Candidate, results: dict[Cell, list[Run]], curve: Curve | None) -> Trial:
    runs = results[candidate.cell]
    if curve:
        runs = [run._replace(price=curve.price(run.wire_bytes, run.psnr_y)) for run in runs]
    return Trial(candidate.choice, runs)


def _outcome(plan: SectionPlan, titles: Titles, results: dict[Cell, list[Run]]) -> Outcome:
    outcome = Outcome(plan.section, plan.points, skipped=plan.skipped)
    curves = [curve_through(titles[one] for one in curve_encodings(at)) for at in plan.priced_by]
    for name, series in plan.candidates.items():
        outcome.trials[name] = [
            [_trial(one, results, curves[point] if curves else None) for one in candidates]
            for point, candidates in enumerate(series)
        ]
        if plan.section.kind == "stills":
            choice = cheapest(outcome.trials[name][0]).choice
            cell = next(one.cell for one in series[0] if one.choice == choice)
            outcome.stills[name] = runner.stills(cell, titles, plan.section.pictures)
    return outcome


def _method(video: Path, seed: int, runs: int, titles: Titles) -> str:
    count = max((len(prepared.clean) for prepared in titles.values()), default=0)
    return (
        f"{video.name}, {count} pictures. Means of {runs} runs from seed "
        f"{seed}, with 95 % confidence intervals. Prices and comparisons at equal bytes "
        "count wire bytes: every datagram toward the viewer, with its IP, UDP and RTP headers. "
        "Payload leaves the headers out. Both include resends and parity."
    )


def run_counts(
    experiment: Experiment, plans: list[SectionPlan], runs: int | None
) -> dict[Cell, int]:
    runs = runs or experiment.runs
    counts = {cell: runs if cell.is_random else 1 for plan in plans for cell in plan.cells}
    if (total := sum(counts.values())) > MOST_RUNS:
        raise ValueError(f"that is {total:,} runs, and the most is {MOST_RUNS:,}: lower --runs")
    return counts


def conduct(
    experiment: Experiment,
    plans: list[SectionPlan],
    video: Path,
    options: RunOptions,
    folder: Path,
    progress: Progress,
) -> Path:
    """Write the results into `folder`, and give the report's path."""
    counts, video = run_counts(experiment, plans, options.runs), video.absolute()
    journal = Journal(folder, video, options.frames, experiment.fps, experiment.seconds)
    with open_pool(options.jobs, options.scheduler, runner.processes) as pool:
        fps = Fraction(experiment.fps).limit_denominator(1001) if experiment.fps else None
        clip = Clip(video, options.frames, fps)
        clip = lasting(clip, experiment.seconds, journal.folder) if experiment.seconds else clip
        try:
            titles = _prepare(pool.executor, _encodings(plans), clip, journal, progress)
            if (
                sum(len(titles[cell.encoding].clean) * n for cell, n in counts.items())
                > _MOST_SCORES
            ):
                raise ValueError(
                    "the runs' scores would not fit in memory: lower --runs or --frames"
                )
            with progress("Simulating", "runs") as update:
                results = runner.run_cells(pool, counts, titles, journal, update)
        except BrokenExecutor as error:
            raise OSError("a worker died, perhaps out of memory: run again to go on") from error
        outcomes = [_outcome(plan, titles, results) for plan in plans]
    method = _method(video, options.seed, options.runs or experiment.runs, titles)
    report = write_report(folder, experiment, outcomes, method)
    shutil.rmtree(journal.folder)
    return report
