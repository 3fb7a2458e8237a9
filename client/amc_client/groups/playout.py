"""The clock of a viewer on demand. It shows each picture once, and waits for what it lacks."""

import math

from amc_client.due import AccessUnit, Due
from amc_client.groups.gate import Gate
from amc_client.groups.store import GroupStore, HeldPicture
from amc_client.sound import SoundPacket
from amc_codec.sound.opus import PACKET_SAMPLES, first_packet, picture_of_packet
from amc_settings.viewer import Viewer
from amc_wire.messages import Description

_SPARED_SECONDS = 1.0  # that play on in the old rendition, while a newly chosen one comes
_TRIM_INTERVAL = 1.0


class GroupPlayout:
    def __init__(self, description: Description, viewer: Viewer, now: float) -> None:
        self.store = GroupStore(description)
        self._frames = description.frames
        self._rate = description.rate
        self._interval = float(1 / description.rate)
        self._has_sound = description.sound is not None
        seconds = viewer.latency + viewer.seconds_kept_ahead
        self.gate = Gate(viewer.latency, seconds)
        # The last of those seconds needs the pictures that are decoded before it, and their sound.
        beyond = self.store.structure.reorder_depth + picture_of_packet(1, self._rate) + 1
        self.ahead = math.ceil(seconds * self._rate) + beyond
        self.rendition = viewer.rendition
        self.is_paused = False
        self.is_link_slow = False
        self.has_shown = False
        self.stalled_seconds = 0.0
        self.seconds_link_slow = 0.0
        self.changes = 0  # counts all that the server should hear of at once
        self._may_start = True
        self._tick = 0  # counts the pictures decoded
        self._trim_at = now
        self._stalled_at: float | None = None
        self._jump_to(viewer.first_picture(self._rate), now)

    @property
    def is_playing(self) -> bool:
        return not self.is_paused and self.waiting_since == math.inf

    @property
    def is_stalled(self) -> bool:
        return self._stalled_at is not None

    @property
    def shown_position(self) -> int:
        """Return the picture on the screen, or the one that a seek is about to put there."""
        return self.position if self._place == 0 else (self.position - 1) % self._frames

    @property
    def is_finished(self) -> bool:
        return self.position >= self._frames

    @property
    def deadline(self) -> float:
        return math.inf if self.is_finished else self._next_at

    def in_hand(self, most: float) -> float:
        """Return the seconds that can be played, which are infinite if all the rest can."""
        end = self.store.playable_until(self.position, math.ceil(most * self._rate) + 1)
        is_all = end >= self._frames + self.position * self.store.is_looping
        return math.inf if is_all else (end - self.position) * self._interval

    def hold_start(self) -> None:
        """Let the store fill, but show nothing more until `allow_start`."""
        self._may_start = False
        self._next_at = math.inf

    def allow_start(self, now: float) -> None:
        self._may_start = True
        self.start_if_ready(now)

    def seek(self, position: int, now: float) -> None:
        self.end_stall(now)
        self.gate.on_seek()
        self._jump_to(min(max(position, 0), self._frames - 1), now)
        self.changes += 1
        self.start_if_ready(now)

    def set_paused(self, is_paused: bool, now: float) -> None:
        self.changes += 1
        if is_paused == self.is_paused:
            return
        self.end_stall(now)
        self.is_paused = is_paused
        self._next_at = math.inf
        self.waiting_since = math.inf if is_paused else now
        self.start_if_ready(now)

    def choose(self, rendition: int | None) -> None:
        if rendition is not None and rendition != self.rendition:
            spared = range(self.position, self.position + math.ceil(_SPARED_SECONDS * self._rate))
            self.store.keep_only(rendition, spared)
        self.rendition = rendition

    def start_if_ready(self, now: float) -> None:
        """Call it whenever the store has grown."""
        if self._next_at < math.inf or self.is_finished or not self._may_start:
            return
        if self.is_playing:  # it was only held
            self._next_at = now + self._interval
        elif self.is_paused:
            if self._follows_jump and self.has_shown and self.in_hand(0):
                self._next_at = now  # a seek shows its picture even during a pause
        elif self.gate.opens(self.in_hand(self.ahead * self._interval), now):
            self.end_stall(now)
            self._next_at = now
            self.waiting_since = math.inf
            self.changes += 1

    def end_stall(self, now: float) -> None:
        if self._stalled_at is not None:
            self.stalled_seconds += now - self._stalled_at
            self.seconds_link_slow += (now - self._stalled_at) * self.is_link_slow
        self._stalled_at = None

    def poll(self, now: float) -> list[Due]:
        due: list[Due] = []
        while now >= self.deadline:
            if self.in_hand(0):
                due.append(self._release())
                self._next_at = math.inf if self.is_paused else self._next_at + self._interval
            else:
                self._stall(now)
        if now >= self._trim_at and not self.is_finished:
            self._trim_at = now + _TRIM_INTERVAL
            self.store.trim(self.position, self.ahead)
        return due

    def _jump_to(self, position: int, now: float) -> None:
        self.position = position  # the next picture to show
        self.waiting_since = math.inf if self.is_paused else now
        self._next_at = math.inf
        self._forget_decoding()

    def _forget_decoding(self) -> None:
        self._follows_jump = True
        self._place = 0
        self._version: list[HeldPicture] | None = None  # of the group that is being decoded
        self._decoded = 0  # of its pictures
        self._ticks: dict[int, int] = {}  # of the pictures that wait for their turn, by position

    def _stall(self, now: float) -> None:
        self._next_at = math.inf
        self._stalled_at = self.waiting_since = now
        self.gate.on_stall(now)
        self.changes += 1

    def _release(self) -> Due:
        position = self.position
        units = self._units_for(position)
        tick = self._ticks.pop(position)
        due = Due(
            tick,
            units,
            take_back=0,
            still_open=0,
            place=self._place,
            shown=True,
            shown_tick=position,
            picture=position,
            decoded_tick=tick,
            sound=self._sound_for(position),
            follows_jump=self._follows_jump,
        )
        self.has_shown = True
        self._follows_jump = False
        self._place += 1
        self.position = (position + 1) % self._frames if self.store.is_looping else position + 1
        return due

    def _units_for(self, position: int) -> list[AccessUnit]:
        """List what is still to be decoded before the picture at a position can be shown."""
        structure = self.store.structure
        group = self.store.group_of(position)
        needed = structure.picture_at(position) - group.span.start + 1
        if position == group.span.start:
            self._version = None
        elif self._version is not None and len(self._version) < needed:
            self._forget_decoding()  # the rest of the group came only in another version
        if self._version is None:
            self._version = group.pictures
            self._decoded = 0
        units = []
        for index in range(self._decoded, needed):
            number = group.span.start + index
            display = structure.display(number)
            if display >= position:
                self._ticks[display] = self._tick
            elif not structure.is_reference(number):
                continue
            rendition, nals = self._version[index]
            place = self._place + display - position
            units.append(AccessUnit(self._tick, number, place, nals, True, rendition=rendition))
            self._tick += 1
        self._decoded = max(self._decoded, needed)
        return units

    def _sound_for(self, position: int) -> list[SoundPacket]:
        if not self._has_sound:
            return []
        first = first_packet(position, self._rate)
        if self._follows_jump:
            first = self.store.first_sound(position)
        numbers = range(first, first_packet(position + 1, self._rate))
        packets = ((number, self.store.sound(number)) for number in numbers)
        return [SoundPacket(number * PACKET_SAMPLES, one) for number, one in packets if one]
