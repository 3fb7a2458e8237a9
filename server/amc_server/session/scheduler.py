"""The one place that decides which packet of a session leaves next, and when.

The flow says when a burst may leave. It is filled with resends first, then sound, then pictures
with their parity. A picture is made only when it is to leave, so that it is repaired with the
newest feedback, and one that could not be shown in time is not made at all. Where one needs
slow work, the scheduler offers that as a job, and waits a little for the result.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from amc_server.repair.policy import Job, OutgoingPicture, PacketPolicy, SessionContext
from amc_server.session.catch_up import CatchUp
from amc_server.session.releases import Releases
from amc_server.session.renditions.chooser import Chooser
from amc_server.session.sender import Sender
from amc_server.session.sound import SoundSender
from amc_server.transport.flow import LATE, Flow, QueuedRun, deadlines, room_in_burst
from amc_server.transport.runs import VIDEO, PacketRun
from amc_server.transport.send_queue import SendQueue
from amc_server.transport.sent_packets import SentPicture
from amc_wire.messages import HIGH_PROFILE_VERSION
from amc_wire.rtp import Position, RtpPacket

_BEHIND = 0.3  # seconds of lateness at which repair holds back


class _Making(NamedTuple):
    """A picture that is being made, and may wait for a job."""

    tick: int
    picture: int
    stated: Position | None
    ready_at: float
    job: Job | None = None
    give_up_at: float = math.inf


def _on_resent(source: SoundSender | PacketPolicy, resend: RtpPacket, left: QueuedRun) -> None:
    source.on_resent(resend, left.passed_at)


class Scheduler:
    def __init__(
        self,
        context: SessionContext,
        flow: Flow,
        sender: Sender,
        sound: SoundSender | None,
        chooser: Chooser,
    ) -> None:
        self._context, self._sender, self._sound, self._chooser = context, sender, sound, chooser
        self._timeline, self._pacer = context.timeline, context.pacer
        self._flow, self._agenda = flow, flow.agenda
        self._urgent, self._pictures = SendQueue(flow.urgent), SendQueue(flow.pictures)
        self._resenders = (sound, sender.packets) if sound else (sender.packets,)
        self.catch_up = CatchUp(context, sender.pictures)
        self.starts_sent = 0  # first pictures that have left: of the title, or after a jump
        self._leaving: deque[SentPicture] = deque()
        self._making: _Making | None = None
        self._new_job: Job | None = None
        self._releases = Releases(context, self.catch_up, chooser)
        self._sound_until = 0  # the sound of pictures that are held back need not wait with them
        # Resends and parity go by what has left, so nothing is queued early where there are any.
        self._holds_back = type(sender.packets) is PacketPolicy
        self._go_to_start()

    @property
    def sent_ticks(self) -> int:
        """Nothing more of earlier ticks will be sent for the first time."""
        if self._leaving:
            return self._leaving[0].tick
        return self._making.tick if self._making else self._timeline.tick

    @property
    def awaits_job(self) -> bool:
        return self._making is not None

    @property
    def period(self) -> float:
        """The longest time from one clump to the next, while pictures flow."""
        return self._releases.clump * self._timeline.interval

    def adapt_runs(self, adapt: Callable[[PacketRun], PacketRun]) -> None:
        """For a receiver that wants other headers."""
        self._urgent.adapt = self._pictures.adapt = adapt

    def plan(self) -> float:
        """Tell the flow when there will be more for it. Gives the time of any other deadline."""
        agenda = self._agenda
        agenda.urgent_at = -math.inf if self._has_resends else self._sound_at()
        agenda.picture_at = self._picture_at()
        agenda.picture_due_at = self._timeline.due_at(self._timeline.tick)
        return self._making.give_up_at if self._making else math.inf

    def collect(self) -> None:
        """Learn what the flow has sent meanwhile."""
        self._urgent.collect()
        self._pictures.collect()

    def top_up(self, now: float) -> None:
        """If a burst may leave, queue what it will take."""
        if self._making and self._making.job and now >= self._making.give_up_at:
            self._conclude(self._making.job, self._making.job.fall_back, now)
        if self._has_resends:
            self._agenda.urgent_at = -math.inf
        if now < (ready_at := deadlines(self._flow)[1]):
            return
        clump = self._releases.clump_size(now)
        self._queue_urgent(clump, now)
        while room_in_burst(self._flow, False) and now >= self._picture_at():
            self._start_clump(clump, ready_at, now)
            self._queue_urgent(clump, now)

    def take_job(self) -> Job | None:
        """After each poll: work to run elsewhere. Answer with `complete` or `refuse`."""
        job, self._new_job = self._new_job, None
        return job

    def complete(self, job: Job, result: Any, now: float) -> None:
        job.is_done = True
        self._conclude(job, lambda: job.finish(result), now)

    def refuse(self, job: Job, now: float) -> None:
        job.is_done = True
        self._conclude(job, job.fall_back, now)

    def on_jump(self) -> None:
        """The timeline has moved to another tick or another picture."""
        self.catch_up.reset()
        self._releases.clump = 1
        if self._sound:
            self._sound.tick = self._timeline.tick

    def close(self) -> None:
        self._making = None
        self._urgent.clear()
        self._pictures.clear()

    def _go_to_start(self) -> None:
        """Sending begins at the key picture before the viewer's start, as after a seek."""
        title = self._context.title
        viewer = self._context.request.viewer
        viewer.check_start(title.frames, title.rate)
        if key := title.key_before(viewer.first_picture(title.rate)):
            self._timeline.seek(key, -math.inf)

    @property
    def _has_resends(self) -> bool:
        return self._sender.packets.has_resends or bool(self._sound and self._sound.has_resends)

    def _picture_at(self) -> float:
        return math.inf if self._making else self._releases.picture_at()

    def _sound_at(self) -> float:
        return self._releases.sound_at(self._sound.tick) if self._sound else math.inf

    def _queue_urgent(self, clump: int, now: float) -> None:
        """Beside a clump, all that there is. Or else what the next burst can take."""
        sound, timeline = self._sound, self._timeline
        for source in self._resenders:
            while source.has_resends and (clump > 1 or room_in_burst(self._flow, True)):
                if resend := source.take_resend(now):
                    self._urgent.add(PacketRun.of(resend), partial(_on_resent, source, resend))
        while sound and now >= self._sound_at():
            if not (clump > 1 or room_in_burst(self._flow, True)):
                break
            made = max(min(timeline.tick, self._releases.buffer_end(now)), self._sound_until)
            due_at = timeline.due_at(sound.tick)
            if run := sound.take_ticks(max(made, sound.tick + 1), now):
                self._urgent.add(run, None, due_at)

    def _start_clump(self, count: int, ready_at: float, now: float) -> None:
        timeline, releases, first = self._timeline, self._releases, self._timeline.tick
        end = min(first + count, releases.buffer_end(now))
        while True:
            self._start_picture(ready_at, now)
            if not self._making and timeline.tick < end and self._sender.is_idle:
                self._queue_defaults(releases.routine_ticks(end, now), now)
            is_done = timeline.tick >= end or now < self._chooser.fill_at
            if is_done or self._making or not releases.has_picture:
                break
        releases.on_clump(min(timeline.tick - first, count), now)  # a gap does not count
        self._hold_b_pictures(now)

    def _hold_b_pictures(self, now: float) -> None:
        if self._holds_back and not self._making and (ticks := self._releases.ticks_to_hold(now)):
            self._queue_defaults(ticks, now)
            self._sound_until = ticks.stop

    def _queue_defaults(self, ticks: range, now: float) -> None:
        if ticks:
            timeline = self._timeline
            picture, stated = timeline.picture(ticks.start), self._stated_position(ticks.start)
            self._queue_runs(*self._sender.send_defaults(ticks, picture, stated, now))
            timeline.tick = ticks.stop

    def _stated_position(self, tick: int) -> Position | None:
        number, version = self._context.title.number, self._context.request.protocol_version
        if number and version >= HIGH_PROFILE_VERSION:
            return self._timeline.position(tick)._replace(rendition=number)
        return self._timeline.stated_position(tick)

    def _start_picture(self, ready_at: float, now: float) -> None:
        timeline, context = self._timeline, self._context
        self._chooser.choose(timeline.tick, now)
        if (target := self.catch_up.next_tick(now)) != timeline.tick:
            context.meter.frames_skipped += target - timeline.tick
            timeline.tick = target
            if not timeline.has_picture(target):
                return
            self._chooser.choose(target, now)
            self._sender.skip_to(timeline.picture(target), now)
        tick, timeline.tick = timeline.tick, timeline.tick + 1
        if self.catch_up.leaves_out(tick, now):
            context.meter.frames_skipped += 1
            return
        lateness = context.pacer.backlog(now) - timeline.time_left(tick, now)
        is_behind = context.pacer.capacity is not None and lateness > _BEHIND
        context.meter.is_congested = is_behind or context.pacer.is_congested(now)
        ready_at = max(ready_at, timeline.due_at(tick))
        making = _Making(tick, timeline.picture(tick), self._stated_position(tick), ready_at)
        plan = self._sender.plan(making.picture, now)
        if isinstance(plan, Job):
            patience = plan.patience or min(timeline.interval, context.request.viewer.latency / 2)
            self._making, self._new_job = making._replace(job=plan, give_up_at=now + patience), plan
        else:
            self._queue_picture(plan, making, now)

    def _conclude(self, job: Job, make_picture: Callable[[], OutgoingPicture], now: float) -> None:
        if self._making and self._making.job is job:
            making, self._making = self._making, None
            self._queue_picture(make_picture(), making, now)
            self._hold_b_pictures(now)

    def _queue_picture(self, outgoing: OutgoingPicture, making: _Making, now: float) -> None:
        sent, runs = self._sender.send(outgoing, making.tick, making.picture, making.stated, now)
        self._context.meter.frames_late += now - making.ready_at > LATE
        self._pacer.on_picture(runs, is_first=making.tick == 0)
        self._queue_runs([sent], runs)

    def _queue_runs(self, pictures: list[SentPicture], runs: list[PacketRun]) -> None:
        """Each picture's last run has the marker."""
        timeline, add, coming = self._timeline, self._pictures.add, iter(pictures)
        self._leaving += pictures
        sent, due_at = next(coming), timeline.due_at(pictures[0].tick)
        for run in runs:
            if run.stream != VIDEO:
                add(run, partial(self._on_repair_sent, run), due_at)
            elif run.marker:
                is_start = sent.tick == timeline.first_tick
                add(run, self._on_picture_sent, due_at, sent.started_at, is_awaited=is_start)
                sent = next(coming, sent)
            else:
                add(run, None, due_at)

    def _on_picture_sent(self, left: QueuedRun) -> None:
        sent = self._leaving.popleft()
        sent.sent_at = left.passed_at
        if sent.tick == self._timeline.first_tick:
            self._timeline.await_viewer(left.sent_at)
            self.starts_sent += 1

    def _on_repair_sent(self, run: PacketRun, left: QueuedRun) -> None:
        self._sender.packets.on_parity_sent(run, left.passed_at)
