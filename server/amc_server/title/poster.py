"""A still that stands for a title."""

from amc_codec.decode.libav import LibavDecoder
from amc_codec.video.jpeg import JpegCoder
from amc_server.title.format import TitleError
from amc_server.title.reader import Title


def poster(title: Title) -> bytes:
    """A JPEG of the key picture about a third of the way in, past any fade from black."""
    nals = title.nals(title.key_before(title.frames // 3))
    picture = LibavDecoder().decode(title.parameter_nals + nals)
    if picture is None:
        raise TitleError(title.path, "the title cannot be decoded")
    return JpegCoder(title.sps.size, title.sps.matrix).code(picture.cropped(*title.sps.size))
