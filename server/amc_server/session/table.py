"""All the sessions that share one media port: routing their feedback, and waking each in time."""

import ctypes
import logging
import math
from collections import Counter, OrderedDict
from collections.abc import Callable

from amc_codec.jit.foreign import address_of
from amc_server.repair.modes import mode_of
from amc_server.repair.policy import Job, MemoryBudget
from amc_server.session.clocked import ClockedSession
from amc_server.session.description import WorkerIndex, as_played, describe
from amc_server.session.native import NativeSession
from amc_server.session.protocols import native_class
from amc_server.session.rows import Rows
from amc_server.session.session import Outgoing, Session
from amc_server.transport.datagrams import ROUTE_BYTES, DatagramRoute
from amc_server.transport.reports import MAX_FEEDBACK_BYTES
from amc_title.format import TitleError
from amc_title.reader import Title
from amc_wire.messages import SessionStats
from amc_wire.request import SessionRequest
from amc_wire.rtcp import sender_ssrc
from amc_wire.rtp import is_rtcp
from amc_wire.udp import Address

MIRROR_BYTES = 2 << 30  # for all sessions together
# The figures that are summed over sessions, each with its metric's name and meaning.
TOTALS = {
    "frames_sent": ("amc_frames_sent", "Pictures sent."),
    "frames_late": ("amc_frames_late", "Pictures that left over 10 ms after their time."),
    "packets_late": ("amc_packets_late", "Packets that left over 10 ms after their time."),
    "frames_skipped": ("amc_frames_skipped", "Pictures left out, as they could not be in time."),
    "wire_bytes": ("amc_wire_bytes", "All datagrams sent, with IP and UDP headers."),
    "packets_sent": ("amc_packets_sent", "Media packets sent."),
    "bytes_sent": ("amc_sent_bytes", "RTP payload sent."),
    "default_bytes": ("amc_default_bytes", "The payload that default streams would have taken."),
    "packets_lost": ("amc_packets_lost", "Media packets that viewers reported lost."),
    "nack_count": ("amc_nacks", "NACK packets received."),
    "macroblocks_replaced": ("amc_macroblocks_replaced", "Alternative macroblocks sent."),
    "fallbacks": ("amc_fallbacks", "Pictures sent with stored alternatives for lack of CPU."),
    "disagreements": ("amc_disagreements", "Times that a mirror was found to be wrong."),
}
_REMEMBERED = 1000  # ended sessions, whose viewers may still ask for their figures

log = logging.getLogger(__name__)


