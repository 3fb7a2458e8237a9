"""The links on which the players are compared, and what the visitor does on each."""

import enum
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from amc_netem.traces import RateStep, read_rate_trace, trace_of_steps
from amc_settings.link import LinkSettings

_RIDES = "rides"  # stands for all of them
_MODEM = LinkSettings(queue_size=200_000)
_CELLULAR = replace(_MODEM, delay=0.05)
_TUNNEL = RateStep(20_000, 4000), RateStep(15_000, 0), RateStep(600_000, 4000)
CLEAN = replace(_MODEM, delay=0.025, rate=20e6)


class Activity(enum.Enum):
    OPENING = enum.auto()  # watching the first seconds
    SEEKING = enum.auto()
    WHOLE_FILM = enum.auto()


class WatchLink(NamedTuple):
    name: str
    settings: LinkSettings
    activity: Activity = Activity.OPENING


def _fixed_links() -> list[WatchLink]:
    slow = replace(_MODEM, delay=0.1, rate=3e6)
    tunnel = replace(_CELLULAR, rate_trace=trace_of_steps(_TUNNEL))
    return [
        WatchLink("clean", CLEAN),
        WatchLink("random", replace(slow, loss=0.03)),
        WatchLink("bursty", replace(slow, loss=0.05, burst=3)),
        WatchLink("far", replace(_MODEM, loss=0.01, delay=0.3, rate=4e6)),
        WatchLink("seek", slow, Activity.SEEKING),
        WatchLink("tunnel", tunnel, Activity.WHOLE_FILM),
    ]


def _rides(place: Path) -> list[WatchLink]:
    files = [place] if place.is_file() else sorted(place.glob("*.json"))
    if not files:
        advice = "name a folder or a trace with --rides, or choose other links with --link"
        raise ValueError(f"{place} holds no rides in JSON: {advice}")
    traces = {file.stem: read_rate_trace(file) for file in files}
    return [
        WatchLink(name, replace(_CELLULAR, rate_trace=trace), Activity.WHOLE_FILM)
        for name, trace in traces.items()
    ]


def choose_links(names: Sequence[str], rides: Path) -> list[WatchLink]:
    """Return all links if none is named. The rides are read only if they may be wanted."""
    links = _fixed_links()
    known = {link.name: [link] for link in links}
    names = names or [*known, _RIDES]
    if not known.keys() >= set(names) and (_RIDES in names or rides.exists()):
        known[_RIDES] = _rides(rides)
        for ride in known[_RIDES]:
            if ride.name in (link.name for link in links):
                raise ValueError(f"a ride may not be called {ride.name}, as a link is: rename it")
        known = {ride.name: [ride] for ride in known[_RIDES]} | known
    for name in names:
        if name not in known:
            choices = ", ".join(link.name for link in links)
            raise ValueError(
                f"the link {name!r} is none of {choices}, {_RIDES}, or a ride in {rides}"
            )
    return [*{link.name: link for name in names for link in known[name]}.values()]
