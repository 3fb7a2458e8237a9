"""The sound of a file, mixed to stereo and laid on the time line of its pictures."""

import contextlib
import itertools
from collections.abc import Generator, Iterator
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer
from av.format import Flags
from av.stream import Disposition

from amc_codec.sound import opus
from amc_codec.video.files import is_raw, open_media

_TOLERANCE = opus.SAMPLE_RATE // 100  # timestamps are rounded; a step up to this is not a gap
_LONGEST_STEP = 10 * opus.SAMPLE_RATE


def _stream(container: InputContainer) -> av.AudioStream | None:
    streams = [stream for stream in container.streams.audio if stream.codec_context]
    return min(streams, key=lambda one: not one.disposition & Disposition.default, default=None)


def has_sound(path: Path) -> bool:
    if is_raw(path):
        return False
    with open_media(path) as container:
        return _stream(container) is not None


def _resampled(container: InputContainer) -> Iterator[tuple[float | None, opus.Samples]]:
    """With each piece's time in seconds. What cannot be decoded leaves a gap."""
    stream, resampler, last_kind = _stream(container), None, None
    assert stream is not None
    with contextlib.suppress(av.FFmpegError):
        for packet in container.demux(stream):
            with contextlib.suppress(av.FFmpegError):
                for frame in stream.decode(packet):
                    kind = frame.sample_rate, frame.layout.name, frame.format.name
                    if resampler is None or kind != last_kind:
                        resampler = av.AudioResampler("s16", "stereo", opus.SAMPLE_RATE)
                        last_kind = kind
                    for piece in resampler.resample(frame):
                        yield None if piece.pts is None else piece.time, opus.of_frame(piece)


def _continuous(container: InputContainer, start: float) -> Iterator[opus.Samples]:
    """From `start` on for ever: gaps and the end are silent, and overlaps are cut."""
    may_restart, reached = Flags.ts_discont in Flags(container.format.flags), 0
    for time, samples in _resampled(container):
        step = 0 if time is None else round((time - start) * opus.SAMPLE_RATE) - reached
        if may_restart and reached and not -opus.SAMPLE_RATE < step < _LONGEST_STEP:
            start, step = start + step / opus.SAMPLE_RATE, 0
        if reached and abs(step) <= _TOLERANCE:
            step = 0
        for gap in range(step, 0, -opus.SAMPLE_RATE):
            yield opus.silence(min(gap, opus.SAMPLE_RATE))
        yield samples[max(-step, 0) :]
        reached += max(step + len(samples), 0)
    yield from itertools.repeat(opus.silence(opus.PACKET_SAMPLES))


def opus_packets(path: Path, start: float) -> Generator[bytes, None, None]:
    """Endless. `start` is the time of the first picture, on the file's own clock."""
    with open_media(path) as container:
        encoder, held = opus.OpusEncoder(), opus.silence(0)
        for samples in _continuous(container, start + opus.LOOKAHEAD / opus.SAMPLE_RATE):
            held = np.concatenate([held, samples])
            while len(held) >= opus.PACKET_SAMPLES:
                yield encoder.encode(held[: opus.PACKET_SAMPLES])
                held = held[opus.PACKET_SAMPLES :]
