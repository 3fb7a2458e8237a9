"""What an RTSP request asks for."""

import base64
import re
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

from amc_server.frontends.rtsp.sdp import SOUND_TRACK, VIDEO_TRACK
from amc_wire import rtsp
from amc_wire.latch import LEAST_PORT
from amc_wire.rtsp import RtspError

_TIME = r"(?:(?:[0-9]{1,4}:)?[0-9]{1,2}:)?[0-9]{1,9}(?:\.[0-9]*)?"
_RANGE = re.compile(rf"npt\s*=\s*(?:now|({_TIME}))?\s*-\s*({_TIME})?\s*(?:;.*)?")


def _seconds(time: str | None) -> float | None:
    if time is None:
        return None
    return float(sum(float(part) * 60**place for place, part in enumerate(time.split(":")[::-1])))


class Range(NamedTuple):
    """In seconds. None: from where the session stands, and to the end of the title."""

    start: float | None
    end: float | None


class Transport(NamedTuple):
    profile: str
    is_interleaved: bool
    numbers: tuple[int, int] | None  # channels or the client's ports, for RTP and RTCP


class Request:
    def __init__(self, message: rtsp.RtspMessage) -> None:
        self.get, words = message.get, message.first_line.split()
        if len(words) != 3 or not words[2].startswith("RTSP/") or not words[1].isprintable():
            raise RtspError(400, "expected METHOD URL RTSP/1.0")
        if words[2] != rtsp.VERSION:
            raise RtspError(505, f"only {rtsp.VERSION} is spoken")
        if not message.get("CSeq"):
            raise RtspError(400, "CSeq is missing")
        self.method, url = words[:2]
        # Players add a track's name to the whole URL, after its query.
        self.track = next(
            (one for one in (VIDEO_TRACK, SOUND_TRACK) if url.endswith(f"/{one}")), ""
        )
        self.base = url.removesuffix(self.track).rstrip("/") + "/"
        try:
            parts = urlsplit(self.base[:-1])
        except ValueError as error:
            raise RtspError(400, "the URL is malformed") from error
        self.title, self.query = unquote(parts.path.strip("/")), dict(parse_qsl(parts.query))

    @property
    def session_id(self) -> str:
        return self.get("Session").partition(";")[0].strip()

    @property
    def tokens(self) -> list[str]:
        """Whatever may be meant as the token. As a password, it goes with any user name."""
        scheme, _, given = self.get("Authorization").partition(" ")
        if scheme.lower() == "basic":
            try:
                given = base64.b64decode(given).decode(errors="replace").partition(":")[2]
            except ValueError:
                given = ""
        return [given, unquote(given), self.query.get("token", "")]

    @property
    def range(self) -> Range | None:
        """What to play (section 3.6)."""
        if not self.get("Range"):
            return None
        if (match := _RANGE.fullmatch(self.get("Range"))) is None:
            raise RtspError(457, "expected a range such as npt=12.5-")
        return Range(*map(_seconds, match.groups()))

    @property
    def transport(self) -> Transport:
        """The first offer that can be met. A `destination` is ignored: media goes to the asker."""
        for offer in self.get("Transport").split(","):
            protocol, *parameters = map(str.strip, offer.split(";"))
            match = re.fullmatch(r"(RTP/AVPF?)(/UDP|/TCP)?", protocol.upper())
            if match is None or "multicast" in parameters:
                continue
            if match[2] == "/TCP":
                channels = rtsp.number_pair(offer, "interleaved")
                if channels is None or max(channels) < 256:
                    return Transport(match[1], True, channels)
            elif (ports := rtsp.number_pair(offer, "client_port")) and min(ports) >= LEAST_PORT:
                return Transport(match[1], False, ports)
        raise RtspError(461, "expected unicast RTP/AVP or RTP/AVPF, over UDP or TCP")
