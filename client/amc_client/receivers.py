"""The two kinds of receiver. A session's description says which one it needs."""

from amc_client.groups.playout import GroupPlayout
from amc_client.groups.receiver import GroupReceiver
from amc_client.receiver import Receiver
from amc_settings.viewer import Viewer
from amc_wire.messages import Description

AnyReceiver = Receiver | GroupReceiver


def open_receiver(
    description: Description, viewer: Viewer, now: float, *, presumes_lossless: bool = True
) -> AnyReceiver:
    """`presumes_lossless` matters only to a receiver that keeps no groups."""
    if description.keeps_groups:
        return GroupReceiver(description, viewer, GroupPlayout(description, viewer, now), now)
    return Receiver(description, viewer, now, presumes_lossless=presumes_lossless)


def clock_owner(receiver: AnyReceiver) -> Receiver | GroupPlayout:
    """Return the part that starts and stalls playback."""
    return receiver.playout if isinstance(receiver, GroupReceiver) else receiver
