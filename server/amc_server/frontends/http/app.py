"""The server's HTTP application. Handlers are coroutines, since sessions live on the event loop."""

from typing import Annotated

from aiortc import RTCIceServer
from fastapi import Depends, FastAPI, Query, Response
from fastapi.responses import StreamingResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST

from amc_player import SCRIPTS
from amc_server.frontends.http.errors import refusals
from amc_server.frontends.http.link import link_routes
from amc_server.frontends.http.metrics import metrics_text
from amc_server.frontends.http.monitor import Monitor, WorkerInfo
from amc_server.frontends.http.opening import opening_routes
from amc_server.frontends.http.pages import STATIC, page_routes
from amc_server.frontends.http.permissions import server_rules
from amc_server.frontends.http.sessions import session_routes
from amc_server.frontends.http.sharing import share_routes
from amc_server.frontends.http.sub_path import RelativeLocations
from amc_server.frontends.http.titles import title_routes
from amc_server.frontends.http.videos import video_routes
from amc_server.frontends.http.whep import whep_routes
from amc_server.frontends.owners import Owners
from amc_wire.access import Access
from amc_wire.guard import Guard
from amc_wire.web import new_app

_MAX_WATCHED = 4


def server_app(
    monitor: Monitor,
    ice_servers: list[RTCIceServer],
    access: Access,
    owners: Owners,
    rtsp_url: str | None,
) -> FastAPI:
    app = new_app("amcstream")
    app.add_middleware(Guard, access=access, rules=server_rules(owners))
    app.add_middleware(RelativeLocations)
    pool = monitor.pool
    for routes in (
        title_routes(pool),
        video_routes(monitor.library),
        share_routes(pool, access),
        whep_routes(pool, ice_servers, owners),
        opening_routes(monitor, owners),
        session_routes(monitor),
    ):
        app.include_router(routes, dependencies=[Depends(refusals)])
    app.include_router(link_routes(monitor.link))
    app.include_router(page_routes(access, rtsp_url, monitor.library.max_upload))
    app.mount("/static", StaticFiles(directory=STATIC))
    app.mount("/player", StaticFiles(directory=SCRIPTS))

    @app.get("/api/workers", tags=["server"])
    async def workers() -> list[WorkerInfo]:
        """The processes that send, and how busy each is."""
        return await monitor.workers()

    @app.get("/metrics", response_class=Response, tags=["server"])
    async def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(await metrics_text(monitor.pool), media_type=CONTENT_TYPE_LATEST)

    @app.get("/api/events", response_class=StreamingResponse, tags=["server"])
    async def events(
        watch: Annotated[list[str] | None, Query(max_length=_MAX_WATCHED)] = None,
    ) -> Response:
        """Server-sent events: `state`, and `map` and `preview` for the sessions in `watch`."""
        monitor.check_room()
        headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        return StreamingResponse(monitor.events(watch or []), 200, headers, "text/event-stream")

    return app
