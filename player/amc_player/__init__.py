"""The browser's player. Its JavaScript is served as it is written, from this folder."""

from pathlib import Path

SCRIPTS = Path(__file__).parent
