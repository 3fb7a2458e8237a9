"""The numbered film: a lossless copy, which is both what is prepared and what is scored against.

It is always tagged BT.709, so that no player has to guess its colours.
"""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import av
import numpy as np

from amc_codec.sound import opus
from amc_codec.sound.source import opus_packets
from amc_codec.video.picture import BT709, Picture, Plane
from amc_codec.video.source import VideoSource
from amc_lab.bench.watch.strip import NumberStrip
from amc_title.prepare import check_whole

_LIMITED_RANGE = 1
# What Y, Cb and Cr each add to green, in BT.709 at limited range.
_GREEN_OF_Y = 1.1644
_GREEN_OF_CB = -0.2132
_GREEN_OF_CR = -0.5329


def measure_strip(video: Path, frames: int | None) -> NumberStrip:
    """Count the pictures, since a file's stated length may be wrong."""
    with VideoSource(video, limit=frames, with_sound=True) as source:
        count = sum(1 for _ in source)
        check_whole(source)
    if count < 2:
        raise ValueError(f"{video}: a single picture cannot be seen to play")
    return NumberStrip.below(source.size, count)


def _sound_frames(source: VideoSource) -> Iterator[av.AudioFrame]:
    decoder = opus.OpusDecoder()
    for number, packet in enumerate(opus_packets(source, source.start)):
        yield opus.to_frame(decoder.decode(packet), number * opus.PACKET_SAMPLES)


def write_numbered(video: Path, frames: int | None, strip: NumberStrip, output: Path) -> None:
    with (
        VideoSource(video, limit=frames, with_sound=True) as source,
        av.open(str(output), "w", "matroska") as container,
    ):
        # With groups of one, any picture can be read alone.
        stream = container.add_stream("ffv1", source.rate, {"g": "1"})
        assert isinstance(stream, av.VideoStream)
        stream.width = strip.width
        stream.height = strip.height
        stream.pix_fmt = "yuv420p"
        context = stream.codec_context
        context.color_primaries, context.color_trc, context.colorspace = BT709
        context.color_range = _LIMITED_RANGE
        sound = None
        if source.has_sound:
            sound = container.add_stream("pcm_s16le", opus.SAMPLE_RATE, layout="stereo")
        sound_frames = _sound_frames(source)
        for number, picture in enumerate(source):
            frame = strip.added_to(picture, number).to_frame(BT709.matrix)
            frame.pts = number
            frame.time_base = 1 / source.rate
            container.mux(stream.encode(frame))
            if sound:
                due = opus.first_packet(number + 1, source.rate)
                written = opus.first_packet(number, source.rate)
                for sound_frame in itertools.islice(sound_frames, due - written):
                    container.mux(sound.encode(sound_frame))
        container.mux(stream.encode(None))


def _green(picture: Picture) -> Plane:
    chroma = _GREEN_OF_CB * (picture.cb - 128.0) + _GREEN_OF_CR * (picture.cr - 128.0)
    green = _GREEN_OF_Y * (picture.y - 16.0) + chroma.repeat(2, axis=0).repeat(2, axis=1)
    return np.asarray(green.round().clip(0, 255), np.uint8)


def source_greens(
    numbered: Path, strip: NumberStrip, rate: float, numbers: Iterable[int]
) -> Iterator[Plane]:
    """Yield the green channel of these pictures, without the strip."""
    with contextlib.closing(av.open(str(numbered))) as container:
        stream = container.streams.video[0]
        assert stream.time_base
        for number in numbers:
            container.seek(int(number / rate / stream.time_base), stream=stream)
            frames = container.decode(stream)
            frame = next(one for one in frames if round(one.time * rate) >= number)
            yield _green(Picture.of_frame(frame).cropped(strip.film_width, strip.film_height))
