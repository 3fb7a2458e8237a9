"""From settings to one scenario."""

import dataclasses
import math
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

from pydantic import PositiveInt, TypeAdapter, ValidationError

from amc_lab.experiments.bottleneck import Capacity, Step, parse_outage, parse_steps
from amc_lab.experiments.declaration import Settings, explain, overlaid
from amc_lab.layer_loss import LayerLoss
from amc_netem.traces import read_loss_trace, read_rate_trace
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.option import options_of
from amc_settings.units import layer_shares
from amc_settings.viewer import Viewer

T = TypeVar("T")
Schedule = Literal["segments", "hindsight"]  # of renditions, in place of the server's own

_OWNERS = {
    option.name: owner
    for owner in (Encoding, LinkSettings, Viewer)
    for option in options_of(owner)
    if option.kind is not Path
}
_OF_THE_LAB = {
    "label", "spare_first", "feedback_delay", "drop", "round_trip_ms", "capacity", "outage",
    "steps", "schedule", "layer_loss", "whole_pictures",
}  # fmt: skip
_ADAPTERS: dict[type, TypeAdapter[Any]] = {one: TypeAdapter(one) for one in {*_OWNERS.values()}}


class Cell(NamedTuple):
    """One scenario. Equal cells are run once, however many sections they are in."""

    encoding: Encoding
    link: LinkSettings
    viewer: Viewer
    feedback_delay: int | None
    drop: tuple[tuple[int, int], ...]
    spare_first: bool
    capacity: Capacity | None  # becomes the link's rate once the title is prepared
    steps: tuple[Step, ...]
    schedule: Schedule | None
    layer_loss: LayerLoss | None = None

    @property
    def is_random(self) -> bool:
        link = self.link
        chances = link.loss, link.jitter, link.reorder, link.duplicate, link.feedback_loss
        return any((*chances, link.bit_errors, link.loss_trace, link.rate_trace, self.layer_loss))


class MissingTraceError(Exception):
    pass


def _given(settings: Settings) -> dict[str, Any]:
    """`false` takes a setting back to its default."""
    given = {key: value for key, value in settings.items() if value is not False}
    for unknown in given.keys() - _OWNERS.keys() - _OF_THE_LAB:
        raise ValueError(f"there is no setting {unknown!r}")
    return given


def _validated(adapter: TypeAdapter[T], value: object) -> T:
    try:
        return adapter.validate_python(value)
    except ValidationError as error:
        raise ValueError(explain(error)) from error


def _build(owner: type[T], given: dict[str, Any]) -> T:
    own = {key: value for key, value in given.items() if _OWNERS.get(key) is owner}
    built: T = _validated(_ADAPTERS[owner], own)
    return built


def _layer_loss(given: dict[str, Any]) -> LayerLoss | None:
    if "layer_loss" not in given:
        return None
    return LayerLoss(*layer_shares(given["layer_loss"]), bool(given.get("whole_pictures")))


def make_encoding(settings: Settings) -> Encoding:
    """Unless it is told otherwise, the encoder expects the layers' true losses."""
    given = _given(settings)
    if (loss := _layer_loss(given)) and "loss_aware" in given:
        given = {"expected_loss": loss.base, "expected_enhancement_loss": loss.enhancement} | given
    encoding = _build(Encoding, given)
    if encoding.loss_aware is None:  # so that titles which cannot differ are made once
        return dataclasses.replace(encoding, expected_loss=0, expected_conceal=None)
    return encoding


def _link(given: dict[str, Any], traces: Path | None) -> LinkSettings:
    derived: dict[str, object] = {}
    if "round_trip_ms" in given:
        derived["delay"] = float(given["round_trip_ms"]) / 2000
    for key, read in ("loss_trace", read_loss_trace), ("rate_trace", read_rate_trace):
        if key in given:
            path = (traces or Path()) / str(given[key])
            if not path.is_file():
                raise MissingTraceError(given[key])
            derived[key] = read(path)
    return _build(LinkSettings, given | derived)


def _capacity(given: dict[str, Any], common: Settings) -> Capacity | None:
    if (multiple := given.get("capacity")) is None:
        return None
    if isinstance(multiple, bool | str) or not 0 < multiple < math.inf:
        raise ValueError(f"capacity is {multiple!r}: give a number above 0, or false for no limit")
    if given.keys() & {"rate", "rate_trace"}:
        raise ValueError("give only one of capacity, rate and rate_trace")
    return Capacity(multiple, make_encoding(common))


def _steps(given: dict[str, Any]) -> tuple[Step, ...]:
    if not (keys := given.keys() & {"outage", "steps"}):
        return ()
    kind = "an outage" if "outage" in keys else "steps"
    if len(keys) > 1:
        raise ValueError("give either an outage or steps")
    if given.keys() & {"loss_trace", "rate_trace"}:
        raise ValueError(f"give either {kind} or a trace")
    if "steps" in keys:
        if "capacity" not in given:
            raise ValueError("steps need a capacity to start from")
        steps = parse_steps(given["steps"])
        return tuple(Step(start, multiple / given["capacity"]) for start, multiple in steps)
    if not given.keys() & {"capacity", "rate"}:
        raise ValueError("an outage needs a capacity or a rate")
    return parse_outage(given["outage"])


def make_cell(common: Settings, own: Settings, traces: Path | None) -> Cell:
    """`common` holds for all series at a point, and `own` is what one of them overrides."""
    given = _given(overlaid(common, own))
    capacity = _capacity(given, common)
    steps = _steps(given)
    # Quality can be compared only between viewers that keep to the same clock.
    viewer = _build(Viewer, {"when_late": "skip"} | given)
    pairs = (item.partition(":") for item in str(given.get("drop", "")).split(",") if item)
    return Cell(
        make_encoding(given),
        _link(given, traces),
        viewer,
        _validated(TypeAdapter(PositiveInt | None), given.get("feedback_delay")),
        tuple((int(a), int(b)) for a, _, b in pairs),
        bool(given.get("spare_first")),
        capacity,
        steps,
        _validated(TypeAdapter(Schedule | None), given.get("schedule")),
        _layer_loss(given),
    )
