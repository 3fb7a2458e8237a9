"""The server's HTTP application. Handlers are coroutines, since sessions live on the event loop."""

from pathlib import Path
from typing import Annotated
from urllib.parse import parse_qs, quote

from fastapi import APIRouter, Depends, FastAPI, Query, Request, Response
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse, StreamingResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.types import Scope

from amc_server.frontends.http.errors import refusals
from amc_server.frontends.http.link import link_routes
from amc_server.frontends.http.metrics import metrics_text
from amc_server.frontends.http.monitor import Monitor
from amc_server.frontends.http.sessions import MAX_PREVIEW, session_routes
from amc_server.frontends.http.sub_path import RelativeLocations, to_root
from amc_server.frontends.http.titles import title_routes
from amc_server.frontends.http.whep import MAX_OFFER, whep_routes
from amc_server.frontends.webrtc import Browsers
from amc_wire.access import SIGN_IN, Access, Guard
from amc_wire.web import new_app

_STATIC = Path(__file__).parent / "static"
_MAX_WATCHED = 4


def _sign_in_page(scope: Scope) -> str:
    """It is shown in place of any page that needs the token."""
    page = (_STATIC / "login.html").read_text("utf-8")
    return page.replace('action="login"', f'action="{to_root(scope)}login"')


def _page_routes(access: Access) -> APIRouter:
    routes = APIRouter(include_in_schema=False)

    @routes.get("/")
    async def dashboard() -> Response:
        return FileResponse(_STATIC / "index.html", headers={"Cache-Control": "no-cache"})

    @routes.get("/titles/{name:path}")
    async def title_page(name: str) -> Response:
        """The address that `amc play` takes, opened in a browser."""
        return RedirectResponse(f"/#/watch/{quote(name, safe='')}")

    @routes.get(SIGN_IN)
    async def sign_in_form(request: Request) -> Response:
        return HTMLResponse(_sign_in_page(request.scope)) if access.token else RedirectResponse("/")

    @routes.post(SIGN_IN)
    async def sign_in(request: Request) -> Response:
        form = parse_qs((await request.body()).decode(errors="replace"))
        if not access.is_token(form.get("token", [""])[0].strip()):
            page = _sign_in_page(request.scope)
            return HTMLResponse(page.replace('role="alert" hidden', 'role="alert"'), 401)
        response = RedirectResponse("/", 303)
        origin = request.headers.get("origin", "")  # which tells of a reverse proxy's TLS
        over_tls = access.certificate is not None or origin.startswith("https:")
        # Without a path, the cookie holds for the folder in which the browser sees this page.
        response.set_cookie(
            *access.cookie, path=None, httponly=True, samesite="strict", secure=over_tls
        )
        return response

    return routes


def server_app(monitor: Monitor, browsers: Browsers, access: Access) -> FastAPI:
    app = new_app("amcstream")
    larger = {"preview": MAX_PREVIEW, "whep": MAX_OFFER}
    app.add_middleware(Guard, access=access, sign_in_page=_sign_in_page, larger_bodies=larger)
    app.add_middleware(RelativeLocations)
    pool = monitor.pool
    for routes in title_routes(pool), whep_routes(pool, browsers), session_routes(monitor):
        app.include_router(routes, dependencies=[Depends(refusals)])
    app.include_router(link_routes(monitor.link))
    app.include_router(_page_routes(access))
    app.mount("/static", StaticFiles(directory=_STATIC))

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(await metrics_text(monitor.pool), media_type=CONTENT_TYPE_LATEST)

    @app.get("/api/events", response_class=StreamingResponse)
    async def events(
        watch: Annotated[list[str] | None, Query(max_length=_MAX_WATCHED)] = None,
    ) -> Response:
        """Server-sent events: `state`, and `map` and `preview` for the sessions in `watch`."""
        monitor.check_room()
        headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        return StreamingResponse(monitor.events(watch or []), 200, headers, "text/event-stream")

    return app
