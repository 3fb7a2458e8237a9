"""The flags that say how a title is coded."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from amc_cli.flags import rate_option, share_option, usage_errors

if TYPE_CHECKING:
    from amc_settings.encoding import Encoding


def _number(meaning: str) -> Any:
    return typer.Option(metavar="N", help=meaning)


def encoding_flags(
    qp: Annotated[int | None, _number("A fixed quantiser.  [default: 28]")] = None,
    crf: Annotated[float | None, _number("Constant quality, on x264's scale.")] = None,
    bitrate: Annotated[float | None, rate_option("Such as 1.5M.")] = None,
    gop: Annotated[int, _number("Pictures from one key picture to the next.")] = 60,
    refs: Annotated[int, _number("Pictures that the default stream refers to.")] = 3,
    buffer: Annotated[
        int | None,
        _number("Pictures that the receiver keeps for alternatives.  [default: up to 16]"),
    ] = None,
    slices: Annotated[int | None, _number("Slices in each picture.")] = None,
    slice_bytes: Annotated[int | None, _number("The largest slice.  [default: 1100]")] = None,
    intra_refresh: Annotated[
        bool,
        typer.Option(
            "--intra-refresh", help="x264's intra sweep over each --gop; no key pictures."
        ),
    ] = False,
    alternatives: Annotated[
        Literal["references", "regions", "intra", "sp"],
        typer.Option(help="The kind of alternatives."),
    ] = "references",
    alt_qp: Annotated[
        int | None, _number("A fixed quantiser for them.  [default: adaptive]")
    ] = None,
    max_size: Annotated[
        float, _number("The title's size, in default streams. More heals sooner on slow links.")
    ] = 8,
    side_info: Annotated[
        bool, typer.Option("--side-info", help="Store hints for concealment.")
    ] = False,
    encoder: Annotated[
        Literal["x264", "native"] | None,
        typer.Option(help="What codes the default stream. The next ten flags imply native."),
    ] = None,
    fmo: Annotated[
        Literal["checkerboard", "interleaved"] | None, typer.Option(help="Two slice groups.")
    ] = None,
    loss_aware: Annotated[
        Literal["decoders", "moments", "maps"] | None,
        typer.Option(help="Choose modes by expected distortion, estimated in this way."),
    ] = None,
    expected_loss: Annotated[float | None, share_option("For --loss-aware.  [default: 5%]")] = None,
    expected_conceal: Annotated[
        Literal["adaptive", "boundary", "motion", "copy", "nnec"] | None,
        typer.Option(help="The viewer's --conceal, for --loss-aware."),
    ] = None,
    decoders: Annotated[int | None, _number("For --loss-aware decoders.  [default: 30]")] = None,
    random_refresh: Annotated[
        float | None, share_option("Macroblocks made intra in each picture.")
    ] = None,
    cyclic_refresh: Annotated[float | None, share_option("The same, in raster order.")] = None,
    redundant_qp: Annotated[int | None, _number("Add redundant slices at this quantiser.")] = None,
    nnec: Annotated[bool, typer.Option("--nnec", help="Hide codes for --conceal nnec.")] = False,
    sp_interval: Annotated[
        int | None, _number("Make every Nth picture SP, for --repair switch.")
    ] = None,
) -> "Encoding":
    given = {name: value for name, value in locals().items() if value is not None}
    from amc_settings.encoding import Encoding

    if bitrate:
        given["bitrate"] = round(bitrate)
    if loss_aware is None and given.keys() & {"expected_loss", "expected_conceal", "decoders"}:
        raise typer.BadParameter(
            "--expected-loss, --expected-conceal and --decoders need --loss-aware"
        )
    with usage_errors():
        return Encoding(**given)
