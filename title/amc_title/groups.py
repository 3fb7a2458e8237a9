"""Coding one group of pictures. It depends on no other, so it can run anywhere."""

from collections.abc import Iterable, Iterator, Sized
from dataclasses import replace

from amc_codec.encode import x264
from amc_codec.repair.alternatives import AlternativeCoder
from amc_codec.syntax.parameter_sets import ParameterSets
from amc_codec.syntax.rewrite import with_header
from amc_codec.syntax.slice_header import Slice, parse_slice
from amc_codec.video.picture import Picture, VideoFormat
from amc_papers import encoder
from amc_papers.side_info.classes import with_side_info
from amc_settings.encoding import CodedPicture, Encoding
from amc_title.writer import PackedPicture


def _renumbered(coded: Slice, idr_id: int) -> bytes:
    return with_header(coded, replace(coded.header, idr_id=idr_id))


def with_alternatives(
    pictures: Iterable[CodedPicture], encoding: Encoding, idr_id: int | None = None
) -> Iterator[PackedPicture]:
    coder = None
    for picture in with_side_info(pictures) if encoding.side_info else pictures:
        if coder is None:
            sets = ParameterSets(*picture.parameter_sets)
        nals, slices = picture.slices, [parse_slice(nal, sets) for nal in picture.slices]
        header, extras = slices[0].header, picture.extras
        starts = header.layout.positions[[coded.header.first_mb for coded in slices]].tolist()
        if header.idr and idr_id:
            nals = [_renumbered(coded, idr_id) for coded in slices]
            extras = tuple(
                (role, _renumbered(parse_slice(nal, sets), idr_id)) for role, nal in extras
            )
        coder = coder or AlternativeCoder(header.sps, encoding)
        default, packed, count = coder.add(slices, picture.source)
        yield PackedPicture(
            picture.parameter_sets if header.idr else [],
            list(zip(starts, nals, strict=True)),
            extras,
            packed,
            count,
            default.checksum(),
            header.qp,
        )


def _corrected_rate(
    pictures: Iterable[Picture], video: VideoFormat, encoding: Encoding
) -> dict[str, int]:
    """A group is too short for x264's rate control to settle, so a trial finds its error."""
    if encoding.bitrate is None:
        return {}
    sizes = [sum(map(len, one.slices)) for one in x264.encode(pictures, video, encoding, "faster")]
    ratio = encoding.bitrate * len(sizes) / float(8 * sum(sizes) * video.rate)
    return {"bitrate": max(round(encoding.bitrate * min(max(ratio, 0.5), 1.5) / 1000), 1)}


def coded(
    pictures: Iterable[Picture], video: VideoFormat, encoding: Encoding, number: int
) -> Iterator[PackedPicture]:
    # IDR pictures side by side must differ in their idr_pic_id (7.4.3).
    idr_id = number % 2 if encoding.gop == 1 else None
    length = len(pictures) if isinstance(pictures, Sized) else encoding.gop
    if encoding.is_native:
        default = encoder.encode(pictures, video, encoding, is_first=number == 0)
    else:
        extra = _corrected_rate(pictures, video, encoding) if isinstance(pictures, Sized) else {}
        default = x264.encode(pictures, video, encoding, extra=extra)
    return with_alternatives(default, replace(encoding, gop=length), idr_id)


def code_group(
    pictures: Iterable[Picture], video: VideoFormat, encoding: Encoding, number: int
) -> list[PackedPicture]:
    return list(coded(pictures, video, encoding, number))


def copy_group(pictures: list[CodedPicture], encoding: Encoding) -> list[PackedPicture]:
    return list(with_alternatives(pictures, replace(encoding, gop=min(len(pictures), 100_000))))
