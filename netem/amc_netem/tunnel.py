"""The relay for whole IP packets, between two TUN devices. It puts the kernel's TCP on a link."""

import asyncio
import contextlib
import itertools
import os
from collections.abc import Callable

from amc_netem.link import Link
from amc_netem.relay import Relay
from amc_settings.link import LinkSettings
from amc_wire.udp import Address

_MAX_PACKET = 65535
_READS_AT_ONCE = 256


class _Device:
    """A TUN device's descriptor on the running loop."""

    def __init__(self, descriptor: int, on_packet: Callable[[bytes], None]) -> None:
        self._descriptor, self._on_packet = descriptor, on_packet
        os.set_blocking(descriptor, False)
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(descriptor, self._drain)

    def _drain(self) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(_READS_AT_ONCE):
                packet = os.read(self._descriptor, _MAX_PACKET)
                if packet[0] >> 4 == 4:  # IPv6 solicits routers unasked
                    self._on_packet(packet)

    def send(self, data: bytes, _address: Address | None, /) -> None:
        os.write(self._descriptor, data)

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)


class Tunnel(Relay):
    """All IPv4 traffic between the devices crosses one link. The descriptors stay the caller's."""

    def __init__(self, server: int, client: int, settings: LinkSettings) -> None:
        super().__init__(settings, same_losses=False, shared=False)
        self._link = self._add_ip_link()
        self._server = _Device(server, self._from_server)
        self._client = _Device(client, self._from_client)

    def _add_ip_link(self) -> Link:
        link = self._add_link()
        link.header_bytes = 0  # these packets come with their headers
        return link

    def restart(self, settings: LinkSettings) -> None:
        """Go on as a new tunnel would, with the trace starting now. Packets under way arrive."""
        self._remove_link(self._link)
        self._flow_numbers = itertools.count()  # so that a seed always gives the same losses
        self.configure(settings)
        self._link = self._add_ip_link()
        self._link.bottleneck.start_trace(self._now())

    def close(self) -> None:
        super().close()
        self._server.close()
        self._client.close()

    def _from_client(self, packet: bytes) -> None:
        now = self._now()
        self._forward(self._link.to_server(now), now, self._server, packet, None)

    def _from_server(self, packet: bytes) -> None:
        self._to_client(self._link, self._now(), self._client, packet, None)
