"""The media port: the hub's sessions on a real socket and a real clock."""

import asyncio
import os
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from amc_server.policies.base import Job
from amc_server.stream.hub import Hub
from amc_server.stream.session import Outgoing, Session
from amc_server.title.reader import Title
from amc_wire import udp
from amc_wire.messages import SessionRequest

_LONGEST_TURN = 0.005  # seconds of sending before feedback and HTTP get their turn
_JOBS_PER_THREAD = 4


class MediaPort:
    def __init__(self, address: udp.Address, *, secure: bool, max_sessions: int) -> None:
        self.now = asyncio.get_running_loop().time
        self.hub = Hub(secure=secure, max_sessions=max_sessions, epoch=time.time() - self.now())
        self._alarm = udp.Alarm(self._run)
        self._endpoint = udp.Endpoint(udp.bind(address), self._receive)
        self.address = self._endpoint.address
        threads = max((os.cpu_count() or 1) - 1, 1)  # a core stays free for sending
        self._pool, self._room = ThreadPoolExecutor(threads), _JOBS_PER_THREAD * threads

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
        self._pool.shutdown(cancel_futures=True)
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
        while self.hub.jobs or self.hub.deadline <= self.now() < stop:
            if self.hub.jobs:
                self._start_job(*self.hub.jobs.pop())
            else:
                self._send(self.hub.poll(self.now()))
        self._alarm.ring_by(self.hub.deadline)

    def _start_job(self, session: Session, job: Job) -> None:
        """When the threads are behind, the session makes do without."""
        if self._room == 0:
            self._send(self.hub.run(session, now := self.now(), lambda: session.refuse(job, now)))
            return

        def deliver(work: asyncio.Future[Any]) -> None:
            self._room += 1
            if not work.cancelled():
                now = self.now()
                self._send(
                    self.hub.run(session, now, lambda: session.complete(job, work.result(), now))
                )
                self._alarm.ring_by(now)

        self._room -= 1
        asyncio.wrap_future(self._pool.submit(job.run)).add_done_callback(deliver)
