"""A session whose viewer keeps groups. The viewer has the position; the HTTP API can steer it."""

import math
from typing import Any

from amc_server.repair.policy import MemoryBudget
from amc_server.session.on_demand.belief import Belief
from amc_server.session.on_demand.budget import Budget, opening_rendition
from amc_server.session.on_demand.planner import GroupPlanner, PictureBatch
from amc_server.session.on_demand.sender import GroupSender
from amc_server.session.on_demand.throughput import Throughput
from amc_server.session.probing import ProbingSession
from amc_server.session.renditions.chooser import wire_rate
from amc_server.session.session import SERVER_STOPPING, VIEWER_SILENT
from amc_server.transport.flow import room_in_burst
from amc_server.transport.pacer import CongestionController
from amc_settings.methods import RepairMode
from amc_title.playable import Playable
from amc_wire.holdings import Holdings, Steering
from amc_wire.messages import Description
from amc_wire.request import SessionRequest
from amc_wire.rtcp import RtcpCompound
from amc_wire.udp import Address

LONGEST_OUTAGE = 30.0  # seconds
_OPENING_GAIN = 3.0  # times the rendition's rate, until the link is measured
# Congestion control keeps a share of the link whatever the queue. That is for playing, and not for
# filling a buffer, so beside a long queue a session takes only so many times the title's rate.
_LONG_QUEUE = 0.1  # seconds
_QUEUED_GAIN = 2.0
_THIN_BUFFER = 3.0  # seconds in hand, below which all is done at once
_TRIES = 3  # resends that a packet must have time for, or else each is sent twice
_PATIENCE = 0.4  # seconds that a report may wait
_HASTY_PROBE, _CALM_PROBE = 0.03, 0.6  # seconds from the last packet
_FEW_LOSSES = 8  # more are an outage or a full queue, where copies would do harm
_SOUND_BATCH = 50  # packets


def _first_holdings(title: Playable, request: SessionRequest) -> Holdings:
    """Until the viewer reports, it stands where it asked to start, and wants nothing."""
    return Holdings(
        steering_number=0,
        is_playing=False,
        is_paused=False,
        is_urgent=False,
        is_looping=request.loop,
        rendition=request.viewer.rendition,
        speed=1.0,
        position=request.viewer.first_picture(title.rate),
        ahead=0,
        room=0,
        video_taken=0,
        sound_taken=0,
        sound_held=0,
        runs=[],
    )


