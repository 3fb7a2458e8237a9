"""One clock for a file's pictures and its sound.

A file's own clock may step, as where recordings are laid end to end. Each stream then gets an
offset, chosen from what both do in the next few seconds:

    both step, or the other is absent    one offset for both, which joins the two parts
    one jumps on, and then stays away    none: it has a gap, while the other goes on
    one steps, and both go on            an offset for that one alone

The offsets depend only on the file, so its pictures and its sound can be read apart.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import av
from av.container import InputContainer
from av.format import Flags

from amc_codec.video.sound_decoder import SoundDecoder
from amc_codec.video.timing import Timed

Packet: TypeAlias = "av.Packet[Any]"

# All in seconds.
_JITTER = 0.03
_SMALL_STEP = 1.0  # back; it may be only an overlap of sound, or a B picture
_LONGEST_PAUSE = 10.0  # of both streams; where the clock may restart, a longer one says that it did
_LONGEST_GAP = 60.0  # that a stream is trusted to leave before the other has filled it
_LOOKAHEAD = 3.0  # more than a muxer lets streams run apart
# In ordinary files the sound begins a little before the pictures, and ends a little after.
_USUAL_LEAD, _USUAL_TAIL = 0.75, 0.3

_MOST_AHEAD = 2000  # pieces, should they state no durations
_WITNESSES = 4  # pieces that must agree that a timestamp before them was only damaged


@dataclass(eq=False)
class _Track:
    offset: float = 0.0
    start: float = math.inf  # on the timeline, like the next
    end: float = -math.inf
    last: "_Piece | None" = None  # with a time, and since the offset was chosen


class _Piece(NamedTuple):
    """A packet of pictures or a frame of sound, with its times on the file's clock."""

    track: _Track
    time: float | None
    decoding_time: float | None
    duration: float
    content: "Packet | av.AudioFrame"

    def untimed(self) -> "_Piece":
        return self._replace(time=None, decoding_time=None)


def _flows(pieces: list[_Piece]) -> bool:
    return sum(piece.duration for piece in pieces) > _LOOKAHEAD / 3


def _overlap(last: _Piece | None, piece: _Piece) -> float:
    """By how much `piece` comes too soon after `last`. A gap is negative."""
    if last is None or last.decoding_time is None or piece.decoding_time is None:
        return 0.0
    is_sound = isinstance(piece.content, av.AudioFrame)
    overlap = last.decoding_time + last.duration - piece.decoding_time
    # A picture may well be replaced before its stated duration is over.
    return overlap if is_sound or not 0 < overlap <= last.duration + 1e-6 else 0.0


