"""Setting up a process whose event loop must keep time."""

import contextlib
import gc
import resource

LOG_FORMAT = "%(asctime)s %(levelname)s %(message)s"


def settle() -> None:
    """Call once all is loaded."""
    # A full collection would otherwise walk all of numba's objects, for a tenth of a second.
    gc.freeze()
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)  # each title and connection takes one
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
