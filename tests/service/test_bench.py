"""That the benchmarks run and report. What they find is not judged here."""

import pytest

from amc_lab.bench.encoders import bd_rate
from support import amc, amc_json

pytestmark = pytest.mark.realtime


def test_each_usual_benchmark_gives_a_ratio_within_its_spread(video):
    flags = "--video", video, "--frames", 8, "--rounds", 2, "--seconds", 0.5
    results = amc_json("bench", *flags)
    assert [*results] == ["server", "decoder", "client", "prepare", "proxy", "start"]
    for figures in results.values():
        first = figures[0]
        assert first["peer_name"] and 0 < first["low"] <= first["ratio"] <= first["high"]


def test_an_unknown_benchmark_is_named(video):
    done = amc("bench", "sped", "--video", video, check=False)
    assert done.returncode == 2 and "'sped' is none of" in done.stderr


def test_bd_rate_is_the_ratio_of_bytes_at_equal_quality():
    anchor = [(db, 2 ** (db / 3)) for db in (30, 33, 36, 39)]
    dearer = [(db, 1.1 * 2 ** (db / 3)) for db in (31, 35, 37, 42)]
    assert bd_rate(dearer, anchor) == pytest.approx(1.1)
