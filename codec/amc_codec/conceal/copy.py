"""The two methods that look at nothing in the damaged picture."""

from amc_codec.conceal.damaged import DamagedPicture, Evidence
from amc_codec.conceal.steps import copy_earlier_motion, paint, start_concealing
from amc_codec.jit.kernel import kernel
from amc_codec.syntax.grid import macroblock_at


@kernel
def _copy(damaged: DamagedPicture, with_motion: bool) -> None:
    for address in damaged.lost:
        mb = macroblock_at(damaged.grid, address)
        start_concealing(mb)
        if with_motion:
            copy_earlier_motion(damaged, mb, 0, 0)
        paint(damaged, mb)


def copy_picture(damaged: DamagedPicture, _evidence: Evidence) -> None:
    """Show the same place in the picture before."""
    _copy(damaged, False)


def copy_motion(damaged: DamagedPicture, _evidence: Evidence) -> None:
    """Let each block move on as it last did."""
    _copy(damaged, True)
