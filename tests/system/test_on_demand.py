"""What a server sends to a viewer that keeps groups, on the virtual clock and a default title."""

import math
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from amc_client.groups.playout import GroupPlayout
from amc_client.groups.receiver import GroupReceiver
from amc_lab.experiments.bottleneck import Step, with_steps
from amc_lab.network import Network
from amc_netem.link import Link
from amc_server.session.description import describe
from amc_server.session.protocols import native_class
from amc_server.session.renditions.chooser import wire_rate
from amc_server.session.session import SERVER_STOPPING
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.prepare import prepare
from amc_wire import opus
from amc_wire.holdings import HeldRun, Holdings
from amc_wire.request import SessionRequest
from amc_wire.rtcp import LossReport, RtcpCompound
from amc_wire.rtp import MAX_PAYLOAD
from support import ffmpeg

RATE = 24
SECONDS = 40
FRAMES = RATE * SECONDS


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """Four renditions with sound, in the default groups."""
    video = tmp_path_factory.mktemp("film") / "film.mkv"
    pictures = f"testsrc2=320x180:{RATE}:{SECONDS},noise=alls=12:allf=t"
    sound = f"sine=440:r=48000:d={SECONDS}"
    ffmpeg(
        "-f", "lavfi", "-i", pictures, "-f", "lavfi", "-i", sound, "-c:v", "mpeg4", "-q:v", 2, video
    )
    return prepare(video, video.with_suffix(".amc"), Encoding(renditions=4))


class Watcher:
    """Stands in for the screen, and decodes nothing."""

    def __init__(self):
        self.net = None
        self.dues = []
        self.times = []

    def show(self, due):
        self.dues.append(due)
        self.times.append(self.net.now)

    @property
    def pictures(self):
        return [due.picture for due in self.dues]

    @property
    def units(self):
        return [unit for due in self.dues for unit in due.units]

    @property
    def renditions(self):
        return [unit.rendition for unit in self.units]


def watch(title, link=None, *, loop=False, after=None, **options):
    """With `after`, the viewer of that network goes on in a new session."""
    viewer = Viewer(**options)
    request = replace(SessionRequest.of(viewer, title.name, loop=loop), sound=True)
    now = after.now if after else 0.0
    description = describe(title, request, viewer.mode, secure=False, random=Random(now))
    assert description.keeps_groups
    session = native_class(description)(title, request, viewer.mode, description, now)
    playout = after.receiver.playout if after else GroupPlayout(description, viewer, now)
    screen = after.screen if after else Watcher()
    receiver = GroupReceiver(description, viewer, playout, now)
    screen.net = Network(session, receiver, Link(link or LinkSettings()), screen)
    screen.net.now = now
    return screen.net


def link_of(title, times, *steps, rendition=0, **settings):
    """Its capacity is so many times the rendition's rate, and steps scale that."""
    rate = 8 * times * wire_rate(title.rendition(rendition), with_sound=True)
    link = LinkSettings(**{"rate": rate, "delay": 0.05} | settings)
    return with_steps(link, [Step(*step) for step in steps], 3 * SECONDS) if steps else link


def assert_whole(net, title):
    """Each picture was shown once and as it is stored, with all the sound."""
    assert net.screen.pictures == list(range(FRAMES))
    for unit in net.screen.units:
        stored = title.rendition(unit.rendition)
        leading = stored.parameter_nals * stored.is_key(unit.picture)
        assert unit.nals == leading + stored.nals(unit.picture)
    heard = [packet.payload for due in net.screen.dues for packet in due.sound]
    stored = [packet for picture in range(FRAMES) for packet in title.picture(picture).sound]
    assert heard[: len(stored)] == stored


def test_a_clean_link_gets_the_best_rendition_at_once_and_no_repair(film):
    net = watch(film, link_of(film, 20))
    net.run(until=3)
    assert net.receiver.playout.in_hand(SECONDS) == math.inf
    net.run()
    assert_whole(net, film)
    assert set(net.screen.renditions) == {0}
    assert net.session.meter.frames_sent == FRAMES
    assert net.session.meter.retransmitted_packets_sent == 0
    assert net.screen.times[0] < 2 * 0.1 + 0.25


