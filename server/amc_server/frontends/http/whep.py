"""WHEP, the WebRTC-HTTP Egress Protocol: an SDP offer in, an answer and a session's address out."""

from fastapi import APIRouter, HTTPException, Request, Response

from amc_server.frontends.webrtc import Browsers, OfferError
from amc_title.catalog import Catalog

MAX_OFFER = 64 << 10
_SDP = "application/sdp"


def whep_routes(catalog: Catalog, browsers: Browsers) -> APIRouter:
    routes = APIRouter(prefix="/api/titles", tags=["titles"])

    @routes.post("/{name}/whep", status_code=201, response_class=Response)
    async def whep(name: str, request: Request, loop: bool = False) -> Response:
        """Play a title over WebRTC. `Location` names the session, which DELETE ends."""
        title = catalog.find(name)
        if request.headers.get("content-type", "").partition(";")[0].strip().lower() != _SDP:
            raise HTTPException(415, f"the body must be {_SDP}")
        offer = (await request.body()).decode(errors="replace")
        try:
            session_id, answer = await browsers.answer(title, offer, loop=loop)
        except OfferError as error:
            raise HTTPException(400, str(error)) from error
        return Response(answer, 201, {"Location": f"/api/sessions/{session_id}"}, _SDP)

    return routes