class SessionTable:
    def __init__(self, *, secure: bool, epoch: float, index: WorkerIndex | None = None) -> None:
        self.sessions: dict[str, Session] = {}
        self.ended: OrderedDict[str, SessionStats] = OrderedDict()
        self.opened = 0
        self.jobs: list[tuple[ClockedSession, Job]] = []  # for the caller to take and run
        self.on_end: dict[str, Callable[[], None]] = {}  # by session
        self._secure, self.epoch, self.index = secure, epoch, index
        self._memory = MemoryBudget(MIRROR_BYTES)
        self._by_ssrc: dict[int, NativeSession] = {}
        self._ended_totals = Counter[tuple[str, str]]()
        self.rows = Rows()
        self._joining: list[ClockedSession] = []  # which have started a title together

    @property
    def deadline(self) -> float:
        return float(self.rows.deadlines.min(initial=math.inf))

    def open(self, title: Title, request: SessionRequest, now: float) -> NativeSession:
        (played, mode), description = as_played(title, request, mode_of(request)), None
        while description is None or description.viewer_ssrc in self._by_ssrc:
            description = describe(played, request, mode, secure=self._secure, index=self.index)
        session = native_class(description)(
            played, request, mode, description, now, self.epoch, self._memory
        )
        self._by_ssrc[description.viewer_ssrc] = session
        self.add(session)
        return session

    def add(self, session: Session) -> None:
        self.sessions[session.description.id] = session
        is_native = isinstance(session, NativeSession)
        self.rows.add(session, session.description.viewer_ssrc if is_native else None)
        self.opened += 1
        self.schedule(session)
        facts = session.title.name, session.request.viewer.repair, session.protocol
        log.info("session=%s opened: title %r, repair %s, %s", session.description.id, *facts)

    def receive(self, data: bytes, address: Address, now: float) -> NativeSession | None:
        """Gives the session, if this came from where its media goes."""
        session = self._by_ssrc.get(sender_ssrc(data))
        if session is None or not is_rtcp(data) or len(data) > MAX_FEEDBACK_BYTES:
            return None
        had_started = session.has_started
        is_its_viewer = session.receive(data, address, now)
        if session.has_started and not had_started:
            place = session.description.id, *address[:2]
            log.info("session=%s started: viewer at %s port %s", *place)
            if isinstance(session, ClockedSession):
                self._keep_in_step(session, now)
        self._align(session)
        self.schedule(session)
        return session if is_its_viewer else None

    def drive(self, session: NativeSession, route: DatagramRoute) -> None:
        """From now on a kernel takes the steps of its flow, and sends along this route."""
        ctypes.memmove(address_of(session.flow.route), address_of(route), ROUTE_BYTES)
        session.is_driven = True
        self.rows.flows[self.rows[session]] = address_of(session.flow)

    def most_overdue(self, now: float) -> Session | None:
        is_due = self.deadline <= now
        return self.rows.sessions[int(self.rows.deadlines.argmin())] if is_due else None

    def run(
        self, session: Session, now: float, first: Callable[[], None] | None = None
    ) -> list[Outgoing]:
        """Let a session send what it has, after doing `first` to it."""
        session_id = session.description.id
        if session_id not in self.sessions:
            return []
        try:
            if first:
                first()
            outgoing = session.poll(now)
        except Exception as error:  # one session's fault must not stop the others
            log.error(
                "session=%s %s", session_id, error, exc_info=not isinstance(error, TitleError)
            )
            return self.end(session, "it failed", now)
        if session.end_reason:
            return outgoing + self.end(session, session.end_reason, now)
        self._align(session)
        if isinstance(session, ClockedSession) and (job := session.scheduler.take_job()):
            self.jobs.append((session, job))
        self.schedule(session)
        return outgoing

    def end(self, session: Session, reason: str, now: float) -> list[Outgoing]:
        session.end(reason)
        stats = self.ended[session.description.id] = session.stats(now)
        del self.sessions[stats.id]
        if isinstance(session, NativeSession):
            del self._by_ssrc[session.description.viewer_ssrc]
        self._joining = [other for other in self._joining if other is not session]
        self.rows.remove(session)
        self._ended_totals.update({(name, stats.repair): getattr(stats, name) for name in TOTALS})
        if len(self.ended) > _REMEMBERED:
            self.ended.popitem(last=False)
        figures = stats.frames_sent, stats.packets_lost, stats.macroblocks_replaced
        summary = "{} pictures, {} packets lost, {} macroblocks replaced".format(*figures)
        log.info("session=%s ended because %s: %s", stats.id, session.end_reason, summary)
        self.on_end.pop(stats.id, lambda: None)()
        return session.poll(now)

    def total(self, name: str) -> int:
        ended = sum(count for (other, _), count in self._ended_totals.items() if other == name)
        return ended + sum(int(getattr(session.meter, name)) for session in self.sessions.values())

    def totals(self) -> Counter[tuple[str, str]]:
        """Sums over every session so far, by counter and repair mode."""
        totals = self._ended_totals.copy()
        for session in self.sessions.values():
            repair = session.request.viewer.repair
            totals.update({(name, repair): getattr(session.meter, name) for name in TOTALS})
        return totals

    def schedule(self, session: Session) -> None:
        self.rows.deadlines[self.rows[session]] = session.deadline

    def _keep_in_step(self, newcomer: ClockedSession, now: float) -> None:
        """Looping viewers that the dashboard shows side by side start their title together."""
        if not (newcomer.request.monitor and newcomer.request.loop):
            return
        others = [
            session
            for session in self._by_ssrc.values()
            if isinstance(session, ClockedSession)
            if session.request.monitor and session.request.loop and session is not newcomer
            if session.title is newcomer.title and session.has_started
        ]
        for session in others:
            session.seek(0, now)
            self.schedule(session)
        if others:
            newcomer.start_at(others[0].started_at)
            self._joining = [*others, newcomer]

    def _align(self, changed: Session) -> None:
        """Once all of them play, they wait for the one that took longest to start."""
        if changed in self._joining and all(
            session.timeline.is_playing for session in self._joining
        ):
            group, self._joining = self._joining, []
            latest = max(session.started_at for session in group)
            for session in group:
                session.wait(latest - session.started_at)
                self.schedule(session)