@pytest.mark.parametrize(
    "faults",
    [
        {"loss": 0.03, "delay": 0.1},
        {"loss": 0.05, "burst": 3, "delay": 0.1},
        {"loss": 0.01, "delay": 0.3},
        {"loss": 0.1, "feedback_loss": 0.1, "reorder": 0.05, "duplicate": 0.05, "jitter": 0.01},
    ],
    ids=["random", "bursty", "far", "everything"],
)
def test_loss_costs_no_picture_no_quality_and_no_stall(film, faults):
    net = watch(film, link_of(film, 3, **faults))
    net.run()
    assert_whole(net, film)
    assert net.receiver.playout.stalled_seconds == 0
    assert np.mean(np.equal(net.screen.renditions, 0)) > 0.9
    meter = net.session.meter
    assert meter.retransmitted_packets_sent < 2.5 * faults["loss"] * meter.packets_sent


@pytest.mark.parametrize("queue", [{}, {"queue_size": 200e3}], ids=["dropping", "queueing"])
def test_it_plays_through_a_tunnel(film, queue):
    net = watch(film, link_of(film, 3.5, (8, 0), (23, 1), **queue))
    net.run()
    assert_whole(net, film)
    assert net.receiver.playout.stalled_seconds == 0


def test_a_dry_buffer_waits_once_and_goes_on_soon_after_the_link(film):
    net = watch(film, link_of(film, 2, (2, 0), (14, 1)))
    net.run(until=12)
    assert net.receiver.playout.is_stalled
    net.run()
    assert_whole(net, film)
    times = np.array(net.screen.times)
    [resumed] = times[1:][np.diff(times) > 1.5 / RATE]
    assert 14 < resumed < 15.5


def test_a_slow_link_gets_a_lower_rendition_and_no_stall(film):
    link = link_of(film, 1.2, rendition=2)
    net = watch(film, link)
    net.run()
    assert_whole(net, film)
    assert net.receiver.playout.stalled_seconds == 0
    assert 8 * net.session.meter.wire_bytes > 0.85 * link.rate * SECONDS


def test_a_link_too_slow_for_any_rendition_stalls_seldom_and_says_why(film):
    net = watch(film, link_of(film, 0.7, rendition=3))
    net.run()
    assert_whole(net, film)
    playout = net.receiver.playout
    assert 1 <= np.sum(np.diff(net.screen.times) > 1.5 / RATE) <= 5
    assert playout.seconds_link_slow == pytest.approx(playout.stalled_seconds)


def test_spare_capacity_replaces_poor_groups_before_they_are_shown(film):
    net = watch(film, link_of(film, 1.8, (15, 20), rendition=3))
    playout = net.receiver.playout
    net.run(until=5)
    playout.set_paused(True, net.now)
    net.run(until=15)
    playout.set_paused(False, net.now)
    soon = next(key for key in film.metadata.key_pictures if key >= playout.position + 5 * RATE)
    assert {run.rendition for run in playout.store.group_of(soon).runs} & {1, 2, 3}
    net.run()
    assert_whole(net, film)
    assert set(net.screen.renditions[soon:]) == {0}


def test_it_keeps_no_more_ahead_than_it_asks_for(film):
    net = watch(film, link_of(film, 20), ahead=5)
    for second in range(2, 20):
        net.run(until=second)
        assert 3 < net.receiver.playout.in_hand(SECONDS) < 5.5


def test_it_keeps_no_more_bytes_ahead_than_it_has_room_for(film, monkeypatch):
    room = film.metadata.default_bytes // 4
    monkeypatch.setattr("amc_client.groups.receiver.AHEAD_BYTES", room)
    net = watch(film, link_of(film, 5))
    net.run(until=4)
    assert 0.6 * SECONDS / 4 < net.receiver.playout.in_hand(SECONDS) < 1.1 * SECONDS / 4
    net.run()
    assert_whole(net, film)
    assert net.receiver.playout.stalled_seconds == 0


def seek(net, picture):
    """Return how long the picture takes to be shown."""
    before = len(net.screen.dues)
    began = net.now
    net.receiver.playout.seek(picture, began)
    net.run(until=began + 2)
    assert net.screen.pictures[before] == picture
    return net.screen.times[before] - began


def test_a_seek_inside_the_buffer_needs_no_network(film):
    net = watch(film, link_of(film, 20))
    net.run(until=10)
    net.lets_through = lambda _datagram: False
    assert seek(net, 30 * RATE + 7) == 0
    assert seek(net, 3 * RATE + 5) == 0


@pytest.mark.parametrize("place", [0, 1, 31, -1])
def test_a_seek_outside_the_buffer_is_exact_and_quick(film, place):
    net = watch(film, link_of(film, 3, delay=0.1))
    net.run(until=3)
    assert seek(net, film.key_before(33 * RATE) + place) < 1.0
    assert net.receiver.playout.stalled_seconds == 0


