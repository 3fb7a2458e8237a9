"""The table of repair modes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from amc_papers.live.policy import LiveEncoding
from amc_papers.switching.policy import Switching
from amc_server.repair.block_parity import BlockParity
from amc_server.repair.hybrid import ResendsAndParity
from amc_server.repair.keyframe import KeyPictures
from amc_server.repair.mirrored import MirroredAlternatives
from amc_server.repair.nack import NackResponder, PliResponder
from amc_server.repair.parity import FixedParity
from amc_server.repair.policy import PacketPolicy, PicturePolicy, SessionContext
from amc_server.repair.resend import Resender
from amc_server.repair.stored import StoredAlternatives
from amc_wire.messages import SessionRequest


class Mode(NamedTuple):
    pictures: Callable[[SessionContext], PicturePolicy] = PicturePolicy
    packets: Callable[[SessionContext], PacketPolicy] = PacketPolicy
    is_mirrored: bool = False
    is_standard: bool = False  # for a receiver of which nothing may be assumed


MODES = {
    "auto": Mode(StoredAlternatives, ResendsAndParity),
    "none": Mode(),
    "amc1": Mode(StoredAlternatives),
    "amc2": Mode(MirroredAlternatives, is_mirrored=True),
    "amc": Mode(partial(MirroredAlternatives, use_stored=True), is_mirrored=True),
    "resend": Mode(packets=Resender),
    "replay": Mode(packets=partial(Resender, even_if_late=True)),
    "keyframe": Mode(KeyPictures),
    "fec": Mode(packets=FixedParity),
    "switch": Mode(Switching),
    **{f"feedback{mode}": Mode(partial(LiveEncoding, mode=mode)) for mode in (1, 2, 3)},
}
# A viewer of protocol 1 takes late packets only in mode replay, and has parity of its own.
_PROTOCOL_1_MODES = MODES | {
    "auto": Mode(StoredAlternatives, Resender),
    "fec": Mode(packets=BlockParity),
}
RTSP_MODES = {
    "amc1": Mode(StoredAlternatives, is_standard=True),
    "resend": Mode(packets=NackResponder, is_standard=True),
    "none": Mode(is_standard=True),
}
BROWSER_MODE = Mode(PliResponder, NackResponder, is_standard=True)


def find_mode(name: str, modes: dict[str, Mode] = MODES) -> Mode:
    if name not in modes:
        raise ValueError(f"unknown repair mode {name!r}: choose from {', '.join(modes)}")
    return modes[name]


def mode_of(request: SessionRequest) -> Mode:
    return find_mode(request.repair, MODES if request.protocol_version > 1 else _PROTOCOL_1_MODES)
