"""The server's session, the proxy's link and the client's receiver, on a virtual clock."""

import contextlib
import dataclasses
import statistics
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

import numpy as np

from amc_client.due import AccessUnit, Due
from amc_client.packets import key_before
from amc_client.receiver import SILENCE_LIMIT
from amc_client.receivers import open_receiver
from amc_client.reference import ReferenceVideo, find_reference
from amc_client.report import Report, ReportBuilder
from amc_client.screen import Screen, ShownPicture
from amc_codec.syntax.parameter_sets import parse_sps
from amc_lab.layer_loss import LayerDropper, LayerLoss
from amc_lab.loss_free import LossFreeRun
from amc_lab.network import Network
from amc_lab.tap import Tap
from amc_netem.link import Link
from amc_server.repair.mirrored import MirroredAlternatives
from amc_server.session.clocked import ClockedSession
from amc_server.session.description import as_played, describe
from amc_server.session.native import NativeSession
from amc_server.session.protocols import native_class
from amc_server.session.renditions.chooser import Chooser
from amc_settings.link import LinkSettings
from amc_settings.methods import RepairMode
from amc_settings.viewer import Viewer
from amc_title.reader import Title
from amc_wire.messages import Description
from amc_wire.request import SessionRequest
from amc_wire.rtp import TickClock


def _mean(reports: list[Report]) -> Report:
    def mean(values: Sequence[float]) -> float:
        return values[0] if len(set(values)) == 1 else statistics.fmean(values)

    def merged(values: list[Any]) -> Any:
        is_by_frame = isinstance(values[0], list)
        return [*map(mean, zip(*values, strict=False))] if is_by_frame else mean(values)

    names = (field.name for field in dataclasses.fields(Report))
    return Report(**{name: merged([getattr(one, name) for one in reports]) for name in names})


class _BoundScreen(Screen):
    """Perfect repair for free, though without resends: only the picture that was hit suffers."""

    def __init__(
        self, title: Title, viewer: Viewer, description: Description, builder: ReportBuilder
    ) -> None:
        super().__init__(viewer, description, builder)
        self._title = title
        self._next = 0  # the first picture that the decoder does not have whole
        self._is_hit = False
        self._hit: set[int] = set()

    def show(self, due: Due) -> ShownPicture | None:
        title, take_back, units = self._title, 0, list[AccessUnit]()
        if due.units and (last := due.units[-1]).tick == due.tick:
            units = [
                AccessUnit(one, one, title.structure.display(one), title.nals(one), is_whole=True)
                for one in range(self._next, last.picture)
            ]
            units.append(last._replace(is_final=last.is_whole))
            take_back, self._is_hit = int(self._is_hit), not last.is_whole
            self._next = last.picture + last.is_whole
            self._hit.update([last.tick] * self._is_hit)
        due = due._replace(units=units, take_back=take_back, still_open=int(self._is_hit))
        return super().show(due._replace(is_clean=due.decoded_tick not in self._hit))

    def _is_to_be_shown(self, unit: AccessUnit, due: Due) -> bool:
        return unit.tick not in self._waiting and super()._is_to_be_shown(unit, due)


