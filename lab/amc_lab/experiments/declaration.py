"""An experiment as its TOML file declares it. docs/lab.md is the manual.

A section crosses its series with its points. Each crossing is a cell: the experiment's settings,
overridden by the section's, then the point's, then the series'.
"""

import dataclasses
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, Field, PositiveInt, TypeAdapter, ValidationError

from amc_client.options import Viewer
from amc_codec.encode.settings import Encoding
from amc_lab.simulate import SIMULATED_MODES
from amc_netem.settings import LinkSettings
from amc_netem.traces import read_loss_trace, read_rate_trace
from amc_server.policies.modes import MODES
from amc_wire.text import read_text

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}

T = TypeVar("T")
Measure = Literal["psnr_y", "db_lost", "overhead", "kbps", "bad_share"]
Settings = dict[str, bool | int | float | str]

_FILES = {"reference", "output", "save_stream", "window"}
_OWNERS = {
    field.name: owner
    for owner in (Encoding, LinkSettings, Viewer)
    for field in dataclasses.fields(owner)
    if field.name not in _FILES
}


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Section(_Strict):
    name: str
    about: str = ""
    kind: Literal["table", "plot", "timeline", "distribution", "stills"] = "plot"
    settings: Settings = {}
    series: (
        Annotated[list[Settings], Field(min_length=1)] | str
    )  # or the name of a shared list, as below
    points: Annotated[list[Settings], Field(min_length=1)] | str = [{}]
    sweep: dict[str, list[int | float | str]] = {}  # a short way to write points
    x: str | None = None  # a swept setting or a measure; by default the points' labels
    measures: Annotated[list[Measure], Field(min_length=1)] = ["psnr_y"]
    pictures: list[int] = []  # the first and last of a timeline, or those to show as stills
    equal_bytes: list[str] = []  # series at whose bit rates the others are compared
    published: dict[str, list[float]] = {}  # by series: the first measure at each point


class Experiment(_Strict):
    title: str
    about: str = ""
    runs: int = Field(default=20, ge=1)
    fps: float | None = Field(default=None, gt=0, le=1000)  # in place of the video's own
    settings: Settings = {}
    series: dict[str, list[Settings]] = {}
    points: dict[str, list[Settings]] = {}
    section: list[Section] = Field(min_length=1)

    def series_of(self, section: Section) -> list[Settings]:
        return _resolve(section.series, self.series)

    def points_of(self, section: Section) -> list[Settings]:
        points = _resolve(section.points, self.points)
        for key, values in section.sweep.items():
            points = [point | {key: value} for point in points for value in values]
        return points


def _resolve(given: list[Settings] | str, shared: dict[str, list[Settings]]) -> list[Settings]:
    if isinstance(given, str) and given not in shared:
        raise ValueError(f"no shared list is named {given!r}")
    return shared[given] if isinstance(given, str) else given


class Cell(NamedTuple):
    """One scenario. Equal cells are run once, however many sections they are in."""

    encoding: Encoding
    link: LinkSettings
    viewer: Viewer
    feedback_delay: int | None
    drop: tuple[tuple[int, int], ...]
    spare_first: bool

    @property
    def is_random(self) -> bool:
        link = self.link
        chances = link.loss, link.jitter, link.reorder, link.duplicate, link.feedback_loss
        return any((*chances, link.bit_errors, link.loss_trace, link.rate_trace))


class MissingTraceError(Exception):
    pass


def label_of(settings: Settings) -> str:
    parts = (f"{key} {value}" for key, value in settings.items())
    return str(settings.get("label", ", ".join(parts)))


def _build(owner: type[T], given: dict[str, Any]) -> T:
    return TypeAdapter(owner).validate_python(
        {k: v for k, v in given.items() if _OWNERS[k] is owner}
    )


def make_cell(settings: Settings, traces: Path | None) -> Cell:
    """`false` takes a setting back to its default."""
    given: dict[str, Any] = {key: value for key, value in settings.items() if value is not False}
    given.pop("label", None)
    spare_first = bool(given.pop("spare_first", False))
    feedback_delay, drop = given.pop("feedback_delay", None), str(given.pop("drop", ""))
    if "round_trip_ms" in given:
        given["delay"] = float(given.pop("round_trip_ms")) / 2000
    for key, read in ("loss_trace", read_loss_trace), ("rate_trace", read_rate_trace):
        if key in given:
            path = (traces or Path()) / str(given[key])
            if not path.is_file():
                raise MissingTraceError(given[key])
            given[key] = read(path)
    for unknown in given.keys() - _OWNERS.keys():
        raise ValueError(f"there is no setting {unknown!r}")
    try:
        encoding, link, viewer = (
            _build(Encoding, given),
            _build(LinkSettings, given),
            _build(Viewer, given),
        )
        delay = TypeAdapter(PositiveInt | None).validate_python(feedback_delay)
    except ValidationError as error:
        raise ValueError(_explain(error)) from error
    if viewer.repair not in (*MODES, *SIMULATED_MODES):
        raise ValueError(f"there is no repair mode {viewer.repair!r}")
    pairs = (item.partition(":") for item in drop.split(",") if item)
    if encoding.loss_aware is None:  # so that titles which cannot differ are made once
        encoding = dataclasses.replace(encoding, expected_loss=0, expected_conceal=None)
    places = tuple((int(a), int(b)) for a, _, b in pairs)
    return Cell(encoding, link, viewer, delay, places, spare_first)


def _explain(error: ValidationError) -> str:
    fault = error.errors()[0]
    place = ".".join(map(str, fault["loc"]))
    return f"{place}: {fault['msg']}" if place else fault["msg"].removeprefix("Value error, ")


def load(name: str) -> Experiment:
    """A built-in experiment, or a TOML file."""
    path = BUILT_IN.get(name, Path(name))
    if not path.is_file():
        raise ValueError(f"{name!r} is neither a file nor one of {', '.join(BUILT_IN)}")
    try:
        return Experiment.model_validate(tomllib.loads(read_text(path)))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path}: {error}") from error
    except ValidationError as error:
        raise ValueError(f"{path}: {_explain(error)}") from error
