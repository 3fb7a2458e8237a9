"""Taking the default stream as it is from a file that already suits AMC."""

import itertools
import logging
from collections.abc import Iterator

import av

from amc_codec.encode.coded import CodedPicture
from amc_codec.errors import CodecError, VideoError
from amc_codec.syntax.nal import NalType, is_slice, nal_type, split_annex_b
from amc_codec.syntax.parameter_sets import ParameterSets
from amc_codec.syntax.slice_header import SliceHeader, parse_slice
from amc_codec.video.files import open_media, video_stream
from amc_codec.video.source import VideoSource
from amc_codec.video.streams import sound_stream
from amc_codec.video.timeline import SourceTimeline

_SETS = (NalType.SPS, NalType.PPS)

log = logging.getLogger(__name__)


def _check(faults: dict[str, object]) -> None:
    for fault in (fault for fault, holds in faults.items() if holds):
        raise CodecError(fault)


def _check_picture(headers: list[SliceHeader], last: SliceHeader | None) -> None:
    first, starts = headers[0], [header.first_mb for header in headers]
    sps, pps = first.sps, first.pps
    expected = 0 if first.idr or last is None else (last.frame_num + 1) % (1 << sps.frame_num_bits)
    _check(
        {
            "intra prediction is not constrained (x264: constrained-intra=1)": (
                not pps.constrained_intra
            ),
            "it has slice groups or redundant slices": pps.slice_groups or pps.has_redundancy,
            "pictures may be reordered (pic_order_cnt_type is not 2)": sps.poc_type != 2,
            "it is cropped at the left or the top": sps.crop[0] or sps.crop[2],
            "it does not start with an IDR picture": last is None and not first.idr,
            "a picture is not kept for reference": not first.nal_ref_idc,
            "a picture is missing": first.frame_num != expected,
            "slices are missing or out of order": starts[0] or starts != sorted(set(starts)),
            "it reorders or marks its reference pictures": any(
                one.modifications or one.markings is not None or one.long_term for one in headers
            ),
        }
    )


def _access_units(source: VideoSource) -> Iterator[list[bytes]]:
    with open_media(source.media) as container:
        stream = video_stream(source.media, container)
        _check(
            {f"it is {stream.codec_context.name}, not H.264": stream.codec_context.name != "h264"}
        )
        _check(dict.fromkeys(source.changes, True))
        framing = av.BitStreamFilterContext("h264_mp4toannexb", stream)
        timeline, index = SourceTimeline(container, stream, sound_stream(container, stream)), 0
        packets = (one for packet in timeline.packets() for one in framing.filter(packet))
        for index, packet in enumerate(packets):
            if source.is_timed and packet.pts is not None and stream.time_base:
                place = (float(packet.pts * stream.time_base) - source.start) * source.rate
            else:
                place = index
            yield split_annex_b(bytes(packet))
            # After the picture has been judged, since B pictures also come out of turn.
            _check({"its frame rate is not constant": abs(place - index) > 1})
        _check({"it cannot be read to its end": timeline.is_truncated})
        end = source.start + float((index + 1) / source.rate)
        if source.with_sound and (lost := timeline.end_given(end) - end):
            log.warning("%s: --copy cuts off %.1f s of sound after the pictures", source.path, lost)


def copied(source: VideoSource) -> Iterator[CodedPicture]:
    sets: dict[int, bytes] = {}
    parsed, last = ParameterSets(), None
    try:
        for nals in itertools.islice(_access_units(source), source.limit):
            for nal in (nal for nal in nals if nal_type(nal) in _SETS):
                _check({"its parameter sets change": sets.setdefault(nal_type(nal), nal) != nal})
                parsed.add(nal)
            if slices := [nal for nal in nals if is_slice(nal)]:
                headers = [parse_slice(nal, parsed).header for nal in slices]
                _check_picture(headers, last)
                last = headers[0]
                yield CodedPicture([sets[kind] for kind in _SETS] if last.idr else [], slices, None)
    except (CodecError, av.FFmpegError) as error:
        advice = "prepare it without --copy"
        raise VideoError(f"{source.path}: cannot be copied: {error}; {advice}") from error
