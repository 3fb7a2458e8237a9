"""A session that sends by the clock: a picture is repaired in time for its tick, or left out."""

import math
from collections.abc import Callable

from amc_codec.repair.tracker import Tracker
from amc_server.repair.policy import MemoryBudget, SessionContext
from amc_server.session.renditions.chooser import Chooser, wire_rate
from amc_server.session.renditions.reported import ReportedChooser
from amc_server.session.scheduler import Scheduler
from amc_server.session.sender import Sender
from amc_server.session.session import Session
from amc_server.session.sound import SoundSender
from amc_server.transport.pacer import Pacer
from amc_server.transport.sent_packets import SentPackets
from amc_server.transport.timeline import Timeline
from amc_settings.methods import RepairMode
from amc_title.playable import Playable
from amc_title.switched import SwitchedTitle
from amc_wire.messages import HIGH_PROFILE_VERSION, Description
from amc_wire.request import SessionRequest
from amc_wire.rtcp import RtcpCompound


class ClockedSession(Session):
    _timeline_type = Timeline
    _pacer_type = Pacer
    _chooser_type: type[Chooser] = ReportedChooser

    def __init__(
        self,
        title: Playable,
        request: SessionRequest,
        mode: RepairMode,
        description: Description,
        now: float,
        epoch: float = 0.0,
        memory: MemoryBudget | None = None,
        chooser: Callable[..., Chooser] | None = None,
    ) -> None:
        super().__init__(title, request, description, now, epoch)
        self.timeline = self._timeline_type(title, request)
        sound = description.sound
        number = request.viewer.rendition or 0
        rate = wire_rate(title.rendition(number), with_sound=bool(sound))
        self.pacer = self._pacer_type(self.flow, rate, request.viewer.latency)
        self.switched = SwitchedTitle(title, number)
        context = SessionContext(
            self.switched,
            request,
            self._clock,
            self.timeline,
            self.pacer,
            SentPackets(description.first_sequence, self._clock.interval),
            Tracker(self.switched, standard=mode.is_standard),
            self.meter,
            memory or MemoryBudget(),
        )
        self.sender = Sender(context, mode)
        resends = self.sender.packets.resends_sound and description.protocol_version > 1
        self._sound = SoundSender(context, sound, resends=resends) if sound else None
        can_resize = mode.waits_for_key or (
            description.protocol_version >= HIGH_PROFILE_VERSION and not mode.is_standard
        )
        self.chooser = (chooser or self._chooser_type)(
            context, with_sound=bool(sound), can_resize=can_resize
        )
        self.chooser.waits_for_key |= mode.waits_for_key
        self.scheduler = Scheduler(context, self.flow, self.sender, self._sound, self.chooser)

    @property
    def has_started(self) -> bool:
        return self.timeline.origin < math.inf

    @property
    def started_at(self) -> float:
        """When the first picture since the last jump is due."""
        return self.timeline.due_at(self.timeline.first_tick)

    @property
    def rendition(self) -> int:
        return self.switched.last_sent

    @property
    def next_picture(self) -> int:
        return self.timeline.picture(self.timeline.tick)

    @property
    def awaits_job(self) -> bool:
        return self.scheduler.awaits_job

    def start_at(self, at: float) -> None:
        super().start_at(at)
        self.timeline.origin = at

    def pause(self, now: float) -> None:
        self.timeline.pause(now)
        self._on_control(now)

    def resume(self, now: float) -> None:
        tick = self.timeline.tick
        self.timeline.resume(now)
        if self.timeline.tick != tick:
            self.scheduler.on_jump()
        self._on_control(now)

    def seek(self, seconds: float, now: float) -> None:
        """Go on from the last key picture at or before `seconds`."""
        self.timeline.seek(self.title.key_before(self._picture_at(seconds)), now)
        self.scheduler.on_jump()
        self._on_control(now)

    def pin(self, rendition: int | None, now: float) -> None:
        self.chooser.pin(rendition)

    def wait(self, seconds: float) -> None:
        """Have the viewer show everything so much later, if it can."""

    def end(self, reason: str) -> None:
        super().end(reason)
        self.scheduler.close()
        self.sender.pictures.close()

    def position(self, now: float) -> float:
        return float(self.timeline.picture(self.timeline.shown_tick(now)) / self.title.rate)

    def ahead(self, now: float) -> float:
        return (self.timeline.tick - self.timeline.playout_tick(now)) * self.timeline.interval

    def macroblock_map(self, now: float) -> tuple[int, str]:
        return self.switched.sps.columns, self.sender.macroblock_map(now)

    def _playing_state(self, now: float) -> str:
        if not self.timeline.has_picture(self.timeline.playout_tick(now)):
            return "finished"
        return "playing" if self.timeline.paused_at is None else "paused"

    def _is_link_too_slow(self, now: float) -> bool:
        return self.scheduler.catch_up.is_link_slow(now)

    def _media_time(self, now: float) -> float:
        return now - self.timeline.origin

    def _plan_media(self) -> float:
        return self.scheduler.plan()

    def _collect(self) -> None:
        self.scheduler.collect()

    def _schedule(self, now: float) -> None:
        self.scheduler.top_up(now)

    def _use_feedback(self, feedback: RtcpCompound, now: float) -> None:
        self.chooser.on_feedback(feedback, now)
        self._follow_viewer(feedback, now)
        self.sender.on_feedback(feedback, now)
        if self._sound:
            self._sound.on_nacks(feedback.sound_nacks)

    def _follow_viewer(self, feedback: RtcpCompound, now: float) -> None:
        """For a viewer that reports its clock."""
