"""The whole server, for as long as a block lasts."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from pathlib import Path

from amc_codec.jit.kernel import load_kernels
from amc_server.frontends.http.app import server_app
from amc_server.frontends.http.link import LinkControl
from amc_server.frontends.http.monitor import Monitor
from amc_server.frontends.rtsp.server import serving_rtsp
from amc_server.frontends.webrtc import Browsers
from amc_server.repair.modes import import_own_methods
from amc_server.session.description import WorkerIndex
from amc_server.workers.pool import WorkerPool
from amc_server.workers.sockets import bind_shared
from amc_server.workers.worker import WorkerSettings
from amc_title.catalog import Catalog
from amc_wire.access import Access
from amc_wire.udp import Address, check_free
from amc_wire.web import serving


@dataclass(frozen=True)
class ServerSettings:
    folder: Path
    host: str = "127.0.0.1"
    port: int = 8080
    media_port: int = 5004
    rtsp_port: int | None = None
    access: Access = field(default_factory=Access)
    srtp: bool = True
    workers: int = 1
    max_sessions: int = 5000
    max_load: float = 0.7  # the share of a core at which a worker takes no more viewers
    ice_servers: tuple[str, ...] = ()
    proxy_control: str | None = None  # the URL of a proxy for the dashboard to steer


@dataclass(frozen=True)
class RunningServer:
    url: str
    media_address: Address
    rtsp_url: str | None
    link: LinkControl


@contextlib.asynccontextmanager
async def running(
    settings: ServerSettings, warm_up: Callable[[], None] = load_kernels
) -> AsyncIterator[RunningServer]:
    """`warm_up` loads the kernels, once it is clear that the ports are free."""
    host, access, rtsp_url = settings.host, settings.access, None
    access.check_binding(host)
    Catalog(settings.folder)
    async with contextlib.AsyncExitStack() as stack:
        sockets = bind_shared((host, settings.media_port), settings.workers)
        for one in sockets:
            stack.enter_context(one)
        for port in filter(None, (settings.port, settings.rtsp_port)):
            check_free((host, port))
        import_own_methods()
        warm_up()
        first = WorkerSettings(
            settings.folder, WorkerIndex(0, settings.workers), settings.srtp, settings.max_load
        )
        pool = WorkerPool(first, sockets, settings.max_sessions)
        stack.push_async_callback(pool.close)
        await pool.wait_until_ready()
        if settings.rtsp_port is not None:
            rtsp = serving_rtsp(pool, (host, settings.rtsp_port), access)
            rtsp_url = await stack.enter_async_context(rtsp)
        browsers = Browsers(pool, settings.ice_servers)
        stack.push_async_callback(browsers.close)
        link = LinkControl(settings.proxy_control, access.token)
        stack.push_async_callback(link.close)
        monitor = Monitor(pool, link)
        app = server_app(monitor, browsers, access)
        url = await stack.enter_async_context(serving(app, (host, settings.port), access))
        stack.callback(asyncio.create_task(monitor.follow_link()).cancel)
        stack.callback(monitor.close)  # ends live updates, which would hold up the HTTP server
        yield RunningServer(url, pool.local.media.address, rtsp_url, link)