class SourceTimeline:
    """Gives the video's packets and the sound's frames, each stream in its own order.

    A packet's timestamp is moved to the timeline. A frame without a time follows the one before.
    """

    def __init__(
        self, container: InputContainer, video: av.VideoStream, sound: av.AudioStream | None
    ) -> None:
        flags = Flags(container.format.flags)
        self.is_timed = Flags.no_timestamps not in flags
        self.is_truncated = False
        self.sound_decoder = SoundDecoder(sound) if sound else None
        self._may_restart = Flags.ts_discont in flags
        self._unit = float(video.time_base or 0) if self.is_timed else 0.0
        self._pictures, self._sound = _Track(), _Track()
        self._ahead = deque[_Piece]()
        self._unread = self._read(container, [video, sound] if sound else [video])

    def packets(self) -> Iterator[Packet]:
        return (one.content for one in self._placed() if isinstance(one.content, av.Packet))

    def sound(self) -> Iterator[Timed[av.AudioFrame]]:
        for time, duration, content in self._placed():
            if isinstance(content, av.AudioFrame):
                yield Timed(time, duration, content)

    def start_given(self, first_picture: float) -> float:
        """The time at which playing begins, once the first picture has been read."""
        is_early = self._sound.start < min(self._pictures.start, first_picture) - _USUAL_LEAD
        return self._sound.start if is_early else first_picture

    def end_given(self, pictures_end: float) -> float:
        """The time at which playing ends, once all has been read."""
        return self._sound.end if self._sound.end > pictures_end + _USUAL_TAIL else pictures_end

    def _read(self, container: InputContainer, streams: list[av.stream.Stream]) -> Iterator[_Piece]:
        try:
            for packet in container.demux(streams):
                if self.sound_decoder and packet.stream.type == "audio":
                    for time, duration, frame in self.sound_decoder.decode(packet):
                        yield _Piece(self._sound, time, time, duration, frame)
                elif packet.size:
                    shown, decoded = (
                        self._unit * stamp if self._unit and stamp is not None else None
                        for stamp in (packet.pts, packet.dts)
                    )
                    duration = self._unit * (packet.duration or 0)
                    yield _Piece(self._pictures, shown, decoded, duration, packet)
        except av.FFmpegError:
            self.is_truncated = True

    def _placed(self) -> Iterator[Timed["Packet | av.AudioFrame"]]:
        while piece := self._ahead.popleft() if self._ahead else next(self._unread, None):
            if self._is_step(piece):
                self._read_ahead()
                if self._is_stray(piece):
                    piece = piece.untimed()
                else:
                    yield from self._cross_step(piece)
            yield self._place(piece)

    def _place(self, piece: _Piece) -> Timed["Packet | av.AudioFrame"]:
        track, time = piece.track, None
        if piece.time is None:
            track.end += piece.duration
            if track is self._sound and track.last:
                track.last = track.last._replace(duration=track.last.duration + piece.duration)
        else:
            time, track.last = piece.time + track.offset, piece
            track.start, track.end = min(track.start, time), max(track.end, time + piece.duration)
        if isinstance(piece.content, av.Packet):
            piece.content.pts = None if time is None else round(time / self._unit)
        return Timed(time, piece.duration, piece.content)

    def _steps_back(self, last: _Piece | None, piece: _Piece) -> bool:
        overlap, content = _overlap(last, piece), piece.content
        is_entry = isinstance(content, av.AudioFrame) or content.is_keyframe
        return overlap > (_JITTER if is_entry and self._may_restart else _SMALL_STEP)

    def _is_far(self, piece: _Piece) -> bool:
        """From all that has been placed."""
        tracks = self._pictures, self._sound
        start, end = min(one.start for one in tracks), max(one.end for one in tracks)
        if piece.time is None or start > end or not self._may_restart:
            return False
        return not start - _LONGEST_PAUSE <= piece.time + piece.track.offset <= end + _LONGEST_PAUSE

    def _is_step(self, piece: _Piece) -> bool:
        is_timed = piece.time is not None
        return is_timed and (self._steps_back(piece.track.last, piece) or self._is_far(piece))

    def _read_ahead(self) -> None:
        seconds = dict.fromkeys((self._pictures, self._sound), 0.0)
        known, self._ahead = self._ahead, deque()
        for piece in itertools.chain(known, self._unread):
            self._ahead.append(piece)
            seconds[piece.track] += piece.duration
            is_enough = seconds[piece.track] > _LOOKAHEAD or len(self._ahead) > _MOST_AHEAD
            if is_enough and len(self._ahead) >= len(known):
                return

    def _is_stray(self, piece: _Piece) -> bool:
        """Whether what follows in its stream shows its timestamp to be wrong."""
        last = piece.track.last
        later = [one for one in self._ahead if one.track is piece.track]
        if piece.time is None or last is None or last.time is None:
            return False
        # libavformat may time a part's last picture by some later part's first.
        if piece.decoding_time is not None and piece.time - piece.decoding_time > _LONGEST_PAUSE:
            following = later[0].decoding_time if later else None
            return following is None or not piece.decoding_time < following <= piece.time
        times = [one.time for one in later if one.time is not None]
        return bool(times) and all(
            abs(time - last.time) < _SMALL_STEP < abs(time - piece.time)
            for time in times[:_WITNESSES]
        )

    def _part_after(self, step: _Piece) -> tuple[list[_Piece], list[_Piece]]:
        """What lies ahead of the stream that stepped, and of the other, until it steps again."""
        own, others = [step], []
        for piece in self._ahead:
            if piece.track is not step.track:
                others.append(piece)
            elif self._steps_back(own[-1], piece):
                break
            else:
                own.append(piece)
        return own, others

    def _first_to_follow(
        self, step: _Piece, others: list[_Piece], *, is_overlap: bool
    ) -> int | None:
        """Which of the other stream's pieces is its first on the new clock."""
        last = others[0].track.last if others else None
        for index, piece in enumerate(others):
            if piece.time is None or step.time is None:
                if last and isinstance(piece.content, av.AudioFrame):
                    last = last._replace(duration=last.duration + piece.duration)
                continue
            distance = abs(piece.time - step.time)
            if is_overlap:
                follows = self._steps_back(last, piece) and distance < _SMALL_STEP
            else:
                is_break = last is None or abs(_overlap(last, piece)) > _JITTER
                follows = (is_break and distance < _LONGEST_PAUSE) or self._steps_back(last, piece)
            if follows:
                return index
            last = piece
        return None

    def _cross_step(self, step: _Piece) -> Iterator[Timed["Packet | av.AudioFrame"]]:
        """Choose the offsets, after placing what the other stream has left on the old clock."""
        track, (own, others) = step.track, self._part_after(step)
        assert step.time is not None
        overlap = _overlap(track.last, step)
        is_overlap = track is self._sound and 0 < overlap < _SMALL_STEP
        split = self._first_to_follow(step, others, is_overlap=is_overlap)
        if split is None and (is_overlap or _flows(others)):
            reached = max(self._pictures.end, self._sound.end)
            ahead = (step.decoding_time or step.time) + track.offset - reached
            is_gap = overlap <= 0 and abs(ahead) < _LONGEST_GAP and not _flows(own)
            if not (is_overlap or is_gap):
                track.offset = (track.end if track.last else reached) - step.time
            return
        old, new = others[:split], others[len(others) if split is None else split :]
        placed = set(map(id, old))
        self._ahead = deque(piece for piece in self._ahead if id(piece) not in placed)
        for piece in old:
            yield self._place(piece.untimed() if self._is_far(piece) else piece)
        starts = {piece.track: piece.time for piece in (step, *new[:1]) if piece.time is not None}
        sound, pictures = (starts.get(one, math.inf) for one in (self._sound, self._pictures))
        start = sound if sound < pictures - _USUAL_LEAD else pictures
        offset = self.end_given(self._pictures.end) - start
        for one in self._pictures, self._sound:
            one.offset, one.last = offset, None
