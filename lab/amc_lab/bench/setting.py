"""What benchmarks are given, and what they give back."""

import functools
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from amc_codec.video.picture import Picture
from amc_codec.video.source import VideoSource
from amc_title.prepare import prepare
from amc_title.reader import Title

USUAL_FRAMES = 300


@dataclass(frozen=True)
class Figure:
    """Medians over the rounds. The ratio is product over peer, and spans `low` to `high`."""

    name: str
    unit: str
    product: float | None  # None if it could not be run, and `note` says why
    peer_name: str | None = None
    peer: float | None = None
    ratio: float | None = None
    low: float | None = None
    high: float | None = None
    note: str = ""


def compare(
    name: str, unit: str, peer_name: str, pairs: Sequence[tuple[float, float]], note: str = ""
) -> Figure:
    ratios = [product / peer for product, peer in pairs]
    product, peer = map(statistics.median, zip(*pairs, strict=True))
    spread = statistics.median(ratios), min(ratios), max(ratios)
    return Figure(name, unit, product, peer_name, peer, *spread, note)


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


@dataclass(frozen=True)
class WatchOptions:
    """What only the benchmark `watch` reads. No links or no players means all of them."""

    frames: int | None = None  # the whole film
    links: Sequence[str] = ()
    players: Sequence[str] = ()
    rides: Path | None = None
    jobs: int = 1
    keep: Path | None = None
    say: Callable[[str], None] = lambda _text: None


@dataclass
class Setting:
    video: Path
    folder: Path  # for scratch files
    frames: int = USUAL_FRAMES
    rounds: int = 3
    loss: float = 0.05
    seconds: float | None = None  # of each measurement on sockets, in place of its own choice
    watch: WatchOptions = WatchOptions()

    @functools.cached_property
    def title(self) -> Title:
        (self.folder / "titles").mkdir()
        return prepare(self.video, self.folder / "titles/clip.amc", frames=self.frames)

    def source(self) -> VideoSource:
        return VideoSource(self.video, limit=self.frames)

    @functools.cached_property
    def pictures(self) -> list[Picture]:
        with self.source() as source:
            return [picture.copy() for picture in source]

    def a_picture(self, work: Callable[[], object]) -> float:
        """Milliseconds of CPU, for work on all the pictures."""
        count = self.title.frames
        return 1000 * cpu_seconds(work) / count

    def in_turn(
        self, product: Callable[[], float], peer: Callable[[], float]
    ) -> list[tuple[float, float]]:
        return [(product(), peer()) for _ in range(self.rounds)]
