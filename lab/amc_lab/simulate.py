"""The server's session, the proxy's link and the client's receiver, on a virtual clock."""

import contextlib
import dataclasses
import heapq
import itertools
import math
import statistics
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from random import Random

from amc_client.options import Viewer
from amc_client.receiver import SILENCE_LIMIT, Receiver
from amc_client.reference import Reference, find_reference
from amc_client.report import Report, Tally
from amc_client.screen import Screen
from amc_lab.tap import Tap
from amc_netem.link import Link
from amc_netem.settings import LinkSettings
from amc_server.stream.session import Session, describe
from amc_server.title.reader import Title
from amc_wire.messages import SessionRequest

_VIEWER = ("viewer", 0)


class Network:
    """Carries datagrams between one session and one receiver."""

    def __init__(self, session: Session, receiver: Receiver, link: Link, screen: Screen) -> None:
        self.session, self.receiver, self.link, self.screen = session, receiver, link, screen
        self.now = 0.0
        self.lets_through: Callable[[bytes], bool] = lambda _datagram: True
        self._in_flight: list[tuple[float, int, bool, bytes]] = []
        self._order = itertools.count()

    def run(self, until: float = math.inf) -> None:
        session, receiver, in_flight = self.session, self.receiver, self._in_flight
        while not receiver.is_finished:
            arrival = in_flight[0][0] if in_flight else math.inf
            sending, receiving = session.deadline, receiver.deadline
            now = self.now = max(self.now, min(arrival, sending, receiving, until))
            if now >= until:
                return
            if arrival <= now:
                _, _, to_client, data = heapq.heappop(in_flight)
                if to_client:
                    receiver.receive(data, now)
                else:
                    session.receive(data, _VIEWER, now)
            elif sending <= now:
                for data, _ in session.poll(now):
                    arrivals = self.link.to_client(data, now)
                    self._launch(arrivals if self.lets_through(data) else [], data, to_client=True)
            elif receiver.is_abandoned(now):
                raise ConnectionError(f"nothing crossed the link for {SILENCE_LIMIT:g} s")
            else:
                feedback, due = receiver.poll(now)
                for data in feedback:
                    self._launch(self.link.to_server(now), data, to_client=False)
                for picture in due:
                    self.screen.show(picture)

    def _launch(self, arrivals: list[float], data: bytes, *, to_client: bool) -> None:
        for arrival in arrivals:
            heapq.heappush(self._in_flight, (arrival, next(self._order), to_client, data))


def _mean(reports: list[Report]) -> Report:
    def mean(values: list[float]) -> float:
        return values[0] if len(set(values)) == 1 else statistics.fmean(values)

    means = {
        field.name: mean([getattr(report, field.name) for report in reports])
        for field in dataclasses.fields(Report)
        if field.name != "psnr_y_by_frame"
    }
    by_frame = zip(*(report.psnr_y_by_frame for report in reports), strict=False)
    return Report(**means, psnr_y_by_frame=[statistics.fmean(scores) for scores in by_frame])


def simulate(
    title: Title,
    link: LinkSettings | None = None,
    viewer: Viewer | None = None,
    *,
    feedback_delay: int | None = None,
    drop: Collection[tuple[int, int]] = (),
    runs: int = 1,
    save_sent: Path | None = None,
    progress: Callable[[int, int], None] = lambda _done, _runs: None,
) -> Report:
    """Stream `title` `runs` times, and give the means. Files are written from the first run.

    With a `feedback_delay` of n, a loss is known just in time for the nth picture after it.
    `drop` lists (picture, slice) pairs to lose, counted from 0 as they are sent.
    """
    link, viewer = link or LinkSettings(), viewer or Viewer()
    if feedback_delay is not None:
        # The rest of the last interval is for the picture's packets to leave and be missed.
        link = replace(link, delay=(feedback_delay - 0.75) / float(title.rate) / 2)
    request = SessionRequest(title=title.name, repair=viewer.repair)
    reports = []
    with contextlib.ExitStack() as cleanup:
        reference = None
        if viewer.reference:
            path = find_reference(viewer.reference, title.name)
            reference = Reference(path, title.sps.size, title.rate, keep=runs > 1)
            cleanup.callback(reference.close)
        for run in range(runs):
            description = describe(title, request, secure=False, random=Random(run))
            session = Session(title, request, description, 0.0)
            receiver = Receiver(description, viewer.latency, 0.0, wary=feedback_delay is None)
            tally = Tally()
            with Screen(viewer, title.rate, tally) as screen, Tap(drop, save_sent) as tap:
                screen.start(description, reference)
                network = Network(session, receiver, Link(link, run, from_start=run == 0), screen)
                if drop or save_sent:
                    network.lets_through = tap.lets_through
                network.run()
                tap.check_all_dropped()
            tally.add_session(receiver, session.stats(network.now))
            reports.append(tally.report())
            viewer, save_sent = replace(viewer, output=None, save_stream=None), None
            progress(run + 1, runs)
    return _mean(reports)
