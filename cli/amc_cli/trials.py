"""Commands that run the whole system, demo, simulate and lab, and two that set the stage."""

import asyncio
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from amc_cli import console, flags
from amc_cli.streaming import on_signal
from amc_cli.titles import PIPE, TitleFile, refuse_json_in_pipe
from amc_settings import units
from amc_settings.commands import RunOptions
from amc_settings.link import LinkSettings
from amc_settings.methods import ALL_CONCEALMENTS, LAYERED_DECODER
from amc_settings.viewer import Viewer

if TYPE_CHECKING:
    from amc_client.report import Report

# The round trip is longer than the viewers' 100 ms buffer, so a resend would always come too late.
_DEMO_DELAY = {"delay": 0.06}
_DEMO_LOSS = {"loss": 0.05, "burst": 3.0}


def _describe(link: LinkSettings) -> str:
    loss = "loss by a trace" if link.loss_trace else f"{100 * link.loss:g}% loss"
    bursts = f" in bursts of {link.burst:g}" if link.burst else ""
    return f"{loss}{bursts}, {2000 * link.delay:g} ms round trip"


@flags.with_flags(
    link=flags.link_flags, chosen=flags.flags_of(Viewer, dict, only=("repair", "ahead"))
)
def demo(
    link: dict[str, Any],
    chosen: dict[str, Any],
    video: Annotated[
        Path | None, typer.Argument(metavar="[VIDEO]", help="Else a generated clip.")
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(min=0.001, metavar="N", help="Else for ever.")
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="The dashboard's.")
    ] = 8080,
    as_json: flags.Json = False,
) -> None:
    """Show repair beside no repair, on a link with 5% loss in bursts of 3 and 60ms delay.

    Here --repair defaults to amc1.
    """
    from amc_codec.syntax.coders import import_coder
    from amc_codec.video.source import VideoSource
    from amc_lab import demo as show
    from amc_lab.sample import write_sample
    from amc_server.workers.methods import import_methods
    from amc_title.prepare import prepare
    from amc_wire import udp

    settings = flags.link_settings(
        _DEMO_DELAY | ({} if "loss_trace" in link else _DEMO_LOSS) | link
    )
    with flags.usage_errors():
        viewer = replace(Viewer("amc1", when_late="skip"), **chosen)
    if viewer.repair in ("none", "switch") or viewer.mode.is_simulated:
        raise typer.BadParameter(f"the demo cannot show repair mode {viewer.repair} beside none")
    if video:  # fail before the long steps, not after them
        VideoSource(video).close()
    udp.check_free(("127.0.0.1", port))
    import_methods(both_coders=False)
    import_coder(not show.ENCODING.is_baseline)
    plugins = *show.ENCODING.plugins, viewer.mode.pictures, ALL_CONCEALMENTS[viewer.conceal]
    with tempfile.TemporaryDirectory(prefix="amc-demo-") as folder:
        source = video or Path(folder, "balloons.mp4")
        with ThreadPoolExecutor(1) as meanwhile:
            if video is None:
                console.say("Generating a clip.")
            writing = None if video else meanwhile.submit(write_sample, source)
            console.load_kernels(*plugins)
            if writing:
                writing.result()
        with console.progress(f"Preparing {source.name}", "pictures") as progress:
            path = Path(folder, f"{source.stem}.amc")
            title = prepare(source, path, show.ENCODING, frames=show.MAX_FRAMES, progress=progress)

        async def run() -> "dict[str, Report]":
            async with show.demo(
                title, replace(viewer, reference=source), settings, port, seconds
            ) as running:
                on_signal(running.stop)
                console.say(f"Dashboard: {running.url}")
                until = f"for {seconds:g} s" if seconds else "until Ctrl-C"
                console.say(f"Streaming to two viewers {until}: {_describe(settings)}.")
                return await running.run()

        console.start_logging("warning")
        reports = asyncio.run(run())
    if as_json:
        console.print_json({mode: asdict(report) for mode, report in reports.items()})
    else:
        console.print_table([["Repair", *reports], *console.report_rows(*reports.values())])


