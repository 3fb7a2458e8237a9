"""Where a WebRTC session listens, and whom it sends to (RFC 8445).

Anyone who may make an offer could name any address in it. So its candidates are never checked:
the browser's own checks show where it is. But those must get through the server's TURN relay or
NAT, which let in only hosts that have been sent to. So a few candidates get one small datagram.
"""

import contextlib
from collections.abc import Iterator

from aioice import Candidate, stun
from aioice.ice import StunProtocol, get_host_addresses
from aiortc import RTCIceTransport

from amc_wire.latch import LEAST_PORT
from amc_wire.udp import ip_address

_MAX_LET_IN = 16  # addresses, over a session's life
_CANDIDATE = "a=candidate:"


def local_addresses(bound: str, reached_at: str) -> list[str]:
    """The address that the server is bound to. For a wildcard, all that it stands for."""
    address = ip_address(bound)
    if not address.is_unspecified:
        return [str(address)]
    interfaces = get_host_addresses(use_ipv4=True, use_ipv6=address.version == 6)
    return list(dict.fromkeys([*interfaces, str(ip_address(reached_at))]))


def without_candidates(offer: str) -> str:
    dropped = _CANDIDATE, "a=end-of-candidates"
    return "".join(line for line in offer.splitlines(True) if not line.startswith(dropped))


def _named_addresses(description: str) -> Iterator[tuple[str, int]]:
    """Host candidates last, since a relay seldom reaches them. Names are left out."""
    candidates = []
    for line in description.splitlines():
        with contextlib.suppress(ValueError, IndexError):
            if line.startswith(_CANDIDATE):
                one = Candidate.from_sdp(line.removeprefix(_CANDIDATE))
                candidates.append((one, ip_address(one.host)))
    for one, host in sorted(candidates, key=lambda pair: pair[0].type == "host"):
        is_special = host.is_loopback or host.is_link_local or host.is_multicast
        is_remote = not (is_special or host.is_unspecified or host.is_reserved)
        if is_remote and one.transport.lower() == "udp" and LEAST_PORT <= one.port <= 65535:
            yield str(host), one.port


class IceAgent:
    def __init__(self, transport: RTCIceTransport, addresses: list[str]) -> None:
        """Before the transport gathers, which it then does only at `addresses`."""
        self._connection = connection = transport._connection
        self._let_in: set[tuple[str, int]] = set()
        gather = connection.get_component_candidates

        async def gather_here(component: int, **_: object) -> list[Candidate]:
            return await gather(component, addresses)

        connection.get_component_candidates = gather_here  # type: ignore[assignment, method-assign]
        if all(ip_address(one).is_loopback for one in addresses):
            connection.stun_server = None  # it could not answer, and would be waited for

    def is_restart(self, fragment: str) -> bool:
        """Whether the browser has changed its credentials (RFC 8840)."""
        known = f"a=ice-ufrag:{self._connection.remote_username}"
        stated = (line for line in fragment.splitlines() if line.startswith("a=ice-ufrag:"))
        return any(line.strip() != known for line in stated)

    def let_in(self, description: str) -> None:
        """Open the relay and the NAT, if there are any, to the candidates in some SDP."""
        for address in _named_addresses(description):
            if address not in self._let_in and len(self._let_in) < _MAX_LET_IN:
                self._let_in.add(address)
                for protocol in self._gated():
                    if (":" in protocol.local_candidate.host) == (":" in address[0]):
                        # A keep-alive of 20 bytes, which nothing answers (section 11).
                        keep_alive = stun.Message(stun.Method.BINDING, stun.Class.INDICATION)
                        protocol.send_stun(keep_alive, address)

    def _gated(self) -> Iterator[StunProtocol]:
        behind_nat = {
            one.related_address
            for one in self._connection.local_candidates
            if one.type == "srflx" and one.host != one.related_address
        }
        for protocol in self._connection._protocols:
            own = protocol.local_candidate
            if own.type == "relay" or own.host in behind_nat:
                yield protocol
