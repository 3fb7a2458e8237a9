"""Decoding a sound track through damage and through changes of its format."""

import re
from typing import Any

import av

from amc_codec.video.timing import Timed

# A broadcast may change a track's codec. Each frame starts with its codec's sync word.
_SYNC_WORDS = {
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
    "aac_latm": rb"\x56[\xe0-\xff]",
    "eac3": rb"\x0b\x77",  # which also decodes AC-3
    "mp3float": rb"\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff]",  # and the lower layers
}


class SoundDecoder:
    def __init__(self, stream: av.AudioStream) -> None:
        self._context, self._unit = stream.codec_context, float(stream.time_base or 0)
        self._is_continuous = False
        self.damaged = 0  # packets that could not be decoded

    def _decode(self, packet: "av.Packet[Any]") -> list[av.AudioFrame]:
        try:
            return self._context.decode(packet)
        except av.FFmpegError:
            data = bytes(packet)
            name = next((name for name, word in _SYNC_WORDS.items() if re.match(word, data)), None)
            if name in (None, self._context.name):
                raise
        context = av.CodecContext.create(name, "r")
        assert isinstance(context, av.AudioCodecContext)
        frames = context.decode(packet)
        self._context = context
        return frames

    def decode(self, packet: "av.Packet[Any]") -> list[Timed[av.AudioFrame]]:
        """A frame has no time where it simply follows the one before."""
        try:
            frames = self._decode(packet)
        except av.FFmpegError:
            self.damaged += packet.size > 0
            self._is_continuous = False
            return []
        # Where frames share a timestamp, libavformat times the later ones, which have no position,
        # by the first format that it saw.
        is_guessed = self._is_continuous and packet.pos is None
        self._is_continuous |= bool(frames)
        return [
            Timed(
                None if is_guessed or frame.pts is None else frame.pts * self._unit,
                frame.samples / frame.sample_rate,
                frame,
            )
            for frame in frames
        ]
