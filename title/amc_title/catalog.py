"""The titles in a folder, as it stands now.

A name is only ever looked up among the files found, never joined to a path, so none can lead out of
the folder. Sessions keep the `Title` that they opened, whatever becomes of its file.
"""

import contextlib
import os
from pathlib import Path

from amc_title.format import SUFFIX, TitleError
from amc_title.reader import Title


class Catalog:
    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise NotADirectoryError(f"{folder}: no such folder")
        self._folder = folder
        self._opened: dict[tuple[str, int, int, int], Title | str] = {}

    def scan(self) -> dict[str, Title | str]:
        """By name, in order: each title, or why its file cannot be used."""
        known, self._opened = self._opened, {}
        with contextlib.suppress(OSError):  # a folder that has gone holds no titles
            for entry in sorted(os.scandir(self._folder), key=lambda entry: entry.name):
                # A name that is not valid Unicode could not be asked for.
                name = entry.name.encode(errors="replace").decode()
                if name == entry.name and Path(name).suffix.lower() == SUFFIX and entry.is_file():
                    with contextlib.suppress(FileNotFoundError):
                        status = entry.stat()
                        key = name, status.st_ino, status.st_size, status.st_mtime_ns
                        self._opened[key] = known.get(key) or self._open(Path(entry))
        return {Path(key[0]).stem: title for key, title in self._opened.items()}

    @staticmethod
    def _open(path: Path) -> Title | str:
        try:
            return Title(path)
        except TitleError as error:
            return error.cause
        except OSError as error:
            return error.strerror or "the file cannot be read"

    def find(self, name: str) -> Title:
        """An empty name stands for the first title."""
        titles = self.scan()
        usable = (title for title in titles.values() if isinstance(title, Title))
        found = titles.get(name) if name else next(usable, None)
        if found is None:
            raise LookupError(f"no title is named {name!r}" if name else "there are no titles yet")
        if isinstance(found, str):
            raise TitleError(Path(name + SUFFIX), found)
        return found
