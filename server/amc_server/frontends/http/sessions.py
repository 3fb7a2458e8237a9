"""The API's routes to a session that is open."""

from fastapi import APIRouter, HTTPException, Request
from pydantic import Field, FiniteFloat

from amc_server.frontends.http.monitor import Monitor, PreviewScore
from amc_server.workers.worker import MacroblockMap, Sample, Worker
from amc_wire.messages import Body, SessionStats

MAX_PREVIEW = 1 << 20
_JPEG_START = b"\xff\xd8\xff"


class Seek(Body):
    position: float = Field(description="Seconds.")


class Pin(Body):
    rendition: int | None = Field(description="0 is the best; null follows the link again.")


def session_routes(monitor: Monitor) -> APIRouter:
    routes, pool = APIRouter(prefix="/api/sessions", tags=["sessions"]), monitor.pool

    @routes.get("")
    async def sessions() -> list[SessionStats]:
        """The figures of all that are open."""
        return await monitor.session_stats()

    @routes.get("/{session_id}")
    async def inspect(session_id: str) -> SessionStats:
        """Also answers for a session that has recently ended."""
        return await pool.ask(Worker.stats, session_id)

    @routes.delete("/{session_id}")
    async def end(session_id: str) -> SessionStats:
        """Gives the final figures."""
        return await pool.ask(Worker.end, session_id)

    @routes.post("/{session_id}/pause")
    async def pause(session_id: str, _body: Body | None = None) -> SessionStats:
        """Stop sending, and keep the position."""
        return await pool.ask(Worker.pause, session_id)

    @routes.post("/{session_id}/resume")
    async def resume(session_id: str, _body: Body | None = None) -> SessionStats:
        """Go on after a pause."""
        return await pool.ask(Worker.resume, session_id)

    @routes.post("/{session_id}/seek")
    async def seek(session_id: str, request: Seek) -> SessionStats:
        """Go to a position. A viewer that keeps no groups goes to the key picture before it."""
        return await pool.ask(Worker.seek, session_id, request.position)

    @routes.post("/{session_id}/rendition")
    async def pin(session_id: str, request: Pin) -> SessionStats:
        """It holds for what is not yet sent. A step up waits for a key picture."""
        return await pool.ask(Worker.pin, session_id, request.rendition)

    @routes.get("/{session_id}/history")
    async def history(session_id: str) -> list[Sample]:
        """The last two minutes, twice a second."""
        return await pool.ask(Worker.history, session_id)

    @routes.get("/{session_id}/psnr")
    async def scores(session_id: str) -> list[PreviewScore]:
        """Of a monitored viewer's latest previews, if it has a reference."""
        is_monitored = (await pool.ask(Worker.stats, session_id)).monitor
        return monitor.scores(pool.local.find(session_id)) if is_monitored else []

    @routes.get("/{session_id}/map")
    async def macroblock_map(session_id: str) -> MacroblockMap:
        """The damage that the server knows of, in the picture last sent."""
        return await pool.ask(Worker.macroblock_map, session_id)

    @routes.put("/{session_id}/preview", status_code=204)
    async def preview(session_id: str, request: Request, psnr: FiniteFloat | None = None) -> None:
        """A viewer hands in a JPEG of what it shows, for the dashboard."""
        jpeg = await request.body()
        if not (await pool.ask(Worker.stats, session_id)).monitor:
            raise HTTPException(409, "the session was not opened with `monitor`")
        session = pool.local.find(session_id)
        if not jpeg.startswith(_JPEG_START):
            raise HTTPException(415, "a preview must be a JPEG")
        monitor.take_preview(session, jpeg, psnr)

    return routes
