"""The browser's cores in Chromium, on the virtual clock.

A real session serves the Python viewer, and all that goes in and out of that viewer is recorded.
The browser's cores get the same datagrams at the same times. Their feedback must be the same to the
byte, so the server would have sent them just the same, and their pictures are those of a real run.
"""

import base64
import hashlib
import itertools
import statistics
from dataclasses import replace
from random import Random
from types import SimpleNamespace

import pytest
from pydantic.alias_generators import to_camel
from twins import files_page, run

from amc_client.receiver import Receiver
from amc_codec.video.source import VideoSource
from amc_lab.network import Network
from amc_netem.link import Link
from amc_server.session.description import describe
from amc_server.session.protocols import native_class
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.methods import REPAIR_MODES
from amc_settings.viewer import Viewer
from amc_title.prepare import prepare
from amc_wire.request import SessionRequest
from support import LINKS, amc, ffmpeg_decode, whole

ROUGH = {
    "loss": 0.15,
    "burst": 3,
    "delay": 0.05,
    "jitter": 0.01,
    "reorder": 0.05,
    "duplicate": 0.02,
}
FOREMAN_FRAMES = 120
SCRIPT = "replay.js"


def _text(data):
    return base64.b64encode(data).decode()


def _outcome(deadline, feedback, dues):
    return {
        "deadline": pytest.approx(max(deadline, 0), abs=1e-9),
        "feedback": feedback[0].hex() if feedback else None,
        "dues": [
            {
                "takeBack": due.take_back,
                "place": due.place,
                "units": [
                    [*unit[:3], unit.nals and list(map(_text, unit.nals))] for unit in due.units
                ],
                "shown": [due.shown_tick, due.picture, due.decoded_tick, due.is_held, due.is_clean]
                if due.shown
                else None,
                "sound": [[start, _text(payload)] for start, payload in due.sound],
            }
            for due in dues
        ],
    }


class Recorder(Receiver):
    def __init__(self, description, viewer):
        super().__init__(description, viewer, 0.0)
        wishes = {
            name: getattr(viewer, name) for name in ("repair", "latency", "ahead", "rendition")
        }
        self.events, self.outcomes = [], []
        self.recording = {
            "description": description.model_dump(mode="json"),
            "wishes": wishes | {"whenLate": "skip"},
            "events": self.events,
        }

    @property
    def deadline(self):
        """A little late, since two languages may round a power differently."""
        return super().deadline + 1e-7

    def receive(self, data, now):
        self.events.append([now, _text(data)])
        super().receive(data, now)

    def poll(self, now):
        deadline, (feedback, dues) = super().deadline, super().poll(now)
        self.events.append([now, None])
        self.outcomes.append(_outcome(deadline, feedback, dues))
        return feedback, dues


def record(title, viewer, link=None, *, seed=0, steps=(), drop=()):
    """`steps` are (time, command, arguments). `drop` is as in `simulate`."""
    viewer = replace(viewer, when_late="skip")
    request = replace(SessionRequest.of(viewer, title.name), sound=True, is_browser=True)
    description = describe(title, request, viewer.mode, secure=False, random=Random(seed))
    session = native_class(description)(title, request, viewer.mode, description, 0.0)
    recorder, screen = Recorder(description, viewer), SimpleNamespace(show=lambda _due: None)
    network = Network(session, recorder, Link(LinkSettings(**link or {}), seed), screen)

    def lets_through(data):
        sequence = int.from_bytes(data[2:4])
        return data[1] & 0x7F != 96 or not any(
            sequence - sent.packets.start in one.places and (sent.picture, index) in drop
            for sent in session.sender.sent_packets.pictures
            for index, one in enumerate(sent.slices)
        )

    network.lets_through = lets_through if drop else network.lets_through
    for at, command, *arguments in steps:
        network.run(at)
        if command == "pin":
            session.chooser.pin(*arguments)
        else:
            getattr(session, command)(*arguments, network.now)
    network.run()
    return recorder


