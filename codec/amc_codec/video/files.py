"""Opening a media file, and saying why one cannot be used."""

import contextlib
import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import av
import av.logging
from av.container import InputContainer
from av.stream import Disposition

from amc_codec.errors import VideoError
from amc_codec.video.truncation import is_cut_short

MAX_SIDE, MAX_AREA = 16_384, 8192 * 4352
USUAL_RATE, RAW_RATE = Fraction(25), Fraction(30)
Size = tuple[int, int]

_OPTIONS = {"protocol_whitelist": "file", "max_pixels": str(2 * MAX_AREA)}
# libavformat would draw text files as pictures.
_TEXT_FORMATS = {"tty", "bin", "xbin", "adf", "idf"}
_SUFFIXES = {
    ".264", ".3gp", ".avi", ".flv", ".gif", ".h264", ".m2ts", ".m4v", ".mkv", ".mov", ".mp4",
    ".mpeg", ".mpg", ".mts", ".mxf", ".ogv", ".ts", ".webm", ".wmv", ".y4m", ".yuv",
}  # fmt: skip
_NAMED_SIZES = {"sqcif": (128, 96), "qcif": (176, 144), "cif": (352, 288), "4cif": (704, 576)}


def videos_in(folder: Path) -> list[Path]:
    files = (path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    return sorted(path for path in files if path.suffix.lower() in _SUFFIXES)


def check_size(path: Path, size: Size) -> None:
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
    """libavformat's error codes say little, but its log says more."""
    level = av.logging.get_level()
    av.logging.set_level(av.logging.ERROR)
    av.logging.set_skip_repeated(False)
    try:
        with av.logging.Capture() as log, contextlib.suppress(av.FFmpegError, OSError):
            file.seek(0)
            av.open(file, "r", options=options).close()
    finally:
        av.logging.set_level(level)
    return " ".join(log[0][2].split()) if log else ""


@contextlib.contextmanager
def open_media(
    path: Path, size: Size | None = None, rate: Fraction | None = None
) -> Iterator[InputContainer]:
    """`size` and `rate` describe raw video. Other files describe themselves."""
    options, kind = _OPTIONS.copy(), None
    # Through a file object, a name such as "concat:a|b" or "http://..." is only a name.
    with path.open("rb") as file:
        if not file.peek(1):
            raise VideoError(f"{path}: the file is empty")
        if is_raw(path):
            kind, (width, height) = "rawvideo", raw_size(path, size)
            options |= {"video_size": f"{width}x{height}", "framerate": str(rate or RAW_RATE)}
        try:
            container = av.open(file, "r", kind, options, metadata_errors="replace")
        except (av.FFmpegError, OSError) as error:
            raise refusal(path, _complaint(file, options) or error.strerror or "") from error
        with container:
            yield container


def was_cut(path: Path) -> bool:
    with path.open("rb") as file:
        return not is_raw(path) and is_cut_short(file)


def _check_logged_size(path: Path, complaint: str) -> None:
    if match := re.search(r"Picture size (\d+)x(\d+)", complaint):
        check_size(path, (int(match[1]), int(match[2])))


def refusal(path: Path, detail: str) -> VideoError:
    """For a file that gives no picture."""
    _check_logged_size(path, detail)
    cause = "the file is truncated" if was_cut(path) else "not a video file"
    return VideoError(f"{path}: {cause} ({detail})")


def video_stream(path: Path, container: InputContainer) -> av.VideoStream:
    """The first that is not cover art."""
    for stream in () if container.format.name in _TEXT_FORMATS else container.streams.video:
        if not stream.disposition & Disposition.attached_pic and stream.codec_context:
            check_size(path, (stream.codec_context.width, stream.codec_context.height))
            if stream.codec_context.width == 0:  # perhaps because the decoder refused the size
                with path.open("rb") as file:
                    _check_logged_size(path, _complaint(file, _OPTIONS))
            stream.codec_context.options = _OPTIONS.copy()
            return stream
    if container.streams.audio and not was_cut(path):
        raise VideoError(f"{path}: the file holds only sound, and no video")
    raise refusal(path, "it holds no pictures that can be decoded")
