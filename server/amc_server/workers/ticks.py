"""A worker's idle time, in which one kernel sends and reads for all its sessions.

The event loop waits in that kernel. On each tick it reads the reports that have come, and sends
the bursts that are due, with one system call for each. It gives way when the loop has work, or a
session has something to decide. Most ticks so pass without Python, which after a sleep would take
longer to wake than the packets take to send.
"""

import asyncio
import math
import selectors
import socket
import time
from collections.abc import Callable, Coroutine
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from amc_codec.jit.foreign import at_address
from amc_codec.jit.kernel import helper, kernel
from amc_codec.jit.types import array_of
from amc_server.session.session import Session
from amc_server.session.table import SessionTable
from amc_server.transport.datagrams import BATCH_SIZE, Datagram, content, read_number
from amc_server.transport.flow import Flow, apply_cipher, next_step, report_patience, step
from amc_server.transport.pacing import MAX_BURST_PACKETS
from amc_server.transport.reports import MAX_FEEDBACK_BYTES, take_report
from amc_server.workers import syscalls
from amc_server.workers.syscalls import (
    System,
    age_of,
    is_same_route,
    monotonic,
    receive_batch,
    send_batch,
    wait,
)

T = TypeVar("T")
_Times = Annotated[NDArray[np.float64], array_of(float)]
_Numbers = Annotated[NDArray[np.int64], array_of(int)]

TICK = 0.002  # seconds; congestion control sends twice as long before the bottleneck is free
_LONGEST_WAIT, _TURNS_IN_A_ROW = 10.0, 8
_NOBODY = -1  # in place of a row
_RTCP_HEADER_BYTES = 8

_flow_at = at_address(Flow)


@helper
def _row_of(datagram: Datagram, ssrcs: _Numbers) -> int:
    is_rtcp = 192 <= read_number(datagram, 1, 1) <= 223
    if is_rtcp and _RTCP_HEADER_BYTES <= datagram.size <= MAX_FEEDBACK_BYTES:
        ssrc = read_number(datagram, 4, 4)
        for row in range(len(ssrcs)):
            if ssrcs[row] == ssrc:
                return row
    return _NOBODY


@helper
def _read_reports(system: System, deadlines: _Times, flows: _Numbers, ssrcs: _Numbers) -> bool:
    """True if any are from a new address. Only those are left with a size."""
    receive_batch(system)
    batch, now, has_strangers = system.incoming.batch, monotonic(system), False
    for index in range(batch.count):
        datagram = batch.datagrams[index]
        row = _row_of(datagram, ssrcs)
        if row != _NOBODY:
            flow = _flow_at(flows[row])
            if not (flows[row] and is_same_route(datagram.route, flow.route)):
                has_strangers = True
                continue
            came_at = max(now - age_of(system, index), flow.received_at)
            if apply_cipher(flow.unprotect, datagram) and take_report(flow, datagram, came_at):
                deadlines[row] = next_step(flow)
        datagram.size = 0
    return has_strangers


@helper
def _send_bursts(system: System, deadlines: _Times, flows: _Numbers) -> tuple[int, float]:
    """Gives the row that has waited longest for its turn, and the next deadline."""
    batch, now = system.outgoing.batch, monotonic(system)
    wanted, soonest = _NOBODY, math.inf
    for row in range(len(deadlines)):
        if deadlines[row] <= now:
            if flows[row] and step(_flow_at(flows[row]), batch, now):
                deadlines[row] = next_step(_flow_at(flows[row]))
            elif wanted == _NOBODY or deadlines[row] < deadlines[wanted]:
                wanted = row
            if batch.count > BATCH_SIZE - MAX_BURST_PACKETS:
                send_batch(system)
                now = monotonic(system)
        soonest = min(soonest, deadlines[row])
    send_batch(system)
    return wanted, soonest


@helper
def _must_listen(flows: _Numbers, ssrcs: _Numbers, now: float, seconds: float) -> bool:
    """Or else reports can lie in the socket for so long, which notes when they came."""
    for row in range(len(flows) if seconds > TICK else 0):
        patience = report_patience(_flow_at(flows[row]), now) if flows[row] else 0.0
        if ssrcs[row] >= 0 and patience < seconds:
            return True
    return False


@kernel
def run_ticks(
    system: System, deadlines: _Times, flows: _Numbers, ssrcs: _Numbers, until: float
) -> tuple[int, bool]:
    """Gives the row of a session that needs its turn, and whether strangers wait to be read."""
    system.media.revents = 1
    while True:
        has_strangers = _read_reports(system, deadlines, flows, ssrcs)
        wanted, soonest = _send_bursts(system, deadlines, flows)
        now = monotonic(system)
        if wanted != _NOBODY or has_strangers or now >= until:
            return wanted, has_strangers
        seconds = max(min(np.ceil(soonest / TICK) * TICK, until) - now, 0.0)
        has_more = system.incoming.batch.count == BATCH_SIZE
        if not wait(system, seconds, has_more or _must_listen(flows, ssrcs, now, seconds)):
            return _NOBODY, False


class _Selector(selectors.DefaultSelector):
    pass_time: Callable[[float], None] | None = None

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if self.pass_time is None:
            return super().select(timeout)
        self.pass_time(_LONGEST_WAIT if timeout is None else min(timeout, _LONGEST_WAIT))
        return super().select(0)


class TickingLoop(asyncio.SelectorEventLoop):
    """An event loop whose idle time one media port can have."""

    def __init__(self) -> None:
        self.selector = _Selector()
        super().__init__(self.selector)


def run(main: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`, for a process that serves."""
    with asyncio.Runner(loop_factory=TickingLoop if syscalls.IS_SUPPORTED else None) as runner:
        return runner.run(main)


class Ticker:
    """Drives a table's sessions on a `TickingLoop`."""

    def __init__(
        self,
        loop: TickingLoop,
        bound: socket.socket,
        table: SessionTable,
        give_turn: Callable[[Session], None],
    ) -> None:
        self._loop, self._table, self._give_turn = loop, table, give_turn
        self._system = syscalls.open_system(bound, loop.selector.fileno())
        loop.selector.pass_time = self._pass_time

    def reschedule(self) -> None:
        """Each wait starts by looking at the deadlines."""

    def close(self) -> None:
        self._loop.selector.pass_time = None

    def _pass_time(self, seconds: float) -> None:
        """A turn that leaves the event loop nothing to do need not go through it."""
        rows, until = self._table.rows, time.monotonic() + seconds
        for _ in range(_TURNS_IN_A_ROW):
            wanted, has_strangers = run_ticks(
                self._system, rows.deadlines, rows.flows, rows.ssrcs, until
            )
            if has_strangers:
                self._loop.call_soon(self._meet_strangers)
            if wanted == _NOBODY:
                return
            session = rows.sessions[wanted]
            if has_strangers or not session.is_driven:
                self._loop.call_soon(self._give_turn, session)
                return
            try:
                self._give_turn(session)
            except Exception as error:  # as the loop would, which must not die of it
                self._loop.call_exception_handler({"message": "a turn failed", "exception": error})
                return
            if session.end_reason or session.awaits_job:
                return

    def _meet_strangers(self) -> None:
        batch = self._system.incoming.batch
        for datagram in batch.datagrams[: batch.count]:
            if datagram.size:
                address = syscalls.address_in(datagram.route)
                if session := self._table.receive(content(datagram), address, time.monotonic()):
                    self._table.drive(session, datagram.route)
