"""The API's routes that open a session."""

from dataclasses import replace
from typing import Literal

from fastapi import APIRouter, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError

from amc_server.frontends.http.monitor import Monitor
from amc_server.frontends.owners import Owners
from amc_server.frontends.webtransport.gateway import Gateway
from amc_wire.access import AccessError
from amc_wire.guard import FORM, FORM_TOKEN, form_fields, grant_of, is_form
from amc_wire.messages import Description
from amc_wire.request import SessionRequest, request_body

Transport = Literal["udp", "webtransport"]

_RequestBody = request_body()


def opening_routes(monitor: Monitor, owners: Owners) -> APIRouter:
    routes = APIRouter(prefix="/api", tags=["sessions"])

    @routes.post("/sessions", status_code=201)
    async def open_session(
        body: _RequestBody,  # type: ignore[valid-type]
        request: Request,
        transport: Transport = "udp",
        proxy: bool = False,
    ) -> Description:
        """Media starts once the viewer has answered a challenge on the media port.

        A browser reaches that by WebTransport; with `proxy`, through the server's lossy proxy too.
        """
        wanted, grant = SessionRequest.from_body(body), grant_of(request)
        # A monitored session puts pictures on the dashboard, and makes others start again.
        if not grant.covers(wanted.title) or (wanted.monitor and not grant.is_operator):
            raise AccessError.beyond(grant)
        is_browser = transport == "webtransport"
        via = await monitor.link.media_address() if is_browser and proxy else None
        description = await monitor.pool.open(replace(wanted, is_browser=is_browser))
        owners.add(description.id, grant)
        if is_browser:
            return await monitor.pool.ask(Gateway.admit, description.id, via)
        return description

    @routes.post("/titles/{name}/sessions", status_code=201)
    async def open_session_by_form(
        name: str, request: Request, transport: Transport = "udp", proxy: bool = False
    ) -> Description:
        """As `POST /api/sessions`, with its keys in a form, and any token as `access_token`."""
        if not is_form(request):
            raise HTTPException(415, f"the body must be {FORM}")
        fields = form_fields(await request.body())
        fields.pop(FORM_TOKEN, None)
        try:
            body = _RequestBody.model_validate(fields | {"title": name})
        except ValidationError as error:
            raise RequestValidationError(error.errors()) from error
        return await open_session(body, request, transport, proxy)

    return routes
