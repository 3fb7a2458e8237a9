"""The versions of amcstream's own protocol, as docs/protocol.md describes them."""

import math

from amc_server.session.clocked import ClockedSession
from amc_server.session.native import NativeSession
from amc_server.session.on_demand.session import OnDemandSession
from amc_server.session.probing import ProbingSession
from amc_server.session.renditions.chooser import Chooser
from amc_server.session.renditions.predictive import PredictiveChooser
from amc_server.transport.pacer import CongestionController
from amc_server.transport.timeline import ViewerTimeline
from amc_wire.arrivals import CLOCK_RATE
from amc_wire.messages import Description
from amc_wire.rtcp import RtcpCompound, SenderState
from amc_wire.udp import Address

_LONGEST_PROBE_WAIT = 0.6
_FOLLOW_INTERVAL = 0.4  # seconds between looks at a playing viewer's clock and counts
_LEEWAY = 0.2  # seconds by which the next turn may come later than planned
_SPARE_SHARE = 0.15  # of the buffer
_IDLE_TICKS = 1.5  # without a packet, after which a report shows the viewer what it lacks


class Protocol1Session(NativeSession, ClockedSession):
    """The viewer takes its time from the packets, and tells only what it lacks."""

    def _send_rtcp(self, control: RtcpCompound, address: Address = ()) -> None:
        if self.timeline.paused_at is not None:
            control.paused_at = self.timeline.tick
        super()._send_rtcp(control, address)

    def _on_control(self, now: float) -> None:
        """The viewer must learn of a pause before it conceals the silence."""
        if self.has_started and self.timeline.paused_at is not None:
            self._next_report = min(self._next_report, now)

    def _report(self, now: float) -> None:
        super()._report(now)
        if self.timeline.paused_at is not None:
            self._next_report = now + self.timeline.interval


class Protocol2Session(ProbingSession, ClockedSession):
    """The viewer runs its own clock, and reports that and each packet's arrival.

    Version 3 differs only in which titles the viewer can play, and in changes of size.
    """

    timeline: ViewerTimeline
    pacer: CongestionController
    _timeline_type, _pacer_type = ViewerTimeline, CongestionController
    _chooser_type: type[Chooser] = PredictiveChooser
    _first_sent_at: float | None = None
    _announced = False, 0  # whether the link is slow, and the end of the last gap
    _starts_announced, _followed_at = 0, -math.inf
    _is_link_slow = False

    def seek(self, seconds: float, now: float) -> None:
        super().seek(seconds, now)
        self.sender.packets.on_jump(now)

    def wait(self, seconds: float) -> None:
        if seconds > self.timeline.interval / 2:
            self.timeline.wait(seconds)
            self._on_control(-math.inf)

    def _schedule(self, now: float) -> None:
        super()._schedule(now)
        timeline, catch_up = self.timeline, self.scheduler.catch_up
        self._is_link_slow = catch_up.is_link_slow(now)
        if (state := (self._is_link_slow, catch_up.skipped_to)) != self._announced:
            self._announced = state
            self._on_control(now)
        if self._first_sent_at is None and self.meter.frames_sent:
            self._first_sent_at = now
        # Playback waits for the end of the first picture, so the viewer must know it at once.
        if self._starts_announced != self.scheduler.starts_sent:
            self._starts_announced, self._next_report = self.scheduler.starts_sent, now
        # Lost packets that nothing follows leave no gap, but a report counts them. With time to
        # spare, the next packets will show the loss soon enough.
        spare = min(_SPARE_SHARE * (timeline.due_at(timeline.tick) - now), _LONGEST_PROBE_WAIT)
        self._agenda.probe_wait = max(_IDLE_TICKS * timeline.interval, spare * timeline.is_playing)
        self._set_patience(now)

    def _set_patience(self, now: float) -> None:
        """While pictures flow, a report can wait for the next, unless a resend is urgent."""
        timeline, agenda = self.timeline, self._agenda
        is_flowing = timeline.is_playing and timeline.paused_at is None
        agenda.patience, agenda.loss_patience, agenda.brief_until = 0.0, 0.0, -math.inf
        if is_flowing and timeline.has_picture(timeline.tick):
            agenda.patience = patience = self.scheduler.period + _LEEWAY
            of_sound = self._sound.patience if self._sound else math.inf
            agenda.loss_patience = min(patience, of_sound, self.sender.packets.patience(now))
        if agenda.patience and not self.request.viewer.mode.resends:
            agenda.brief_until = self._followed_at + _FOLLOW_INTERVAL

    def _send_rtcp(self, control: RtcpCompound, address: Address = ()) -> None:
        timeline = self.timeline
        if control.sender_info and control.ssrc == self.description.ssrc:
            control.sender_state = SenderState(
                timeline.number % 256,
                timeline.jumps % 256,
                timeline.paused_at is not None,
                self._is_link_slow,
                timeline.first_tick,
                timeline.first_picture,
                self.scheduler.sent_ticks,
                self.scheduler.catch_up.skipped_to,
                round(1000 * timeline.waited),
            )
        super()._send_rtcp(control, address)

    def _follow_viewer(self, feedback: RtcpCompound, now: float) -> None:
        timeline, pacer, playhead = self.timeline, self.pacer, feedback.playhead
        if not playhead or pacer.report_time is None or self._first_sent_at is None:
            return
        self._followed_at = now
        is_measured = pacer.path.recent < math.inf
        # When a packet would have had to leave to arrive as the viewer made this report.
        sent_at = (
            pacer.report_time - pacer.path.recent if is_measured else now - pacer.least_round_trip
        )
        if not playhead.is_playing or playhead.jumps != timeline.jumps % 256:
            if not timeline.is_playing:
                timeline.await_viewer(sent_at)
        elif playhead.number == timeline.number % 256 and timeline.paused_at is None:
            timeline.follow_viewer(playhead.tick, sent_at + playhead.offset / CLOCK_RATE)
            if self.start_delay is None:
                shown_at = (
                    self.started_at + self.request.viewer.latency + pacer.least_round_trip / 2
                )
                reordering = self.title.structure.reorder_depth * timeline.interval
                self.start_delay = shown_at + reordering - self._first_sent_at


def native_class(
    description: Description,
) -> type[Protocol1Session | Protocol2Session | OnDemandSession]:
    if description.keeps_groups:
        return OnDemandSession
    return Protocol2Session if description.protocol_version > 1 else Protocol1Session
