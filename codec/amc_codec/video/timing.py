"""From any timestamps to a constant rate, at the speed that a player would show."""

import heapq
import itertools
import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

_COMMON_RATES = [*map(Fraction, (24, 25, 30, 48, 50, 60, 90, 100, 120))]
_DISPLAY_RATE, _SLOWEST, _FASTEST = 60, 1, 240
MOST_REORDERED = 16  # pictures, in H.264
_SHORTEST_PART = 8  # steps; fewer quick ones in a row are only jitter


class Timed(NamedTuple, Generic[T]):
    time: float | None  # seconds, like the next
    duration: float
    content: T


def _rising(times: Iterable[float]) -> Iterator[float]:
    waiting: list[float] = []
    for time in times:
        heapq.heappush(waiting, time)
        if len(waiting) > MOST_REORDERED:
            yield heapq.heappop(waiting)
    yield from sorted(waiting)


def _quantile(counts: Counter[float], share: float) -> float:
    values, rank = sorted(counts), int(counts.total() * share)
    reached = itertools.accumulate(counts[value] for value in values)
    return next(value for value, count in zip(values, reached, strict=True) if count > rank)


def choose_rate(times: Iterable[float], nominal: Fraction) -> Fraction:
    """From times in decoding order. An uneven video gets a rate that shows its quick parts."""
    counts, run = Counter[float](), deque[float](maxlen=_SHORTEST_PART)
    quickest_run = math.inf, math.inf  # its longest step, and its mean
    for earlier, later in itertools.pairwise(_rising(times)):
        if later > earlier:
            run.append(later - earlier)
            counts[float(f"{run[-1]:.4g}")] += 1  # rounded, so that there are only so many
            if len(run) == _SHORTEST_PART:
                quickest_run = min(quickest_run, (max(run), sum(run) / len(run)))
    if not counts:
        return nominal if _SLOWEST <= nominal <= _FASTEST else Fraction(25)
    usual, quick = _quantile(counts, 0.5), _quantile(counts, 0.1)
    has_quick_part = quickest_run[0] < 0.9 * usual
    if has_quick_part and quick > 0.9 * quickest_run[1]:
        quick = quickest_run[1]
    if has_quick_part or quick < 0.7 * usual:
        rate = min(1 / quick, max(1 / usual, _DISPLAY_RATE))
    elif abs(usual * nominal - 1) < 0.1 and _SLOWEST <= nominal <= _FASTEST:
        return nominal
    else:
        rate = 1 / usual
    close = (common for common in _COMMON_RATES if abs(rate / common - 1) < 0.02)
    return next(close, Fraction(min(max(rate, _SLOWEST), _FASTEST)).limit_denominator(10))


def at_constant_rate(
    items: Iterable[Timed[T]], rate: Fraction, origin: float, end_given: Callable[[float], float]
) -> Iterator[T]:
    """Each interval from `origin` on shows the last item that starts before its middle.

    The first item also fills the time before it, and the last is held until `end_given` its own.
    """
    held, shown, start, last = None, 0, 0.0, origin
    for item in items:
        if item.time is not None:
            start, last = start + (item.time - last), item.time
        elif held is not None:
            start, last = start + held.duration, last + held.duration
        # Short of a half, since timestamps are rounded.
        while held is not None and shown + 0.45 < start * rate:
            yield held.content
            shown += 1
        held = item
    if held is not None:
        end = last + held.duration
        length = start + held.duration + (end_given(end) - end)
        for _ in range(shown, max(round(length * rate), shown + (shown == 0))):
            yield held.content
