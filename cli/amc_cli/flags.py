"""Groups of flags that several commands share. Each group is a function that builds one object."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from amc_netem.traces import read_loss_trace, read_rate_trace
from amc_settings import units
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer

if TYPE_CHECKING:
    from amc_wire.access import Access

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Token = Annotated[str | None, typer.Option(metavar="T", help="The access token.")]
Jobs = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Tasks at once; else one for each core.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask cluster. Needs the extra `cluster`."),
]


class Repair(StrEnum):
    AUTO = "auto"
    NONE = "none"
    AMC1 = "amc1"
    AMC2 = "amc2"
    AMC = "amc"
    RESEND = "resend"
    REPLAY = "replay"
    KEYFRAME = "keyframe"
    FEC = "fec"
    SWITCH = "switch"
    FEEDBACK1 = "feedback1"
    FEEDBACK2 = "feedback2"
    FEEDBACK3 = "feedback3"
    REENCODE = "reencode"
    BOUND = "bound"


SIMULATION_ONLY = (Repair.REENCODE, Repair.BOUND)


class Conceal(StrEnum):
    ADAPTIVE = "adaptive"
    BOUNDARY = "boundary"
    MOTION = "motion"
    COPY = "copy"
    NNEC = "nnec"


class Decoder(StrEnum):
    AV = "av"
    NATIVE = "native"


@contextlib.contextmanager
def usage_errors() -> Iterator[None]:
    """Within the block, a ValueError is the fault of the command line."""
    try:
        yield
    except ValueError as error:
        raise typer.BadParameter(str(error)) from error


def with_flags(
    **groups: Callable[..., Any],
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Replace a command's named parameters with the flags of the functions that build them."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        members = {name: inspect.signature(build).parameters for name, build in groups.items()}

        @functools.wraps(command)
        def run(**values: Any) -> None:
            for name, build in groups.items():
                values[name] = build(**{flag: values.pop(flag) for flag in members[name]})
            command(**values)

        parameters = [
            flag.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for name, own in inspect.signature(command).parameters.items()
            for flag in members.get(name, {name: own}).values()
        ]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {flag.name: flag.annotation for flag in parameters}
        return run

    return decorate


def share_option(meaning: str) -> Any:
    return typer.Option(parser=units.share, metavar="N%", help=meaning)


def rate_option(meaning: str) -> Any:
    return typer.Option(parser=units.bit_rate, metavar="BITS", help=meaning)


def _time(meaning: str) -> Any:
    return typer.Option(parser=units.duration, metavar="TIME", help=meaning)


def ahead_option(default: str = "10s in auto, else 0s") -> Any:
    return _time(f"How far beyond the latency the server may send.  [default: {default}]")


def _file(meaning: str) -> Any:
    return typer.Option(metavar="FILE", help=meaning)


def link_flags(
    loss: Annotated[float | None, share_option("Packets lost toward the client.")] = None,
    burst: Annotated[
        float | None,
        typer.Option(metavar="N", help="Mean packets lost in a row; else independent."),
    ] = None,
    delay: Annotated[float | None, _time("Delay each way, such as 50ms.")] = None,
    jitter: Annotated[float | None, _time("The most that the delay strays. Keeps order.")] = None,
    reorder: Annotated[float | None, share_option("Packets held back by 5 to 15 ms.")] = None,
    duplicate: Annotated[float | None, share_option("Packets delivered twice.")] = None,
    rate: Annotated[float | None, rate_option("Capacity of each flow, such as 2M.")] = None,
    queue: Annotated[
        float | None, _time("The longest wait for capacity.  [default: 500ms]")
    ] = None,
    feedback_loss: Annotated[float | None, share_option("Packets lost toward the server.")] = None,
    bit_errors: Annotated[
        float | None,
        typer.Option(metavar="RATE", help="Such as 1e-5. A packet that is hit is lost."),
    ] = None,
    loss_trace: Annotated[Path | None, _file("A 0 or 1 for each packet; 1 is lost.")] = None,
    rate_trace: Annotated[
        Path | None, _file("Milliseconds at which 1,500 bytes may leave.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds every random effect.")] = 1,
) -> dict[str, Any]:
    """The `LinkSettings` that were given, since commands differ in their defaults."""
    given = {name: value for name, value in locals().items() if value is not None}
    if loss_trace:
        given["loss_trace"] = read_loss_trace(loss_trace)
    if rate_trace:
        given["rate_trace"] = read_rate_trace(rate_trace)
    return given


def link_settings(given: dict[str, Any]) -> LinkSettings:
    with usage_errors():
        return LinkSettings(**given)


def viewer_flags(
    repair: Annotated[
        Repair,
        typer.Option(metavar="MODE", help=f"How the server answers a loss: {', '.join(Repair)}."),
    ] = Repair.AUTO,
    conceal: Annotated[Conceal, typer.Option(help="How a hole is filled.")] = Conceal.ADAPTIVE,
    latency: Annotated[float | None, _time("The playout buffer.  [default: 100ms]")] = None,
    ahead: Annotated[float | None, ahead_option()] = None,
    decoder: Annotated[Decoder, typer.Option(help="libavcodec, or amcstream's own.")] = Decoder.AV,
    reference: Annotated[
        Path | None, typer.Option(metavar="VIDEO", help="The source, or its folder, for PSNR.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Pictures shown: .y4m, .yuv, .mp4, .mkv, or - for a pipe.",
        ),
    ] = None,
    save_stream: Annotated[
        Path | None, _file("What the decoder was fed, fillers included.")
    ] = None,
    max_overhead: Annotated[
        float | None, share_option("The most bytes that repair may add.")
    ] = None,
    fec_rate: Annotated[
        float | None, share_option("Bytes of parity in mode fec.  [default: 25%]")
    ] = None,
    replace: Annotated[
        Literal["adaptive", "all"], typer.Option(help="Replace where it pays, or all damage.")
    ] = "adaptive",
    feedback: Annotated[
        Literal["nack", "ack"], typer.Option(help="With ack, silence counts as loss.")
    ] = "nack",
    send_side_info: Annotated[
        Literal["always", "feedback", "none"],
        typer.Option(help="When a title's side information is sent."),
    ] = "always",
    interleave: Annotated[
        int | None,
        typer.Option(
            min=1, max=1000, metavar="N", help="Deal each picture's slices into N packets."
        ),
    ] = None,
    live_qp: Annotated[
        int | None,
        typer.Option(
            min=10, max=51, metavar="N", help="For the feedback modes.  [default: the title's]"
        ),
    ] = None,
    live_bitrate: Annotated[float | None, rate_option("Or low-delay rate control.")] = None,
) -> Viewer:
    from amc_codec.video.sink import CONTAINERS, RAW_SUFFIXES, check_suffix

    if reference:
        reference.stat()
    with usage_errors():
        if output:
            check_suffix(output, (*RAW_SUFFIXES, *CONTAINERS))
        refuse_overwriting([reference], [output, save_stream])
        latency = Viewer.latency if latency is None else latency
        fec_rate = Viewer.fec_rate if fec_rate is None else fec_rate
        return Viewer(
            repair.value,
            conceal.value,
            latency,
            decoder.value,
            reference,
            output,
            save_stream,
            max_overhead,
            fec_rate,
            replace,
            feedback,
            send_side_info,
            interleave,
            live_qp,
            round(live_bitrate) if live_bitrate else None,
            ahead=ahead,
        )


def refuse_overwriting(inputs: list[Path | None], outputs: list[Path | None]) -> None:
    taken = {path.resolve() for path in inputs if path}
    for output in filter(None, outputs):
        if output.resolve() in taken:
            raise typer.BadParameter(f"{output} is named twice, and would be overwritten")
        taken.add(output.resolve())


def access_flags(
    token: Token = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Allow binding beyond loopback without a token.")
    ] = False,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A further host name to answer to without a token."),
    ] = None,
    tls_cert: Annotated[Path | None, _file("Serve HTTPS with this PEM certificate.")] = None,
    tls_key: Annotated[Path | None, _file("Its private key, if in another file.")] = None,
) -> "Access":
    from amc_wire.access import Access

    with usage_errors():
        return Access(token, insecure, tuple(allow_host or ()), tls_cert, tls_key)
