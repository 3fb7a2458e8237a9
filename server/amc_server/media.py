"""The media port: the hub's sessions on a real socket and a real clock."""

import asyncio
import time

from amc_server.stream.hub import Hub
from amc_server.stream.session import Outgoing, Session
from amc_server.title.reader import Title
from amc_wire import udp
from amc_wire.messages import SessionRequest

_LONGEST_TURN = 0.005  # seconds of sending before feedback and HTTP get their turn


class MediaPort:
    def __init__(self, address: udp.Address, *, secure: bool, max_sessions: int) -> None:
        self.now = asyncio.get_running_loop().time
        self.hub = Hub(secure=secure, max_sessions=max_sessions, epoch=time.time() - self.now())
        self._alarm = udp.Alarm(self._run)
        self._endpoint = udp.Endpoint(udp.bind(address), self._receive)
        self.address = self._endpoint.address

    def open(self, title: Title, request: SessionRequest) -> Session:
        session = self.hub.open(title, request, self.now())
        session.description.media_port = self.address[1]
        self._alarm.ring_by(self.hub.deadline)
        return session

    def end(self, session: Session, reason: str) -> None:
        self._send(self.hub.end(session, reason, self.now()))

    def close(self) -> None:
        for session in list(self.hub.sessions.values()):
            self.end(session, "the server is stopping")
        self._alarm.cancel()
        self._endpoint.close()

    def _send(self, outgoing: list[Outgoing]) -> None:
        for data, address in outgoing:
            self._endpoint.send(data, address)

    def _receive(self, data: bytes, address: udp.Address) -> None:
        self.hub.receive(data, address, self.now())
        self._alarm.ring_by(self.hub.deadline)

    def _run(self) -> None:
        stop = self.now() + _LONGEST_TURN
        while self.hub.deadline <= (now := self.now()) < stop:
            self._send(self.hub.poll(now))
        self._alarm.ring_by(self.hub.deadline)
