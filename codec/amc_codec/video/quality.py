"""Peak signal-to-noise ratio."""

import math

import numpy as np

from amc_codec.video.picture import Plane

IDENTICAL = 100.0  # dB; stands for infinity, so that means stay finite


def psnr(first: Plane, second: Plane) -> float:
    difference = np.subtract(first, second, dtype=np.int16)
    error = int(np.einsum("ij,ij->", difference, difference, dtype=np.int64))
    return min(10 * math.log10(255**2 * difference.size / error), IDENTICAL) if error else IDENTICAL
