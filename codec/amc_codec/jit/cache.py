"""Where compiled kernels are kept.

numba notices edits only in a kernel's own file, not in the helpers that it calls. So the folder is
named after a hash of every source file that holds compiled code.
"""

import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numba

_PACKAGES = "amc_codec", "amc_papers"
_USES_JIT = re.compile(rb"^from amc_codec\.jit", re.MULTILINE)


def kernel_sources() -> Iterator[tuple[str, bytes]]:
    """Each module that holds compiled code, with its text."""
    for origin in (spec.origin for spec in map(find_spec, _PACKAGES) if spec and spec.origin):
        package = Path(origin).parent
        for path in sorted(package.rglob("*.py")):
            source, name = path.read_bytes(), path.relative_to(package.parent).with_suffix("")
            # Tables are compiled in as constants, so they count as kernel source.
            if (
                _USES_JIT.search(source)
                or path.parent.name == "jit"
                or path.stem.endswith("tables")
            ):
                yield ".".join(name.parts), source


def _fingerprint() -> str:
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    for _, source in kernel_sources():
        digest.update(source)
    return digest.hexdigest()[:16]


def _root() -> Path:
    if chosen := os.environ.get("AMC_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "amcstream"


@functools.cache
def cache_folder() -> Path | None:
    """The folder for this version of the kernels, or None where it cannot be written."""
    try:
        folder = _root() / _fingerprint()
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # RuntimeError: the user has no home
        return None
    return folder
