"""Running cells in a pool. Run n of a cell has the same seed wherever it runs."""

import functools
import multiprocessing
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from amc_client.options import Viewer
from amc_client.reference import Reference
from amc_codec.encode.settings import Encoding
from amc_codec.video.jpeg import JpegCoder
from amc_codec.video.source import VideoSource
from amc_lab.experiments.declaration import Cell
from amc_lab.simulate import Scenario
from amc_netem.settings import LinkSettings
from amc_server.title.executors import open_pool
from amc_server.title.prepare import prepare
from amc_server.title.reader import Title

BAD_DB = 3.0  # a picture further than this below its loss-free PSNR counts as bad
_RUNS_PER_TASK = 4


class Run(NamedTuple):
    psnr_y: float
    db_lost: float
    overhead: float  # in percent, like bad_share
    kbps: float
    bad_share: float
    by_picture: NDArray[np.float32]


class Clip(NamedTuple):
    video: Path
    frames: int | None
    fps: Fraction | None


class Prepared(NamedTuple):
    path: Path
    video: Path
    clean: NDArray[np.float64]  # each picture's PSNR without loss


@functools.lru_cache(maxsize=64)
def _shelf(_thread: int) -> dict[tuple[Path, tuple[int, int], Fraction], Reference]:
    """A Dask worker runs tasks in several threads, and a reference can serve only one."""
    return {}


def _open(path: Path, video: Path) -> tuple[Title, Reference]:
    title, shelf = _title(path), _shelf(threading.get_ident())
    if (key := (video, title.sps.size, title.rate)) not in shelf:
        shelf.clear()
        shelf[key] = Reference(*key, keep=True)
    return title, shelf[key]


_title = functools.lru_cache(maxsize=2)(Title)


def _prepare(clip: Clip, encoding: Encoding, path: Path) -> Prepared:
    video, frames, fps = clip
    with open_pool(1) as pool:
        prepare(video, path, encoding, frames=frames, fps=fps, sound=False, pool=pool)
    title, reference = _open(path, video)
    clean = Scenario(title, LinkSettings(), Viewer("none")).run(0, reference)
    return Prepared(path, video, np.array(clean.psnr_y_by_frame))


def _scenario(cell: Cell, title: Title) -> Scenario:
    return Scenario(
        title,
        cell.link,
        cell.viewer,
        cell.feedback_delay,
        cell.drop,
        wary=False,
        spare_first=cell.spare_first,
    )


def _run(cell: Cell, prepared: Prepared, numbers: range) -> list[Run]:
    title, reference = _open(prepared.path, prepared.video)
    runs = []
    for number in numbers:
        report = _scenario(cell, title).run(number, reference)
        scores = np.array(report.psnr_y_by_frame)
        lost, kbps = prepared.clean - scores, report.sent_bytes * 8 / title.duration / 1000
        shares = 100 * report.overhead, kbps, 100 * float(np.mean(lost > BAD_DB))
        runs.append(
            Run(float(scores.mean()), float(lost.mean()), *shares, scores.astype(np.float32))
        )
    return runs


def stills(cell: Cell, prepared: Prepared, pictures: list[int]) -> dict[int, bytes]:
    """JPEGs of some pictures that the first run showed."""
    title, reference = _open(prepared.path, prepared.video)
    shown, coder = prepared.path.with_suffix(".y4m"), JpegCoder(title.sps.size, title.sps.matrix)
    viewer = replace(cell.viewer, output=shown)
    _scenario(cell._replace(viewer=viewer), title).run(0, reference)
    with VideoSource(shown, limit=max(pictures, default=0) + 1) as source:
        return {index: coder.code(one) for index, one in enumerate(source) if index in pictures}


def processes(jobs: int) -> Executor:
    """Ctrl-C reaches the parent alone, which then drops the work that has not begun."""
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(jobs, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))


def prepare_titles(
    pool: Executor, encodings: Iterable[Encoding], clip: Clip, folder: Path
) -> Iterator[tuple[Encoding, Prepared]]:
    distinct = list(dict.fromkeys(encodings))
    paths = [folder / f"{index}.amc" for index in range(len(distinct))]
    return zip(distinct, pool.map(functools.partial(_prepare, clip), distinct, paths), strict=True)


def run_cells(
    pool: Executor,
    counts: dict[Cell, int],
    titles: dict[Encoding, Prepared],
    progress: Callable[[int, int], None],
) -> dict[Cell, list[Run]]:
    """`counts` gives each cell's number of runs."""
    tasks = [
        (
            cell,
            pool.submit(_run, cell, titles[cell.encoding], range(count)[first:][:_RUNS_PER_TASK]),
        )
        for cell, count in counts.items()
        for first in range(0, count, _RUNS_PER_TASK)
    ]
    results: dict[Cell, list[Run]] = {cell: [] for cell in counts}
    done = 0
    for cell, task in tasks:
        results[cell] += task.result()
        done += len(task.result())
        progress(done, sum(counts.values()))
    return results
