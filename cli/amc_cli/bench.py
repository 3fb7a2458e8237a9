"""The `bench` command."""

import sys
import tempfile
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from amc_cli import console
from amc_cli.flags import Json, parser
from amc_settings import units

if TYPE_CHECKING:
    from amc_lab.bench.peers.comparison import Score
    from amc_lab.bench.peers.fairness import Contest
    from amc_lab.bench.setting import Figure
    from amc_lab.bench.table import Result
    from amc_lab.bench.watch.comparison import WatchResult


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _figure_line(figure: "Figure") -> str:
    if figure.product is None:
        return f"{figure.name}: {figure.note}"
    line = f"{figure.name}: {_number(figure.product)} {figure.unit}"
    if figure.peer and figure.ratio and figure.low and figure.high:
        is_less = figure.ratio < 0.5
        ratio, *ends = (
            1 / one if is_less else one for one in (figure.ratio, figure.low, figure.high)
        )
        spread = " ({} to {})".format(*map(_number, sorted(ends))) if ends[0] != ends[1] else ""
        line += f"; {figure.peer_name} {_number(figure.peer)}; "
        line += f"{_number(ratio)} times {'less' if is_less else 'that'}{spread}"
    return line + (f"; {figure.note}" if figure.note else "")


def _score_line(score: "Score") -> str:
    line = f"{score.link}, {score.name}: "
    if score.not_run:
        return f"{line}not run: {score.not_run}"
    line += f"starts in {score.start_delay:.2f} s; "
    line += f"{score.frames_damaged:.1f} of {score.frames} pictures damaged; "
    line += f"{score.stalled_seconds:.2f} s stalled; {score.wire_bytes:,.0f} wire bytes"
    return line + (f"; {score.note}" if score.note else "")


def _contest_line(contest: "Contest") -> str:
    line = f"A viewer beside {contest.rival}: "
    if contest.not_run:
        return f"{line}not run: {contest.not_run}"
    line += f"{contest.viewer_share:.0%} to {contest.rival_share:.0%} of the bytes; "
    line += f"link {contest.utilisation:.0%} used; "
    return line + f"queue delay {contest.queue_delay_p95:.3f} s, 95th percentile"


_WATCH_PHRASES = {
    "start_seconds": "starts in {:.2f} s",
    "frozen_seconds": "{:.2f} s frozen",
    "never_shown_seconds": "{:.2f} s never shown",
    "behind_seconds": "ends {:.2f} s behind",
    "psnr": "{:.2f} dB",
    "opening_psnr": "{:.2f} dB in the first 12 s",
    "link_bytes": "{:,.0f} bytes",
    "seek_inside_seconds": "a seek inside the buffer takes {:.2f} s",
    "seek_inside_miss": "lands {:g} pictures off",
    "seek_outside_seconds": "a seek outside the buffer takes {:.2f} s",
    "seek_outside_miss": "lands {:g} pictures off",
    "pictures_unseen": "{:.0f} pictures unseen by the probe",
    "longest_blind_seconds": "probe blind for at most {:.2f} s",
}


def _watch_line(result: "WatchResult") -> str:
    if result.kind == "mean":
        label = f"Mean of the whole film's links ({len(result.links)}), {result.player}"
    else:
        which = f"round {result.round}" if result.round else result.kind
        label = f"{result.links[0]}, {result.player}, {which}"
    figures = asdict(result.figures) if result.figures else {}
    parts = [_WATCH_PHRASES[name].format(one) for name, one in figures.items() if one is not None]
    if result.waiting_ratio is not None:
        parts.append(f"start plus frozen is {result.waiting_ratio:.2f} of hls.js's")
    if result.failure:
        parts.append(f"FAILED: {result.failure}")
    return f"{label}: {'; '.join(parts)}"


_LINES: dict[str, Callable[[Any], str]] = {
    "peers": _score_line,
    "fairness": _contest_line,
    "watch": _watch_line,
}


def bench(
    video: Annotated[
        Path, typer.Option("--video", metavar="VIDEO", help="The clip to measure on.")
    ],
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME...]",
            help="By default server, decoder, client, prepare, proxy and start. "
            "These take minutes each: load, encoder, compression, length, compile, soak, "
            "peers, fairness, watch.",
        ),
    ] = None,
    frames: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Only the first N. By default 300, and all for watch."
        ),
    ] = None,
    rounds: Annotated[int, typer.Option(min=1, metavar="N", help="Turns of product and peer.")] = 3,
    loss: Annotated[
        float, typer.Option(parser=parser(units.share), metavar="N%", help="Packets lost.")
    ] = 0.05,
    seconds: Annotated[
        float | None, typer.Option(min=0.5, metavar="N", help="The length of a turn on sockets.")
    ] = None,
    link: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="For watch: only these of clean, random, bursty, far, seek, tunnel, rides, "
            "or a ride's name.",
        ),
    ] = None,
    player: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="For watch: only amc, or only hls.js.")
    ] = None,
    rides: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH",
            help="For watch: a folder of traces in JSON, or one trace. "
            "By default ../traces/rides from the video's folder.",
        ),
    ] = None,
    jobs: Annotated[
        int, typer.Option(min=1, metavar="N", help="For watch: trials to run side by side.")
    ] = 1,
    keep: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For watch: keep the prepared film here, and reuse it."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure speed and memory, each beside a peer in the same run."""
    from amc_codec.jit.kernel import import_all_kernels
    from amc_codec.video.source import VideoSource
    from amc_lab.bench.setting import USUAL_FRAMES, Setting, WatchOptions
    from amc_lab.bench.table import BENCHMARKS, USUAL

    for name in set(names or ()) - BENCHMARKS.keys():
        raise typer.BadParameter(f"{name!r} is none of {', '.join(BENCHMARKS)}")
    VideoSource(video).close()
    import_all_kernels()
    console.load_kernels()
    results: dict[str, list[Result]] = {}
    with tempfile.TemporaryDirectory(prefix="amc-bench-") as folder:
        watch = WatchOptions(frames, link or (), player or (), rides, jobs, keep, console.say)
        setting = Setting(video, Path(folder), frames or USUAL_FRAMES, rounds, loss, seconds, watch)
        for name in dict.fromkeys(names or USUAL):
            for figure in BENCHMARKS[name](setting):
                results.setdefault(name, []).append(figure)
                line = _LINES.get(name, _figure_line)(figure)
                print(line, file=sys.stderr if as_json else sys.stdout, flush=True)
    if as_json:
        console.print_json({name: [*map(asdict, figures)] for name, figures in results.items()})
