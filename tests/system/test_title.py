import pytest

from amc_codec.encode.settings import Encoding
from amc_codec.syntax.nal import split_annex_b
from amc_server.title.executors import open_pool
from amc_server.title.format import TitleError
from amc_server.title.prepare import prepare
from amc_server.title.reader import Title
from support import FRAMES, SIZE, SLICES


def read_all(path):
    title = Title(path)
    for picture in range(title.frames):
        title.slices(picture)
        if not title.is_key(picture):
            title.alternatives(picture)


def test_holds_what_was_asked_for(grouped_title):
    assert (grouped_title.frames, grouped_title.sps.size, grouped_title.rate) == (FRAMES, SIZE, 30)
    assert grouped_title.metadata.key_pictures == [0, 15, 30, 45]
    assert {len(grouped_title.slices(picture)) for picture in range(FRAMES)} == {SLICES}
    nals = split_annex_b(b"".join(grouped_title.access_units()))
    assert sum(map(len, nals)) == grouped_title.metadata.default_bytes
    assert nals[0][1] == 66 and nals[0][2] & 0x40, "Constrained Baseline"


@pytest.mark.parametrize("jobs", [1, 7])
def test_does_not_depend_on_the_number_of_threads(video, grouped_title, tmp_path, jobs):
    with open_pool(jobs) as pool:
        encoding = Encoding(gop=15, slices=SLICES)
        again = prepare(video, tmp_path / "a.amc", encoding, size=SIZE, frames=FRAMES, pool=pool)
    assert again.path.read_bytes() == grouped_title.path.read_bytes()


def test_rate_controls_and_slice_sizes(video, tmp_path):
    title = prepare(
        video, tmp_path / "a.amc", Encoding(bitrate=300_000, slice_bytes=300), size=SIZE
    )
    assert title.summary["bitrate"] == pytest.approx(300_000, rel=0.15)
    assert (
        max(len(one.nal) for picture in range(title.frames) for one in title.slices(picture)) <= 300
    )
    sizes = [
        prepare(video, tmp_path / "a.amc", Encoding(crf=crf), size=SIZE, frames=5).summary[
            "bitrate"
        ]
        for crf in (20, 35)
    ]
    assert sizes[0] > 2 * sizes[1]


def test_a_failure_midway_keeps_the_old_title_and_leaves_nothing_else(video, title, tmp_path):
    path = tmp_path / "a.amc"
    path.write_bytes(title.path.read_bytes())

    def interrupt(done, _expected):
        if done == 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        prepare(video, path, size=SIZE, progress=interrupt)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == title.path.read_bytes()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: b"", "not a title"),
        (lambda data: data[:16], "cut short"),
        (lambda data: data[:-1], "cut short"),
        (lambda data: data[:8] + b"\x63" + data[9:], "format 99"),
        (lambda data: data[:100] + bytes([data[100] ^ 1]) + data[101:], "damaged at picture 0"),
        (
            lambda data: data[:90_000] + bytes([data[90_000] ^ 1]) + data[90_001:],
            "damaged at picture",
        ),
        (lambda data: data[:-60] + bytes([data[-60] ^ 1]) + data[-59:], "damaged"),
    ],
)
def test_damage_is_named(title, tmp_path, change, cause):
    path = tmp_path / "a.amc"
    path.write_bytes(change(title.path.read_bytes()))
    with pytest.raises(TitleError, match=f"a.amc: .*{cause}"):
        read_all(path)


def test_a_file_that_is_cut_short_in_use_gives_an_error(title, tmp_path):
    path = tmp_path / "a.amc"
    path.write_bytes(title.path.read_bytes())
    opened = Title(path)
    path.write_bytes(b"")
    with pytest.raises(TitleError, match="cut short while in use"):
        opened.slices(30)
