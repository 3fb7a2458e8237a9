"""amcstream's viewer in mode auto, playing from a real server through the proxy."""

import contextlib
import time

from amc_client.play import Player
from amc_codec.video.picture import Picture
from amc_lab.bench.peers.outcome import LinkMeter, PeerResult, count_damaged, start_and_stall
from amc_lab.bench.processes import LOOPBACK, Server
from amc_netem.proxy import Proxy
from amc_settings.commands import Playback
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.reader import Title
from amc_wire.rtp import is_media


async def play(server: Server, title: Title, link: LinkSettings) -> PeerResult:
    times: list[float] = []
    checksums: list[int] = []

    def note(picture: Picture) -> None:
        times.append(time.monotonic())
        checksums.append(picture.checksum())

    with contextlib.closing(Proxy((LOOPBACK, 0), (LOOPBACK, server.media_port), link)) as proxy:
        proxy.tap = meter = LinkMeter(is_media)
        url = f"{server.url}/titles/{title.name}"
        await Player(url, Playback(proxy.address), Viewer(when_late="skip"), note).run()
    start, stalled = start_and_stall(dict(enumerate(times)), float(1 / title.rate))
    damaged = count_damaged(title, dict(enumerate(checksums)))
    return PeerResult(meter.since_first_media(start), damaged, stalled, meter.wire_bytes)
