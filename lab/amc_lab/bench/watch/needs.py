"""What the benchmark needs beyond amcstream. Each check says how to get what is missing."""

import importlib.util
import shutil
from pathlib import Path

from amc_lab.bench.peers.namespace import Namespace
from amc_lab.bench.peers.tcp import check_congestion_control

CONGESTION_CONTROL = "bbr"
_HLS_SCRIPT = "node_modules/hls.js/dist/hls.min.js"


def find_chromium() -> str:
    if importlib.util.find_spec("playwright") is None:
        raise OSError("Playwright is not installed: run `pip install playwright`")
    for name in "chromium", "chromium-browser", "google-chrome":
        if program := shutil.which(name):
            return program
    raise OSError("Chromium is not installed (Debian's chromium has it, with H.264)")


def find_hls_script() -> Path:
    """Look in the checkout that this code runs from, and then as Node.js would."""
    for folder in *Path(__file__).resolve().parents, Path.cwd(), *Path.cwd().parents:
        if (folder / _HLS_SCRIPT).is_file():
            return folder / _HLS_SCRIPT
    raise OSError(
        "hls.js is not installed: run `npm ci` in amcstream's checkout, "
        "or `npm install hls.js` in this folder"
    )


def check_kernel() -> None:
    with Namespace() as namespace, namespace.tun("tun0", "10.99.0.1", "10.99.0.2"):
        check_congestion_control(CONGESTION_CONTROL)
