"""All that one viewer received in a simulated session, so that its part can be timed alone."""

from collections.abc import Iterator
from typing import NamedTuple

from amc_client.due import Due
from amc_client.receiver import Receiver
from amc_client.report import ReportBuilder
from amc_client.screen import Screen
from amc_lab.network import Network
from amc_netem.link import Link
from amc_server.session.description import describe
from amc_server.session.protocols import native_class
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.reader import Title
from amc_wire.messages import Description
from amc_wire.request import SessionRequest

_ROUND_TRIP = 0.2


class Trace(NamedTuple):
    description: Description
    arrivals: list[tuple[bytes, float]]

    def replay(self, viewer: Viewer) -> Iterator[Due]:
        receiver, now = Receiver(self.description, viewer, 0.0), 0.0
        for data, arrival in [*self.arrivals, (b"", self.arrivals[-1][1] + 2 * viewer.latency + 1)]:
            while (now := max(now, receiver.deadline)) < arrival and not receiver.is_finished:
                yield from receiver.poll(now)[1]
            receiver.receive(data, now := arrival)


class _Recorder(Receiver):
    arrivals: list[tuple[bytes, float]]

    def receive(self, data: bytes, now: float) -> None:
        self.arrivals.append((data, now))
        super().receive(data, now)


def record_session(title: Title, viewer: Viewer, loss: float) -> Trace:
    request, mode = SessionRequest.of(viewer, title.name), viewer.mode
    description = describe(title, request, mode, secure=True)
    session = native_class(description)(title, request, mode, description, 0.0)
    recorder, link = _Recorder(description, viewer, 0.0), LinkSettings(loss, delay=_ROUND_TRIP / 2)
    recorder.arrivals = []
    with Screen(viewer, description, ReportBuilder()) as screen:
        screen.start(description, None)
        Network(session, recorder, Link(link), screen).run()
    return Trace(description, recorder.arrivals)
