import pytest
from virtual import shortfall

from amc_codec.errors import VideoError
from amc_codec.syntax.nal import is_slice, split_annex_b
from amc_title.prepare import prepare
from support import ffmpeg

BASELINE = "-c:v", "libx264", "-profile:v", "baseline"
SUITABLE = *BASELINE, "-x264-params", "constrained-intra=1:slices=3:keyint=25:ref=3"


def slices(data):
    return list(filter(is_slice, split_annex_b(data)))


@pytest.mark.parametrize("name", ["a.mp4", "a.ts", "a.264"])
def test_a_suitable_file_keeps_its_slices_and_heals(video, tmp_path, name):
    source = tmp_path / name
    ffmpeg("-i", video, "-frames", 40, "-s", "248x140", *SUITABLE, source)
    title = prepare(source, tmp_path / "a.amc", copy=True)
    original = ffmpeg("-i", source, "-c", "copy", "-f", "h264", "-")
    assert slices(b"".join(title.access_units())) == slices(original)
    assert (title.frames, title.rate, title.metadata.key_pictures) == (40, 30, [0, 25])
    lost, _ = shortfall(title, video, viewer={"conceal": "copy"}, drop=[(5, 1)], feedback_delay=1)
    assert lost[5] > 3 and lost[6:].max() < 1


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ((), "CABAC|High"),
        (BASELINE, "intra prediction is not constrained"),
        (("-c:v", "mpeg4"), "mpeg4, not H.264"),
        ((*SUITABLE, "-vf", "setsar=2"), "not square"),
    ],
)
def test_another_is_refused_with_the_reason(video, tmp_path, options, reason):
    ffmpeg("-i", video, "-frames", 5, *options, tmp_path / "a.mp4")
    with pytest.raises(VideoError, match=f"cannot be copied: .*({reason})"):
        prepare(tmp_path / "a.mp4", tmp_path / "a.amc", copy=True)


def test_sound_that_cannot_be_kept_is_named(tmp_path, caplog):
    pictures, sound = (
        ("-f", "lavfi", "-i", "testsrc2=64x48:25:1"),
        ("-f", "lavfi", "-i", "sine=d=2"),
    )
    ffmpeg(*pictures, *sound, *SUITABLE, "-c:a", "flac", tmp_path / "tail.mkv")
    assert prepare(tmp_path / "tail.mkv", tmp_path / "a.amc", copy=True).frames == 25
    assert "cuts off 1.0 s of sound" in caplog.text
    ffmpeg("-itsoffset", 1, *pictures, *sound, *SUITABLE, "-c:a", "flac", tmp_path / "lead.mkv")
    with pytest.raises(VideoError, match="sound begins long before"):
        prepare(tmp_path / "lead.mkv", tmp_path / "a.amc", copy=True)
