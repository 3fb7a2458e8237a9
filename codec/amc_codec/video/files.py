"""Opening a media file, and saying why one cannot be used."""

import contextlib
import re
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import av
import av.logging
from av.container import InputContainer
from av.stream import Disposition

from amc_codec.errors import VideoError
from amc_codec.video import libav_log
from amc_codec.video.media_file import MediaFile
from amc_codec.video.truncation import is_cut_short

MAX_SIDE, MAX_AREA = 16_384, 8192 * 4352
USUAL_RATE, RAW_RATE = Fraction(25), Fraction(30)
Size = tuple[int, int]

_OPTIONS = {
    "protocol_whitelist": "file",
    "max_pixels": str(2 * MAX_AREA),
    "merge_pmt_versions": "1",  # in MPEG-TS, a stream goes on although its PID changes
}
# libavformat would draw text files as pictures.
_TEXT_FORMATS = {"tty", "bin", "xbin", "adf", "idf"}
_PLAYLISTS = {"concat", "dash", "hls"}
VIDEO_SUFFIXES = {
    ".264", ".3gp", ".avi", ".flv", ".gif", ".h264", ".m2ts", ".m4v", ".mkv", ".mov", ".mp4",
    ".mpeg", ".mpg", ".mts", ".mxf", ".ogv", ".ts", ".webm", ".wmv", ".y4m", ".yuv",
}  # fmt: skip
_NAMED_SIZES = {"sqcif": (128, 96), "qcif": (176, 144), "cif": (352, 288), "4cif": (704, 576)}


def check_size(path: Path | MediaFile, size: Size) -> None:
    columns, rows = (-(-side // 16) for side in size)
    if max(size) > MAX_SIDE or 256 * columns * rows > MAX_AREA:
        raise VideoError(
            f"{path}: a picture of {size[0]}x{size[1]} is too large: the limit is the area of "
            f"8192x4352, and {MAX_SIDE} a side"
        )


def is_raw(path: Path) -> bool:
    return path.suffix.lower() == ".yuv"


def raw_size(path: Path, given: Size | None) -> Size:
    """`given` wins over the name, unless it is only the name's size made even."""
    name, size = path.stem.lower(), None
    if match := re.search(r"([1-9]\d*)x([1-9]\d*)", name):
        size = int(match[1]), int(match[2])
    elif match := re.search(r"(?:sq|q|(?<!\d)4|(?<![a-z]))cif(?![a-z])", name):
        size = _NAMED_SIZES[match[0]]
    if size is None or (given and given != (size[0] + size[0] % 2, size[1] + size[1] % 2)):
        size = given
    if size is None:
        raise VideoError(f"{path}: raw video needs --size, or qcif, cif or WxH in its name")
    check_size(path, size)
    return size


def _complaint(file: BinaryIO, options: dict[str, str]) -> str:
    with libav_log.captured(av.logging.ERROR) as log, contextlib.suppress(av.FFmpegError, OSError):
        file.seek(0)
        av.open(file, "r", options=options).close()
    return " ".join(log[0][2].split()) if log else ""


def open_container(
    path: Path, file: BinaryIO, size: Size | None = None, rate: Fraction | None = None
) -> InputContainer:
    """`size` and `rate` describe raw video. Other files describe themselves."""
    options, kind = _OPTIONS.copy(), None
    if is_raw(path):
        kind, (width, height) = "rawvideo", raw_size(path, size)
        options |= {"video_size": f"{width}x{height}", "framerate": str(rate or RAW_RATE)}
    # Through a file object, a name such as "concat:a|b" or "http://..." is only a name.
    return av.open(file, "r", kind, options, metadata_errors="replace")


@contextlib.contextmanager
def open_media(
    media: MediaFile, size: Size | None = None, rate: Fraction | None = None
) -> Iterator[InputContainer]:
    with media.open() as file:
        if not file.peek(1):
            raise VideoError(f"{media}: the file is empty")
        try:
            container = open_container(media.path, file, size, rate)
        except (av.FFmpegError, OSError) as error:
            raise refusal(media, _complaint(file, _OPTIONS) or error.strerror or "") from error
        with container:
            yield container


def was_cut(media: MediaFile) -> bool:
    with media.open() as file:
        return not is_raw(media.path) and is_cut_short(file)


def _check_logged_size(media: MediaFile, complaint: str) -> None:
    if match := re.search(r"Picture size (\d+)x(\d+)", complaint):
        check_size(media, (int(match[1]), int(match[2])))


def refusal(media: MediaFile, detail: str) -> VideoError:
    """For a file that gives no picture."""
    _check_logged_size(media, detail)
    cause = "the file is truncated" if was_cut(media) else "not a video file"
    return VideoError(f"{media}: {cause} ({detail})")


def pick_video(container: InputContainer) -> av.VideoStream | None:
    """The default stream, or else the first that has pictures. Cover art does not count."""
    streams = () if container.format.name in _TEXT_FORMATS else container.streams.video
    return min(
        (
            one
            for one in streams
            if one.codec_context and Disposition.attached_pic not in one.disposition
        ),
        key=lambda one: (one.codec_context.width == 0, Disposition.default not in one.disposition),
        default=None,
    )


def video_stream(media: MediaFile, container: InputContainer) -> av.VideoStream:
    if stream := pick_video(container):
        check_size(media, (stream.codec_context.width, stream.codec_context.height))
        if stream.codec_context.width == 0:  # perhaps because the decoder refused the size
            with media.open() as file:
                _check_logged_size(media, _complaint(file, _OPTIONS))
        stream.codec_context.options = _OPTIONS.copy()
        return stream
    if container.streams.audio and not was_cut(media):
        raise VideoError(f"{media}: the file holds only sound, and no video")
    raise refusal(media, "it holds no pictures that can be decoded")


def _why_no_video(path: Path) -> str | None:
    """Of a file whose suffix promises none."""
    if path.suffix.lower() == ".amc":  # whose slices could pass for a bare H.264 stream
        return "it is a title"
    try:
        with path.open("rb") as file, open_container(path, file) as container:
            kind, has_pictures = container.format.name, pick_video(container) is not None
            is_still = has_pictures and sum(1 for _ in islice(container.demux(video=0), 3)) < 3
    except (av.FFmpegError, OSError) as error:
        return error.strerror if isinstance(error, PermissionError) else "it is not a video"
    if kind in _PLAYLISTS:
        return "it is a playlist"
    return "it is a still picture" if is_still else None if has_pictures else "it holds no video"


def videos_in(
    folder: Path, skip: Callable[[Path, str], None] = lambda _path, _why: None
) -> list[Path]:
    """Known by their suffix or by their content. `skip` is told of all else, with the reason."""
    paths = sorted(folder.iterdir())
    promised = {one.stem: one for one in paths if one.suffix.lower() in VIDEO_SUFFIXES}

    def why_skipped(path: Path) -> str | None:
        if path.name.startswith("."):
            return "it is hidden"
        if not path.is_file():
            return "it is a folder" if path.is_dir() else "it is not a regular file"
        if path.suffix.lower() in VIDEO_SUFFIXES:
            return None
        twin = promised.get(path.stem)
        return _why_no_video(path) or (f"{twin.name} has the same name" if twin else None)

    videos = []
    for path in paths:
        if reason := why_skipped(path):
            skip(path, reason)
        else:
            videos.append(path)
    return videos
