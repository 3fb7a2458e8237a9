"""The table of repair modes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from amc_server.policies.asked import AskedKeyPictures, AskedResends
from amc_server.policies.base import PacketPolicy, PicturePolicy, Stream
from amc_server.policies.keyframe import KeyPictures
from amc_server.policies.live import LiveEncoding
from amc_server.policies.mirrored import MirroredAlternatives
from amc_server.policies.parity import ParitySender
from amc_server.policies.resend import Resender
from amc_server.policies.stored import StoredAlternatives
from amc_server.policies.switching import Switching


class Mode(NamedTuple):
    pictures: Callable[[Stream], PicturePolicy] = PicturePolicy
    packets: Callable[[Stream], PacketPolicy] = PacketPolicy
    is_mirrored: bool = False
    is_stock: bool = False  # for a receiver of which nothing may be assumed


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
    "switch": Mode(Switching),
    **{f"feedback{mode}": Mode(partial(LiveEncoding, mode=mode)) for mode in (1, 2, 3)},
}
RTSP_MODES = {
    "amc1": Mode(StoredAlternatives, is_stock=True),
    "resend": Mode(packets=AskedResends, is_stock=True),
    "none": Mode(is_stock=True),
}
BROWSER_MODE = Mode(AskedKeyPictures, AskedResends, is_stock=True)


def find_mode(name: str, modes: dict[str, Mode] = MODES) -> Mode:
    if name not in modes:
        raise ValueError(f"unknown repair mode {name!r}: choose from {', '.join(modes)}")
    return modes[name]
