"""From a video to a title. x264 runs here, while other threads code each group's alternatives."""

import dataclasses
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from amc_codec.encode.x264 import CodedPicture, Encoding, encode
from amc_codec.repair.alternatives import code_group
from amc_codec.repair.splice import CodedSlice
from amc_codec.syntax.parameter_sets import ParameterSets
from amc_codec.syntax.slice_header import parse_slice
from amc_codec.video.source import VideoSource
from amc_server.title.format import Metadata
from amc_server.title.reader import Title
from amc_server.title.writer import PackedPicture, TitleWriter, pack_picture

Progress = Callable[[int, int | None], None]  # pictures done, and how many are expected


class _Group(NamedTuple):
    parameter_nals: list[bytes]
    pictures: list[PackedPicture]
    default_bytes: int
    qps: list[int]


def _groups(pictures: Iterable[CodedPicture]) -> Iterator[list[CodedPicture]]:
    group: list[CodedPicture] = []
    for picture in pictures:
        if picture.parameter_sets and group:
            yield group
            group = []
        group.append(picture)
    yield group


def _pack_group(pictures: list[CodedPicture], go_on: Callable[[], bool]) -> _Group:
    """`go_on` is called after each picture, and stops the work by returning False."""
    parameter_sets = ParameterSets(*pictures[0].parameter_sets)
    packed, qps = [], []
    coded = code_group(parameter_sets, ((picture.slices, picture.source) for picture in pictures))
    for picture, alternatives in zip(pictures, coded, strict=True):
        headers = [parse_slice(nal, parameter_sets).header for nal in picture.slices]
        firsts = [header.first_mb for header in headers]
        areas = map(range, firsts, [*firsts[1:], headers[0].sps.macroblocks])
        packed.append(pack_picture(list(map(CodedSlice, picture.slices, areas)), alternatives))
        qps.append(headers[0].qp)
        if not go_on():
            break
    size = sum(len(nal) for one in pictures for nal in one.parameter_sets + one.slices)
    return _Group(pictures[0].parameter_sets, packed, size, qps[1:] or qps)


def _packed_groups(source: VideoSource, encoding: Encoding, progress: Progress) -> Iterator[_Group]:
    """In order, with only a few in memory at once."""
    workers = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    done, expected, lock, abandoned = 0, source.expected_count, threading.Lock(), False

    def go_on() -> bool:
        nonlocal done
        with lock:
            done += 1
            progress(done, expected)
        return not abandoned

    pending: deque[Future[_Group]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        try:
            for group in _groups(encode(source, source.size, source.rate, encoding)):
                pending.append(pool.submit(_pack_group, group, go_on))
                if len(pending) > workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned = True


def prepare(
    video: Path,
    output: Path,
    encoding: Encoding | None = None,
    *,
    size: tuple[int, int] | None = None,
    fps: Fraction | None = None,
    frames: int | None = None,
    progress: Progress = lambda _done, _expected: None,
) -> Title:
    """Code `video` with its alternatives, and write the title to `output`."""
    encoding = encoding or Encoding()
    with VideoSource(video, size, fps, frames) as source, TitleWriter(output) as writer:
        keys, count, default_bytes, qp_sum, qp_count = [], 0, 0, 0, 0
        for group in _packed_groups(source, encoding, progress):
            keys.append(count)
            count += len(group.pictures)
            default_bytes += group.default_bytes
            qp_sum, qp_count = qp_sum + sum(group.qps), qp_count + len(group.qps)
            for picture in group.pictures:
                writer.add(picture)
        settings = dataclasses.asdict(encoding)
        metadata = Metadata(
            sps=group.parameter_nals[0],
            pps=group.parameter_nals[1],
            rate_numerator=source.rate.numerator,
            rate_denominator=source.rate.denominator,
            key_pictures=keys,
            qp=round(qp_sum / qp_count),
            default_bytes=default_bytes,
            settings={name: value for name, value in settings.items() if value is not None},
        )
        writer.finish(metadata)
    return Title(output)
