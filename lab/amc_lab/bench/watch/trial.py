"""One player on one link, once; and what all such trials share."""

import math
from pathlib import Path
from typing import NamedTuple

from amc_lab.bench.watch.links import Activity, WatchLink
from amc_lab.bench.watch.material import NumberedFilm
from amc_lab.bench.watch.scoring import OPENING

PLAYERS = "amc", "hls.js"
_PATIENCE = 60.0  # seconds, beyond twice the length of what is watched
_GOLDEN_RATIO = 0.618


class Equipment(NamedTuple):
    film: NumberedFilm
    players: tuple[str, ...]
    chromium: str
    hls_script: Path | None  # None if hls.js is not among the players


class WatchTrial(NamedTuple):
    link: WatchLink
    player: str
    round: int  # from 1; it seeds the link's losses

    def frames_of(self, film: NumberedFilm) -> int:
        if self.link.activity is Activity.WHOLE_FILM:
            return film.frames
        return min(math.ceil(OPENING * film.rate), film.frames)

    def time_limit(self, film: NumberedFilm) -> float:
        """Return the seconds after which the trial has failed."""
        return _PATIENCE + 2 * self.frames_of(film) / film.rate

    def seek_target(self, film: NumberedFilm) -> int:
        """Rounds spread over the film's third quarter, and so over places within a group."""
        share = self.round * _GOLDEN_RATIO % 1
        return int(film.frames * (0.5 + share / 4))