@pytest.fixture(scope="module")
def page():
    with files_page() as page:
        yield page


def check_twins(page, recorder):
    outcomes = run(page, SCRIPT, "outcomes", recorder.recording)
    for index, (ours, theirs) in enumerate(zip(outcomes, recorder.outcomes, strict=True)):
        assert ours == theirs, f"poll {index}"


def watch(page, recorder, source=None):
    check_twins(page, recorder)
    seen = SimpleNamespace(**run(page, SCRIPT, "pictures", recorder.recording, source))
    assert seen.faults == []
    return seen


def digests(stream, sizes):
    pictures, at = [], 0
    for width, height in sizes:
        end = at + width * height * 3 // 2
        pictures.append(hashlib.sha1(stream[at:end]).hexdigest())
        at = end
    assert at == len(stream)
    return pictures


def exported(title, folder):
    path = folder / "default.264"
    path.write_bytes(b"".join(title.access_units()))
    return digests(ffmpeg_decode(path), [title.sps.size] * title.frames)


@pytest.fixture(scope="module")
def ladder(video, tmp_path_factory):
    path = tmp_path_factory.mktemp("ladder") / "ladder.amc"
    title = prepare(video, path, Encoding(gop=15, slices=4, renditions=4), frames=60)
    assert len({one["width"] for one in title.summary["renditions"]}) > 1
    return title


STEERED = (
    (0.7, "pause"),
    (1.1, "resume"),
    (1.4, "seek", 0.2),
    (2.0, "pause"),
    (2.2, "seek", 1.1),
    (2.6, "resume"),
)


@pytest.mark.parametrize(
    ("name", "viewer", "link", "steps"),
    [
        ("high_title", Viewer(), ROUGH | {"feedback_loss": 0.1}, STEERED),
        ("high_title", Viewer(ahead=0), LINKS["random"] | {"loss": 0.1}, ()),
        ("high_title", Viewer("amc1"), ROUGH, STEERED),
        ("high_title", Viewer("fec", ahead=0), ROUGH, STEERED),
        ("high_title", Viewer("keyframe"), ROUGH, ()),
        ("high_title", Viewer("resend", latency=0.4), ROUGH, ()),
        ("grouped_title", Viewer("replay"), ROUGH, STEERED),
        ("flashes", Viewer(), ROUGH, STEERED),
        ("flashes", Viewer(), {"rate": 200_000, "delay": 0.05}, ()),
        ("ladder", Viewer(), ROUGH | {"rate": 250_000}, ()),
    ],
)
def test_packets_in_give_the_python_viewers_feedback_and_slices_out(
    page, request, name, viewer, link, steps
):
    seen = watch(page, record(request.getfixturevalue(name), viewer, link, steps=steps))
    assert not all(picture["isHeld"] for picture in seen.shown)


def test_it_knows_of_each_mode_what_the_server_does(page):
    modes = page.evaluate("async () => [...(await import('/player/receive/modes.js')).MODES]")
    assert len(modes) == 7
    for name, mode in modes:
        flags = {
            to_camel(key): True for key, on in REPAIR_MODES[name]._asdict().items() if on is True
        }
        assert mode == flags


def test_damaged_datagrams_are_dropped(page, high_title):
    recording, random = record(high_title, Viewer("fec"), ROUGH).recording, Random(1)
    for event in recording["events"][40::3]:
        if event[1]:
            data = bytearray(base64.b64decode(event[1]))
            data[random.choice([0, 1, 2, 3, 12, 13, 14, 15])] = random.randrange(256)
            event[1] = _text(data[: random.choice([0, 5, 13, 20, None, None])])
    assert any(poll["dues"] for poll in run(page, SCRIPT, "outcomes", recording))


