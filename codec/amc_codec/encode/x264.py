"""The default stream: Constrained Baseline from x264, shaped so that it can be spliced.

Groups of pictures are closed and of one length, every picture is a reference, and intra prediction
is constrained, so that damage spreads only along motion vectors.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sized

import av

from amc_codec.encode.coded import CodedPicture
from amc_codec.errors import VideoError
from amc_codec.syntax.nal import NalType, is_slice, nal_type, split_annex_b
from amc_codec.video.picture import Picture, VideoFormat
from amc_settings.encoding import DEFAULT_QP, DEFAULT_SLICE_BYTES, Encoding


def _slicing(encoding: Encoding, columns: int, rows: int) -> dict[str, int]:
    if encoding.slices is None:
        return {"slice-max-size": encoding.slice_bytes or DEFAULT_SLICE_BYTES}
    length = -(-columns * rows // encoding.slices)
    # Slices of equal length cannot make up every count; slices of whole rows can.
    if -(-columns * rows // length) != encoding.slices and encoding.slices <= rows:
        return {"slices": encoding.slices}
    return {"slice-max-mbs": length}


def _rate_control(encoding: Encoding) -> dict[str, float]:
    if encoding.crf is not None:
        return {"crf": encoding.crf}
    if encoding.bitrate is not None:
        kilobits = encoding.bitrate // 1000
        return {"bitrate": kilobits, "vbv-maxrate": 3 * kilobits // 2, "vbv-bufsize": kilobits}
    # A fixed quantiser is for measuring, and psychovisual tuning would only cost PSNR.
    return {"qp": encoding.qp or DEFAULT_QP, "psy": 0}


def open_context(video: VideoFormat) -> av.VideoCodecContext:
    context = av.CodecContext.create("libx264", "w")
    assert isinstance(context, av.VideoCodecContext)
    context.width, context.height = video.size
    context.pix_fmt = "yuv420p"
    context.color_primaries, context.color_trc, context.colorspace = video.colour
    context.framerate, context.time_base = video.rate, 1 / video.rate
    return context


def _open(
    encoding: Encoding, video: VideoFormat, preset: str, extra: dict[str, int]
) -> av.VideoCodecContext:
    columns, rows = (-(-side // 16) for side in video.size)
    parameters = {
        "keyint": encoding.gop,
        "scenecut": 0,
        "ref": encoding.refs,
        "dpb-size": encoding.kept_pictures(columns * rows),
        "constrained-intra": 1,
        "threads": 1,  # the stream would otherwise depend on the machine
        "force-cfr": 1,
        **_slicing(encoding, columns, rows),
        **_rate_control(encoding),
        **extra,
    }
    if encoding.intra_refresh:
        parameters |= {"intra-refresh": 1, "ref": 1, "dpb-size": 1}
    context = open_context(video)
    context.options = {
        "profile": "baseline",
        "preset": preset,
        "x264-params": ":".join(f"{name}={value}" for name, value in parameters.items()),
    }
    return context


def encode(
    pictures: Iterable[Picture],
    video: VideoFormat,
    encoding: Encoding,
    preset: str = "medium",
    extra: dict[str, int] | None = None,
) -> Iterator[CodedPicture]:
    """`extra` holds further parameters, by x264's names."""
    context, waiting = _open(encoding, video, preset, extra or {}), deque[Picture]()

    def coded(frame: av.VideoFrame | None) -> Iterator[CodedPicture]:
        try:
            packets = context.encode(frame)
        except av.FFmpegError as error:
            raise VideoError(f"x264 cannot code this video: {error.strerror}") from error
        for packet in packets:
            nals = split_annex_b(bytes(packet))
            sets = [nal for nal in nals if nal_type(nal) in (NalType.SPS, NalType.PPS)]
            yield CodedPicture(sets, [nal for nal in nals if is_slice(nal)], waiting.popleft())

    for index, picture in enumerate(pictures):
        frame = picture.to_frame()
        frame.pts = index
        waiting.append(picture)
        yield from coded(frame)
    yield from coded(None)


def _corrected_rate(
    pictures: Iterable[Picture], video: VideoFormat, encoding: Encoding
) -> dict[str, int]:
    """A group is too short for x264's rate control to settle, so a trial finds its error."""
    if encoding.bitrate is None:
        return {}
    sizes = [sum(map(len, one.slices)) for one in encode(pictures, video, encoding, "faster")]
    ratio = encoding.bitrate * len(sizes) / float(8 * sum(sizes) * video.rate)
    return {"bitrate": max(round(encoding.bitrate * min(max(ratio, 0.5), 1.5) / 1000), 1)}


def encode_group(
    pictures: Iterable[Picture], video: VideoFormat, encoding: Encoding, _number: int
) -> Iterator[CodedPicture]:
    extra = _corrected_rate(pictures, video, encoding) if isinstance(pictures, Sized) else {}
    return encode(pictures, video, encoding, extra=extra)
