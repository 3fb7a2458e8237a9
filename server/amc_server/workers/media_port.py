"""The media port: a table of sessions on a real socket and a real clock."""

import asyncio
import math
import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from amc_codec.jit.processes import core_count
from amc_server.repair.policy import Job
from amc_server.session.clocked import ClockedSession
from amc_server.session.description import WorkerIndex
from amc_server.session.session import SERVER_STOPPING, Outgoing, Session
from amc_server.session.table import SessionTable
from amc_server.workers.ticks import TICK, Ticker, TickingLoop
from amc_wire import udp

_LONGEST_TURN = 0.005  # seconds of sending before feedback and HTTP get their turn
_JOBS_PER_THREAD = 4


class _Timer:
    """Drives a table's sessions on any event loop and any system, at the price of more Python."""

    def __init__(self, table: SessionTable, give_turn: Callable[[Session], None]) -> None:
        self._table, self._give_turn, self._alarm = table, give_turn, udp.Alarm(self._run)

    def receive(self, data: bytes, address: udp.Address) -> None:
        self._table.receive(data, address, time.monotonic())

    def reschedule(self) -> None:
        self._alarm.ring_by(self._table.deadline)

    def close(self) -> None:
        self._alarm.cancel()

    def _run(self) -> None:
        stop = time.monotonic() + _LONGEST_TURN
        while (now := time.monotonic()) < stop and (session := self._table.most_overdue(now)):
            self._give_turn(session)
        self.reschedule()


class MediaPort:
    def __init__(self, bound: socket.socket, index: WorkerIndex, *, secure: bool) -> None:
        self.now, loop = time.monotonic, asyncio.get_running_loop()
        self.table = SessionTable(secure=secure, epoch=time.time() - self.now(), index=index)
        self._driver: Ticker | _Timer
        if isinstance(loop, TickingLoop):
            self._driver = Ticker(loop, bound, self.table, self._give_turn)
            self._endpoint = udp.Endpoint(bound, None)
        else:
            self._driver = _Timer(self.table, self._give_turn)
            self._endpoint = udp.Endpoint(bound, self._driver.receive, self._driver.reschedule)
        self.address = self._endpoint.address
        threads = max(core_count() // index.workers - 1, 1)  # a core stays free for sending
        self.threads = threads
        self._pool, self._room = ThreadPoolExecutor(threads), _JOBS_PER_THREAD * threads

    def wake(self, session: Session) -> None:
        """After anything that may have brought a session's deadline forward."""
        if session.description.id in self.table.sessions:
            self.table.schedule(session)
            self._driver.reschedule()

    def end(self, session: Session, reason: str) -> None:
        if session.description.id in self.table.sessions:
            self._send(self.table.end(session, reason, self.now()))

    def close(self) -> None:
        for session in list(self.table.sessions.values()):
            self.end(session, SERVER_STOPPING)
        self._pool.shutdown(cancel_futures=True)
        self._driver.close()
        self._endpoint.close()

    def _send(self, outgoing: list[Outgoing]) -> None:
        for data, to in outgoing:
            if isinstance(to, tuple):
                self._endpoint.send(data, to)
            else:
                to(data)

    def _give_turn(self, session: Session, first: Callable[[], None] | None = None) -> None:
        self._send(self.table.run(session, self.now(), first))
        while self.table.jobs:
            self._start_job(*self.table.jobs.pop())

    def _start_job(self, session: ClockedSession, job: Job) -> None:
        """At once, if it keeps nobody waiting. When the threads are behind, it is refused."""
        scheduler = session.scheduler
        if self.now() + job.seconds < self.table.rows.soonest_but(session) + TICK:
            self._give_turn(session, lambda: scheduler.complete(job, job.run(), self.now()))
            return
        if self._room <= 0 and job.patience != math.inf:
            self._give_turn(session, lambda: scheduler.refuse(job, self.now()))
            return

        def deliver(work: asyncio.Future[Any]) -> None:
            self._room += 1
            if not work.cancelled():
                self._give_turn(session, lambda: scheduler.complete(job, work.result(), self.now()))
                self._driver.reschedule()

        self._room -= 1
        asyncio.wrap_future(self._pool.submit(job.run)).add_done_callback(deliver)
