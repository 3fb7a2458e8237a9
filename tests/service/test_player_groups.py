"""The browser's twins of amc_client.groups, which must answer as the Python ones do."""

import base64
import math
from dataclasses import replace
from random import Random
from types import SimpleNamespace

import pytest
from twins import files_page, run

from amc_client.groups.gate import Gate
from amc_client.groups.playout import GroupPlayout
from amc_client.groups.receiver import GroupReceiver
from amc_client.groups.store import MOST_BYTES, GroupStore, HeldPicture
from amc_lab.network import Network
from amc_netem.link import Link
from amc_server.session.description import describe
from amc_server.session.protocols import native_class
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.prepare import prepare
from amc_wire import opus
from amc_wire.request import SessionRequest

SCRIPT = "replay-groups.js"
ROUGH = {"loss": 0.1, "burst": 3, "delay": 0.05, "jitter": 0.01, "reorder": 0.05, "duplicate": 0.02}


@pytest.fixture(scope="module")
def page():
    with files_page() as page:
        yield page


@pytest.fixture(scope="module")
def film(flashes, tmp_path_factory):
    path = tmp_path_factory.mktemp("groups") / "film.amc"
    return prepare(flashes.path.with_suffix(".mkv"), path, Encoding(gop=20, renditions=3))


def _text(data):
    return base64.b64encode(data).decode()


def _opened(title, viewer, *, loop=False):
    request = SessionRequest.of(viewer, title.name, loop=loop)
    request = replace(request, sound=True, is_browser=True)
    description = describe(title, request, viewer.mode, secure=False, random=Random(1))
    assert description.keeps_groups
    return request, description


def _spy(owner, name, note):
    method = getattr(owner, name)

    def noting(*arguments):
        note(*arguments)
        return method(*arguments)

    setattr(owner, name, noting)


class Recorder(GroupReceiver):
    """It notes what goes in and comes out, and the playout's state at each of those times."""

    def __init__(self, description, viewer):
        super().__init__(description, viewer, GroupPlayout(description, viewer, 0.0), 0.0)
        self.events = []
        self.outcomes = {"reports": [], "media": [], "commands": []}
        store = self.playout.store
        media = self.outcomes["media"]
        _spy(store, "add_sound", lambda number, packet: media.append([number, _text(packet)]))
        _spy(store, "add_picture", self._note_picture)
        _spy(store, "trim", lambda *values: self.events.append({"call": ["trim", *values]}))
        _spy(store, "keep_only", self._note_keep_only)
        for name in "seek", "choose", "set_paused":
            _spy(self.playout, name, lambda value, *_, name=name: self._note_command(name, value))

    @property
    def deadline(self):
        """It is a little late, since two languages may round a power differently."""
        return super().deadline + 1e-7

    def receive(self, data, now):
        self.events.append({"now": now, "state": self._state(), "datagram": _text(data)})
        super().receive(data, now)

    def poll(self, now):
        reports, due = super().poll(now)
        self.events.append({"now": now, "state": self._state()})
        self.outcomes["reports"].append(reports[0].hex() if reports else None)
        return reports, due

    def _note_picture(self, number, picture):
        self.outcomes["media"].append([number, picture.rendition, list(map(_text, picture.nals))])

    def _note_keep_only(self, rendition, spared):
        span = {"start": spared.start, "stop": spared.stop}
        self.events.append({"call": ["keepOnly", rendition, span]})

    def _note_command(self, name, value):
        self.outcomes["commands"].append([name, value])

    def _state(self):
        playout = self.playout
        return {
            "changes": playout.changes,
            "isPlaying": playout.is_playing,
            "isPaused": playout.is_paused,
            "rendition": playout.rendition,
            "position": playout.position,
            "ahead": playout.ahead,
            "inHand": min(playout.in_hand(1), 1),
        }


def _record(title, viewer, link, steps=(), *, loop=False):
    request, description = _opened(title, viewer, loop=loop)
    session = native_class(description)(title, request, viewer.mode, description, 0.0)
    recorder = Recorder(description, viewer)
    screen = SimpleNamespace(show=lambda _due: None)
    network = Network(session, recorder, Link(LinkSettings(**link), 1), screen)
    for at, command, *arguments in steps:
        network.run(at)
        getattr(session, command)(*arguments, network.now)
    network.run(12)
    return description.model_dump(mode="json"), recorder


STEERED = (0.7, "pause"), (1.1, "seek", 5.2), (1.6, "resume"), (2, "pin", 2), (3, "seek", 0.4)


