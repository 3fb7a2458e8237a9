"""Benchmarks that need no sockets: decoding and preparing."""

import time
from collections import deque
from collections.abc import Iterator
from itertools import chain

import av

from amc_client.report import ReportBuilder
from amc_client.screen import Screen
from amc_codec.decode.libav import LibavDecoder
from amc_codec.decode.stream import decode_stream
from amc_codec.encode import x264
from amc_codec.jit.processes import core_count
from amc_codec.syntax.nal import join_annex_b
from amc_lab.bench.processes import pinned
from amc_lab.bench.setting import Figure, Setting, compare, cpu_seconds
from amc_lab.bench.trace import record_session
from amc_settings.encoding import Encoding
from amc_settings.viewer import Viewer
from amc_title.executors import open_pool
from amc_title.prepare import prepare


def _libavcodec(setting: Setting) -> float:
    title, decoder = setting.title, LibavDecoder()
    units = [title.parameter_nals * title.is_key(n) + title.nals(n) for n in range(title.frames)]
    return setting.a_picture(lambda: deque(map(decoder.decode, units), 0))


def _decoding(setting: Setting, name: str, encoding: Encoding) -> Figure:
    with setting.source() as source:
        coded = x264.encode(source, source.format, encoding)
        units = [picture.parameter_sets + picture.slices for picture in coded]
    packets = [av.Packet(join_annex_b(unit)) for unit in units]

    def native() -> None:
        deque(decode_stream(chain.from_iterable(units)), 0)

    def libavcodec() -> None:
        context = av.CodecContext.create("h264", "r")
        assert isinstance(context, av.VideoCodecContext)
        context.thread_count = 1
        deque(map(context.decode, [*packets, None]), 0)

    pairs = setting.in_turn(
        lambda: 1000 * cpu_seconds(native) / len(units),
        lambda: 1000 * cpu_seconds(libavcodec) / len(units),
    )
    return compare(name, "ms a picture", "libavcodec", pairs)


def decoder(setting: Setting) -> Iterator[Figure]:
    yield _decoding(setting, "Native decoder", Encoding(profile="baseline"))
    yield _decoding(setting, "Native decoder, High", Encoding())


def _client(setting: Setting, name: str, viewer: Viewer) -> Figure:
    trace = record_session(setting.title, viewer, setting.loss)

    def play() -> None:
        with Screen(viewer, trace.description, ReportBuilder()) as screen:
            screen.start(trace.description, None)
            for due in trace.replay(viewer):
                screen.show(due)

    pairs = setting.in_turn(lambda: setting.a_picture(play), lambda: _libavcodec(setting))
    return compare(name, "ms a picture", "libavcodec", pairs)


def client(setting: Setting) -> Iterator[Figure]:
    """SRTP, loss detection, feedback, playout, concealment and decoding, without the socket."""
    yield _client(setting, "Client", Viewer("amc1"))
    yield _client(setting, "Client, auto", Viewer(when_late="skip"))


def preparing(setting: Setting) -> Iterator[Figure]:
    title, pictures = setting.title, setting.pictures
    with setting.source() as source:
        video = source.format
    waits: dict[int, list[float]] = {1: [], 2: []}

    def run(jobs: int) -> None:
        start = time.monotonic()
        with open_pool(jobs) as pool:
            prepare(setting.video, setting.folder / "a.amc", frames=setting.frames, pool=pool)
        waits[jobs].append(time.monotonic() - start)

    def on_one_core() -> float:
        with pinned(0):
            cost = setting.a_picture(lambda: run(1))
        run(2)
        return cost

    def x264_alone() -> float:
        return setting.a_picture(lambda: deque(x264.encode(pictures, video, Encoding()), 0))

    yield compare("prepare", "ms a picture", "x264 alone", setting.in_turn(on_one_core, x264_alone))
    if core_count() > 1:
        yield compare(
            "prepare on two cores", "s", "on one", [*zip(waits[2], waits[1], strict=True)]
        )
    sizes = title.file_size - title.metadata.sound_bytes, title.metadata.default_bytes
    yield compare(
        "Title, without its sound", "MB", "default stream", [(sizes[0] / 1e6, sizes[1] / 1e6)]
    )
