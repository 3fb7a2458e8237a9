"""Writing MP4 or Matroska. What has been written when it closes is playable."""

import io
from fractions import Fraction
from pathlib import Path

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
        self._pictures = self._samples = 0

    def _add_streams(self, access_unit: bytes) -> None:
        with av.open(io.BytesIO(access_unit), "r", "h264") as probe:
            stream = self._container.add_stream_from_template(probe.streams.video[0])
            stream.time_base = 1 / self._rate
        if self._with_sound:
            sound = self._container.add_stream(_SOUND_CODECS[self._kind], SAMPLE_RATE)
            assert isinstance(sound, av.AudioStream)
            sound.layout, sound.bit_rate, self._sound = "stereo", _SOUND_BITS, sound

    def write(self, access_unit: bytes, samples: Samples | None, *, idr: bool) -> None:
        if self._pictures == 0:
            self._add_streams(access_unit)
        packet = av.Packet(access_unit)
        packet.stream = self._container.streams[0]
        packet.time_base, packet.duration = 1 / self._rate, 1
        packet.pts = packet.dts = self._pictures
        packet.is_keyframe = idr
        self._container.mux(packet)
        self._pictures += 1
        if self._sound and samples is not None:
            self._container.mux(self._sound.encode(to_frame(samples, self._samples)))
            self._samples += len(samples)

    def close(self) -> None:
        with self._file, self._container:
            if self._sound:
                self._container.mux(self._sound.encode(None))
