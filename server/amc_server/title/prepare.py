"""From a video to a title. x264 runs here, while other threads code each picture's alternatives.

Only a few pictures are in memory at once, however long the video or its groups.
"""

import dataclasses
import itertools
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

from amc_codec.encode.x264 import CodedPicture, Encoding, encode
from amc_codec.repair.alternatives import AlternativeCoder
from amc_codec.repair.splice import CodedSlice
from amc_codec.repair.stored import Alternatives
from amc_codec.syntax.parameter_sets import ParameterSets, parse_sps
from amc_codec.syntax.slice_header import Slice, parse_slice
from amc_codec.video.source import VideoSource
from amc_server.title.reader import Title
from amc_server.title.writer import PackedPicture, TitleWriter, pack_picture

Progress = Callable[[int, int | None], None]  # pictures done, and how many are expected

_MAX_THREADS = 8  # x264 cannot feed more


def _pack(
    nals: list[bytes], slices: list[Slice], job: Callable[[], Alternatives | None], checksum: int
) -> PackedPicture:
    firsts = [coded.header.first_mb for coded in slices]
    areas = map(range, firsts, [*firsts[1:], slices[0].header.sps.macroblocks])
    return pack_picture(list(map(CodedSlice, nals, areas)), job(), slices[0].header, checksum)


def _packed(
    pictures: Iterator[CodedPicture], parameter_nals: list[bytes], encoding: Encoding
) -> Iterator[PackedPicture]:
    threads = min(os.cpu_count() or 1, _MAX_THREADS)
    parameter_sets = ParameterSets(*parameter_nals)
    coder = AlternativeCoder(parse_sps(parameter_nals[0]), encoding, jobs=threads + 1)
    pending: deque[Future[PackedPicture]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for picture in pictures:
            slices = [parse_slice(nal, parameter_sets) for nal in picture.slices]
            job = coder.add(slices, picture.source)
            pending.append(pool.submit(_pack, picture.slices, slices, job, coder.checksum))
            if len(pending) > threads:
                yield pending.popleft().result()
        for future in pending:
            yield future.result()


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
        pictures = encode(source, source.size, source.rate, encoding)
        first = next(pictures)
        packed = _packed(itertools.chain([first], pictures), first.parameter_sets, encoding)
        for done, picture in enumerate(packed, 1):
            writer.add(picture)
            progress(done, source.expected_count)
        given = dataclasses.asdict(encoding).items()
        settings = {name: value for name, value in given if value is not None}
        writer.finish(first.parameter_sets, source.rate, settings)
    return Title(output)
