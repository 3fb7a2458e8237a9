"""Sessions with browsers. aiortc does ICE and DTLS, and the packets are the session's own.

This is the only place that uses aiortc's private names.
"""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

from aiortc import (
    RTCBundlePolicy,
    RTCConfiguration,
    RTCIceServer,
    RTCPeerConnection,
    RTCRtpSender,
    RTCSessionDescription,
    sdp,
)

from amc_server.repair.modes import BROWSER_MODE
from amc_server.session.standard import StandardSession, Track, Tracks
from amc_server.workers.pool import ServerFullError, WorkerPool
from amc_settings.viewer import Viewer
from amc_title.reader import Title
from amc_wire.request import SessionRequest
from amc_wire.rtcp import RtcpCompound
from amc_wire.rtp import MEDIA, RESEND, SOUND

_CODECS = {"video": ("video/h264", "video/rtx"), "audio": ("audio/opus",)}
_CONNECT_SECONDS = 15
_LATENCY = 0.2  # a browser fits its buffer to the stream; this only sets how pictures are paced
_MAX_QUEUED = 4096  # packets


class OfferError(Exception):
    pass


def ice_server(url: str) -> RTCIceServer:
    """`stun:HOST[:PORT]`, or `turn:USER:PASSWORD@HOST[:PORT]`."""
    scheme, _, rest = url.partition(":")
    login, _, place = rest.rpartition("@")
    if scheme not in ("stun", "turn", "turns") or not place or place.startswith("/"):
        raise ValueError("an ICE server is written stun:HOST:PORT or turn:USER:PASSWORD@HOST:PORT")
    user, _, password = login.partition(":")
    return RTCIceServer(f"{scheme}:{place}", unquote(user) or None, unquote(password) or None)


def _without_candidates(offer: str) -> str:
    """The browser's own checks show where it is. So no address that an offer names is sent to."""
    dropped = "a=candidate", "a=end-of-candidates"
    return "".join(line for line in offer.splitlines(True) if not line.startswith(dropped))


def _payload_type(media: sdp.MediaDescription, name: str, repairs: int | None = None) -> int | None:
    codecs = (codec for codec in media.rtp.codecs if codec.name.lower() == name)
    return next((one.payloadType for one in codecs if one.parameters.get("apt") == repairs), None)


class _Peer:
    def __init__(self, servers: list[RTCIceServer]) -> None:
        self.connection = RTCPeerConnection(
            RTCConfiguration(servers, bundlePolicy=RTCBundlePolicy.MAX_BUNDLE)
        )
        self.senders: dict[str, RTCRtpSender] = {}
        self.media: dict[str, sdp.MediaDescription] = {}
        self._queue = asyncio.Queue[bytes](_MAX_QUEUED)

    async def negotiate(self, offer: str, kinds: Sequence[str]) -> str:
        connection = self.connection
        sections = sdp.SessionDescription.parse(offer).media
        offered = [media.kind for media in sections]
        if offered.count("video") != 1 or offered.count("audio") > 1 or len(offered) > 3:
            raise OfferError("the offer must ask for one video track, and at most one of sound")
        if not any(media.dtls and media.dtls.fingerprints for media in sections):
            raise OfferError("the offer has no DTLS fingerprint")
        for kind in (kind for kind in offered if kind in kinds):
            transceiver = connection.addTransceiver(kind, "sendonly")
            known = RTCRtpSender.getCapabilities(kind).codecs
            transceiver.setCodecPreferences(
                [one for one in known if one.mimeType.lower() in _CODECS[kind]]
            )
            self.senders[kind] = transceiver.sender
        await connection.setRemoteDescription(RTCSessionDescription(offer, "offer"))
        await connection.setLocalDescription(await connection.createAnswer())
        assert connection.localDescription
        answer = connection.localDescription.sdp
        sending = (
            one for one in sdp.SessionDescription.parse(answer).media if one.direction == "sendonly"
        )
        self.media = {media.kind: media for media in sending if media.port}
        if "video" not in self.media:
            raise OfferError("the offer does not accept H.264 Baseline in packetization mode 1")
        if "a=candidate" not in answer:
            raise ServerFullError("WebRTC needs a network interface other than loopback")
        return answer

    def tracks(self) -> Tracks:
        video, sound = self.media["video"], self.media.get("audio")
        h264, track = _payload_type(video, "h264"), Track(self._send, self._send)
        types = {MEDIA: h264, RESEND: _payload_type(video, "rtx", h264)}
        types[SOUND] = _payload_type(sound, "opus") if sound else None
        return Tracks("webrtc", track, track if sound else None, types)

    def _send(self, data: bytes) -> None:
        with contextlib.suppress(asyncio.QueueFull):
            self._queue.put_nowait(data)

    async def carry(self) -> None:
        """Until the connection ends."""
        transport = self.senders["video"].transport
        with contextlib.suppress(ConnectionError):
            while True:
                await transport._send_rtp(await self._queue.get())


