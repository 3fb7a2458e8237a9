"""The two methods that look at nothing in the damaged picture."""

from amc_codec.conceal.damaged import Scene, copy_earlier_motion, paint, start_concealing
from amc_codec.jit.kernel import kernel
from amc_codec.syntax.macroblock import macroblock_at


@kernel
def _copy(scene: Scene, with_motion: bool) -> None:
    for address in scene.lost:
        mb = macroblock_at(scene.grid, address)
        start_concealing(mb)
        if with_motion:
            copy_earlier_motion(scene, mb, 0, 0)
        paint(scene, mb)


def copy_picture(scene: Scene) -> None:
    """Show the same place in the picture before."""
    _copy(scene, False)


def copy_motion(scene: Scene) -> None:
    """Let each block move on as it last did."""
    _copy(scene, True)
