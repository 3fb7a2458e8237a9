"""The finished work of an experiment, so that one that was interrupted goes on where it stopped.

It lies in a folder among the results until the report is written. Titles and runs are named after
all that decides them, so a changed video or setting finds nothing stale.
"""

import contextlib
import hashlib
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

FOLDER = ".unfinished"


class Journal:
    def __init__(self, results: Path, video: Path, *settings: object) -> None:
        self.folder, status = (results / FOLDER).absolute(), video.stat()
        self._basis = version("amcstream"), status.st_size, status.st_mtime_ns, video, settings
        self._path = self.folder / "runs.jsonl"
        self.folder.mkdir(parents=True, exist_ok=True)
        self._entries: dict[str, Any] = {}
        with self._path.open("a+", errors="replace") as file:
            file.seek(0)
            for line in file:
                with contextlib.suppress(ValueError):  # the last may be cut short
                    self._entries |= json.loads(line)

    def name(self, *what: object) -> str:
        return hashlib.sha256(repr((self._basis, what)).encode()).hexdigest()[:24]

    def take(self, name: str) -> Any:
        return self._entries.pop(name, None)

    def add(self, name: str, value: Any) -> None:
        with self._path.open("a") as file:
            file.write("\n" + json.dumps({name: value}))
