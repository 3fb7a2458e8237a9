"""The server's session, the proxy's link and the client's receiver, on a virtual clock."""

import contextlib
import dataclasses
import heapq
import itertools
import math
import statistics
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from random import Random

from amc_client.options import Viewer
from amc_client.playout import Due
from amc_client.receiver import SILENCE_LIMIT, Receiver
from amc_client.reference import Reference, find_reference
from amc_client.report import Report, Tally
from amc_client.screen import Screen, Seen
from amc_lab.tap import Tap
from amc_netem.link import Link
from amc_netem.settings import LinkSettings
from amc_server.policies.base import Job
from amc_server.policies.mirrored import MirroredAlternatives
from amc_server.policies.modes import Mode, find_mode
from amc_server.stream.description import describe
from amc_server.stream.native import NativeSession
from amc_server.title.reader import Title
from amc_wire.messages import Description

SIMULATED_MODES = ("reencode", "bound")  # which need the source, or cheat
_VIEWER = ("viewer", 0)


class Network:
    """Carries datagrams between one session and one receiver."""

    def __init__(
        self, session: NativeSession, receiver: Receiver, link: Link, screen: Screen
    ) -> None:
        self.session, self.receiver, self.link, self.screen = session, receiver, link, screen
        self.now = 0.0
        self.lets_through: Callable[[bytes], bool] = lambda _datagram: True
        self.spares_first_picture = False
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
                    if self.spares_first_picture and session.meter.frames_sent == 1:
                        arrivals = arrivals or [now + self.link.settings.delay]
                    self._launch(arrivals if self.lets_through(data) else [], data, to_client=True)
                if job := session.take_job():
                    self.run_job(job)
            elif receiver.is_abandoned(now):
                raise ConnectionError(f"nothing crossed the link for {SILENCE_LIMIT:g} s")
            else:
                feedback, due = receiver.poll(now)
                for data in feedback:
                    self._launch(self.link.to_server(now), data, to_client=False)
                for picture in due:
                    seen = self.screen.show(picture)
                    if seen and seen.checksum is not None:
                        receiver.note_checksum(picture.tick, seen.checksum)

    def run_job(self, job: Job) -> None:
        """On the virtual clock, work takes no time."""
        self.session.complete(job, job.run(), self.now)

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


class _BoundScreen(Screen):
    """Perfect repair for free, though without resends: only the picture that was hit suffers."""

    def __init__(
        self, title: Title, viewer: Viewer, description: Description, tally: Tally
    ) -> None:
        super().__init__(viewer, description, tally)
        self._title = title
        self._redo: list[Due] = []

    def _depth(self, description: Description) -> int:
        return 1

    def show(self, due: Due) -> Seen | None:
        seen = super().show(due._replace(redo=self._redo))
        self._redo = [] if due.whole else [Due(due.picture, due.idr, self._title.nals(due.picture))]
        return seen


@dataclass(frozen=True)
class Scenario:
    """All that decides a run, but for its number.

    With a `feedback_delay` of n, a loss is known just in time for the nth picture after it.
    `drop` lists (picture, slice) pairs to lose, counted from 0 as they are sent.
    `wary` is the viewer's caution about its first loss; without it, it is as on a link it knows.
    With `spare_first`, nothing of the first picture is lost.
    """

    title: Title
    link: LinkSettings
    viewer: Viewer
    feedback_delay: int | None = None
    drop: Collection[tuple[int, int]] = ()
    wary: bool = True
    spare_first: bool = False

    def _mode(self, reference: Reference | None) -> Mode:
        if self.viewer.repair == "reencode":
            if reference is None:
                raise ValueError("repair mode reencode needs the source video as its reference")
            return Mode(partial(MirroredAlternatives, source=reference.picture), is_mirrored=True)
        return find_mode("none" if self.viewer.repair == "bound" else self.viewer.repair)

    def run(
        self, number: int, reference: Reference | None, save_sent: Path | None = None
    ) -> Report:
        title, link, viewer, tally = self.title, self.link, self.viewer, Tally()
        if self.feedback_delay is not None:
            # The rest of the last interval is for the picture's packets to leave and be missed.
            link = replace(link, delay=(self.feedback_delay - 0.75) / float(title.rate) / 2)
        request, mode = viewer.request(title.name), self._mode(reference)
        description = describe(title, request, mode, secure=False, random=Random(number))
        session = NativeSession(title, request, mode, description, 0.0)
        receiver = Receiver(description, viewer, 0.0, wary=self.wary and not self.feedback_delay)
        kind = partial(_BoundScreen, title) if viewer.repair == "bound" else Screen
        screen = kind(viewer, description, tally)
        with screen, Tap(self.drop, save_sent) as tap:
            screen.start(description, reference)
            network = Network(session, receiver, Link(link, number, from_start=number == 0), screen)
            network.spares_first_picture = self.spare_first
            if self.drop or save_sent:
                network.lets_through = tap.lets_through
            network.run()
            tap.check_all_dropped()
        tally.add_session(receiver, session.stats(network.now))
        return tally.report()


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
    """Stream `title` `runs` times, and give the means. Files are written from the first run."""
    viewer = viewer or Viewer()
    scenario, reports = Scenario(title, link or LinkSettings(), viewer, feedback_delay, drop), []
    with contextlib.ExitStack() as cleanup:
        reference = None
        if viewer.reference:
            path = find_reference(viewer.reference, title.name)
            keep = runs > 1 or viewer.repair == "reencode"
            reference = Reference(path, title.sps.size, title.rate, keep=keep)
            cleanup.callback(reference.close)
        for number in range(runs):
            reports.append(scenario.run(number, reference, None if number else save_sent))
            scenario = replace(scenario, viewer=replace(viewer, output=None, save_stream=None))
            progress(number + 1, runs)
    return _mean(reports)
