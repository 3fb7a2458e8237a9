"""What a player would pick from a file, beside its pictures: a sound track, and a crop."""

import re
from typing import NamedTuple

import av
from av.container import InputContainer
from av.stream import Disposition

from amc_codec.video.libav_log import listing

_SPECIAL_TRACK = Disposition.comment | Disposition.visual_impaired | Disposition.hearing_impaired


class Crop(NamedTuple):
    left: int = 0
    right: int = 0
    top: int = 0
    bottom: int = 0


def _programme_of(container: InputContainer, video: av.VideoStream) -> set[int]:
    """The indices of its streams. A file without programmes is one programme."""
    for text in re.split(r"(?m)^  (?:Program \d|No Program)", listing(container)):
        indices = set(map(int, re.findall(r"(?m)^ {2,4}Stream #0:(\d+)", text)))
        if video.index in indices:
            return indices
    return {stream.index for stream in container.streams}


def sound_stream(container: InputContainer, video: av.VideoStream) -> av.AudioStream | None:
    """Of the pictures' programme: the default track, or else the first ordinary one."""

    def drawbacks(stream: av.AudioStream) -> tuple[bool, ...]:
        return (
            not stream.codec_context.sample_rate,  # announced, but not heard so far
            not stream.disposition & Disposition.default,
            bool(stream.disposition & _SPECIAL_TRACK),
        )

    tracks = [stream for stream in container.streams.audio if stream.codec_context]
    programme = _programme_of(container, video) if tracks else set()
    return min((one for one in tracks if one.index in programme), key=drawbacks, default=None)


def crop_of(container: InputContainer, video: av.VideoStream) -> Crop:
    """What the container asks to have cut off. The decoder applies only the codec's own crop."""
    own_lines = rf"(?m)^ +Stream #0:{video.index}\b.*\n(?: {{4}}.*\n)*?"
    match = re.search(own_lines + r" +Frame [Cc]ropping: (\d+/\d+/\d+/\d+)", listing(container))
    return Crop(*map(int, match[1].split("/"))) if match else Crop()