def test_another_server_sends_only_what_the_viewer_lacks(film):
    net = watch(film, link_of(film, 2))
    net.run(until=8)
    net.session.end(SERVER_STOPPING)
    net.run(until=12)
    assert net.receiver.is_quiet(net.now)
    playout = net.receiver.playout
    held = playout.store.playable_until(playout.position)
    net = watch(film, link_of(film, 2), after=net)
    net.run()
    assert_whole(net, film)
    assert playout.stalled_seconds == 0
    assert net.session.meter.frames_sent <= FRAMES - held


def test_a_session_that_is_closed_ends_its_viewer(film):
    net = watch(film, link_of(film, 20))
    net.run(until=3)
    net.session.end("it was closed over HTTP")
    net.run()
    assert net.receiver.was_cut_short
    assert net.now < 3.1


def test_the_api_steers_the_viewer_although_its_messages_are_lost(film):
    net = watch(film, link_of(film, 5, loss=0.3))
    session = net.session
    net.run(until=3)
    session.pause(net.now)
    session.seek(20.5, net.now)
    session.pin(3, net.now)
    assert (session.state(net.now), session.position(net.now)) == ("paused", 20.5)
    net.run(until=8)
    assert net.screen.pictures[-1] == 20.5 * RATE
    session.resume(net.now)
    net.run(until=13)
    assert session.position(net.now) == pytest.approx(25.5, abs=0.5)
    net.run()
    assert set(net.screen.renditions[-15 * RATE :]) == {3}


def test_a_better_rendition_that_is_chosen_in_mid_group_comes_with_the_next(film):
    net = watch(film, link_of(film, 1.3, rendition=3), rendition=3)
    net.run(until=1.5)
    net.link.configure(link_of(film, 5))
    net.receiver.playout.choose(0)
    net.run()
    assert net.screen.pictures == list(range(FRAMES))
    assert set(net.screen.renditions[-35 * RATE :]) == {0}


@pytest.mark.parametrize("ahead", [5, 60])
def test_a_loop_has_no_gap(film, ahead):
    net = watch(film, link_of(film, 3), loop=True, ahead=ahead, start=SECONDS - 6, rendition=0)
    net.run(until=15)
    pictures = net.screen.pictures
    assert pictures == [(FRAMES - 6 * RATE + one) % FRAMES for one in range(len(pictures))]
    assert len(pictures) > 14 * RATE
    assert net.session.meter.frames_sent <= FRAMES


def test_only_a_plain_viewer_that_waits_keeps_groups(film):
    def keeps_groups(version=4, **options):
        viewer = Viewer(**options)
        request = SessionRequest(viewer, film.name, version)
        return describe(film, request, viewer.mode, secure=False).keeps_groups

    assert keeps_groups()
    assert not keeps_groups(version=3)
    assert not keeps_groups(when_late="skip")
    assert not keeps_groups(ahead=0)
    assert not keeps_groups(repair="amc1", when_late="wait")


_NUMBERS = st.integers(0, 2 * FRAMES) | st.integers(0, 2**32 - 1)
_RENDITIONS = st.integers(0, 4) | st.just(255)
_HOLDINGS = st.builds(
    Holdings,
    steering_number=st.integers(0, 255),
    rendition=st.none() | st.integers(0, 254),
    speed=st.integers(1, 255).map(lambda sixteenths: sixteenths / 16),
    **dict.fromkeys(
        ["position", "ahead", "room", "video_taken", "sound_taken", "sound_held"], _NUMBERS
    ),
    runs=st.lists(st.builds(HeldRun, _RENDITIONS, _NUMBERS.map(lambda count: count % 2**24))),
)


@given(st.lists(_HOLDINGS, min_size=1, max_size=4))
def test_holdings_that_make_no_sense_do_no_harm(film, reports):
    net = watch(film, link_of(film, 3))
    net.run(until=0.5)
    session = net.session
    now = net.now
    for number, holdings in enumerate(reports, 1000):
        assert Holdings.parse(holdings.serialise()) == holdings
        losses = LossReport(number, 0, 0, 0, 0, [range(60_000)])
        report = RtcpCompound(
            session.description.viewer_ssrc, holdings=holdings, loss_report=losses
        )
        session.receive(report.serialise(), ("viewer", 0), now)
        for _ in range(30):
            now = max(now, session.deadline)
            session.poll(now)
        assert 0 <= session.stats(now).position <= film.duration


@given(st.lists(st.binary(max_size=600).map(b"\xfc".__add__), min_size=1, max_size=8))
def test_joined_sound_splits_into_the_same_packets(packets):
    payload, count = opus.join(packets)
    assert opus.split(payload) == packets[:count]
    assert len(payload) <= MAX_PAYLOAD
