"""All that commands print. Results go to standard output; progress and logs to standard error."""

import contextlib
import json
import logging
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from datetime import timedelta
from statistics import fmean
from typing import TYPE_CHECKING, Any, TextIO

from amc_settings.methods import Plugin, load
from amc_wire.loop import LOG_FORMAT

if TYPE_CHECKING:
    from amc_client.report import Report

Update = Callable[[int, int | None], None]


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def complain(error: Exception) -> None:
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    say(f"amc: {' '.join(text.splitlines())}")


def start_logging(level: str, form: str = LOG_FORMAT) -> None:
    logging.basicConfig(format=form)
    for package in "amc_server", "amc_title", "amc_client", "amc_netem":
        logging.getLogger(package).setLevel(level.upper())


@contextlib.contextmanager
def progress(task: str, unit: str) -> Iterator[Update]:
    """A bar on a terminal. Elsewhere, a line for each quarter or minute."""
    if not sys.stderr.isatty():
        reached, said_at = -1, 0.0
        first: list[tuple[int, float]] = []

        def note(done: int, total: int | None) -> None:
            nonlocal reached, said_at
            step, now = 4 * done // total if total else done // 500, time.monotonic()
            first[:] = first or [(done, now)]
            if step > reached or now > said_at + 60:
                reached, said_at, (before, began) = step, now, first[0]
                line = f"{task}: {done}{f' of {total}' if total else ''} {unit}"
                if total and before < done < total:
                    left = round((total - done) * (now - began) / (done - before))
                    line += f", {timedelta(seconds=left)} left"
                say(line)

        yield note
        return

    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn(unit),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        row = bar.add_task(task, total=None)
        yield lambda done, total: bar.update(row, completed=done, total=total)


def load_kernels(*plugins: Plugin) -> None:
    """Load the kernels of these and of all that is imported. Explain any wait for the compiler."""
    from amc_codec.jit import kernel
    from amc_codec.jit.cache import cache_folder

    for plugin in plugins:
        load(plugin)
    if not kernel.uncached_names():
        kernel.load_kernels()
        return
    again = "only once" if cache_folder() else "every time, as no cache can be written"
    say(f"Compiling the codec for this machine. That takes about a minute, {again}.")
    with progress("Compiling", "kernels") as update:
        kernel.load_kernels(update)


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(result), flush=True)


def print_table(rows: list[list[str]], file: TextIO | None = None) -> None:
    """Labels on the left, then columns of values."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for label, *values in rows:
        cells = (value.rjust(width) for value, width in zip(values, widths[1:], strict=True))
        print(
            label.ljust(widths[0]), *(values if len(values) == 1 else cells), sep="   ", file=file
        )


def _count(value: float) -> str:
    return f"{value:,.0f}" if value == int(value) or value >= 1000 else f"{value:.1f}"


def report_rows(*reports: "Report") -> list[list[str]]:
    lines: dict[str, Callable[[Report], str]] = {
        "Pictures shown": lambda report: _count(report.frames),
        "Pictures damaged": lambda report: _count(report.frames_damaged),
        "Pictures skipped": lambda report: _count(report.frames_skipped),
        "Time spent waiting": lambda report: f"{report.stalled_seconds:.1f} s",
        "Packets sent": lambda report: _count(report.packets_sent),
        "Packets lost": lambda report: _count(report.packets_lost),
        "Packets too late": lambda report: _count(report.packets_late),
        "Resends and parity": lambda report: _count(report.repair_packets),
        "Macroblocks concealed": lambda report: _count(report.macroblocks_concealed),
        "Macroblocks replaced": lambda report: _count(report.macroblocks_replaced),
        "Bytes sent": lambda report: _count(report.sent_bytes),
        "Bytes added by repair": lambda report: f"{report.overhead:.1%}",
        "Bytes on the wire": lambda report: _count(report.wire_bytes),
    }
    if all(report.start_delay is not None for report in reports):
        lines["Start delay"] = lambda report: f"{report.start_delay:.2f} s"
    if any(any(report.rendition_by_frame) for report in reports):
        lines["Rendition, in the mean"] = lambda report: f"{fmean(report.rendition_by_frame):.1f}"
    if any(report.link_too_slow for report in reports):
        lines["Held, as the link is too slow"] = lambda report: f"{report.link_too_slow:.1f} s"
    if all(report.psnr_y is not None for report in reports):
        lines["Luma PSNR"] = lambda report: f"{report.psnr_y:.2f} dB"
    return [[label, *map(show, reports)] for label, show in lines.items()]


def print_report(report: "Report", *, as_json: bool, beside_pipe: bool) -> None:
    if as_json:
        print_json(asdict(report))
    else:
        print_table(report_rows(report), sys.stderr if beside_pipe else None)
