"""Declaring an option once, as a field of a dataclass.

Its flag, its variable, its TOML key, its lab key and its JSON field all follow from that field.
"""

import dataclasses
import functools
import math
import types
import typing
from collections.abc import Collection
from typing import Any, Literal, NamedTuple

from amc_settings.methods import Table
from amc_settings.units import NUMBER, Unit


class Option(NamedTuple):
    help: str
    unit: Unit = NUMBER
    limits: tuple[float, float] = (-math.inf, math.inf)
    choices: Collection[str] = ()  # a table of methods, or the values of a `Literal`
    is_sent: bool = True  # to the server, if it is a viewer's
    short_flag: str | None = None
    # `options_of` fills these in from the field.
    name: str = ""
    kind: Any = None  # its type, without None
    default: Any = None

    @property
    def flag(self) -> str:
        return self.name.replace("_", "-")


def option(default: Any, meaning: str, unit: Unit = NUMBER, **more: Any) -> Any:
    return dataclasses.field(default=default, metadata={"option": Option(meaning, unit, **more)})


@functools.cache
def options_of(settings: type) -> list[Option]:
    found = []
    for field in dataclasses.fields(settings):
        if declared := field.metadata.get("option"):
            is_optional = typing.get_origin(field.type) in (typing.Union, types.UnionType)
            kind = typing.get_args(field.type)[0] if is_optional else field.type
            if typing.get_origin(kind) is Literal:
                declared = declared._replace(choices=typing.get_args(kind))
            found.append(declared._replace(name=field.name, kind=kind, default=field.default))
    return found


class Options:
    """The base of such a dataclass."""

    def __post_init__(self) -> None:
        settings: type = type(self)
        for one in options_of(settings):
            if (value := getattr(self, one.name)) is None:
                continue
            if one.choices and value not in one.choices:
                kind = one.choices.kind if isinstance(one.choices, Table) else one.flag
                raise ValueError(f"unknown {kind} {value!r}: choose from {', '.join(one.choices)}")
            (least, most), show = one.limits, one.unit.show
            if least > -math.inf and not least <= value <= most:
                span = f"between {show(least)} and {show(most)}"
                span = span if most < math.inf else f"at least {show(least)}"
                raise ValueError(f"{one.flag} must be {span}, not {show(value)}")
