"""Video as people have it, beside what the ffmpeg command or plain arithmetic makes of it."""

import struct
import wave
from fractions import Fraction

import av
import numpy as np
import pytest

from amc_codec.errors import VideoError
from amc_codec.video.quality import psnr
from amc_codec.video.source import VideoSource
from amc_settings.encoding import Encoding
from amc_title.prepare import prepare
from support import ffmpeg, write_video

PATTERN = "-f", "lavfi", "-i", "testsrc2=96x64:25:0.4"
HABLE = "zscale=t=linear,format=gbrpf32le,zscale=p=bt709,tonemap=hable,zscale=t=bt709"
RED = 200, 40, 60


def made(path, *arguments):
    ffmpeg(*arguments, path)
    return path


def exported(video, **options):
    """The default stream of its title, as a file."""
    title = prepare(video, video.with_name("title.amc"), Encoding(qp=12), **options)
    stream = video.with_name("title.264")
    stream.write_bytes(b"".join(title.access_units()))
    return title, stream


def luma(path, size):
    planes = np.frombuffer(
        ffmpeg("-i", path, "-pix_fmt", "yuv420p", "-f", "rawvideo", "-"), np.uint8
    )
    return planes.reshape(-1, size[1] * 3 // 2, size[0])[:, : size[1]].copy()


def colour_shown(stream):
    """By a player that heeds the tags."""
    return np.frombuffer(
        ffmpeg("-i", stream, "-pix_fmt", "rgb24", "-f", "rawvideo", "-"), np.uint8
    )[:3]


def flat(colour):
    return "-f", "lavfi", "-i", f"color=0x{bytes(colour).hex()}:64x48:25:0.1,format=rgb24"


@pytest.mark.parametrize(
    "name",
    ["a.mp4", "a.mov", "a.mkv", "a.webm", "a.avi", "a.ts", "a.gif", "a.y4m", "a.264", "é b.MP4"],
)
def test_containers(tmp_path, name):
    video = made(tmp_path / name, *PATTERN)
    title, stream = exported(video)
    assert (title.frames, title.rate, title.sps.size) == (10, 25, (96, 64))
    assert min(map(psnr, luma(stream, (96, 64)), luma(video, (96, 64)))) > 38


@pytest.mark.parametrize(
    ("name", "size", "options"),
    [
        ("a_qcif.yuv", (176, 144), {}),
        ("A_CIF.YUV", (352, 288), {}),
        ("a_96x64_30.yuv", (96, 64), {}),
        ("a.yuv", (96, 64), {"size": (96, 64), "fps": Fraction(12)}),
    ],
)
def test_raw_video(tmp_path, name, size, options):
    path = made(tmp_path / name, *PATTERN, "-s", "{}x{}".format(*size), "-f", "rawvideo")
    with VideoSource(path, options.get("size"), options.get("fps")) as source:
        assert (source.size, source.rate) == (size, options.get("fps", 30))
        assert b"".join(picture.to_bytes() for picture in source) == path.read_bytes()


@pytest.mark.parametrize(
    ("matrix", "turn"),
    [
        ((0, 1, -1, 0), lambda image: np.rot90(image, -1)),
        ((0, -1, 1, 0), np.rot90),
        ((-1, 0, 0, -1), lambda image: np.rot90(image, 2)),
        ((-1, 0, 0, 1), np.fliplr),
        ((1, 0, 0, -1), np.flipud),
        ((0, 1, 1, 0), np.transpose),
    ],
)
def test_rotation_and_mirroring(tmp_path, matrix, turn):
    video = made(tmp_path / "a.mp4", *PATTERN)
    upright, data = turn(luma(video, (96, 64))[0]), bytearray(video.read_bytes())
    a, b, c, d = (value << 16 for value in matrix)
    struct.pack_into(">5i", data, data.index(b"tkhd") + 44, a, b, 0, c, d)
    video.write_bytes(data)
    with VideoSource(video) as source:
        assert np.array_equal(next(iter(source)).y, upright)


def test_pixels_become_square(tmp_path):
    title, _ = exported(made(tmp_path / "a.mkv", *PATTERN, "-vf", "setsar=4/3"))
    assert title.sps.size == (128, 64)


def test_interlacing_leaves_no_comb(tmp_path):
    moving = (
        "-f",
        "lavfi",
        "-i",
        "color=black:96x64:50:0.4,geq=lum=if(lt(X\\,4*N)\\,200\\,30):cb=128:cr=128",
    )
    video = made(
        tmp_path / "a.mkv",
        *moving,
        "-vf",
        "tinterlace=interleave_top",
        "-flags",
        "+ilme+ildct",
        "-crf",
        1,
    )
    title, stream = exported(video)
    combed, shown = (
        abs(np.diff(luma(one, (96, 64))[2:-1].astype(int), axis=1)).mean()
        for one in (video, stream)
    )
    assert title.duration == 0.4 and combed > 5 > 1 > shown


@pytest.mark.parametrize(
    ("size", "coded"), [((33, 17), (34, 18)), ((1, 1), (2, 2)), ((50, 22), (50, 22))]
)
def test_awkward_sizes_lose_no_line(tmp_path, size, coded):
    image = np.zeros((size[1], size[0], 3), np.uint8)
    image[-1], image[:, -1] = 255, 255
    title, stream = exported(write_video(tmp_path / "a.mkv", [image] * 3))
    shown = luma(stream, coded)[-1][: size[1], : size[0]]
    assert title.sps.size == coded and np.array_equal(shown > 128, image[..., 0] > 128)


def test_a_size_that_changes_is_fitted_in(tmp_path):
    def part(size):
        grey = "-f", "lavfi", "-i", f"color=gray:{size}:25:0.12"
        return ffmpeg(*grey, "-c:v", "libx264", "-f", "mpegts", "-")

    parts = part("96x48"), part("32x32")
    (tmp_path / "a.ts").write_bytes(b"".join(parts))
    title, stream = exported(tmp_path / "a.ts")
    first, *_, last = luma(stream, (96, 48))
    assert title.frames == 6 and first.min() > 100
    assert last[:, 26:70].min() > 100 and last[:, :22].max() < 30


@pytest.mark.parametrize(
    ("pixels", "tags", "colour"),
    [
        ("yuv420p10le", "bt709", RED),
        ("yuv422p", "bt709", RED),
        ("yuv444p", "smpte170m", RED),
        ("yuv420p", "bt709", RED),
        ("yuv420p", "bt470bg", RED),
        ("bgr0", None, RED),
        ("gray", None, (30, 30, 30)),
        ("full", "bt709", RED),
        ("full", "bt709", (10, 10, 10)),
    ],
)
def test_colours_reach_the_viewer(tmp_path, pixels, tags, colour):
    levels = "pc" if pixels in ("full", "gray") else "tv"
    convert = (
        ("-vf", f"scale=out_color_matrix={tags}:out_range={levels}", "-colorspace", tags)
        if tags
        else ()
    )
    options = "-pix_fmt", pixels.replace("full", "yuv420p"), "-color_range", levels, "-c:v", "ffv1"
    _, stream = exported(made(tmp_path / "a.mkv", *flat(colour), *convert, *options))
    assert abs(colour_shown(stream) - np.array(colour)).max() <= 5
    with av.open(str(stream)) as container:
        assert (next(container.decode(video=0)).colorspace == 1) == (tags == "bt709")


@pytest.mark.parametrize("transfer", ["smpte2084", "arib-std-b67"])
def test_hdr_is_tone_mapped_and_says_so(tmp_path, caplog, transfer):
    tags = "-color_trc", transfer, "-color_primaries", "bt2020", "-colorspace", "bt2020nc"
    ramp = "-f", "lavfi", "-i", "color=black:256x16:25:0.1,geq=lum=16+X*219/255:cb=128:cr=128"
    video = made(tmp_path / "a.mkv", *ramp, "-pix_fmt", "yuv420p10le", *tags, "-c:v", "ffv1")
    _, stream = exported(video)
    shown = luma(stream, (256, 16))[0, 8].astype(int)
    white = 148 if transfer == "smpte2084" else 191  # paper white, by ITU-R BT.2408
    assert "HDR was tone-mapped" in caplog.text and np.diff(shown).min() >= -2
    assert shown[0] < 24 and shown[-1] > 230
    assert shown[white] == pytest.approx(181, abs=3)  # as with ffmpeg's hable: 193 of 255
    to_sdr = f"{HABLE}:m=bt709:r=tv,format=yuv420p"
    hable = luma(made(tmp_path / "hable.y4m", "-i", video, "-vf", to_sdr), (256, 16))[0, 8]
    assert abs(shown - hable)[:white].mean() < 5
    with av.open(str(stream)) as container:
        assert next(container.decode(video=0)).color_trc == 1


@pytest.mark.parametrize("transfer", ["smpte2084", "arib-std-b67"])
def test_hdr_colours_are_close_to_those_of_hable(tmp_path, transfer):
    to_hdr = f"zscale=tin=bt709:pin=bt709:t={transfer}:p=bt2020:m=bt2020nc:r=tv,format=yuv420p10le"
    video = made(tmp_path / "a.mkv", *flat(RED), "-vf", to_hdr, "-c:v", "ffv1")
    expected = colour_shown(made(tmp_path / "a.png", "-i", video, "-vf", HABLE, "-frames", 1))
    assert abs(colour_shown(exported(video)[1]).astype(int) - expected).max() < 12


def pictures_of(path):
    with VideoSource(path) as source:
        return [picture.copy() for picture in source]


def white_size(picture):
    return tuple(int((picture.y > 128).any(axis=axis).sum()) for axis in (0, 1))


def test_a_square_stays_square_when_the_pixels_change_shape(data):
    sizes = list(map(white_size, pictures_of(data / "faults/aspect.ts")))
    assert sizes[0] == (40, 40) and all(abs(width - height) <= 1 for width, height in sizes)


@pytest.mark.parametrize("kind", ["mpegts", "h264"])
@pytest.mark.parametrize("aspects", [(1, 2), (2, 1)])
def test_each_picture_has_its_own_pixel_shape(tmp_path, kind, aspects):
    def part(aspect):
        square = (
            f"color=black:96x64:25:0.4,drawbox=8:8:{32 // aspect}:32:white:fill,setsar={aspect}"
        )
        return ffmpeg("-f", "lavfi", "-i", square, "-c:v", "libx264", "-f", kind, "-")

    (tmp_path / "a").write_bytes(b"".join(map(part, aspects)))
    sizes = list(map(white_size, pictures_of(tmp_path / "a")))
    assert len(sizes) == 20 and all(width == height for width, height in sizes)


def test_the_container_crops(data):
    path = data / "faults/crop.mkv"
    assert np.array_equal(pictures_of(path)[0].y, luma(path, (96, 64))[0, 8:56])


def test_a_clean_aperture_crops(tmp_path):
    video = made(tmp_path / "a.mov", *PATTERN, "-vf", "setsar=1")
    whole, data = luma(video, (96, 64))[0], bytearray(video.read_bytes())
    clap = struct.pack(">I4s8i", 40, b"clap", 80, 1, 60, 1, 4, 1, 0, 1)
    boxes = b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"
    for at in (data.index(box, data.rindex(b"moov")) - 4 for box in boxes):
        struct.pack_into(">I", data, at, struct.unpack_from(">I", data, at)[0] + len(clap))
    at = data.rindex(b"pasp") - 4
    video.write_bytes(data[:at] + clap + data[at:])
    assert np.array_equal(pictures_of(video)[0].y, whole[2:62, 12:92])


def test_hidden_colour_does_not_show(data):
    picture = pictures_of(data / "faults/alpha.mov")[0]
    assert picture.y.min() == 16 and picture.y.max() < 100 and picture.cr.min() >= 120


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mov", ("-c:v", "png")),
        ("a.mov", ("-c:v", "prores_ks", "-pix_fmt", "yuva444p10le")),
        ("a.mkv", ("-c:v", "ffv1", "-pix_fmt", "yuva420p")),
        ("a.webm", ("-c:v", "libvpx-vp9", "-pix_fmt", "yuva420p")),
    ],
)
def test_transparency_is_laid_over_black(tmp_path, name, options):
    fading = "color=black:32x32:25:0.12,format=rgba,geq=r=200:g=40:b=60:a=255-127.5*N"
    shown = pictures_of(made(tmp_path / name, "-f", "lavfi", "-i", fading, *options))
    opaque, half, clear = (np.array([one.mean() for one in picture]) for picture in shown)
    assert clear == pytest.approx([16, 128, 128], abs=2) and opaque[2] > 190
    assert half == pytest.approx((opaque + clear) / 2, abs=2)


