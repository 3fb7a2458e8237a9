"""How a server runs."""

import math
from dataclasses import dataclass

from amc_settings.option import check, option
from amc_settings.units import SHARE, Unit

_PORT = 0, 65535


@dataclass(frozen=True)
class ServerSettings:
    host: str = option("127.0.0.1", "The address to bind.", Unit("HOST", show=str))
    port: int = option(8080, "HTTP: the API and the dashboard. 0 picks a free one.", limits=_PORT)
    media_port: int = option(5004, "UDP: media and feedback.", limits=_PORT)
    rtsp_port: int = option(8554, "RTSP, with this UDP port and the next.", limits=_PORT)
    rtsp: bool = option(True, "Serve RTSP, which is not encrypted.")
    ice_server: list[str] | None = option(None, "A STUN or TURN server for WebRTC.", Unit("URL"))
    srtp: bool = option(True, "Encrypt media. Turn off for packet captures.")
    max_sessions: int = option(5000, "Refuse more.", limits=(1, math.inf))
    workers: int = option(1, "Processes that send.", limits=(1, 256))
    max_load: float = option(0.7, "The busiest that a worker may be and take viewers.", SHARE)
    proxy_control: str | None = option(None, "A proxy for the dashboard to steer.", Unit("URL"))

    def __post_init__(self) -> None:
        check(self)
