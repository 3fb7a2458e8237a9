import csv
import hashlib
import io

import av
import pytest

from amc_codec.decode.stream import decode_file, decode_stream
from amc_codec.errors import CodecError
from amc_codec.syntax.grid import new_grid
from amc_codec.syntax.nal import is_slice, read_annex_b, split_annex_b
from amc_codec.syntax.parameter_sets import ParameterSets
from amc_codec.syntax.parse import read_slice_data, slice_context
from amc_codec.syntax.slice_header import parse_slice
from amc_codec.syntax.write import write_slice
from support import DATA, libav_decode, source_pictures

VECTORS = [
    f"{folder}/{path.name}"
    for folder in ("baseline", "fmo", "sp")
    for path in sorted((DATA / "vectors" / folder).glob("*.264"))
] or ["none found"]


def decoded_bytes(pictures):
    return b"".join(decoded.picture.to_bytes() for decoded in pictures)


def md5(parts):
    return hashlib.md5(b"".join(parts)).hexdigest()


def x264_stream(path, video, parameters, pixel_format="yuv420p"):
    with av.open(str(path), "w", "h264") as container:
        stream = container.add_stream("libx264", 30, {"x264-params": parameters})
        stream.width, stream.height, stream.pix_fmt = 120, 68, pixel_format
        for picture in source_pictures(video, 12, (120, 68)):
            container.mux(stream.encode(picture.to_frame()))
        container.mux(stream.encode(None))
    return path


@pytest.mark.parametrize("name", VECTORS)
def test_decodes_to_its_md5(data, name):
    with (data / "vectors/expected.tsv").open() as table:
        expected = {row["file"]: row for row in csv.DictReader(table, delimiter="\t")}[name]
    pictures = [one.picture.copy() for one in decode_file(data / "vectors" / name)]
    if expected["luma_md5"] == "-":
        assert md5(one.to_bytes() for one in pictures) == expected["md5"]
    else:  # versions of the reference decoder disagree on the chroma of SP pictures
        assert md5(one.y.tobytes() for one in pictures) == expected["luma_md5"]


@pytest.mark.parametrize("name", VECTORS)
def test_writing_is_the_inverse_of_parsing(data, name):
    parameter_sets, count = ParameterSets(), 0
    for nal in split_annex_b((data / "vectors" / name).read_bytes()):
        parameter_sets.add(nal)
        if is_slice(nal):
            coded = parse_slice(nal, parameter_sets)
            grid = new_grid(coded.header.sps.columns, coded.header.sps.rows)
            scan = read_slice_data(coded, grid, slice_context(coded.header, 0))
            assert write_slice(coded.header, grid, scan, 0) == nal
            count += 1
    assert count >= 17


BASELINE = "cabac=0:bframes=0:8x8dct=0:weightp=0"


@pytest.mark.parametrize(
    "parameters",
    [
        "qp=1:partitions=all:ref=4",
        "qp=51:deblock=6,6",
        "crf=20:slice-max-mbs=7:chroma-qp-offset=-12:deblock=-3,2",
        "crf=30:no-deblock=1:constrained-intra=1:keyint=5",
        "crf=24:sliced-threads=1:threads=2:intra-refresh=1:keyint=6",
    ],
)
def test_agrees_with_libavcodec(video, tmp_path, parameters):
    path = x264_stream(tmp_path / "a.264", video, f"{BASELINE}:{parameters}")
    assert decoded_bytes(decode_file(path)) == libav_decode(path)


def test_slices_may_come_in_any_order(title):
    nals = split_annex_b(b"".join(title.access_units()))
    backward = title.parameter_nals + [
        coded.nal for picture in range(title.frames) for coded in title.slices(picture)[::-1]
    ]
    assert backward != nals
    assert decoded_bytes(decode_stream(backward)) == decoded_bytes(decode_stream(nals))


@pytest.mark.parametrize(
    ("parameters", "pixel_format", "feature"),
    [
        ("cabac=1", "yuv420p", "CABAC"),
        ("bframes=2:b-adapt=0", "yuv420p", "B slices"),
        ("8x8dct=1", "yuv420p", "8x8 transform"),
        ("weightp=2", "yuv420p", "weighted prediction"),
        ("interlaced=1", "yuv420p", "interlaced"),
        ("cqm=jvt", "yuv420p", "scaling matrices"),
        ("qp=0", "yuv420p", "lossless"),
        ("qp=20", "yuv422p", "4:2:2"),
        ("qp=20", "yuv420p10le", "10-bit"),
    ],
)
def test_names_the_unsupported_feature(video, tmp_path, parameters, pixel_format, feature):
    path = x264_stream(tmp_path / "a.264", video, f"{BASELINE}:{parameters}", pixel_format)
    with pytest.raises(CodecError, match=f"unsupported.*{feature}"):
        list(decode_file(path))


def test_names_scalable_coding(data):
    with pytest.raises(CodecError, match="scalable"):
        list(decode_file(data / "vectors/svc/spatial_ippp.264"))


def test_pictures_before_a_missing_slice_are_given(title):
    nals = split_annex_b(b"".join(title.access_units()))
    nals.remove(title.slices(7)[1].nal)
    pictures = []
    with pytest.raises(CodecError, match="macroblocks of a picture are missing"):
        pictures.extend(decode_stream(nals))
    assert len(pictures) == 7


@pytest.mark.parametrize("chunk_size", [1, 2, 5, 1000])
def test_start_codes_may_straddle_reads(title, chunk_size):
    stream = b"junk" + b"".join(title.access_units())[:6000]
    assert list(read_annex_b(io.BytesIO(stream), chunk_size)) == split_annex_b(stream)
