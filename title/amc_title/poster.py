"""A still that stands for a title."""

from amc_codec.decode.stream import decode_stream
from amc_codec.errors import CodecError
from amc_codec.video.jpeg import JpegCoder
from amc_title.format import TitleError
from amc_title.reader import Title


def poster(title: Title) -> bytes:
    """A JPEG of the key picture about a third of the way in, past any fade from black."""
    nals = title.nals(title.key_before(title.frames // 3))
    try:
        picture = next(decode_stream(title.parameter_nals + nals)).picture
    except CodecError as error:
        raise TitleError(title.path, "the title cannot be decoded") from error
    return JpegCoder(title.sps.size, title.sps.matrix).code(picture)
