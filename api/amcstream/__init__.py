"""amcstream's Python API. docs/python.md is its manual; no other module is public."""

from amc_client.report import Report
from amc_codec.video.picture import Picture
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings as Link
from amc_settings.viewer import Viewer
from amcstream._offline import prepare, simulate
from amcstream._play import play

__all__ = ["Encoding", "Link", "Picture", "Report", "Viewer", "play", "prepare", "simulate"]
