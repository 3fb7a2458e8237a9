"""The answer to each RTSP method, on one connection. Its session ends when it closes."""

from collections.abc import Awaitable, Callable
from typing import Protocol

from amc_server.frontends.rtsp.request import Request, Transport
from amc_server.frontends.rtsp.sdp import VIDEO_TRACK, describe_title
from amc_server.repair.modes import RTSP_MODES
from amc_server.session.session import Outlet
from amc_server.session.standard import KEEP_ALIVE_SECONDS, StandardSession, Track, Tracks
from amc_server.session.table import MAX_FEEDBACK_BYTES
from amc_server.workers.pool import ServerFullError, WorkerPool
from amc_settings.viewer import Viewer
from amc_title.format import TitleError
from amc_title.reader import Title
from amc_wire.access import Access
from amc_wire.request import SessionRequest
from amc_wire.rtcp import RtcpCompound
from amc_wire.rtp import PacketError
from amc_wire.rtsp import RtspError, RtspMessage

_WITHOUT_FEEDBACK = "LIVE555"  # VLC's library, which refuses a track of profile RTP/AVPF


class Carrier(Protocol):
    def open_track(
        self, name: str, transport: Transport, receive_rtcp: Outlet
    ) -> tuple[Track, str]:
        """The way to the viewer, and the Transport header that describes it."""

    def hang_up(self) -> None: ...


def _answer(headers: dict[str, str] | None = None, body: bytes = b"") -> RtspMessage:
    return RtspMessage("", headers or {}, body)


class MethodHandler:
    def __init__(self, pool: WorkerPool, access: Access, carrier: Carrier) -> None:
        self._pool, self._media = pool, pool.local.media
        self._access, self._carrier = access, carrier
        self._is_admitted = access.token is None
        self.session: StandardSession | None = None
        self._urls: dict[str, str] = {}  # by track
        self._methods: dict[str, Callable[[Request], Awaitable[RtspMessage]]] = {
            "OPTIONS": self._options,
            "DESCRIBE": self._describe,
            "SETUP": self._setup,
            "PLAY": self._play,
            "PAUSE": self._pause,
            "TEARDOWN": self._teardown,
            "GET_PARAMETER": self._keep_alive,
            "SET_PARAMETER": self._keep_alive,
        }

    def close(self, reason: str) -> None:
        if session := self.session:
            self.session, self._urls = None, {}
            self._media.table.on_end.pop(session.description.id, None)
            self._media.end(session, reason)

    async def answer(self, request: Request) -> RtspMessage:
        if request.method not in self._methods:
            raise RtspError(501, "the method is not supported")
        if request.get("Require"):
            raise RtspError(551, "no option is supported", {"Unsupported": request.get("Require")})
        self._is_admitted = self._is_admitted or any(map(self._access.is_token, request.tokens))
        if not self._is_admitted and request.method != "OPTIONS":
            challenge = {"WWW-Authenticate": 'Basic realm="amcstream"'}
            raise RtspError(401, "the token is missing or wrong", challenge)
        if request.session_id:
            self._own(request).keep_alive(self._media.now())
        answer = await self._methods[request.method](request)
        if self.session:
            answer.set("Session", f"{self.session.description.id};timeout={KEEP_ALIVE_SECONDS}")
            self._media.wake(self.session)
        return answer

    def _own(self, request: Request) -> StandardSession:
        if self.session is None or request.session_id != self.session.description.id:
            raise RtspError(454, "this connection has no such session")
        return self.session

    def _title(self, request: Request) -> Title:
        try:
            RTSP_MODES[request.query.get("repair", "amc1")]  # which refuses an unknown mode
            title = self._pool.local.catalog.find(request.title)
        except LookupError as error:
            raise RtspError(404, str(error)) from error
        except TitleError as error:
            raise RtspError(500, error.cause) from error
        except ValueError as error:
            raise RtspError(451, str(error)) from error
        try:
            title.check_standard()
        except TitleError as error:
            raise RtspError(415, error.cause) from error
        return title

    async def _options(self, _request: Request) -> RtspMessage:
        return _answer({"Public": ", ".join(self._methods)})

    async def _keep_alive(self, _request: Request) -> RtspMessage:
        return _answer()

    async def _describe(self, request: Request) -> RtspMessage:
        feedback = _WITHOUT_FEEDBACK not in request.get("User-Agent")
        body = describe_title(self._title(request), request.base, feedback=feedback)
        return _answer({"Content-Type": "application/sdp", "Content-Base": request.base}, body)

    async def _open(self, request: Request) -> StandardSession:
        title, repair = self._title(request), request.query.get("repair", "amc1")
        wanted = SessionRequest(Viewer(repair), title.name, loop=request.query.get("loop") == "1")
        try:
            session = await self._pool.open_standard(
                title, wanted, RTSP_MODES[repair], Tracks("rtsp")
            )
        except ServerFullError as error:
            raise RtspError(453, str(error)) from error
        self._media.table.on_end[session.description.id] = self._carrier.hang_up
        return session

    async def _setup(self, request: Request) -> RtspMessage:
        transport, name = request.transport, request.track or VIDEO_TRACK
        if self.session and (not request.session_id or self.session.has_started):
            raise RtspError(455, "this connection already has a session")
        session = self.session = self.session or await self._open(request)
        sound = session.description.sound

        def receive_rtcp(data: bytes) -> None:
            if name == VIDEO_TRACK and len(data) <= MAX_FEEDBACK_BYTES:
                try:
                    session.receive_rtcp(
                        RtcpCompound.parse(data, session.description.ssrc), self._media.now()
                    )
                except PacketError:
                    return
                self._media.wake(session)

        if name == VIDEO_TRACK:
            session.tracks.video, header = self._carrier.open_track(name, transport, receive_rtcp)
            ssrc = session.description.ssrc
        elif sound:
            session.tracks.sound, header = self._carrier.open_track(name, transport, receive_rtcp)
            ssrc = sound.ssrc
        else:
            raise RtspError(404, "the title has no sound")
        self._urls[name] = request.base + name
        return _answer({"Transport": f"{header};ssrc={ssrc:08X}"})

    async def _play(self, request: Request) -> RtspMessage:
        session, start, now = self._own(request), request.start, self._media.now()
        # Some players resume by naming the place where they paused, which is no seek.
        is_in_place = abs((start or 0) - session.position(now)) < 0.002
        is_resuming = session.state(now) == "paused" and is_in_place
        if start is not None and not is_resuming:
            try:
                session.seek(start, now)
            except ValueError as error:
                raise RtspError(457, str(error)) from error
        session.play(now)
        infos = []
        for name, url in self._urls.items():
            mark = session.video_mark if name == VIDEO_TRACK else session.sound_mark
            infos.append(f"url={url};seq={mark.sequence % 2**16};rtptime={mark.timestamp % 2**32}")
        end = "" if session.request.loop else f"{session.title.duration:.3f}"
        span = f"npt={session.position(now):.3f}-{end}"
        return _answer({"Range": span, "RTP-Info": ",".join(infos)})

    async def _pause(self, request: Request) -> RtspMessage:
        self._own(request).pause(self._media.now())
        return _answer()

    async def _teardown(self, request: Request) -> RtspMessage:
        self._own(request)
        self.close("the viewer left")
        return _answer()