@dataclass(frozen=True)
class Scenario:
    """All that decides a run, but for its number.

    With a `feedback_delay` of n, a loss is known just in time for the nth picture after it.
    `drop` lists (picture, slice) pairs to lose, counted from 0 as they are sent.
    Both count pictures in decoding order.
    Without `presumes_lossless`, the viewer reports its first loss as promptly as later ones.
    With `spare_first`, nothing of the first picture is lost.
    A `chooser` of renditions takes the place of the server's own.
    `layer_loss` comes on top of the link's own.
    """

    title: Title
    link: LinkSettings
    viewer: Viewer
    feedback_delay: int | None = None
    drop: Collection[tuple[int, int]] = ()
    presumes_lossless: bool = True
    spare_first: bool = False
    chooser: Callable[..., Chooser] | None = None
    layer_loss: LayerLoss | None = None

    def _mode(self, reference: ReferenceVideo | None) -> RepairMode:
        if self.viewer.mode.is_simulated and len(self.title.renditions) > 1:
            raise ValueError(f"repair mode {self.viewer.repair} needs a title of one rendition")
        if self.viewer.repair == "reencode":
            if reference is None:
                raise ValueError("repair mode reencode needs the source video as its reference")
            toward_source = partial(
                MirroredAlternatives,
                source=lambda picture: reference.picture(self.title.structure.display(picture)),
            )
            return self.viewer.mode._replace(pictures=toward_source)
        return self.viewer.mode

    def _check_start(self) -> None:
        self.viewer.check_start(self.title.frames, self.title.rate)
        if self.viewer.start and self.viewer.repair == "bound":
            raise ValueError("repair mode bound plays only from the title's start")

    def run(
        self, number: int, reference: ReferenceVideo | None, save_sent: Path | None = None
    ) -> Report:
        link, viewer, builder = self.link, self.viewer, ReportBuilder()
        self._check_start()
        # Sound takes its share of the link, whether or not anything is recorded.
        request = replace(SessionRequest.of(viewer, self.title.name), sound=True)
        title, mode = as_played(self.title, request, self._mode(reference))
        if (self.layer_loss or viewer.layer) and not self.title.metadata.enhancement:
            flag = "--layer-loss" if self.layer_loss else "--layer 1"
            raise ValueError(f"{flag} needs a title that was prepared with --layers")
        if self.feedback_delay is not None:
            # The rest of the last interval is for the picture's packets to leave and be missed.
            link = replace(link, delay=(self.feedback_delay - 0.75) / float(title.rate) / 2)
        if 2 * link.delay >= SILENCE_LIMIT:
            trip = f"the round trip would be {2 * link.delay:g} s"
            raise ValueError(f"{trip}, and a viewer gives up after {SILENCE_LIMIT:g} s of silence")
        description = describe(title, request, mode, secure=False, random=Random(number))
        open_session: Callable[..., NativeSession] = native_class(description)
        if self.chooser:
            if description.keeps_groups:
                raise ValueError("a schedule of renditions needs a viewer that skips what is late")
            open_session = partial(open_session, chooser=self.chooser)
        session = open_session(title, request, mode, description, 0.0)
        is_lossy = link.loss or link.loss_trace or link.bit_errors or self.drop or self.layer_loss
        is_known = is_lossy and (self.feedback_delay or not self.presumes_lossless)
        receiver = open_receiver(description, viewer, 0.0, presumes_lossless=not is_known)
        kind = partial(_BoundScreen, self.title) if viewer.repair == "bound" else Screen
        screen = kind(viewer, description, builder)
        loss_free = LossFreeRun(title, is_in_order=not viewer.interleave)
        clock = TickClock(title.rate, description.first_timestamp)
        first_sent = key_before(description, viewer.first_picture(title.rate))
        screen.is_intact = lambda tick, picture: loss_free.shows(first_sent + tick, picture)

        def on_picture(timestamp: int, nals: list[bytes]) -> None:
            if not isinstance(session, ClockedSession):  # its viewer shows only whole pictures
                return
            display = first_sent + round(clock.tick(timestamp, session.timeline.tick))
            loss_free.add(title.structure.picture_at(display), nals)
            loss_free.forget_before(first_sent + builder.frames)

        with screen, Tap(self.drop, save_sent, title.declarations, on_picture) as tap:
            screen.start(description, reference)
            network = Network(session, receiver, Link(link, number, from_start=number == 0), screen)
            network.spares_first_picture = self.spare_first
            network.lets_through = tap.lets_through
            if self.layer_loss:
                seed = f"{link.seed} {number} {self.layer_loss[:2]}"  # a pattern for each pair
                dropper = LayerDropper(self.layer_loss, seed, spares_first=self.spare_first)
                network.lets_through = lambda one: tap.lets_through(one) & dropper.lets_through(one)
            network.run()
            tap.check_all_dropped()
        builder.add_stalls(receiver, network.now)
        builder.add_session(receiver, session.stats(network.now))
        report = builder.report()
        if network.first_sent_at is not None and network.first_shown_at is not None:
            report.start_delay = network.first_shown_at - network.first_sent_at
        report.queue_delay_p95 = float(np.percentile(network.waits or [0], 95))
        return report


def shown_size(title: Title, viewer: Viewer) -> tuple[int, int]:
    layer = title.metadata.enhancement
    return (parse_sps(layer.sps) if layer and viewer.layer != 0 else title.sps).size


def simulate(
    title: Title,
    link: LinkSettings | None = None,
    viewer: Viewer | None = None,
    *,
    feedback_delay: int | None = None,
    drop: Collection[tuple[int, int]] = (),
    layer_loss: tuple[float, float] | None = None,
    runs: int = 1,
    save_sent: Path | None = None,
    progress: Callable[[int, int], None] = lambda _done, _runs: None,
) -> Report:
    """Stream `title` `runs` times, and give the means. Files are written from the first run."""
    viewer = viewer or Viewer()
    scenario, reports = Scenario(title, link or LinkSettings(), viewer, feedback_delay, drop), []
    if layer_loss:
        if not 0 <= min(layer_loss) <= max(layer_loss) <= 1:
            raise ValueError("layer-loss must be between 0% and 100%")
        scenario = replace(scenario, layer_loss=LayerLoss(*layer_loss))
    with contextlib.ExitStack() as cleanup:
        reference = None
        if viewer.reference:
            path = find_reference(viewer.reference, title.name)
            keep = runs > 1 or viewer.repair == "reencode"
            reference = ReferenceVideo(path, shown_size(title, viewer), title.rate, keep=keep)
            cleanup.callback(reference.close)
        for number in range(runs):
            reports.append(scenario.run(number, reference, None if number else save_sent))
            scenario = replace(scenario, viewer=replace(viewer, output=None, save_stream=None))
            progress(number + 1, runs)
    return _mean(reports)
