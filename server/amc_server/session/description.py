"""What a viewer is told when its session opens."""

from random import Random, SystemRandom
from typing import NamedTuple

import numpy as np

from amc_settings.methods import CONCEALMENTS, SEND_LAYERS, Plugin, RepairMode, load
from amc_title.playable import Playable
from amc_title.reader import Title
from amc_wire import srtp
from amc_wire.holdings import AHEAD_BYTES
from amc_wire.messages import (
    HIGH_PROFILE_VERSION,
    PROTOCOL_VERSION,
    Description,
    RenditionDescription,
    SoundDescription,
)
from amc_wire.request import SessionRequest

_LARGEST_GROUP = 3 * AHEAD_BYTES // 4


class WorkerIndex(NamedTuple):
    """Which of a server's workers this is. Its sessions' numbers leave that remainder."""

    worker: int = 0
    workers: int = 1


def _is_from_papers(method: Plugin) -> bool:
    return str(method).startswith("amc_papers")


def as_played(
    title: Title, request: SessionRequest, mode: RepairMode
) -> tuple[Playable, RepairMode]:
    """Of a title with layers, a viewer that does not ask for them gets the base layer."""
    played: tuple[Playable, RepairMode] = title, mode
    if request.layers and title.metadata.enhancement:
        played = load(SEND_LAYERS)(title, request, mode)
    return played


def _check_playable(title: Playable, request: SessionRequest, mode: RepairMode) -> None:
    viewer = request.viewer
    if len(title.renditions) > 1 and viewer.rendition is None and _is_from_papers(mode.pictures):
        raise ValueError(f"--repair {viewer.repair} cannot switch renditions: give --rendition")
    title.rendition(viewer.rendition or 0)
    if title.has_layers:
        return
    if viewer.conceal not in CONCEALMENTS or viewer.resend != "all":
        flag = f"--conceal {viewer.conceal}" if viewer.resend == "all" else "--resend keys"
        raise ValueError(f"{flag} needs both layers of a title that was prepared with --layers")
    if title.is_baseline or mode.is_standard:
        return
    if request.protocol_version < HIGH_PROFILE_VERSION:
        raise ValueError(
            f"this viewer is too old to play {title.name!r}: upgrade amcstream, "
            "or prepare the title with --profile baseline"
        )
    if _is_from_papers(mode.pictures):
        title.require_baseline(f"--repair {viewer.repair}")
    if _is_from_papers(CONCEALMENTS[viewer.conceal]):
        title.require_baseline(f"--conceal {viewer.conceal}")


def _keeps_groups(title: Playable, request: SessionRequest) -> bool:
    """A viewer can keep groups only if each of them fits its store."""
    if not (request.waits and request.viewer.can_keep_groups) or title.has_layers:
        return False
    sizes = title.sizes(np.arange(title.frames))
    largest = np.add.reduceat(sizes, title.metadata.key_pictures, dtype=np.int64).max()
    return bool(largest <= _LARGEST_GROUP)


def _described(rendition: Playable) -> RenditionDescription:
    (width, height), own = rendition.sps.size, rendition.metadata
    bitrate = 8 * own.default_bytes / rendition.duration
    return RenditionDescription(
        width=width, height=height, bitrate=bitrate, sps=own.sps, pps=own.pps
    )


def describe(
    title: Playable,
    request: SessionRequest,
    mode: RepairMode,
    *,
    secure: bool,
    index: WorkerIndex | None = None,
    random: Random | None = None,
) -> Description:
    """Draw a new session's identifiers and keys."""
    _check_playable(title, request, mode)
    random, (worker, workers) = random or SystemRandom(), index or WorkerIndex()
    (width, height), ssrc, sound = title.sps.size, random.getrandbits(32), None
    if request.sound and title.has_sound:
        sound = SoundDescription(
            ssrc=ssrc ^ 2,
            first_sequence=random.getrandbits(15),
            first_timestamp=random.getrandbits(32),
        )
    return Description(
        id=f"{random.randrange(worker, 2**64, workers):016x}",
        protocol_version=min(request.protocol_version, PROTOCOL_VERSION),
        title=title.name,
        width=width,
        height=height,
        frames=title.frames,
        rate_numerator=title.rate.numerator,
        rate_denominator=title.rate.denominator,
        bitrate=8 * title.metadata.default_bytes / title.duration,
        key_pictures=title.metadata.key_pictures,
        structure=None if title.is_baseline else title.structure.to_bytes(),
        loop=request.loop,
        sps=title.metadata.sps,
        pps=title.metadata.pps,
        renditions=[*map(_described, title.renditions)],
        ssrc=ssrc,
        repair_ssrc=ssrc ^ 1,
        is_mirrored=mode.is_mirrored,
        unusual_feature=title.unusual_feature,
        declarations=title.declarations,
        has_side_info=title.metadata.side_info_bytes > 0,
        has_layers=title.has_layers,
        keeps_groups=_keeps_groups(title, request),
        viewer_ssrc=random.randrange(worker, 2**32, workers),
        sound=sound,
        # SRTP cannot follow a wrap that comes before the first packet to arrive.
        first_sequence=random.getrandbits(15),
        first_timestamp=random.getrandbits(32),
        media_key=random.randbytes(srtp.KEY_SIZE) if secure else None,
        feedback_key=random.randbytes(srtp.KEY_SIZE) if secure else None,
    )
