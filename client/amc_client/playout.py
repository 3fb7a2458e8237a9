"""The playout buffer: at every tick it says what to decode and what to show.

    ... final | open | waiting | in the buffer ...
                     ^ progress ^ tick

A picture that lacks packets at its tick is concealed. It stays *open* while they may yet come, and
if one does, it and those after it are decoded again. Where the link is behind and not lossy,
decoding waits for the packets instead, and the last picture shown is held. All that happens in
decoding order; `reorder.py` then says which picture's turn it is.
"""

import itertools
import math
from collections import deque

from amc_client.due import AccessUnit, Due
from amc_client.packets import PicturePackets, PlayRange, Progress, key_before, structure_of
from amc_client.reorder import DisplayQueue, Interval, WaitingPicture
from amc_settings.viewer import Viewer
from amc_wire.messages import Description
from amc_wire.rtcp import SenderState
from amc_wire.rtp import Position, replay_depth

_GUESS_SECONDS = 0.2  # for which silence on a punctual link is taken for loss, and concealed
_GUESSED_FOR = 3.0  # seconds
_LONG_HOLD = 0.5  # seconds, after which playback goes on only with a clean picture


class PlayoutBuffer:
    def __init__(self, description: Description, viewer: Viewer, *, holds: bool = True) -> None:
        """Without `holds`, the caller stops the clock where pictures are late."""
        self._holds = holds
        self._description, self._viewer = description, viewer
        self._depth, self._rate = replay_depth(description.rate), float(description.rate)
        self._structure = structure_of(description)
        self._queue = DisplayQueue(self._structure.reorder_depth)
        self.play_range = PlayRange(-1, 0, 0)  # nothing plays before the start
        self.coming: PlayRange | None = PlayRange(0, 0, 0)
        self.tick = 0  # the next to be decoded
        self._end: float = 0  # the first tick that is not of this play range
        self.sent_ticks = 0  # the pictures of earlier ticks have left the server, or never will
        self.began_slowly = self._is_said_slow = False
        self._skipped_to = self._key_tick = self._held_for = 0
        self._received: dict[int, PicturePackets] = {}
        self._progress = Progress(0)
        self._open: deque[tuple[Progress, PicturePackets]] = (
            deque()
        )  # each with the progress before it
        self._revised: int | None = None  # the first open tick that has had a late packet
        self._has_gaps = self._is_link_behind = False

    @property
    def has_pictures_ahead(self) -> bool:
        """Those whose tick has passed do not count: they wait for packets that may never come."""
        return any(tick >= self.tick for tick in self._received)

    @property
    def is_link_slow(self) -> bool:
        """The server's word for it waits in the link's queue, so at first a guess must do."""
        return self._is_said_slow or (self.began_slowly and self.tick < _GUESSED_FOR * self._rate)

    @property
    def has_tick(self) -> bool:
        """Whether the range that plays has more."""
        has_more = self.has_picture(self.tick) or self._queue.has_more or self._is_lingering
        return self.tick < self._end and has_more

    @property
    def is_finished(self) -> bool:
        return self.coming is None and not self.has_tick

    @property
    def _is_lingering(self) -> bool:
        is_owed = self._open or self.has_picture(self._progress.tick)
        is_recent = self.has_picture(self.tick - self._depth)
        return bool(is_owed) and is_recent and self._viewer.is_recording

    @property
    def useful_from(self) -> int:
        """Packets with lower sequence numbers can no longer be decoded."""
        last_packet = (self._open[0][0] if self._open else self._progress).last_packet
        return last_packet[0] + 1 if last_packet else 0

    def picture(self, tick: int, play_range: PlayRange | None = None) -> int:
        _, first_tick, first_picture = play_range or self.play_range
        picture = first_picture + tick - first_tick
        return picture % self._description.frames if self._description.loop else picture

    def has_picture(self, tick: int) -> bool:
        return self.picture(tick) < self._description.frames

    def is_to_come(self, tick: int) -> bool:
        """Tell whether the range that plays has a picture for this tick."""
        return tick < self._end and self.has_picture(tick)

    def is_whole(self, tick: int) -> bool:
        packets = self._received.get(tick)
        return bool(packets and packets.is_whole)

    def can_start(self, *, clean: bool) -> bool:
        """Whether the coming range has its first picture: whole, or all that there will be."""
        if self.coming is None:
            return False
        packets = self._received.get(self.coming.first_tick)
        return bool(packets and packets.is_whole) or (
            not clean and self.sent_ticks > self.coming.first_tick
        )

    @property
    def whole_after_first(self) -> int:
        """How many pictures in a row are whole, after the first of the coming range."""
        later = itertools.count(self.coming.first_tick + 1) if self.coming else ()
        packets = itertools.takewhile(
            lambda one: one and one.is_whole, map(self._received.get, later)
        )
        return sum(1 for _ in packets)

    def start(self) -> None:
        assert self.coming
        self.play_range, self.coming, self._end = self.coming, None, math.inf
        self.tick = self._key_tick = self.play_range.first_tick
        self._jump_to(self.tick)
        self._queue.start(self.tick)

    def follow(self, state: SenderState) -> None:
        self._is_said_slow, self._skipped_to = state.is_link_slow, state.skipped_to
        self.sent_ticks = max(self.sent_ticks, state.sent_ticks)
        if self._is_new(state.jumps) or (self.coming and state.jumps == self.coming.jumps):
            self._announce(PlayRange(state.jumps, state.first_tick, state.first_picture))

    def add(
        self, tick: int, position: Position | None, sequence: int, marker: bool, payload: bytes
    ) -> bool:
        """False if the packet is too late, and its picture stays damaged."""
        jumps, picture, rendition = position or Position(0, 0)
        if self._is_new(jumps):  # a seek, which goes to a key picture
            picture %= self._description.frames
            key = key_before(self._description, picture)
            self._announce(PlayRange(jumps, tick - (picture - key), key))
        self.sent_ticks = max(self.sent_ticks, tick + marker)
        is_coming = self.coming is not None and jumps == self.coming.jumps
        if is_coming or (jumps == self.play_range.jumps and tick >= self._progress.tick):
            self._received.setdefault(tick, PicturePackets()).add(
                sequence, marker, payload, rendition
            )
            return True
        is_playing = jumps == self.play_range.jumps and tick >= self.play_range.first_tick
        if is_playing and self._is_spent(tick):
            return self._viewer.mode.awaits_late_packets
        for progress, packets in self._open if is_playing else ():
            if progress.tick == tick:
                packets.add(sequence, marker, payload, rendition)
                self._revised = tick if self._revised is None else min(self._revised, tick)
                return True
        return self._viewer.mode.awaits_late_packets and tick < self._key_tick

    def release(self, *, has_gaps: bool, is_link_behind: bool) -> Due:
        """End the current tick. `has_gaps`: packets are absent that may only be out of order."""
        tick, self.tick, self._has_gaps = self.tick, self.tick + 1, has_gaps
        self._is_link_behind = is_link_behind
        take_back, units = self._reopen(), list[AccessUnit]()
        while (next_tick := self._progress.tick) <= tick and self.has_picture(next_tick):
            if self._holds and (target := self._end_of_gap(tick)):
                if target > tick:
                    break
                units += self._cross_gap(target)
            elif self._holds and self._is_worth_waiting(tick):
                break
            else:
                units.append(self._take_next())
        self._close_settled()
        due = Due(tick, units, take_back, len(self._open), self._queue.place)
        newest = Interval(tick, self.picture(tick)) if self.has_picture(tick) else None
        interval = self._queue.advance(newest)
        return self._show(due, interval) if interval else due

    def _show(self, due: Due, interval: Interval) -> Due:
        picture = interval.picture
        is_clean = bool(picture and picture.is_clean)
        is_held = not picture or (self._holds and self._shuns_damage and not is_clean)
        self._held_for = self._held_for + 1 if is_held else 0
        return due._replace(
            shown=True,
            shown_tick=interval.tick,
            picture=picture.display if picture else interval.display,
            decoded_tick=picture.tick if picture else None,
            is_held=is_held,
            is_clean=is_clean,
        )

    @property
    def _shuns_damage(self) -> bool:
        """On a link that is too slow, resends come too late to end a smear soon."""
        is_faltering = self._viewer.seconds_ahead and (self._is_link_behind or self._held_for)
        return self._viewer.mode.is_buffered and bool(self.is_link_slow or is_faltering)

    def _is_new(self, jumps: int) -> bool:
        return 0 < (jumps - (self.coming or self.play_range).jumps) % 256 < 128

    def _announce(self, play_range: PlayRange) -> None:
        is_key = key_before(self._description, play_range.first_picture) == play_range.first_picture
        if is_key and play_range.first_tick >= 0:
            self.coming, self._end = play_range, min(self._end, play_range.first_tick)

    def _key_tick_before(self, tick: int) -> int:
        picture = self.picture(tick)
        return tick - (picture - key_before(self._description, picture))

    def _is_reference(self, tick: int) -> bool:
        return not self.has_picture(tick) or self._structure.is_reference(self.picture(tick))

    def _shown_tick(self, tick: int) -> int:
        picture = self.picture(tick)
        return tick + self._structure.display(picture) - picture

    def _is_spent(self, tick: int) -> bool:
        """Whether a picture that nothing refers to has had its turn, or has it in this tick."""
        if self._viewer.is_recording or self._is_reference(tick):
            return False
        return self._shown_tick(tick) + self._structure.reorder_depth < self.tick

    def _reopen(self) -> int:
        count = 0
        while self._open and self._revised is not None and self._open[-1][0].tick >= self._revised:
            self._progress, packets = self._open.pop()
            if packets.payloads and self._progress.tick < self._end:
                self._received[self._progress.tick] = packets
            count += 1
        self._revised = None
        return count

    def _end_of_gap(self, tick: int) -> int | None:
        """If the server left out the next picture, the tick at which it went on."""
        start, packets = self._progress.tick, self._received.get(self._progress.tick)
        if (packets and packets.is_whole) or start == self.play_range.first_tick:
            return None
        if start < self._skipped_to <= tick:
            return self._skipped_to
        if packets or not self._received or not self._progress.last_packet:
            return None
        # A reference picture has a packet at the least, so too few are missing for all to be lost.
        (sequence, last_tick), target = self._progress.last_packet, min(self._received)
        missing = min(self._received[target].payloads) - sequence - 1
        absent = range(last_tick + 1, target)
        is_gap = len(absent) > self._depth or missing < sum(map(self._is_reference, absent))
        return target if is_gap else None

    def _cross_gap(self, target: int) -> list[AccessUnit]:
        """In mid-group, the decoder needs a picture for each since the key picture."""
        key, start = self._key_tick_before(target), self._progress.tick
        self._jump_to(target)
        return [
            self._enqueue(tick, None, is_clean=False) for tick in range(max(key, start), target)
        ]

    def _enqueue(self, tick: int, nals: list[bytes] | None, *, is_clean: bool) -> AccessUnit:
        picture, place = self.picture(tick), self._queue.place_of(self._shown_tick(tick))
        self._queue.add(place, WaitingPicture(tick, self._structure.display(picture), is_clean))
        return AccessUnit(tick, picture, place, nals)

    def _jump_to(self, tick: int) -> None:
        self._received = {
            later: packets for later, packets in self._received.items() if later >= tick
        }
        self._open.clear()
        self._progress, self._revised = Progress(tick), None

    def _is_worth_waiting(self, tick: int) -> bool:
        """Whether to hold the last picture, rather than conceal the next."""
        start, packets = self._progress.tick, self._received.get(self._progress.tick)
        if (packets and packets.is_whole) or start == self.play_range.first_tick:
            return False
        is_starved = tick >= self.sent_ticks and (
            self._is_link_behind
            or self.is_link_slow
            or self._viewer.seconds_ahead > 0
            or tick - self.sent_ticks >= _GUESS_SECONDS * self._rate
        )
        if start >= self.sent_ticks:
            return is_starved
        if not self._is_reference(start):
            return False
        is_careful = is_starved or self._shuns_damage or self._held_for > _LONG_HOLD * self._rate
        if not (is_careful and self._viewer.mode.awaits_late_packets):
            return False
        newest = min(tick, self.sent_ticks - 1)
        return newest - start < self._depth and self._key_tick_before(newest) <= start

    def _is_settled(self, tick: int, packets: PicturePackets) -> bool:
        if packets.is_whole or self._is_spent(tick):
            return True
        return not (
            self._viewer.mode.awaits_late_packets or self._has_gaps or tick >= self.sent_ticks
        )

    def _close_settled(self) -> None:
        opened = self._open
        while opened and self._is_settled(opened[0][0].tick, opened[0][1]):
            opened.popleft()

    def _take_next(self) -> AccessUnit:
        before = self._progress
        tick, packets = before.tick, self._received.pop(before.tick, None) or PicturePackets()
        idr, is_whole = self._key_tick_before(tick) == tick, packets.is_whole
        if idr:
            self._key_tick = tick
            if self._viewer.mode.awaits_late_packets and not self._viewer.is_recording:
                self._open.clear()  # what comes for earlier pictures would never be seen
        self._close_settled()
        is_final = not self._open and self._is_settled(tick, packets)
        if not is_final:
            self._open.append((before, packets))
            if len(self._open) > self._depth:
                self._open.popleft()
        last_packet = (max(packets.payloads), tick) if packets.payloads else before.last_packet
        is_clean = is_whole and (idr or before.is_clean)
        stays_clean = is_clean if self._is_reference(tick) else before.is_clean
        self._progress = Progress(tick + 1, stays_clean, last_packet)
        following = None if is_whole or tick + 1 >= self._end else self._received.get(tick + 1)
        unit = self._enqueue(tick, packets.nals(), is_clean=is_clean)
        return unit._replace(
            is_whole=is_whole,
            is_final=is_final,
            next_nals=following.nals() if following else (),
            rendition=packets.rendition,
            followed=() if is_whole else packets.followed(),
        )
