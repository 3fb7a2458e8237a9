"""Where compiled kernels are kept: one file for each, with a checksum.

The folder is named after a hash of all that goes into them: numba's version, the processor, every
module that holds compiled code, and the modules whose constants those import. numba's own cache
would not notice an edit to a helper, and trusts its files to be whole.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
import tempfile
import zlib
from importlib.util import find_spec
from pathlib import Path

import numba
from numba.core.registry import cpu_target

_PACKAGES = "amc_codec", "amc_papers", "amc_settings"
_USES_JIT = re.compile(rb"^from amc_codec\.jit", re.MULTILINE)
_IMPORT = re.compile(rb"^from (\S+) import (\([^)]*|.*)", re.MULTILINE)
_CONSTANT = re.compile(rb"\b[A-Z][A-Z0-9_]+\b")


def sources() -> dict[str, bytes]:
    """By module."""
    origins = (spec.origin for spec in map(find_spec, _PACKAGES) if spec and spec.origin)
    return {
        ".".join(path.relative_to(folder.parent).with_suffix("").parts): path.read_bytes()
        for folder in (Path(origin).parent for origin in origins)
        for path in folder.rglob("*.py")
    }


def fingerprint(texts: dict[str, bytes]) -> str:
    needed = [name for name, text in texts.items() if _USES_JIT.search(text)]
    for name in needed:  # which grows
        for module, names in _IMPORT.findall(texts[name]):
            is_compiled_in = b".jit." in module or _CONSTANT.search(names)
            if is_compiled_in and module.decode() in texts.keys() - needed:
                needed.append(module.decode())
    processor, config = cpu_target.target_context.codegen().magic_tuple(), numba.config
    compiler = sys.implementation.cache_tag, numba.__version__, config.BOUNDSCHECK, processor
    parts = repr(compiler).encode(), *(texts[name] for name in sorted(needed))
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _root() -> Path:
    if chosen := os.environ.get("AMC_CACHE_DIR"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "amcstream"


@functools.cache
def _folder() -> Path | None:
    try:
        return _root() / fingerprint(sources())
    except RuntimeError:  # the user has no home
        return None


@functools.cache
def cache_folder() -> Path | None:
    """The folder for this version of the kernels, or None where it cannot be written."""
    with contextlib.suppress(OSError):
        if folder := _folder():
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def read_kernel(name: str) -> bytes | None:
    """None unless its file is there and whole."""
    with contextlib.suppress(OSError):
        if folder := _folder():
            data = (folder / name).read_bytes()
            return data[4:] if data[4:] and data[:4] == zlib.crc32(data[4:]).to_bytes(4) else None
    return None


def write_kernel(name: str, data: bytes) -> None:
    """A failure only means compiling again next time."""
    if folder := cache_folder():
        partial = folder / f"{name}.{os.getpid()}"
        with contextlib.suppress(OSError):
            try:
                partial.write_bytes(zlib.crc32(data).to_bytes(4) + data)
                partial.replace(folder / name)
            finally:
                partial.unlink(missing_ok=True)
