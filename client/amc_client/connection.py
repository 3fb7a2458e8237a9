"""A receiver on a real socket and a real clock."""

import asyncio
from collections.abc import Callable

from amc_client.due import Due
from amc_client.receivers import AnyReceiver
from amc_wire import udp


class Connection:
    def __init__(
        self, receiver: AnyReceiver, address: udp.Address, on_due: Callable[[Due], None]
    ) -> None:
        loop = asyncio.get_running_loop()
        self._now = loop.time
        self._address = address
        self._on_due = on_due
        self.receiver = receiver
        self.done: asyncio.Future[None] = loop.create_future()
        self.answered = asyncio.Event()  # set by the first datagram from the server
        self._is_open = True
        self._alarm = udp.Alarm(self._run)
        self._endpoint = udp.Endpoint(udp.connect(address), self._receive, self.set_alarm)
        self.set_alarm()

    def set_alarm(self) -> None:
        """Call it after anything that may have brought the receiver's deadline forward."""
        if self._is_open:
            self._alarm.ring_by(self.receiver.deadline)

    def finish(self, error: BaseException | None = None) -> None:
        if self.done.done():
            return
        if error:
            self.done.set_exception(error)
        else:
            self.done.set_result(None)

    def close(self, *, politely: bool = True) -> None:
        if politely:
            self._endpoint.send(self.receiver.goodbye())
        self._is_open = False
        self._alarm.cancel()
        self._endpoint.close()
        if self.done.done() and not self.done.cancelled():
            self.done.exception()  # or asyncio would log one that came beside another

    def _send(self, data: bytes) -> None:
        self._endpoint.send(data)

    def _receive(self, data: bytes, _address: udp.Address) -> None:
        self.answered.set()
        self.receiver.receive(data, self._now())

    def _run(self) -> None:
        self._endpoint.drain()
        receiver = self.receiver
        now = self._now()
        feedback, due = receiver.poll(now)
        for data in feedback:
            self._send(data)
        for picture in due:
            if not self.done.done():
                self._on_due(picture)
        if receiver.was_cut_short:
            self.finish(ConnectionError("the server ended the session"))
        elif receiver.is_finished:
            self.finish()
        elif receiver.is_abandoned(now):
            place = f"UDP {udp.show_address(self._address)}"
            what = "the stream has stopped: nothing more" if receiver.has_started else "no media"
            limit = receiver.silence_limit
            self.finish(ConnectionError(f"{what} came from {place} in {limit:g} s"))
        else:
            self.set_alarm()