class OnDemandSession(ProbingSession):
    pacer: CongestionController
    _silence_limit = LONGEST_OUTAGE
    _longest_probe_gap = 0.3

    def __init__(
        self,
        title: Playable,
        request: SessionRequest,
        mode: RepairMode,
        description: Description,
        now: float,
        epoch: float = 0.0,
        memory: MemoryBudget | None = None,
    ) -> None:
        """It takes the arguments of a clocked session, though it has no use for a repair mode."""
        request.viewer.check_start(title.frames, title.rate)
        super().__init__(title, request, description, now, epoch)
        with_sound = description.sound is not None
        pinned = request.viewer.rendition
        self._rendition = opening_rendition(title) if pinned is None else pinned
        self._rates = [wire_rate(one, with_sound=with_sound) for one in title.renditions]
        self.pacer = CongestionController(self.flow, self._rates[0], request.viewer.latency)
        self.pacer.open_at(_OPENING_GAIN * self._rates[self._rendition])
        self._throughput = Throughput(self.pacer)
        self._belief = Belief(title, _first_holdings(title, request), with_sound=with_sound)
        budget = Budget(title, self._belief, self._throughput, with_sound=with_sound)
        self._planner = GroupPlanner(title, self._belief, self._throughput, budget)
        self._sender = GroupSender(title, description, self.flow, self.meter)
        self._steering = Steering()
        self._is_seeking = False  # whether the viewer has yet to follow a seek
        self._report_number = -1
        self._has_started = False
        self._may_have_more = False
        self._more_at = -math.inf
        self._first_sent_at: float | None = None

    @property
    def has_started(self) -> bool:
        return self._has_started

    @property
    def rendition(self) -> int:
        return self._rendition

    @property
    def next_picture(self) -> int:
        belief = self._belief
        return belief.first_lacking() if belief.wanted else belief.wanted.start

    def start_at(self, at: float) -> None:
        super().start_at(at)
        self._has_started = True
        self._on_control(at)  # the viewer needs the round trip, to know when it may start

    def pause(self, now: float) -> None:
        self._steer(now, is_paused=True)

    def resume(self, now: float) -> None:
        self._steer(now, is_paused=False)

    def seek(self, seconds: float, now: float) -> None:
        self._steer(now, position=self._picture_at(seconds), seeks=(self._steering.seeks + 1) % 256)
        self._is_seeking = True

    def pin(self, rendition: int | None, now: float) -> None:
        if rendition is not None:
            self.title.rendition(rendition)
        self._steer(now, rendition=rendition)

    def end(self, reason: str) -> None:
        super().end(reason)
        self._sender.close()

    def position(self, now: float) -> float:
        position = self._steering.position if self._is_seeking else self._shown_place(now)
        if self._belief.holdings.is_looping:
            position %= self.title.frames
        return float(position / self.title.rate)

    def ahead(self, now: float) -> float:
        return max(self._belief.first_lacking() - self._belief.position(now), 0) / self.title.rate

    def macroblock_map(self, now: float) -> tuple[int, str]:
        """No macroblock is ever damaged."""
        sps = self.title.rendition(self._rendition).sps
        return sps.columns, "0" * sps.macroblocks

    @property
    def _is_steering(self) -> bool:
        """Whether the viewer has yet to follow what the HTTP API asked."""
        return self._belief.holdings.steering_number != self._steering.number

    def _shown_place(self, now: float) -> int:
        belief = self._belief
        reported = min(belief.holdings.position, self.title.frames)
        return max(min(int(belief.position(now)), belief.first_lacking()), reported)

    def _wishes(self) -> Steering:
        """Return the viewer's own state, with any steering that is still on its way."""
        if self._is_steering:
            return self._steering
        holdings = self._belief.holdings
        return self._steering._replace(is_paused=holdings.is_paused, rendition=self._belief.pinned)

    def _steer(self, now: float, **changes: Any) -> None:
        self._steering = self._wishes()._replace(
            number=(self._steering.number + 1) % 256, **changes
        )
        self._on_control(now)

    def _playing_state(self, now: float) -> str:
        if self.position(now) >= self.title.duration:
            return "finished"
        return "paused" if self._wishes().is_paused else "playing"

    def _is_link_too_slow(self, now: float) -> bool:
        pinned = self._belief.pinned
        least_rate = self._rates[-1 if pinned is None else pinned]
        return self._throughput.is_known and self._throughput.usual < least_rate

    def _media_time(self, now: float) -> float:
        return self.position(now)

    def _plan_media(self) -> float:
        self._agenda.picture_at = self._more_at if self._may_have_more else math.inf
        return math.inf

    def _collect(self) -> None:
        self._sender.collect()

    def _use_feedback(self, feedback: RtcpCompound, now: float) -> None:
        holdings, loss_report = feedback.holdings, feedback.loss_report
        if not (holdings and loss_report) or loss_report.number <= self._report_number:
            return
        self._report_number = loss_report.number
        made_at = self.flow.received_at - self.pacer.least_round_trip / 2
        self._belief.on_holdings(holdings, made_at)
        if not self._is_steering:
            self._is_seeking = False
        self._throughput.update()
        self._sender.on_holdings(holdings)
        self._sender.resend(feedback, self.pacer.reported_until, self._copies(feedback, now), now)
        self._may_have_more = True
        if holdings.is_playing and self.start_delay is None and self._first_sent_at is not None:
            self.start_delay = max(made_at - self._first_sent_at, 0.0)  # it may have played on

    def _copies(self, feedback: RtcpCompound, now: float) -> int:
        """Send a resend twice where the viewer has no time for it to be lost too."""
        assert feedback.loss_report
        is_isolated = sum(map(len, feedback.loss_report.missing)) <= _FEW_LOSSES
        in_hand = self._belief.reported_end - self._belief.position(now)
        is_urgent = in_hand / self.title.rate < _TRIES * (self.pacer.round_trip or 0)
        return 2 if is_urgent and is_isolated else 1

    def _schedule(self, now: float) -> None:
        while self._may_have_more and now >= self._more_at and room_in_burst(self.flow, False):
            self._may_have_more = not self._sender.is_blocked and self._queue_more(now)
        holdings = self._belief.holdings
        in_hand = (self._belief.reported_end - self._belief.position(now)) / self.title.rate
        has_all = self._belief.reported_end >= self._belief.wanted.stop
        is_calm = has_all or in_hand > _THIN_BUFFER * holdings.speed
        self._agenda.patience = _PATIENCE * is_calm
        self._agenda.loss_patience = _PATIENCE / 4 * is_calm
        self._agenda.probe_wait = _CALM_PROBE if in_hand > _THIN_BUFFER else _HASTY_PROBE

    def _queue_more(self, now: float) -> bool:
        """Return whether there was anything. Sound goes before the pictures that it is for."""
        belief = self._belief
        if self._queue_sound(belief.first_lacking()):
            return True
        at = now + self.pacer.backlog(now) + self.pacer.least_round_trip / 2
        batch = self._planner.next_batch(at)
        if batch:
            self._rendition = batch.rendition
            self._queue_sound(batch.places.stop)
            self._queue_pictures(batch, now)
        return batch is not None

    def _queue_sound(self, until: int) -> bool:
        lacking = self._belief.lacking_sound(until)
        if lacking:
            sent = self._sender.send_sound(lacking[:_SOUND_BATCH], self._rendition)
            self._belief.on_sound_sent(sent, self._sender.sound.next_sequence)
        return bool(lacking)

    def _queue_pictures(self, batch: PictureBatch, now: float) -> None:
        if self._first_sent_at is None:
            self._first_sent_at = now
        before = self.meter.bytes_sent
        self._sender.send_pictures(self._in_title(batch.places), batch.rendition, now)
        if self.pacer.path.queue_delay > _LONG_QUEUE:
            most_rate = _QUEUED_GAIN * self._rates[0] * self._belief.holdings.speed
            self._more_at = now + (self.meter.bytes_sent - before) / most_rate
        if batch.delivered:
            end_sequence = self._sender.video.next_sequence
            self._belief.on_pictures_sent(
                self._in_title(batch.delivered), batch.rendition, end_sequence
            )

    def _in_title(self, places: range) -> range:
        first = places.start % self.title.frames
        return range(first, first + len(places))

    def _send_rtcp(self, control: RtcpCompound, address: Address = ()) -> None:
        if control.ssrc == self.description.ssrc and (control.sender_info or control.goodbye):
            control.steering = self._steering._replace(
                is_link_slow=self._is_link_too_slow(self.flow.seen_at),
                is_dismissed=self.end_reason not in (None, VIEWER_SILENT, SERVER_STOPPING),
                round_trip_ms=round(1000 * self.pacer.least_round_trip),
            )
        super()._send_rtcp(control, address)
