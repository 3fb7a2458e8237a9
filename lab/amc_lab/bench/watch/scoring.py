"""From what the probe saw to figures, by the same rules for both players.

The probe looks every 20 ms, and less often on a busy machine. Whatever could have happened between
two looks is not held against a player, and neither is a gap shorter than `LEAST_GAP`.
"""

import itertools
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

LEAST_GAP = 0.2  # seconds
OPENING = 12.0  # seconds of film, whose quality is also given apart
BEST_PSNR = 60.0  # dB; a black picture can be exact, and must not outweigh the others


class Sighting(NamedTuple):
    """A picture, and when it was first and last seen."""

    number: int
    first: float
    last: float


class SeenSeek(NamedTuple):
    picture: int  # that was asked for
    asked: float
    landed: int
    landed_at: float
    unseen_since: float  # the last look that still showed the old place


@dataclass(frozen=True)
class WatchFigures:
    """A figure that a trial does not measure is None."""

    start_seconds: float | None = None
    frozen_seconds: float | None = None
    never_shown_seconds: float | None = None
    behind_seconds: float | None = None  # at the end; unlike frozen time, it counts any stutter
    psnr: float | None = None
    opening_psnr: float | None = None
    link_bytes: float | None = None
    seek_inside_seconds: float | None = None
    seek_inside_miss: float | None = None  # pictures between the one asked for and the one shown
    seek_outside_seconds: float | None = None
    seek_outside_miss: float | None = None
    pictures_unseen: float | None = None  # for any reason, the probe's own misses included
    longest_blind_seconds: float | None = None  # between two looks of the probe


@dataclass(frozen=True)
class Freeze:
    picture: int  # that stood still
    at: float  # seconds after play was pressed
    seconds: float


@dataclass(frozen=True)
class RoundTimeline:
    """Where in the film a round's figures come from."""

    freezes: list[Freeze]
    psnr_by_picture: dict[int, float]


class Viewing(NamedTuple):
    figures: WatchFigures
    timeline: RoundTimeline | None = None


_MORE_IS_BETTER = "psnr", "opening_psnr"


def _progress(sightings: Sequence[Sighting]) -> list[Sighting]:
    """Keep the pictures that go further than any before. Going back counts as holding still."""
    kept = [sightings[0]]
    for sighting in sightings[1:]:
        if sighting.number > kept[-1].number:
            kept.append(sighting)
        else:
            kept[-1] = kept[-1]._replace(last=sighting.last)
    return kept


def _gap(seconds: float) -> float:
    return seconds if seconds >= LEAST_GAP else 0.0


def _from_start(sightings: Sequence[Sighting], rate: float) -> list[Sighting]:
    """The first picture is taken to appear just when it would have, had it never stood still."""
    shown = _progress(sightings) if sightings else []
    if len(shown) < 2:
        raise ValueError("no picture moved")
    first, second = shown[:2]
    blind = second.first - first.last
    lead = min((second.number - first.number) / rate, 1 / rate + blind)
    return [first._replace(first=max(first.first, second.first - lead)), *shown[1:]]


def _freezes(shown: Sequence[Sighting], rate: float) -> Iterator[Freeze]:
    for before, after in itertools.pairwise(shown):
        seen_still = before.last - before.first - 1 / rate
        fallen_behind = after.first - before.first - (after.number - before.number) / rate
        if seconds := _gap(max(seen_still, fallen_behind)):
            yield Freeze(before.number, before.first, seconds)


def _never_shown(shown: Sequence[Sighting], frames: int, rate: float) -> float:
    seconds = _gap(shown[0].number / rate) + _gap((frames - 1 - shown[-1].number) / rate)
    for before, after in itertools.pairwise(shown):
        missing = (min(after.number, frames) - before.number - 1) / rate
        blind = after.first - before.last
        if _gap(missing - blind):
            seconds += missing
    return seconds


def score_playback(
    sightings: Sequence[Sighting], psnr_by_picture: dict[int, float], frames: int, rate: float
) -> Viewing:
    """Score the showing of the film's first `frames` pictures."""
    shown = _from_start(sightings, rate)
    freezes = list(_freezes(shown, rate))
    played = (shown[-1].number - shown[0].number) / rate
    figures = WatchFigures(
        start_seconds=shown[0].first,
        frozen_seconds=sum(freeze.seconds for freeze in freezes),
        never_shown_seconds=_never_shown(shown, frames, rate),
        behind_seconds=max(shown[-1].first - shown[0].first - played, 0),
        psnr=_mean_psnr(psnr_by_picture, frames),
        opening_psnr=_mean_psnr(psnr_by_picture, OPENING * rate),
        pictures_unseen=frames - sum(one.number < frames for one in shown),
    )
    return Viewing(figures, RoundTimeline(freezes, psnr_by_picture))


def _mean_psnr(psnr_by_picture: dict[int, float], end: float) -> float | None:
    """Return the mean over the samples before picture `end`."""
    values = [psnr for number, psnr in psnr_by_picture.items() if number < end]
    return statistics.fmean(values) if values else None


def seek_figures(seek: SeenSeek | None, rate: float) -> tuple[float | None, int | None]:
    """Return the seconds that a seek took, and by how many pictures it missed."""
    if seek is None:
        return None, None
    late = seek.landed - seek.picture
    # The right picture may have come and gone between two looks.
    unseen = math.floor((seek.landed_at - max(seek.unseen_since, seek.asked)) * rate)
    return seek.landed_at - seek.asked, 0 if 0 <= late <= unseen else abs(late)


def median_figures(rounds: Sequence[WatchFigures | None]) -> WatchFigures | None:
    """A failed round, which is None, counts as the worst. With half or more, there is no median."""
    finished = [one for one in rounds if one]
    failures = len(rounds) - len(finished)
    if failures >= len(finished):
        return None
    medians = {}
    for name in (field.name for field in fields(WatchFigures)):
        values = [value for one in finished if (value := getattr(one, name)) is not None]
        if len(values) > failures:
            worst = -math.inf if name in _MORE_IS_BETTER else math.inf
            medians[name] = statistics.median(values + [worst] * failures)
    return WatchFigures(**medians)


def mean_figures(links: Sequence[WatchFigures | None]) -> WatchFigures | None:
    """There is no mean if a link has no figures, since a mean of the others would flatter."""
    if None in links:
        return None
    means = {}
    for name in (field.name for field in fields(WatchFigures)):
        values = [getattr(one, name) for one in links]
        if None not in values:
            means[name] = statistics.fmean(values)
    return WatchFigures(**means)