def test_a_variable_rate_shows_each_picture_at_its_time(tmp_path):
    times = [0, 7, 19, 20, 41, 70]
    images = [np.full((16, 16, 3), 40 * index, np.uint8) for index in range(6)]
    title, stream = exported(
        write_video(tmp_path / "a.mkv", images, times=[3000 + 1000 * one // 30 for one in times])
    )
    shown = np.round((luma(stream, (16, 16))[:, 0, 0] - 16.0) * 255 / 219 / 40).tolist()
    starts = [float(shown.index(number) / title.rate) for number in range(6)]
    assert starts == pytest.approx([one / 30 for one in times], abs=0.02)


def test_a_stream_without_a_duration(tmp_path):
    (video := tmp_path / "a.mkv").write_bytes(ffmpeg(*PATTERN, "-f", "matroska", "-live", 1, "-"))
    assert exported(video)[0].frames == 10


@pytest.mark.parametrize("name", ["a.png", "a.mp4"])
def test_a_single_picture(tmp_path, name):
    assert exported(made(tmp_path / name, *PATTERN, "-frames", 1))[0].frames == 1


def test_cover_art_is_passed_over(tmp_path):
    cover = made(tmp_path / "cover.png", *flat(RED), "-frames", 1)
    streams = (
        "-map",
        0,
        "-map",
        1,
        "-c:v:0",
        "png",
        "-disposition:v:0",
        "attached_pic",
        "-c:v:1",
        "libx264",
    )
    video = made(tmp_path / "a.mp4", "-i", cover, *PATTERN, *streams)
    assert exported(video)[0].sps.size == (96, 64)
    song = made(
        tmp_path / "a.mp3",
        "-i",
        cover,
        "-f",
        "lavfi",
        "-i",
        "sine=d=0.2",
        "-map",
        0,
        "-map",
        1,
        "-c:v",
        "copy",
    )
    with pytest.raises(VideoError, match="only sound"):
        exported(song)


def test_sound_alone_and_nothing_at_all(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "w") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(8000))
    (tmp_path / "a.mp4").touch()
    (tmp_path / "a.yuv").write_bytes(bytes(1000))
    for name, cause in ("a.wav", "only sound"), ("a.mp4", "is empty"), ("a.yuv", "needs --size"):
        with pytest.raises(VideoError, match=cause):
            exported(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["a.mp4", "fast.mp4", "a.mkv", "a.webm", "a.avi", "a.gif", "a.y4m", "a_96x64.yuv"]
)
def test_a_truncated_file_is_named(tmp_path, name):
    video = made(tmp_path / name, *PATTERN, *["-movflags", "faststart"] * ("fast" in name))
    video.write_bytes(video.read_bytes()[: video.stat().st_size * 3 // 4])
    with pytest.raises(VideoError, match="truncated"):
        exported(video)
    assert not (tmp_path / "title.amc").exists()
    assert name == "a.mp4" or exported(video, frames=1)[0].frames == 1


@pytest.mark.parametrize("name", ["a.y4m", "a_65536x65536.yuv"])
def test_a_huge_picture_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes(b"YUV4MPEG2 W65536 H65536 F25:1 C420\nFRAME\n" + bytes(99))
    with pytest.raises(VideoError, match="65536x65536 is too large"):
        exported(tmp_path / name)


def test_4k(tmp_path):
    video = made(tmp_path / "a.y4m", "-f", "lavfi", "-i", "color=red:3840x2160:30:0.06")
    assert prepare(video, tmp_path / "a.amc").sps.size == (3840, 2160)
