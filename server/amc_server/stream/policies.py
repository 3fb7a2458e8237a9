"""Repair policies: what to send for the next picture, given what the viewer is known to lack."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from amc_codec.jit.types import Int32s
from amc_codec.repair.splice import CodedSlice
from amc_codec.repair.tracker import Tracker
from amc_server.title.reader import Title
from amc_wire.rtp import MAX_PAYLOAD


class Version(NamedTuple):
    """A P picture as it is to be sent."""

    slices: list[CodedSlice]
    replaced: Int32s = np.empty(0, np.int32)  # macroblock addresses
    heals: bool = False  # whether it avoids all damage known so far


Policy = Callable[[Title, Tracker, int, list[CodedSlice]], Version]


def _no_repair(
    _title: Title, _tracker: Tracker, _picture: int, default: list[CodedSlice]
) -> Version:
    return Version(default)


def _stored_alternatives(
    title: Title, tracker: Tracker, picture: int, default: list[CodedSlice]
) -> Version:
    choices = tracker.plan(picture)
    if len(choices) == 0:
        return Version(default, heals=True)
    slices = title.splicer.splice(default, title.alternatives(picture), choices, MAX_PAYLOAD)
    return Version(slices, choices["address"], heals=True)


POLICIES: dict[str, Policy] = {"none": _no_repair, "amc1": _stored_alternatives}


def find_policy(name: str) -> Policy:
    if name not in POLICIES:
        raise ValueError(f"unknown repair mode {name!r}: choose from {', '.join(POLICIES)}")
    return POLICIES[name]
