"""A link's rate as a multiple of a title's, and a link that stops for a while."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings

_SLOT_BITS = 8 * 1500  # what each line of a rate trace lets through
_SPARE = 60  # seconds of trace after the video's end, since a trace that ran out would repeat
_SPAN = re.compile(r"(\d+(?:\.\d+)?)-(\d+(?:\.\d+)?)")


class Capacity(NamedTuple):
    multiple: float
    of: Encoding  # the title whose bit rate counts


class Outage(NamedTuple):
    start: float  # seconds after the first packet
    end: float


def parse_outage(text: object) -> Outage:
    match = _SPAN.fullmatch(str(text))
    if not match or not float(match[1]) < float(match[2]):
        raise ValueError(f'outage is {text!r}: give its start and a later end in seconds, as "2-7"')
    return Outage(float(match[1]), float(match[2]))


def with_outage(link: LinkSettings, outage: Outage, duration: float) -> LinkSettings:
    """The link's rate as a trace with a gap, for a video of `duration` seconds."""
    assert link.rate
    slot = _SLOT_BITS / link.rate
    gap, count = outage.end - outage.start, math.ceil((duration + _SPARE) / slot)
    times = (index * slot for index in range(count + 1))
    trace = tuple(round(1000 * (at if at < outage.start else at + gap)) for at in times)
    return replace(link, rate=None, rate_trace=trace)
