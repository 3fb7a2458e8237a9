"""Vector kernels against their plain twins. Intra prediction and deblocking have the conformance
streams as their reference."""

import naive
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from amc_codec.jit.kernel import Kernel
from amc_codec.jit.memory import load, store
from amc_codec.jit.types import Int32s
from amc_codec.pixels.compare import sad, satd, squared_error
from amc_codec.pixels.frames import (
    Frames,
    Place,
    cb_at,
    extend_borders,
    luma_at,
    new_frames,
    planes,
)
from amc_codec.pixels.inter import Area, MotionSource, predict_chroma, predict_luma
from amc_codec.pixels.transform import forward_transform, hadamard, inverse_transform

seeds = st.integers(0, 2**32)
sides = st.sampled_from([4, 8, 16])


def _predict(frames: Frames, area: Area, source: MotionSource) -> None:
    predict_luma(frames, 1, area, source)
    predict_chroma(frames, 1, area, source)


def _transforms(blocks: Int32s) -> None:
    store(blocks, 16, forward_transform(load(blocks, 0)))
    store(blocks, 32, inverse_transform(load(blocks, 16)))
    store(blocks, 48, hadamard(load(blocks, 0)))


def _compare(frames: Frames, width: int, height: int) -> tuple[int, int, int]:
    half = frames.stride >> 1
    first = Place(luma_at(frames, 0, 0, 0), cb_at(frames, 0, 0, 0), cb_at(frames, 0, half, 0))
    second = Place(luma_at(frames, 1, 0, 0), cb_at(frames, 1, 0, 0), cb_at(frames, 1, half, 0))
    return (
        sad(frames, first.luma, second.luma, width, height),
        satd(frames, first.luma, second.luma, width, height),
        squared_error(frames, first, second),
    )


predict, transforms, compare = Kernel(_predict), Kernel(_transforms), Kernel(_compare)


def noisy_frames(seed):
    """Half the seeds give only black and white, which is where 16 bits would overflow."""
    frames, random = new_frames(2, 2, 2), np.random.default_rng(seed)
    for slot in 0, 1:
        for plane in planes(frames, slot):
            noise = random.integers(0, 256, plane.shape)
            plane[:] = noise if seed & 1 else 255 * (noise > 127)
        extend_borders(frames, slot)
    return frames


@given(seeds, sides, sides, st.integers(-100, 100), st.integers(-100, 100))
def test_motion_compensation_at_every_fraction_and_far_outside(seed, width, height, x, y):
    frames = noisy_frames(seed)
    for fraction in range(16):
        mv_x, mv_y = 4 * x + fraction % 4, 4 * y + fraction // 4
        predict(frames, Area(16, 0, width, height), MotionSource(0, mv_x, mv_y))
        (luma, *chroma), (got_luma, *got_chroma) = planes(frames, 0), planes(frames, 1)
        for row, column in (0, 16), (height - 1, 15 + width), (seed % height, 16 + seed % width):
            expected = naive.luma_sample(luma, 4 * column + mv_x, 4 * row + mv_y)
            assert got_luma[row, column] == expected
            for plane, got in zip(chroma, got_chroma, strict=True):
                expected = naive.chroma_sample(plane, column // 2 * 8 + mv_x, row // 2 * 8 + mv_y)
                assert got[row // 2, column // 2] == expected


@given(st.lists(st.integers(-255, 255), min_size=16, max_size=16))
def test_transforms(values):
    blocks = np.array(values + [0] * 48, np.int32)
    transforms(blocks)
    block, forward, inverse, walsh = blocks.reshape(4, 4, 4)
    assert (forward == naive.CORE @ block @ naive.CORE.T).all()
    assert (inverse == naive.inverse_transform(forward)).all()
    assert (walsh == naive.HADAMARD @ block @ naive.HADAMARD).all()


@given(seeds, sides, sides)
def test_differences(seed, width, height):
    frames = noisy_frames(seed)
    luma, cb, cr = (
        a.astype(int) - b for a, b in zip(planes(frames, 0), planes(frames, 1), strict=True)
    )
    area = luma[:height, :width]
    squares = (luma[:16, :16] ** 2).sum() + (cb[:8, :8] ** 2).sum() + (cr[:8, :8] ** 2).sum()
    assert compare(frames, width, height) == (np.abs(area).sum(), naive.satd(area), squares)
