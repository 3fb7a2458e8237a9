"""The proxy with its control interface, for as long as a block lasts."""

import contextlib
from collections.abc import AsyncIterator

from amc_netem.proxy import Proxy
from amc_netem.relay import Relay
from amc_netem.rtsp import RtspProxy
from amc_settings.commands import ProxySettings
from amc_settings.link import LinkSettings
from amc_wire import udp
from amc_wire.access import Access
from amc_wire.udp import Address


def _is_same(listen: Address, server: Address) -> bool:
    own, other = udp.resolve(listen)[1], udp.resolve(server)[1]
    is_covered = udp.ip_address(own[0]).is_unspecified and udp.ip_address(other[0]).is_loopback
    return own == other or (is_covered and own[1] == other[1])


@contextlib.asynccontextmanager
async def relaying(
    listen: Address,
    server: Address,
    settings: LinkSettings,
    options: ProxySettings | None = None,
    access: Access | None = None,
) -> AsyncIterator[tuple[Relay, str | None]]:
    """The block is given the proxy, and the URL of its control interface if it has one."""
    access, options = access or Access(), options or ProxySettings()
    control = options.control
    sharing = {"same_losses": options.same_losses, "shared": options.shared}
    if _is_same(listen, server):
        raise ValueError("the proxy cannot relay to its own address")
    if control:
        access.check_binding(control[0])
    proxy = (RtspProxy if options.rtsp else Proxy)(listen, server, settings, **sharing)
    with contextlib.closing(proxy):
        if control is None:
            yield proxy, None
            return
        # FastAPI takes most of a second to import, and a plain relay has no use for it.
        from amc_netem.control import control_app
        from amc_wire.web import serving

        async with serving(control_app(proxy, access), control, access) as url:
            yield proxy, url
