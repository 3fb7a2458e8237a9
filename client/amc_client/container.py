"""Writing MP4 or Matroska. What has been written when it closes is playable."""

import io
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from amc_codec.sound.opus import SAMPLE_RATE, Samples, to_frame
from amc_codec.video.sink import CONTAINERS

_SOUND_CODECS = {"mp4": "aac", "matroska": "libopus"}
_SOUND_BITS = 160_000  # twice the title's, so that coding it again is not heard


class ContainerSink:
    """Access units go in as they are. Sound is coded again, since it holds concealment."""

    def __init__(self, path: Path, rate: Fraction, *, with_sound: bool) -> None:
        self._file, self._kind = path.open("wb"), CONTAINERS[path.suffix.lower()]
        self._container = av.open(self._file, "w", self._kind)
        self._rate, self._with_sound = rate, with_sound
        self._sound: av.AudioStream | None = None
        self._last: av.Packet[Any] | None = None  # it lasts until the next one's place
        self._early_sound: list[Samples] = []  # from before the first picture was written
        self._last_place = self._length = self._samples = 0

    def _add_streams(self, access_unit: bytes) -> None:
        with av.open(io.BytesIO(access_unit), "r", "h264") as probe:
            stream = self._container.add_stream_from_template(probe.streams.video[0])
            stream.time_base = 1 / self._rate
        if self._with_sound:
            sound = self._container.add_stream(_SOUND_CODECS[self._kind], SAMPLE_RATE)
            assert isinstance(sound, av.AudioStream)
            sound.layout, sound.bit_rate, self._sound = "stereo", _SOUND_BITS, sound

    def write(self, access_unit: bytes, place: int, *, idr: bool) -> None:
        """`place` counts frame intervals, and rises."""
        if self._last is None:
            self._add_streams(access_unit)
        self._end_picture(place)
        packet = self._last = av.Packet(access_unit)
        packet.stream = self._container.streams.video[0]
        packet.time_base, packet.is_keyframe = 1 / self._rate, idr
        packet.pts = packet.dts = self._last_place = place

    def end_interval(self, samples: Samples | None) -> None:
        self._length += 1
        if self._with_sound and samples is not None:
            self._early_sound.append(samples)
        self._write_sound()

    def _end_picture(self, place: int) -> None:
        if self._last:
            self._last.duration = max(place - self._last_place, 1)
            self._container.mux(self._last)

    def _write_sound(self) -> None:
        while self._sound and self._early_sound:
            samples = self._early_sound.pop(0)
            self._container.mux(self._sound.encode(to_frame(samples, self._samples)))
            self._samples += len(samples)

    def close(self) -> None:
        with self._file, self._container:
            self._end_picture(self._length)
            self._write_sound()
            if self._sound:
                self._container.mux(self._sound.encode(None))
