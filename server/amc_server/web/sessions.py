"""The API's sessions."""

from fastapi import APIRouter, HTTPException, Request
from pydantic import Field, FiniteFloat

from amc_server.stream.hub import HubFullError
from amc_server.stream.session import Session
from amc_server.web.live import MacroblockMap, Monitor, Sample
from amc_server.web.titles import find_title
from amc_wire.messages import Description, Message, SessionRequest, SessionStats

MAX_PREVIEW = 1 << 20
_JPEG_START = b"\xff\xd8\xff"


class Seek(Message):
    position: float = Field(description="Seconds. Play goes on from the key picture before.")


def _find(monitor: Monitor, session_id: str) -> Session:
    if session := monitor.media.hub.sessions.get(session_id):
        return session
    if session_id in monitor.media.hub.ended:
        raise HTTPException(410, "the session has ended")
    raise HTTPException(404, "there is no such session")


def session_routes(monitor: Monitor) -> APIRouter:
    routes = APIRouter(prefix="/api/sessions", tags=["sessions"])
    media, hub = monitor.media, monitor.media.hub

    @routes.get("")
    async def sessions() -> list[SessionStats]:
        return monitor.session_stats()

    @routes.post("", status_code=201)
    async def open_session(request: SessionRequest) -> Description:
        """Media starts once the viewer has answered a challenge on the media port."""
        try:
            return media.open(find_title(monitor.catalog, request.title), request).description
        except HubFullError as error:
            raise HTTPException(503, str(error), {"Retry-After": "5"}) from error
        except ValueError as error:
            raise HTTPException(422, str(error)) from error

    @routes.get("/{session_id}")
    async def inspect(session_id: str) -> SessionStats:
        """Also answers for a session that has recently ended."""
        return hub.ended.get(session_id) or _find(monitor, session_id).stats(media.now())

    @routes.delete("/{session_id}")
    async def end(session_id: str) -> SessionStats:
        """Gives the final figures."""
        if session_id not in hub.ended:
            media.end(_find(monitor, session_id), "it was closed over HTTP")
        return hub.ended[session_id]

    @routes.post("/{session_id}/pause")
    async def pause(session_id: str) -> SessionStats:
        _find(monitor, session_id).pause()
        return await inspect(session_id)

    @routes.post("/{session_id}/resume")
    async def resume(session_id: str) -> SessionStats:
        _find(monitor, session_id).resume()
        return await inspect(session_id)

    @routes.post("/{session_id}/seek")
    async def seek(session_id: str, request: Seek) -> SessionStats:
        try:
            _find(monitor, session_id).seek(request.position)
        except ValueError as error:
            raise HTTPException(422, str(error)) from error
        return await inspect(session_id)

    return routes


def watching_routes(monitor: Monitor) -> APIRouter:
    routes = APIRouter(prefix="/api/sessions/{session_id}", tags=["sessions"])

    @routes.get("/history")
    async def history(session_id: str) -> list[Sample]:
        """The last two minutes, twice a second."""
        return monitor.history(_find(monitor, session_id))

    @routes.get("/map")
    async def macroblock_map(session_id: str) -> MacroblockMap:
        return monitor.macroblock_map(_find(monitor, session_id))

    @routes.put("/preview", status_code=204)
    async def preview(session_id: str, request: Request, psnr: FiniteFloat | None = None) -> None:
        """A viewer hands in a JPEG of what it shows, for the dashboard."""
        session, jpeg = _find(monitor, session_id), await request.body()
        if not session.request.monitor:
            raise HTTPException(409, "the session was not opened with `monitor`")
        if not jpeg.startswith(_JPEG_START):
            raise HTTPException(415, "a preview must be a JPEG")
        monitor.take_preview(session, jpeg, psnr)

    return routes
