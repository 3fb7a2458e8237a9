from fractions import Fraction

import numpy as np
import pytest

from amc_codec.video.source import VideoSource
from support import write_video


def numbered(count, width=32, height=16):
    return [np.full((height, width, 3), 20 * index, np.uint8) for index in range(count)]


def numbers(source):
    with source:
        return [round((int(picture.y[0, 0]) - 16) * 255 / 219 / 20) for picture in source]


@pytest.mark.parametrize("rate", [24, Fraction(30000, 1001), 60])
def test_a_constant_rate_keeps_every_picture(tmp_path, rate):
    source = VideoSource(write_video(tmp_path / "a.mkv", numbered(12), rate))
    assert source.rate == rate
    assert numbers(source) == list(range(12))


def test_another_rate_keeps_the_speed(tmp_path):
    path = write_video(tmp_path / "a.mkv", numbered(6))
    assert numbers(VideoSource(path, rate=Fraction(60))) == sorted([*range(6)] * 2)
    assert numbers(VideoSource(path, rate=Fraction(15))) == [0, 2, 4]


def test_a_variable_rate_and_a_late_start_are_evened_out(tmp_path):
    path = write_video(tmp_path / "a.mkv", numbered(4), 10, times=[5000, 5100, 5400, 5500])
    assert numbers(VideoSource(path, rate=Fraction(10)))[:6] == [0, 1, 1, 1, 2, 3]


def test_odd_sides_become_even(tmp_path):
    with VideoSource(write_video(tmp_path / "a.mkv", numbered(1, 33, 17))) as source:
        assert [picture.size for picture in source] == [(34, 18)]
