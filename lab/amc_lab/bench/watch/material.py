"""What the players are given: the numbered film as a title, and the same streams as HLS."""

import hashlib
import json
import tempfile
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

from amc_codec.video.source import VideoSource
from amc_lab.bench.watch.hls import write_hls
from amc_lab.bench.watch.numbered import measure_strip, write_numbered
from amc_lab.bench.watch.strip import NumberStrip
from amc_server.library.preparing import RENDITIONS
from amc_settings.encoding import Encoding
from amc_title.prepare import prepare
from amc_title.reader import Title

_NUMBERED = "numbered.mkv"
_TITLE = "film.amc"
_STRIP = "strip.json"


@dataclass(frozen=True)
class NumberedFilm:
    source: Path
    title: Path
    hls: Path
    strip: NumberStrip
    frames: int
    rate: float


def _prepare(video: Path, frames: int | None, folder: Path) -> None:
    strip = measure_strip(video, frames)
    write_numbered(video, frames, strip, folder / _NUMBERED)
    (folder / _STRIP).write_text(json.dumps(asdict(strip)))
    with VideoSource(video, limit=frames) as source:
        rate = source.rate  # Matroska's timestamps are too coarse to state it
    prepare(folder / _NUMBERED, folder / _TITLE, Encoding(renditions=RENDITIONS), fps=rate)


def numbered_film(
    video: Path, frames: int | None, store: Path, scratch: Path, say: Callable[[str], None]
) -> NumberedFilm:
    """Prepare the film in a folder of `store`, unless an earlier call has done so."""
    with video.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    folder = store / f"{digest[:16]}-{frames or 'all'}"
    if not folder.exists():
        say(f"Numbering and preparing {video}. For a film, that takes minutes.")
        store.mkdir(parents=True, exist_ok=True)
        # The folder gets its name only when it is whole.
        with tempfile.TemporaryDirectory(dir=store) as parent:
            draft = Path(parent) / "draft"
            draft.mkdir()
            _prepare(video, frames, draft)
            draft.rename(folder)
    title = Title(folder / _TITLE)
    write_hls(title, scratch / "hls")
    strip = NumberStrip(**json.loads((folder / _STRIP).read_text()))
    return NumberedFilm(
        folder / _NUMBERED, title.path, scratch / "hls", strip, title.frames, float(title.rate)
    )