@pytest.mark.parametrize(
    ("name", "viewer", "link", "steps", "loop"),
    [
        ("film", Viewer(), ROUGH | {"feedback_loss": 0.1}, STEERED, False),
        ("film", Viewer(ahead=2), ROUGH, (), True),
        ("film", Viewer(), {"rate": 300_000, "delay": 0.05}, (), True),
        ("high_title", Viewer(start=0.5), ROUGH, (), False),
    ],
)
def test_packets_in_give_the_same_reports_and_media_out(
    page, request, name, viewer, link, steps, loop
):
    description, recorder = _record(request.getfixturevalue(name), viewer, link, steps, loop=loop)
    outcomes = run(page, SCRIPT, "receiverOutcomes", description, recorder.events)
    assert len(outcomes["media"]) > 30
    for kind, expected in recorder.outcomes.items():
        for index, (ours, theirs) in enumerate(zip(outcomes[kind], expected, strict=True)):
            assert ours == theirs, f"{kind} {index}"


def test_damaged_datagrams_are_dropped(page, film):
    description, recorder = _record(film, Viewer(), ROUGH)
    random = Random(1)
    for event in recorder.events[60::3]:
        if "datagram" in event:
            data = bytearray(base64.b64decode(event["datagram"]))
            data[random.randrange(min(len(data), 28))] = random.randrange(256)
            event["datagram"] = _text(data[: random.choice([0, 5, 13, 20, None, None])])
    assert run(page, SCRIPT, "receiverOutcomes", description, recorder.events)["media"]


class Sized:
    """It stands for so many bytes."""

    def __init__(self, length):
        self.length = length

    def __len__(self):
        return self.length


def _fill(store, random, frames):
    """Send the start of a group, or more of it, and some sound. Yield the twin's calls."""
    group = store.group_of(random.randrange(frames))
    first = group.span.start + random.choice([0, len(group.pictures)])
    rendition = random.randrange(3)
    for number in range(first, min(first + random.randrange(40), group.span.stop)):
        size = random.randrange(MOST_BYTES // 50)
        store.add_picture(number, HeldPicture(rendition, [Sized(size)]))
        yield ["addPicture", number, {"rendition": rendition, "nals": [{"length": size}]}]
    for number in group.sound_span[: random.choice([5, None, None])]:
        store.add_sound(number, Sized(100))
        yield ["addSound", number, {"length": 100}]


@pytest.mark.parametrize("loop", [False, True])
def test_the_store_holds_replaces_and_drops_the_same(page, film, loop):
    _, description = _opened(film, Viewer(), loop=loop)
    store = GroupStore(description)
    random = Random(2)
    asked = []
    for _ in range(300):
        asked += [(call, None) for call in _fill(store, random, film.frames)]
        position = random.randrange(film.frames)
        ahead = random.randrange(1, 2 * film.frames)
        if random.random() < 0.2:
            asked.append((["trim", position, ahead], store.trim(position, ahead)))
        if random.random() < 0.05:
            store.keep_only(1, range(position, position + 10))
            asked.append((["keepOnly", 1, {"start": position, "stop": position + 10}], None))
        asked += [
            (["size"], store.size),
            (["playableUntil", position, ahead], store.playable_until(position, ahead)),
            (["playableUntil", position], store.playable_until(position)),
            (["soundHeld", position, ahead], store.sound_held(position, ahead)),
            (["runs", position, ahead], [one._asdict() for one in store.runs(position, ahead)]),
        ]
    calls, answers = zip(*asked, strict=True)
    assert max(answer for call, answer in asked if call == ["size"]) > MOST_BYTES
    assert run(page, SCRIPT, "storeAnswers", description.model_dump(mode="json"), calls) == [
        *answers
    ]


def test_the_gate_opens_at_the_same_times(page):
    gate = Gate(0.1, 3.5)
    gate.round_trip = 0.3
    random = Random(3)
    asked = [(["roundTrip", 0.3], None)]
    now = 0.0
    for _ in range(2000):
        now += random.expovariate(1)
        if (draw := random.random()) < 0.02:
            asked.append((["onSeek"], gate.on_seek()))
        elif draw < 0.2:
            asked.append((["onStall", now], gate.on_stall(now)))
        elif draw < 0.25:
            asked.append((["opens", "Infinity", now], gate.opens(math.inf, now)))
        else:
            in_hand = max(random.uniform(-0.2, random.choice([0.5, 4])), 0)
            gate.blocked_since = now - random.uniform(-0.1, 0.5)
            asked.append((["blockedSince", gate.blocked_since], None))
            asked.append((["opens", in_hand, now], gate.opens(in_hand, now)))
    calls, answers = zip(*asked, strict=True)
    assert run(page, SCRIPT, "gateAnswers", 0.1, 3.5, calls) == [*answers]


def test_opus_payloads_are_split_alike(page):
    random = Random(4)
    payloads = [b"", b"\xff", b"\xff\x82", b"\xff\x83\xfd"]
    for _ in range(200):
        packets = [b"\xfc" + random.randbytes(random.randrange(400)) for _ in range(6)]
        payload, _ = opus.join(packets)
        payloads += [payload, payload[: random.randrange(len(payload))]]
    expected = [list(map(_text, opus.split(payload))) for payload in payloads]
    assert run(page, SCRIPT, "splitPayloads", list(map(_text, payloads))) == expected
