"""An experiment as its TOML file declares it. docs/lab.md is the manual.

A section crosses its series with its points. Each crossing is a cell: the experiment's settings,
overridden by the section's, then the point's, then the series'. A series that lists several values
for a setting has a cell for each.
"""

import itertools
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from amc_wire.text import read_text

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}

T = TypeVar("T")
MEASURES = {
    "psnr_y": "Luma PSNR, dB",
    "db_lost": "dB below loss-free",
    "overhead": "Payload added, %",
    "kbps": "Payload, kbit/s",
    "bad_share": "Pictures more than 3 dB down, %",
    "wire_kbps": "On the wire, kbit/s",
    "price": "Price of loss, dB",
    "damaged_share": "Pictures damaged, %",
    "start_delay": "Start delay, s",
    "queue_delay_p95": "Queueing delay, 95th percentile, s",
}
Measure = Literal[*MEASURES]  # type: ignore[valid-type]
Value = bool | int | float | str
Settings = dict[str, Value]
Series = dict[str, Value | list[Value]]  # a list holds candidates


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Section(_Strict):
    name: str
    about: str = ""
    kind: Literal["table", "plot", "timeline", "distribution", "stills"] = "plot"
    settings: Settings = {}
    series: Annotated[list[Series], Field(min_length=1)] | str  # or the name of a shared list
    points: Annotated[list[Settings], Field(min_length=1)] | str = [{}]
    sweep: dict[str, list[Value]] = {}  # a short way to write points
    x: str | None = None  # a swept setting or a measure; by default the points' labels
    measures: Annotated[list[Measure], Field(min_length=1)] = ["psnr_y"]
    pictures: list[int] = []  # the first and last of a timeline, or those to show as stills
    equal_bytes: list[str] = []  # series at whose bit rates the others are compared
    against_best: str | None = None  # a series to set against the cheapest other one
    published: dict[str, list[float]] = {}  # by series: the first measure at each point


class Experiment(_Strict):
    title: str
    about: str = ""
    runs: int = Field(default=20, ge=1)
    fps: float | None = Field(default=None, gt=0, le=1000)  # in place of the video's own
    seconds: float | None = Field(default=None, gt=0, le=3600)  # to cut or loop the video to
    settings: Settings = {}
    series: dict[str, list[Series]] = {}
    points: dict[str, list[Settings]] = {}
    section: list[Section] = Field(min_length=1)

    def series_of(self, section: Section) -> list[Series]:
        return _resolve(section.series, self.series)

    def points_of(self, section: Section) -> list[Settings]:
        points = _resolve(section.points, self.points)
        for key, values in section.sweep.items():
            points = [point | {key: value} for point in points for value in values]
        return points

    def only(self, names: Collection[str]) -> Self:
        """With just the sections whose names start with one of these, in any case."""
        kept = set()
        for name in names:
            if not (found := _named(name, [section.name for section in self.section])):
                known = "; ".join(section.name for section in self.section)
                raise ValueError(f"no section is named {name!r}. There are: {known}")
            kept |= found
        return self.model_copy(update={"section": [s for s in self.section if s.name in kept]})


def _named(start: str, names: list[str]) -> set[str]:
    """A whole name means that section alone: "Table II" is not also "Table III"."""
    found = {name for name in names if name.casefold().startswith(start.casefold())}
    return {name for name in found if len(name) == len(start)} or found


def _resolve(given: list[T] | str, shared: dict[str, list[T]]) -> list[T]:
    if isinstance(given, str) and given not in shared:
        raise ValueError(f"no shared list is named {given!r}")
    return shared[given] if isinstance(given, str) else given


def label_of(settings: Mapping[str, object]) -> str:
    parts = (f"{key} {value}" for key, value in settings.items())
    return str(settings.get("label", ", ".join(parts)))


def fixed_in(series: Series) -> Settings:
    return {key: value for key, value in series.items() if not isinstance(value, list)}


def choices_of(series: Series) -> list[Settings]:
    """Every way to take one value from each of its lists."""
    lists = {key: values for key, values in series.items() if isinstance(values, list)}
    if "label" in lists:
        raise ValueError("a series has one label, not a list")
    for key, values in lists.items():
        if not values:
            raise ValueError(f"the list of candidates for {key} is empty")
    return [dict(zip(lists, one, strict=True)) for one in itertools.product(*lists.values())]


def explain(error: ValidationError) -> str:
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
        raise ValueError(f"{path}: {explain(error)}") from error
