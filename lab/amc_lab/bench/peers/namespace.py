"""Network namespaces, and links between them.

A namespace has no name, only a descriptor, and its TUN devices last as long as theirs. So the
kernel removes both however the process ends, and nothing is left to clean up.
"""

import contextlib
import ctypes
import fcntl
import os
import shutil
import struct
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from amc_netem.tunnel import Tunnel
from amc_settings.link import LinkSettings

_CLONE_NEWNET = 0x4000_0000
_TUNSETIFF = 0x4004_54CA
# Without IFF_VNET_HDR there are no offloads: the kernel hands over packets of at most the MTU.
_IFF_TUN, _IFF_NO_PI = 0x0001, 0x1000
_OWN = "/proc/thread-self/ns/net"


def _libc(function: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(f"network namespaces need root ({os.strerror(ctypes.get_errno())})")


@contextlib.contextmanager
def _returning() -> Iterator[None]:
    """Afterwards this thread is back in the namespace that it is in now."""
    with Path(_OWN).open("rb") as home:
        _libc("setns", home.fileno(), _CLONE_NEWNET)  # fails here if there would be no way back
        try:
            yield
        finally:
            _libc("setns", home.fileno(), _CLONE_NEWNET)


def _ip(*commands: str) -> None:
    if not (program := shutil.which("ip")):
        raise OSError("ip is not installed (Debian's iproute2 has it)")
    script = "".join(f"{command}\n" for command in commands)
    done = subprocess.run([program, "-batch", "-"], input=script, capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"ip failed: {' '.join(done.stderr.split())}")


class Namespace(contextlib.AbstractContextManager["Namespace"]):
    def __init__(self) -> None:
        with _returning():
            _libc("unshare", _CLONE_NEWNET)
            self._descriptor = os.open(_OWN, os.O_RDONLY)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets and processes that this thread makes meanwhile belong to the namespace."""
        with _returning():
            _libc("setns", self._descriptor, _CLONE_NEWNET)
            yield

    def enable_loopback(self) -> None:
        with self.entered():
            _ip("link set lo up")

    def forget_tcp_metrics(self) -> None:
        """Otherwise a new connection starts from what earlier ones learnt of the path."""
        with self.entered():
            _ip("tcp_metrics flush all")

    @contextlib.contextmanager
    def tun(self, name: str, address: str, peer: str) -> Iterator[int]:
        """The descriptor of a new device, through which all packets for `peer` go."""
        # Asking first, since opening the device would have the kernel load the module.
        if "tun" not in Path("/proc/misc").read_text().split():
            raise OSError("the kernel has no TUN driver loaded")
        with contextlib.ExitStack() as stack:
            with self.entered():
                device = stack.enter_context(Path("/dev/net/tun").open("r+b", buffering=0))
                request = struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI)
                fcntl.ioctl(device, _TUNSETIFF, request)
                _ip(f"address add {address} peer {peer} dev {name}", f"link set {name} up")
            yield device.fileno()

    def __exit__(self, *_: object) -> None:
        os.close(self._descriptor)


class Route(NamedTuple):
    server: Namespace
    viewer: Namespace
    host: str  # the server's address on this route
    tunnel: Tunnel


@contextlib.contextmanager
def route(
    server: Namespace, viewer: Namespace, settings: LinkSettings, number: int = 0
) -> Iterator[Route]:
    """A link on the running loop. Routes between the same namespaces differ in `number`."""
    name, host, viewer_host = f"tun{number}", f"10.99.{number}.1", f"10.99.{number}.2"
    with (
        server.tun(name, host, viewer_host) as server_device,
        viewer.tun(name, viewer_host, host) as viewer_device,
        contextlib.closing(Tunnel(server_device, viewer_device, settings)) as tunnel,
    ):
        yield Route(server, viewer, host, tunnel)