@pytest.mark.parametrize("name", ["high_title", "grouped_title"])
def test_fillers_make_a_stream_that_other_decoders_show_alike(page, request, name, tmp_path):
    """In CABAC and in CAVLC: parts and wholes of IDR, P and B pictures."""
    title = request.getfixturevalue(name)
    drop = [
        (0, 1),
        (1, 0),
        (2, 3),
        (3, 1),
        (3, 2),
        *whole(5, 6, 7, 8, 30),
        (31, 2),
        (45, 0),
        (45, 3),
    ]
    seen = watch(page, record(title, Viewer("none"), drop=drop))
    assert seen.concealed > 6 * title.sps.macroblocks
    (tmp_path / "fed.264").write_bytes(b"".join(map(base64.b64decode, seen.fed)))
    amc("decode", tmp_path / "fed.264", "-o", tmp_path / "fed.yuv")
    decoded = ffmpeg_decode(tmp_path / "fed.264")
    assert decoded == (tmp_path / "fed.yuv").read_bytes()
    shown = [picture["digest"] for picture in seen.shown]
    assert shown == digests(decoded, [title.sps.size] * title.frames)
    assert shown[30] == shown[29], "a lost key picture repeats the last"


def test_a_late_packet_is_decoded_again_from_the_key_picture(page, high_title, tmp_path):
    seen = watch(page, record(high_title, Viewer("replay"), {"delay": 0.1}, drop=[(1, 1)]))
    shown, clean = [one["digest"] for one in seen.shown], exported(high_title, tmp_path)
    assert shown[:6] != clean[:6] and shown[14:] == clean[14:]


@pytest.mark.parametrize("lost", [(), (15, 30, 45)])
def test_the_size_changes_even_if_its_key_picture_is_lost(page, ladder, lost):
    steps = (0.3, "pin", 3), (1.2, "pin", 0)
    recorder = record(ladder, Viewer("amc1", rendition=0), steps=steps, drop=whole(*lost))
    widths = [picture["width"] for picture in watch(page, recorder).shown if not picture["isHeld"]]
    best, *_, least = (one["width"] for one in ladder.summary["renditions"])
    assert [width for width, _ in itertools.groupby(widths)] == [best, least, best]
    assert len(widths) >= ladder.frames - 4 * len(lost)


def test_quality_on_the_bursty_link(page, data, tmp_path):
    video = data / "video/foreman_cif.264"
    title = prepare(video, tmp_path / "foreman.amc", Encoding(qp=28), frames=FOREMAN_FRAMES)
    page.files["source"] = tmp_path / "source"
    with VideoSource(video, limit=FOREMAN_FRAMES) as source:
        page.files["source"].write_bytes(b"".join(picture.y.tobytes() for picture in source))

    def quality(viewer, link, runs):
        scores = []
        for seed in range(runs):
            recorder = record(title, viewer, link, seed=seed)
            shown = watch(page, recorder, "/source").shown
            assert [picture["display"] for picture in shown] == list(range(title.frames))
            # It repeats a picture only where `amc play` does: when nothing has come for a while.
            turns = [due["shown"] for poll in recorder.outcomes for due in poll["dues"]]
            held = [picture["isHeld"] for picture in shown]
            assert held == [is_held for *_, is_held, _ in filter(None, turns)]
            print(f"{viewer.repair}, run {seed}: {sum(held)} held")
            assert sum(held) <= 0.02 * title.frames
            scores += [picture["psnr"] for picture in shown]
        return statistics.fmean(scores)

    loss_free = watch(page, record(title, Viewer()), "/source").shown
    assert [picture["digest"] for picture in loss_free] == exported(title, tmp_path)
    best = statistics.fmean(picture["psnr"] for picture in loss_free)
    none, amc1, auto = (
        quality(Viewer(mode), LINKS["bursty"], 4) for mode in ("none", "amc1", "auto")
    )
    print(f"loss-free {best:.2f}, none {none:.2f}, amc1 {amc1:.2f}, auto {auto:.2f} dB")
    assert amc1 >= none + 3
    assert auto >= best - 0.3
