"""Writing MP4 or Matroska. What has been written when it closes is playable."""

import contextlib
import io
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import av

from amc_codec.sound.opus import SAMPLE_RATE, Samples, to_frame
from amc_codec.video.muxing import Muxer
from amc_codec.video.sink import CONTAINERS

_SOUND_CODECS = {"mp4": "aac", "matroska": "libopus"}
_SOUND_BITS = 160_000  # twice the title's, so that coding it again is not heard


def check_playable(path: Path, unusual_feature: str | None, other_suffix: str) -> None:
    if unusual_feature:
        raise ValueError(
            f"{path}: no player could decode its {unusual_feature}: write {other_suffix}"
        )


class ContainerSink:
    """Access units go in as they are. Sound is coded again, since it holds concealment."""

    def __init__(self, file: BinaryIO, name: Path, rate: Fraction, *, with_sound: bool) -> None:
        """The suffix of `name` chooses the container. The file is the caller's to close."""
        self._kind = CONTAINERS[name.suffix.lower()]
        self.hides_negative_times = self._kind == "mp4"  # by an edit list
        self._muxer = Muxer(file, self._kind)
        self._container = self._muxer.container
        self._rate, self._with_sound = rate, with_sound
        self._sound: av.AudioStream | None = None
        self._last: av.Packet[Any] | None = None  # it lasts until the next one is decoded
        self._early_sound: list[Samples] = []  # from before the first picture was written
        self._last_place = self._decoded_at = self._length = self._samples = 0

    def _add_streams(self, access_unit: bytes) -> None:
        with av.open(io.BytesIO(access_unit), "r", "h264") as probe:
            stream = self._container.add_stream_from_template(probe.streams.video[0])
            stream.time_base = 1 / self._rate
        if self._with_sound:
            sound = self._container.add_stream(_SOUND_CODECS[self._kind], SAMPLE_RATE)
            assert isinstance(sound, av.AudioStream)
            sound.layout, sound.bit_rate, self._sound = "stereo", _SOUND_BITS, sound

    def write(self, access_unit: bytes, place: int, decoded_at: int, *, idr: bool) -> None:
        """Both times count frame intervals. `decoded_at` rises, and is never after `place`."""
        if not self._container.streams.video:
            self._add_streams(access_unit)
        self._end_picture(decoded_at - self._decoded_at)
        packet = self._last = av.Packet(access_unit)
        packet.stream = self._container.streams.video[0]
        packet.time_base, packet.is_keyframe = 1 / self._rate, idr
        packet.pts, packet.dts = place, decoded_at
        self._last_place, self._decoded_at = max(self._last_place, place), decoded_at

    def end_interval(self, samples: Samples | None) -> None:
        self._length += 1
        if self._with_sound and samples is not None:
            self._early_sound.append(samples)
        self._write_sound()

    def _end_picture(self, duration: int) -> None:
        if self._last:
            self._last.duration = max(duration, 1)
            last, self._last = self._last, None
            self._muxer.mux(last)

    def _write_sound(self) -> None:
        while self._sound and self._early_sound:
            samples = self._early_sound.pop(0)
            frame = to_frame(samples, self._samples)
            self._samples += len(samples)
            self._muxer.mux(*self._sound.encode(frame))

    def close(self) -> None:
        with contextlib.closing(self._muxer):
            self._end_picture(self._length - self._last_place)
            self._write_sound()
            if self._sound:
                self._muxer.mux(*self._sound.encode(None))
