"""Reading loss and capacity traces."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from amc_netem.capacity import TRACE_PACKET
from amc_wire.text import read_text

_MOST_PACKETS = 20_000_000  # 30 GB of capacity, which takes about 1 GB of memory


class RateStep(NamedTuple):
    """A spell of constant capacity. The fields have the names of their keys in JSON."""

    duration_ms: float
    bandwidth_kbps: float


def _lines(path: Path, text: str) -> list[tuple[int, str]]:
    """The numbered lines that are not blank."""
    lines = [(number, line.strip()) for number, line in enumerate(text.splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line]
    if not lines:
        raise ValueError(f"{path}: the trace is empty")
    return lines


def read_loss_trace(path: Path) -> tuple[bool, ...]:
    """One character a packet: 1 for lost, 0 for delivered."""
    lost: list[bool] = []
    for number, line in _lines(path, read_text(path)):
        for character in "".join(line.split()):
            if character not in "01":
                raise ValueError(f"{path}, line {number}: expected 0 or 1, found {character!r}")
            lost.append(character == "1")
    return tuple(lost)


def trace_of_steps(steps: Iterable[RateStep]) -> tuple[int, ...]:
    """Return the milliseconds at which 1,500 bytes may leave."""
    times: list[int] = []
    start = 0.0
    earned = 0.0  # the capacity of the steps so far, in packets
    for step in steps:
        packets_per_ms = step.bandwidth_kbps / (8 * TRACE_PACKET)
        earned_after = earned + packets_per_ms * step.duration_ms
        if earned_after > _MOST_PACKETS:
            raise ValueError("the trace carries over 30 GB: shorten it, or check its units")
        for packet in range(len(times) + 1, math.floor(earned_after) + 1):
            times.append(round(start + (packet - earned) / packets_per_ms))
        start += step.duration_ms
        earned = earned_after
    if not times:
        raise ValueError("the trace has no capacity for even one packet")
    if not 1 <= start < math.inf:
        raise ValueError("the trace must last at least a millisecond, and not for ever")
    # A trace repeats after its last time, so an outage at its end needs a time to close it.
    if times[-1] < round(start):
        times.append(round(start))
    return tuple(times)


def _rate_step(number: int, entry: object) -> RateStep:
    if not isinstance(entry, dict):
        raise ValueError(f"step {number} is not an object with duration_ms and bandwidth_kbps")
    for key in RateStep._fields:
        if key not in entry:
            raise ValueError(f"step {number} has no {key}")
        if not isinstance(entry[key], float) or not 0 <= entry[key] < math.inf:
            found = json.dumps(entry[key])[:20]
            raise ValueError(f"step {number}: {key} must be a number from 0 up, not {found}")
    return RateStep(*(entry[key] for key in RateStep._fields))


def _parse_json_trace(path: Path, text: str) -> tuple[int, ...]:
    try:
        entries = json.loads(text, parse_int=float)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from error
    except RecursionError as error:
        raise ValueError(f"{path}: the JSON is nested too deeply") from error
    if not isinstance(entries, list):
        raise ValueError(f"{path}: expected a list of steps with duration_ms and bandwidth_kbps")
    try:
        return trace_of_steps(_rate_step(*numbered) for numbered in enumerate(entries, 1))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def read_rate_trace(path: Path) -> tuple[int, ...]:
    """Read Mahimahi's format, or a JSON list of steps with `duration_ms` and `bandwidth_kbps`.

    In Mahimahi's format, each line is a millisecond at which 1,500 bytes may leave.
    """
    text = read_text(path)
    if text.lstrip().startswith(("[", "{")):
        return _parse_json_trace(path, text)
    times: list[int] = []
    for number, line in _lines(path, text):
        if not line.isdecimal():
            raise ValueError(f"{path}, line {number}: expected milliseconds, found {line[:20]!r}")
        if times and int(line) < times[-1]:
            raise ValueError(f"{path}, line {number}: the times must not go backward")
        times.append(int(line))
    if times[-1] == 0:
        raise ValueError(f"{path}: the trace must last at least a millisecond")
    return tuple(times)
