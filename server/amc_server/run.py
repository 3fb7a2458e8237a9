"""The whole server, for as long as a block lasts."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from pathlib import Path

from amc_codec.jit.kernel import load_kernels
from amc_server.media import MediaPort
from amc_server.stream.hub import DEFAULT_MAX_SESSIONS
from amc_server.title.catalog import Catalog
from amc_server.web.app import server_app
from amc_server.web.link import LinkControl
from amc_server.web.live import Monitor
from amc_wire.access import Access
from amc_wire.udp import Address, check_free
from amc_wire.web import serving


@dataclass(frozen=True)
class ServerSettings:
    folder: Path
    host: str = "127.0.0.1"
    port: int = 8080
    media_port: int = 5004
    access: Access = field(default_factory=Access)
    srtp: bool = True
    max_sessions: int = DEFAULT_MAX_SESSIONS
    proxy_control: str | None = None  # the URL of a proxy for the dashboard to steer


@dataclass(frozen=True)
class RunningServer:
    url: str
    media_address: Address
    link: LinkControl


@contextlib.asynccontextmanager
async def running(
    settings: ServerSettings, warm_up: Callable[[], None] = load_kernels
) -> AsyncIterator[RunningServer]:
    """`warm_up` loads the kernels, once it is clear that the ports are free."""
    host, access = settings.host, settings.access
    access.check_binding(host)
    catalog = Catalog(settings.folder)
    async with contextlib.AsyncExitStack() as stack:
        limit = settings.max_sessions
        media = MediaPort((host, settings.media_port), secure=settings.srtp, max_sessions=limit)
        stack.callback(media.close)
        check_free((host, settings.port))
        warm_up()
        link = LinkControl(settings.proxy_control, access.token)
        stack.push_async_callback(link.close)
        monitor = Monitor(catalog, media, link)
        app = server_app(monitor, access)
        url = await stack.enter_async_context(serving(app, (host, settings.port), access))
        stack.callback(asyncio.create_task(monitor.run()).cancel)
        stack.callback(monitor.close)  # ends live updates, which would hold up the HTTP server
        yield RunningServer(url, media.address, link)
