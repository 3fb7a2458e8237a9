"""Planning the trials, and reporting each round, each link's median and the mean over links."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from amc_lab.bench.setting import Setting
from amc_lab.bench.watch import needs
from amc_lab.bench.watch.lanes import run_trials
from amc_lab.bench.watch.links import Activity, WatchLink, choose_links
from amc_lab.bench.watch.material import numbered_film
from amc_lab.bench.watch.scoring import WatchFigures, mean_figures, median_figures
from amc_lab.bench.watch.trial import PLAYERS, Equipment, WatchTrial

_Medians = dict[tuple[str, str], WatchFigures | None]  # by link and player


@dataclass(frozen=True)
class WatchResult:
    kind: Literal["round", "median", "mean"]
    links: list[str]  # several only for a mean
    player: str
    figures: WatchFigures | None
    failure: str | None = None
    round: int | None = None
    waiting_ratio: float | None = None  # of a mean: start plus frozen time, over that of hls.js


def _waiting(figures: WatchFigures) -> float:
    return (figures.start_seconds or 0) + (figures.frozen_seconds or 0)


def mean_results(
    links: list[str], players: Sequence[str], medians: _Medians
) -> Iterator[WatchResult]:
    means = {one: mean_figures([medians[link, one] for link in links]) for one in players}
    peer = means.get("hls.js")
    for player, mean in means.items():
        failed = [link for link in links if medians[link, player] is None]
        failure = f"no median on {', '.join(failed)}" if failed else None
        ratio = _waiting(mean) / _waiting(peer) if mean and peer and mean is not peer else None
        yield WatchResult("mean", links, player, mean, failure, waiting_ratio=ratio)


def _measure(
    links: list[WatchLink], equipment: Equipment, rounds: int, jobs: int, medians: _Medians
) -> Iterator[WatchResult]:
    """The players take turns, so that both meet the machine in the same state."""
    plan = itertools.product(links, range(1, rounds + 1), equipment.players)
    trials = [WatchTrial(link, player, number) for link, number, player in plan]
    done = defaultdict[tuple[str, str], list[WatchFigures | None]](list)
    for trial, outcome in run_trials(trials, equipment, jobs):
        name = trial.link.name
        figures = None if isinstance(outcome, str) else outcome
        failure = outcome if isinstance(outcome, str) else None
        yield WatchResult("round", [name], trial.player, figures, failure, trial.round)
        so_far = done[name, trial.player]
        so_far.append(figures)
        if len(so_far) == rounds:
            median = medians[name, trial.player] = median_figures(so_far)
            failure = f"{so_far.count(None)} of {rounds} rounds failed" if None in so_far else None
            yield WatchResult("median", [name], trial.player, median, failure)


def watch(setting: Setting) -> Iterator[WatchResult]:
    options = setting.watch
    players = tuple(dict.fromkeys(options.players or PLAYERS))
    for player in set(players) - set(PLAYERS):
        raise ValueError(f"the player {player!r} is none of {', '.join(PLAYERS)}")
    rides = options.rides or setting.video.resolve().parent.parent / "traces/rides"
    links = choose_links(options.links, rides)
    chromium = needs.find_chromium()
    hls_script = needs.find_hls_script() if "hls.js" in players else None
    needs.check_kernel()
    store = options.keep or setting.folder
    film = numbered_film(setting.video, options.frames, store, setting.folder, options.say)
    equipment = Equipment(film, players, chromium, hls_script)

    # Starts and seeks take fractions of a second, so nothing else may run beside them.
    short = [link for link in links if link.activity is not Activity.WHOLE_FILM]
    long = [link for link in links if link.activity is Activity.WHOLE_FILM]
    medians: _Medians = {}
    yield from _measure(short, equipment, setting.rounds, 1, medians)
    yield from _measure(long, equipment, setting.rounds, options.jobs, medians)
    if long:
        yield from mean_results([link.name for link in long], players, medians)
