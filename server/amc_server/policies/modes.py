"""The table of repair modes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from amc_server.policies.base import PacketPolicy, PicturePolicy, Stream
from amc_server.policies.keyframe import KeyPictures
from amc_server.policies.mirrored import MirroredAlternatives
from amc_server.policies.parity import ParitySender
from amc_server.policies.resend import Resender
from amc_server.policies.stored import StoredAlternatives


class Mode(NamedTuple):
    pictures: Callable[[Stream], PicturePolicy] = PicturePolicy
    packets: Callable[[Stream], PacketPolicy] = PacketPolicy
    is_mirrored: bool = False


_both_kinds = partial(MirroredAlternatives, use_stored=True)

MODES = {
    "auto": Mode(_both_kinds, Resender, is_mirrored=True),
    "none": Mode(),
    "amc1": Mode(StoredAlternatives),
    "amc2": Mode(MirroredAlternatives, is_mirrored=True),
    "amc": Mode(_both_kinds, is_mirrored=True),
    "resend": Mode(packets=Resender),
    "replay": Mode(packets=partial(Resender, even_if_late=True)),
    "keyframe": Mode(KeyPictures),
    "fec": Mode(packets=ParitySender),
}


def find_mode(name: str) -> Mode:
    if name not in MODES:
        raise ValueError(f"unknown repair mode {name!r}: choose from {', '.join(MODES)}")
    return MODES[name]
