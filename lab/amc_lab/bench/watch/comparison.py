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
from amc_lab.bench.watch.scoring import RoundTimeline, WatchFigures, mean_figures, median_figures
from amc_lab.bench.watch.trial import PLAYERS, Equipment, WatchTrial

# A start or a seek takes a fraction of a second, and a busy machine would lengthen it.
_MOST_JOBS = {Activity.OPENING: 2, Activity.SEEKING: 1}

_Medians = dict[tuple[str, str], WatchFigures | None]  # by link and player


@dataclass(frozen=True)
class WatchResult:
    kind: Literal["round", "median", "mean"]
    links: list[str]  # several only for a mean
    player: str
    figures: WatchFigures | None
    failure: str | None = None
    round: int | None = None
    timeline: RoundTimeline | None = None  # of a round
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
        figures, timeline = (None, None) if isinstance(outcome, str) else outcome
        failure = outcome if isinstance(outcome, str) else None
        yield WatchResult("round", [name], trial.player, figures, failure, trial.round, timeline)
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

    medians: _Medians = {}
    for activity in Activity:
        alike = [link for link in links if link.activity is activity]
        jobs = min(options.jobs, _MOST_JOBS.get(activity, options.jobs))
        yield from _measure(alike, equipment, setting.rounds, jobs, medians)
    if whole := [link.name for link in links if link.activity is Activity.WHOLE_FILM]:
        yield from mean_results(whole, players, medians)
