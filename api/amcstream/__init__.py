"""amcstream's Python API. docs/python.md is its manual; no other module is public."""

from amc_client.options import Viewer
from amc_client.report import Report
from amc_codec.encode.settings import Encoding
from amc_codec.video.picture import Picture
from amc_netem.settings import LinkSettings as Link
from amcstream._offline import prepare, simulate
from amcstream._play import play

__all__ = ["Encoding", "Link", "Picture", "Report", "Viewer", "play", "prepare", "simulate"]