@flags.with_flags(link=flags.link_flags, viewer=flags.viewer_flags)
def simulate(
    title: TitleFile,
    link: dict[str, Any],
    viewer: Viewer,
    feedback_delay: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=100,
            metavar="PICTURES",
            help="Set the delay so that a loss is known that much later.",
        ),
    ] = None,
    drop: Annotated[
        Any,
        typer.Option(
            parser=flags.parser(units.slice_list),
            metavar="PICTURE:SLICE,...",
            help="Lose these; from 0.",
        ),
    ] = None,
    layer_loss: Annotated[
        Any,
        typer.Option(
            parser=flags.parser(units.layer_shares),
            metavar="N%,N%",
            help="Packets lost of the base layer, and of the enhancement layer.",
        ),
    ] = None,
    runs: Annotated[int, typer.Option(min=1, metavar="N", help="Report the means of N runs.")] = 1,
    save_sent: Annotated[
        Path | None, typer.Option(metavar="FILE", help="What the server sent.")
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Run server, link and viewer on a virtual clock."""
    from amc_codec.syntax.coders import import_coder
    from amc_lab.simulate import simulate as run
    from amc_title.reader import Title

    if feedback_delay and "delay" in link:
        raise typer.BadParameter("give either --feedback-delay or --delay")
    refuse_json_in_pipe(viewer.output, as_json)
    flags.refuse_overwriting(
        [title, viewer.reference], [viewer.output, viewer.save_stream, save_sent]
    )
    settings, opened = flags.link_settings(link), Title(title)
    import_coder(opened.pps.is_cabac)
    layers = [LAYERED_DECODER] if opened.metadata.enhancement and viewer.layer != 0 else []
    console.load_kernels(viewer.mode.pictures, ALL_CONCEALMENTS[viewer.conceal], *layers)
    with console.progress("Simulating", "runs") as progress:
        report = run(
            opened,
            settings,
            viewer,
            feedback_delay=feedback_delay,
            drop=drop or (),
            layer_loss=layer_loss,
            runs=runs,
            save_sent=save_sent,
            progress=progress if runs > 1 else lambda _done, _runs: None,
        )
    console.print_report(report, as_json=as_json, beside_pipe=viewer.output == PIPE)


@flags.with_flags(options=flags.flags_of(RunOptions))
def lab(
    experiment: Annotated[
        str,
        typer.Argument(
            metavar="EXPERIMENT",
            help="amc-paper, rivals, links, grid, short-delay, refresh, capacity, adaptation, "
            "stockhammer, "
            "lee, feng, guo, or a TOML file.",
        ),
    ],
    video: Annotated[
        Path, typer.Option("--video", metavar="VIDEO", help="The clip to measure on.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="For the results.")],
    options: RunOptions,
    section: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only the section whose name starts so. Repeatable."),
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Run an experiment, and write CSV files, plots and an HTML report."""
    from amc_codec.jit.kernel import import_all_kernels
    from amc_codec.video.source import VideoSource
    from amc_lab.experiments.conduct import conduct, run_counts
    from amc_lab.experiments.declaration import load
    from amc_lab.experiments.layout import lay_out

    traces = options.traces or video.absolute().parent.parent / "traces"
    with flags.usage_errors():
        declared = load(experiment).only(section) if section else load(experiment)
        plans = lay_out(declared, options.seed, traces)
        counts = run_counts(declared, plans, options.runs)
    skipped = {plan.section.name: plan.skipped for plan in plans if plan.skipped}
    VideoSource(video).close()
    for name, reason in skipped.items():
        console.say(f"Skipping {name!r}: {reason}")
    console.say(f"{sum(counts.values()):,} runs to do. Interrupted, the same command goes on.")
    import_all_kernels()
    console.load_kernels()
    report = conduct(declared, plans, video, options, output, console.progress)
    if as_json:
        console.print_json(
            {"report": str(report), "results": str(output / "results.csv"), "skipped": [*skipped]}
        )
    else:
        print(report)


def sample(output: Annotated[Path, typer.Argument(metavar="FILE.mp4")]) -> None:
    """Write the demo's generated clip."""
    from amc_lab.sample import is_sample, write_sample

    if output.suffix.lower() != ".mp4":
        raise typer.BadParameter("the name must end in .mp4")
    flags.refuse_overwriting([], [output], is_sample)
    write_sample(output)


def compile_kernels() -> None:
    """Compile and cache the codec now, as when building an image."""
    from amc_codec.jit.cache import cache_folder
    from amc_codec.jit.kernel import import_all_kernels

    if cache_folder() is None:
        raise OSError("no cache can be written: set AMC_CACHE_DIR to a writable folder")
    import_all_kernels()
    console.load_kernels()
    console.say(f"The kernels are cached in {cache_folder()}")
