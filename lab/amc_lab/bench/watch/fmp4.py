"""A rendition as fragmented MP4 (ISO/IEC 14496-12), with the title's own slices and Opus packets.

Composition offsets are signed, so picture n is shown at exactly n intervals with no edit list.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from amc_codec.sound.opus import PACKET_SAMPLES, SAMPLE_RATE, first_packet
from amc_title.reader import Title

_VIDEO_TRACK = 1
_SOUND_TRACK = 2
_CHANNELS = 2
_ONE = 0x1_0000  # in 16.16 fixed point
_IDENTITY_MATRIX = struct.pack(">9I", _ONE, 0, 0, 0, _ONE, 0, 0, 0, 0x4000_0000)
_UNDETERMINED_LANGUAGE = 0x55C4
_ENABLED_AND_IN_MOVIE = 3
_SELF_CONTAINED = 1
_DEFAULT_BASE_IS_MOOF = 0x2_0000
_OFFSET_AND_ALL_SAMPLE_FIELDS = 0xF01
_SYNC_SAMPLE = 0x200_0000
_DEPENDENT_SAMPLE = 0x101_0000
_BOX_HEADER = 8


class _Sample(NamedTuple):
    data: bytes
    duration: int
    flags: int = _SYNC_SAMPLE
    composition_offset: int = 0


class _TrackRun(NamedTuple):
    track: int
    decode_time: int
    samples: list[_Sample]


def _box(kind: bytes, *parts: bytes) -> bytes:
    body = b"".join(parts)
    return struct.pack(">I4s", _BOX_HEADER + len(body), kind) + body


def _full_box(kind: bytes, *parts: bytes, version: int = 0, flags: int = 0) -> bytes:
    return _box(kind, struct.pack(">I", version << 24 | flags), *parts)


def _avc_entry(title: Title, size: tuple[int, int]) -> bytes:
    """See ISO/IEC 14496-15, 5.3.3. NAL units have lengths of four bytes."""
    sps, pps = title.parameter_nals
    configuration = _box(
        b"avcC",
        struct.pack(">B3sBBH", 1, sps[1:4], 0xFF, 0xE1, len(sps)),
        sps,
        struct.pack(">BH", 1, len(pps)),
        pps,
    )
    fields = struct.pack(">6xH16xHHII4xH32xHh", 1, *size, 72 * _ONE, 72 * _ONE, 1, 24, -1)
    return _box(b"avc1", fields, configuration)


def _opus_entry() -> bytes:
    """A title's packets need no pre-skip."""
    fields = struct.pack(">6xH8xHH4xI", 1, _CHANNELS, 16, SAMPLE_RATE * _ONE)
    configuration = _box(b"dOps", struct.pack(">BBHIhB", 0, _CHANNELS, 0, SAMPLE_RATE, 0, 0))
    return _box(b"Opus", fields, configuration)


def _track(track: int, timescale: int, entry: bytes, size: tuple[int, int] = (0, 0)) -> bytes:
    is_video = track == _VIDEO_TRACK
    header = _full_box(
        b"tkhd",
        struct.pack(">8xI20xH2x", track, 0 if is_video else 0x100),
        _IDENTITY_MATRIX,
        struct.pack(">II", size[0] * _ONE, size[1] * _ONE),
        flags=_ENABLED_AND_IN_MOVIE,
    )
    sample_table = _box(
        b"stbl",
        _full_box(b"stsd", struct.pack(">I", 1), entry),
        _full_box(b"stts", bytes(4)),
        _full_box(b"stsc", bytes(4)),
        _full_box(b"stsz", bytes(8)),
        _full_box(b"stco", bytes(4)),
    )
    this_file = _full_box(b"url ", flags=_SELF_CONTAINED)
    information = _box(
        b"minf",
        _full_box(b"vmhd", bytes(8), flags=1) if is_video else _full_box(b"smhd", bytes(4)),
        _box(b"dinf", _full_box(b"dref", struct.pack(">I", 1), this_file)),
        sample_table,
    )
    media = _box(
        b"mdia",
        _full_box(b"mdhd", struct.pack(">8xI4xH2x", timescale, _UNDETERMINED_LANGUAGE)),
        _full_box(b"hdlr", struct.pack(">4x4s13x", b"vide" if is_video else b"soun")),
        information,
    )
    return _box(b"trak", header, media)


def initialization_segment(title: Title, size: tuple[int, int]) -> bytes:
    tracks = {
        _VIDEO_TRACK: _track(_VIDEO_TRACK, title.rate.numerator, _avc_entry(title, size), size)
    }
    if title.has_sound:
        tracks[_SOUND_TRACK] = _track(_SOUND_TRACK, SAMPLE_RATE, _opus_entry())
    header = _full_box(
        b"mvhd",
        struct.pack(">8xI4xIH10x", SAMPLE_RATE, _ONE, 0x100),
        _IDENTITY_MATRIX,
        struct.pack(">24xI", len(tracks) + 1),
    )
    defaults = (_full_box(b"trex", struct.pack(">II12x", track, 1)) for track in tracks)
    movie = _box(b"moov", header, *tracks.values(), _box(b"mvex", *defaults))
    return _box(b"ftyp", b"iso6", bytes(4), b"iso6") + movie


def _video_sample(title: Title, picture: int) -> _Sample:
    interval = title.rate.denominator
    return _Sample(
        b"".join(struct.pack(">I", len(nal)) + nal for nal in title.nals(picture)),
        interval,
        _SYNC_SAMPLE if title.is_key(picture) else _DEPENDENT_SAMPLE,
        (title.structure.display(picture) - picture) * interval,
    )


def _movie_fragment(sequence_number: int, runs: Sequence[_TrackRun], data_offset: int) -> bytes:
    fragments = []
    for run in runs:
        rows = (
            struct.pack(">IIIi", one.duration, len(one.data), one.flags, one.composition_offset)
            for one in run.samples
        )
        start = struct.pack(">Ii", len(run.samples), data_offset)
        fragment = _box(
            b"traf",
            _full_box(b"tfhd", struct.pack(">I", run.track), flags=_DEFAULT_BASE_IS_MOOF),
            _full_box(b"tfdt", struct.pack(">Q", run.decode_time), version=1),
            _full_box(b"trun", start, *rows, version=1, flags=_OFFSET_AND_ALL_SAMPLE_FIELDS),
        )
        fragments.append(fragment)
        data_offset += sum(len(one.data) for one in run.samples)
    return _box(b"moof", _full_box(b"mfhd", struct.pack(">I", sequence_number)), *fragments)


def media_segment(title: Title, sequence_number: int, pictures: range) -> bytes:
    video = [_video_sample(title, picture) for picture in pictures]
    runs = [_TrackRun(_VIDEO_TRACK, pictures.start * title.rate.denominator, video)]
    packets = [packet for picture in pictures for packet in title.picture(picture).sound]
    if packets:
        decode_time = first_packet(pictures.start, title.rate) * PACKET_SAMPLES
        sound = [_Sample(packet, PACKET_SAMPLES) for packet in packets]
        runs.append(_TrackRun(_SOUND_TRACK, decode_time, sound))
    # The offsets count from the start of the fragment, whose size does not depend on them.
    data_offset = len(_movie_fragment(sequence_number, runs, 0)) + _BOX_HEADER
    data = _box(b"mdat", *(sample.data for run in runs for sample in run.samples))
    return _movie_fragment(sequence_number, runs, data_offset) + data