class Browsers:
    def __init__(self, pool: WorkerPool, ice_servers: Sequence[str]) -> None:
        self._pool, self._servers = pool, [*map(ice_server, ice_servers)]
        self._tasks: set[asyncio.Task[None]] = set()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def answer(self, title: Title, offer: str, *, loop: bool) -> tuple[str, str]:
        """The new session's id, and the SDP answer."""
        peer, kinds = _Peer(self._servers), ["video", "audio"] if title.has_sound else ["video"]
        try:
            try:
                answer = await peer.negotiate(_without_candidates(offer), kinds)
            except (OfferError, ServerFullError):
                raise
            except Exception as error:  # aiortc's parser fails in many ways
                raise OfferError("the offer is not SDP that WebRTC can use") from error
            session = await self._open(peer, title, loop=loop)
        except BaseException:
            await peer.connection.close()
            raise
        self._tasks.add(task := asyncio.create_task(self._serve(peer, session)))
        task.add_done_callback(self._tasks.discard)
        return session.description.id, answer

    async def _open(self, peer: _Peer, title: Title, *, loop: bool) -> StandardSession:
        ssrcs = [one.ssrc for one in peer.media["video"].ssrc]
        request = SessionRequest(
            Viewer("resend", latency=_LATENCY), title.name, sound="audio" in peer.media, loop=loop
        )
        session = await self._pool.open_standard(
            title, request, BROWSER_MODE, peer.tracks(), ssrc=ssrcs[0], repair_ssrc=ssrcs[-1]
        )
        if session.description.sound:
            session.description.sound.ssrc = peer.media["audio"].ssrc[0].ssrc
        return session

    async def _serve(self, peer: _Peer, session: StandardSession) -> None:
        media, changed = self._pool.local.media, asyncio.Event()

        async def receive_rtcp(packet: Any) -> None:
            feedback = RtcpCompound(0, session.description.ssrc)
            feedback.take_standard(packet)
            session.receive_rtcp(feedback, media.now())
            media.wake(session)

        peer.senders["video"]._handle_rtcp_packet = receive_rtcp  # type: ignore[method-assign]
        peer.connection.on("connectionstatechange", changed.set)
        media.table.on_end[session.description.id] = changed.set
        carrying = None
        try:
            async with asyncio.timeout(_CONNECT_SECONDS) as timeout:
                while not session.end_reason:
                    state = peer.connection.connectionState
                    if state in ("failed", "closed"):
                        break
                    if state == "connected" and not carrying:
                        timeout.reschedule(None)
                        carrying = asyncio.create_task(peer.carry())
                        session.play(media.now())
                        media.wake(session)
                    await changed.wait()
                    changed.clear()
        except TimeoutError:
            media.end(session, "the browser did not connect")
        finally:
            media.end(session, "the browser left")
            if carrying:
                carrying.cancel()
            await peer.connection.close()
