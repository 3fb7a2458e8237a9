"""A still that stands for a title."""

from amc_codec.decode.libav import LibavDecoder
from amc_codec.video.jpeg import JpegCoder
from amc_codec.video.picture import Picture
from amc_server.title.format import TitleError
from amc_server.title.reader import Title


def poster(title: Title) -> bytes:
    """A JPEG of the key picture about a third of the way in, past any fade from black."""
    nals = title.nals(title.key_before(title.frames // 3))
    picture = LibavDecoder().decode(title.parameter_nals + nals)
    if picture is None:
        raise TitleError(title.path, "the title cannot be decoded")
    width, height = title.sps.size
    chroma = (plane[: height // 2, : width // 2] for plane in picture[1:])
    return JpegCoder((width, height)).code(Picture(picture.y[:height, :width], *chroma))
