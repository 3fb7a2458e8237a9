"""Any video file as 8-bit 4:2:0 pictures of one size, at a constant rate."""

import contextlib
import itertools
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Self, TypeAlias

import av
from av.format import Flags

from amc_codec.errors import VideoError
from amc_codec.video import files
from amc_codec.video.files import Size
from amc_codec.video.picture import Picture, VideoFormat
from amc_codec.video.shaping import Shaper
from amc_codec.video.timing import Timed, at_constant_rate, choose_rate

MAX_PICTURES = 5_000_000  # 23 hours at 60 a second
_SAMPLED_PACKETS = 240
_BARE_FORMATS = ("rawvideo", "yuv4mpegpipe")

Packet: TypeAlias = "av.Packet[av.VideoStream]"


class VideoSource:
    """`size` scales, and `rate` drops or repeats pictures. For raw video, they state facts."""

    def __init__(
        self,
        path: Path,
        size: Size | None = None,
        rate: Fraction | None = None,
        limit: int | None = None,
    ) -> None:
        self.path, self.limit = path, limit
        self.damaged = 0  # pictures so far that could not be decoded cleanly
        self.is_truncated = files.was_cut(path)
        with contextlib.ExitStack() as cleanup:
            self._container = cleanup.enter_context(files.open_media(path, size, rate))
            self._stream = files.video_stream(path, self._container)
            self._flags = Flags(self._container.format.flags)
            self._packets = self._demux()
            sample = list(itertools.islice(self._packets, self._sample_size()))
            is_raw = files.is_raw(path)
            self._own_rate = (rate or files.RAW_RATE) if is_raw else self._find_rate(sample)
            self.rate = rate or self._own_rate
            self._frames = self._decode(itertools.chain(_emptying(sample), self._packets))
            first = next(self._frames, None)
            if first is None:
                raise files.refusal(path, "no picture could be decoded")
            self._first = first
            aspect = self._stream.sample_aspect_ratio
            self._shaper = Shaper(first.content, aspect, None if is_raw else size)
            self.size = self._shaper.size
            files.check_size(path, self.size)
            self._check_length(self.expected_count or 0)
            self._cleanup = cleanup.pop_all()
        self.format = VideoFormat(self.size, self.rate, self._shaper.colour)
        self.start = first.time or 0.0  # of the first picture, on the file's own clock
        self.is_hdr, self.changes = self._shaper.is_hdr, self._shaper.changes(first.content)

    @property
    def is_timed(self) -> bool:
        return Flags.no_timestamps not in self._flags

    def _sample_size(self) -> int:
        """Uncompressed pictures are large, and their files have an even rate."""
        context = self._stream.codec_context
        return 1 if context.name == "rawvideo" else _SAMPLED_PACKETS

    def _find_rate(self, sample: list[Packet]) -> Fraction:
        stream = self._stream
        declared = stream.guessed_rate if self.is_timed else stream.codec_context.framerate
        nominal = declared or stream.average_rate or files.USUAL_RATE
        unit = float(stream.time_base or 0) if self.is_timed else 0
        times = [unit * packet.pts for packet in sample if packet.pts is not None]
        return choose_rate(times, Fraction(nominal.numerator, nominal.denominator))

    def _check_length(self, count: int) -> None:
        if count > MAX_PICTURES:
            raise VideoError(f"{self.path}: the video is longer than {MAX_PICTURES:,} pictures")

    @property
    def expected_count(self) -> int | None:
        """Good enough for a progress bar."""
        duration = self._container.duration
        counts = [round(duration / av.time_base * self.rate)] if duration else []
        return min(counts + ([self.limit] if self.limit else []), default=None)

    def _demux(self) -> Iterator[Packet]:
        end = 0
        try:
            for packet in self._container.demux(self._stream):
                if packet.size:
                    end = (packet.pos or 0) + packet.size
                    yield packet
        except av.FFmpegError:
            self.is_truncated = True
        if self._container.format.name in _BARE_FORMATS:
            self.is_truncated |= self.damaged > 0 or end + 1 < (self._container.size or 0)

    def _decode(self, packets: Iterator[Packet]) -> Iterator[Timed[av.VideoFrame]]:
        """Like a player, go on past a picture that is damaged."""
        unit = float(self._stream.time_base or 0) if self.is_timed else 0
        for packet in itertools.chain(packets, [None]):
            try:
                frames = self._stream.codec_context.decode(packet)
            except av.FFmpegError:
                self.damaged += 1
                continue
            for frame in frames:
                self.damaged += frame.is_corrupt
                time = unit * frame.pts if unit and frame.pts is not None else None
                yield Timed(time, unit * frame.duration or float(1 / self._own_rate), frame)

    def __iter__(self) -> Iterator[Picture]:
        shaped = self._shaper.shape(itertools.chain([self._first], self._frames))
        pictures: Iterator[Picture] = (timed.content for timed in shaped)
        if self.is_timed:
            pictures = at_constant_rate(
                shaped, self.rate, may_restart=Flags.ts_discont in self._flags
            )
        try:
            for count, picture in enumerate(itertools.islice(pictures, self.limit), 1):
                self._check_length(count)
                yield picture
        except av.FFmpegError as error:
            raise VideoError(f"{self.path}: cannot convert the video ({error.strerror})") from error

    def close(self) -> None:
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _emptying(packets: list[Packet]) -> Iterator[Packet]:
    packets.reverse()
    while packets:
        yield packets.pop()
