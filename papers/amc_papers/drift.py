"""Three ways to estimate drift: how far the viewer's luma will be from the encoder's.

Mode decision sees only `drift`, so they are interchangeable. Each serves one group of pictures, and
takes its slices to be lost independently.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable
from random import Random
from typing import Annotated, Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from amc_codec.conceal.decoder import ConcealingDecoder
from amc_codec.encode.state import Maps, sample
from amc_codec.jit.kernel import kernel
from amc_codec.syntax.grid import Grid
from amc_codec.video.picture import Plane
from amc_papers.trial import Guess

Viewers = Iterable[ConcealingDecoder]  # made only if they are asked for
Map = Annotated[NDArray[np.float32], types.float32[:, ::1]]


class Finished(NamedTuple):
    """A picture as the encoder has it."""

    idr: bool
    nals: list[bytes]
    grid: Grid
    luma: Plane  # uncropped
    guesses: list[tuple[float, Guess]]  # what concealment may make of it, each with its chance


@kernel
def _carry(grid: Grid, past: Maps, result: Map, log_cell: int) -> None:
    """Move maps along the motion. Intra blocks inherit nothing, nor do those from beyond `past`."""
    for row in range(result.shape[0]):
        for column in range(result.shape[1]):
            x, y = column << log_cell, row << log_cell
            mb, block = grid[y >> 4, x >> 4], (y & 12) + (x >> 2 & 3)
            if 0 <= mb.ref[block] < len(past):
                left, top = 4 * x + mb.mv_x[block], 4 * y + mb.mv_y[block]
                result[row, column] = sample(past, mb.ref[block], left, top, log_cell + 2)


def carried(grid: Grid, past: deque[Map], log_cell: int) -> Map:
    result = np.zeros([16 * (side - 1) >> log_cell for side in grid.shape], np.float32)
    if past:
        _carry(grid, np.array(past), result, log_cell)
    return result


def by_block(values: NDArray[Any]) -> Map:
    rows, columns = values.shape
    return np.asarray(values.reshape(rows // 4, 4, columns // 4, 4).sum(axis=(1, 3)), np.float32)


def _difference(first: Plane, second: Plane) -> Map:
    return np.subtract(first, second, dtype=np.float32)


class DriftEstimate(ABC):
    needs_guesses = True

    def __init__(self, loss: float, references: int, _viewers: Viewers = ()) -> None:
        self.loss = loss
        self._maps: deque[Map] = deque(maxlen=references)  # newest first

    @property
    def worth(self) -> float:
        """A mode matters only if its slice arrives, and its bits are paid in any case."""
        return 1 / (1 - self.loss)

    @property
    def drift(self) -> Maps:
        return np.array(self._maps, np.float32)

    def add(self, picture: Finished) -> None:
        self._maps.appendleft(self._next_map(picture))

    def assume_shown(self, nals: list[bytes]) -> None:  # noqa: B027
        """Take the viewer to have shown this IDR picture before the group."""

    @abstractmethod
    def _next_map(self, picture: Finished) -> Map: ...


class Decoders(DriftEstimate):
    """The mean over K decoders, each behind a simulated link (Stockhammer et al., equation 3)."""

    needs_guesses = False

    def __init__(self, loss: float, references: int, viewers: Viewers) -> None:
        super().__init__(loss, references)
        self._decoders, self._random = list(viewers), Random(0)

    def assume_shown(self, nals: list[bytes]) -> None:
        for decoder in self._decoders:
            decoder.decode(nals, idr=True, whole=True)

    def _losers(self) -> list[int]:
        """As near to the expected number as can be, which steadies the mean of few decoders."""
        count = int(len(self._decoders) * self.loss + self._random.random())
        return self._random.sample(range(len(self._decoders)), count)

    def _next_map(self, picture: Finished) -> Map:
        power = np.zeros(picture.luma.shape, np.float32)
        fates = [(nal, self._losers()) for nal in picture.nals]
        for number, decoder in enumerate(self._decoders):
            arrived = [nal for nal, losers in fates if number not in losers]
            luma = decoder.decode(arrived, idr=picture.idr, whole=False).picture.y
            shown = np.s_[: luma.shape[0], : luma.shape[1]]
            power[shown] += _difference(luma, picture.luma[shown]) ** 2
        return by_block(power / len(self._decoders))


class Moments(DriftEstimate):
    """DEMD (Lee et al., equations 3 to 6), with each pixel's mean and variance of drift."""

    def __init__(self, loss: float, references: int, _viewers: Viewers = ()) -> None:
        super().__init__(loss, references)
        self._means: deque[Map] = deque(maxlen=references)
        self._variances: deque[Map] = deque(maxlen=references)

    def _next_map(self, picture: Finished) -> Map:
        mean, power = np.zeros((2, *picture.luma.shape), np.float32)
        arrival = 1.0, Guess(picture.grid, picture.luma)
        for chance, (grid, luma) in [arrival, *picture.guesses]:
            share = 1 - self.loss if grid is picture.grid else self.loss * chance
            drift = _difference(luma, picture.luma) + carried(grid, self._means, 0)
            mean += share * drift
            power += share * (drift**2 + carried(grid, self._variances, 0))
        self._means.appendleft(mean)
        self._variances.appendleft(power - mean**2)
        return by_block(power)


class BlockMaps(DriftEstimate):
    """Error propagation maps (Guo et al., equations 3, 4 and 6)."""

    @property
    def worth(self) -> float:
        """Equation 11 scales lambda as the chance of arrival scales the error."""
        return 1.0

    def _next_map(self, picture: Finished) -> Map:
        result = (1 - self.loss) * carried(picture.grid, self._maps, 2)
        for chance, (grid, luma) in picture.guesses:
            concealed = by_block(_difference(luma, picture.luma) ** 2)
            result += self.loss * chance * (concealed + carried(grid, self._maps, 2))
        return result
