"""A session with amcstream's own client, on the media port.

Media goes only to an address that has echoed a challenge, which proves that the viewer is there.
"""

import functools
import hashlib
import hmac
import secrets

from amc_server.session.session import Outgoing, Session
from amc_server.transport.reports import admit_stranger, receive_echo
from amc_wire import srtp
from amc_wire.rtcp import RtcpCompound, ntp_timestamp, sender_ssrc, short_ntp
from amc_wire.rtp import PacketError
from amc_wire.udp import Address


class NativeSession(Session):
    _viewer: Address = ()

    @functools.cached_property
    def protocol(self) -> str:  # type: ignore[override]
        return "webtransport" if self.request.is_browser else "native"

    @functools.cached_property
    def _protection(self) -> srtp.Protection:
        protection = srtp.Protection(self.description.media_key, self.description.feedback_key)
        protect, unprotect = self.flow.protect, self.flow.unprotect
        protect.function, protect.context = protection.protect_rtp_in_c
        unprotect.function, unprotect.context = protection.unprotect_rtcp_in_c
        return protection

    @functools.cached_property
    def _secret(self) -> bytes:
        return secrets.token_bytes(16)

    def start_at(self, at: float) -> None:
        _ = self._protection  # nothing may leave in the clear
        super().start_at(at)

    def vouch_for(self, address: Address, round_trip: float, now: float) -> bytes:
        """Return the echo of a challenge, for a viewer that has proved its address otherwise."""
        return self._challenge(address, self._stamp(now - round_trip))

    def receive(self, data: bytes, address: Address, now: float) -> bool:
        """True if it was a report of the viewer's, from where the media goes."""
        try:
            data = self._protection.unprotect(data)
            if self.end_reason or sender_ssrc(data) != self.description.viewer_ssrc:
                return False
            if address != self._viewer and not self._prove(address, RtcpCompound.parse(data), now):
                return False
        except PacketError:
            return False
        is_taken = self._give_report(data, now)
        if now >= self._agenda.called_at:
            self._read_flow(now)
        return is_taken

    def _take_feedback(self, feedback: RtcpCompound, now: float) -> None:
        if feedback.goodbye:
            self.end("the viewer left")
        else:
            super()._take_feedback(feedback, now)

    def _addressed(self, burst: list[bytes], now: float) -> list[Outgoing]:
        return [(data, self._viewer) for data in burst]

    def _send_rtcp(self, control: RtcpCompound, address: Address = ()) -> None:
        data = self._protection.protect(control.serialise())
        self._outbox.append((data, address or self._viewer))

    def _stamp(self, at: float) -> bytes:
        return short_ntp(ntp_timestamp(self._epoch + at)).to_bytes(4)

    def _challenge(self, address: Address, stamp: bytes) -> bytes:
        signed = stamp + repr(address[:2]).encode()
        return stamp + hmac.digest(self._secret, signed, hashlib.sha256)[:12]

    def _prove(self, address: Address, feedback: RtcpCompound, now: float) -> bool:
        """Move the session to `address` if it echoes what was sent there; or else challenge it."""
        echo = feedback.challenge
        if not admit_stranger(self.flow, now):
            return False
        if echo is None or not hmac.compare_digest(echo, self._challenge(address, echo[:4])):
            challenge = self._challenge(address, self._stamp(now))
            self._send_rtcp(RtcpCompound(self.description.ssrc, challenge=challenge), address)
            return False
        receive_echo(self.flow, int.from_bytes(echo[:4]), now)
        if not self.has_started:
            self.start_at(now)
        self._viewer = address
        return True
