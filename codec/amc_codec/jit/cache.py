"""Where compiled kernels are kept.

numba notices edits only in a kernel's own file, not in the helpers that it calls. So the folder is
named after a hash of every module that holds compiled code, or constants that such a one imports.
"""

import functools
import hashlib
import os
import re
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numba

_PACKAGES = "amc_codec", "amc_papers", "amc_settings"
_USES_JIT = re.compile(rb"^from amc_codec\.jit", re.MULTILINE)
_IMPORT = re.compile(rb"^from (\S+) import (\([^)]*|.*)", re.MULTILINE)
_CONSTANT = re.compile(rb"\b[A-Z][A-Z0-9_]+\b")


def sources() -> dict[str, bytes]:
    """By module."""
    folders = (
        Path(spec.origin).parent for spec in map(find_spec, _PACKAGES) if spec and spec.origin
    )
    return {
        ".".join(path.relative_to(folder.parent).with_suffix("").parts): path.read_bytes()
        for folder in folders
        for path in folder.rglob("*.py")
    }


def _fingerprint(texts: dict[str, bytes]) -> str:
    needed = [name for name, text in texts.items() if _USES_JIT.search(text)]
    for name in needed:  # which grows
        for module, names in _IMPORT.findall(texts[name]):
            is_compiled_in = b".jit." in module or _CONSTANT.search(names)
            if is_compiled_in and module.decode() in texts.keys() - needed:
                needed.append(module.decode())
    settings = f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode()
    return hashlib.sha256(settings + b"".join(map(texts.__getitem__, sorted(needed)))).hexdigest()[
        :16
    ]


def _root() -> Path:
    if chosen := os.environ.get("AMC_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "amcstream"


@functools.cache
def cache_folder() -> Path | None:
    """The folder for this version of the kernels, or None where it cannot be written."""
    try:
        folder = _root() / _fingerprint(sources())
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # RuntimeError: the user has no home
        return None
    return folder
