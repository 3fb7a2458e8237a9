"""From any timestamps to a constant rate, at the speed that a player would show."""

import itertools
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

_COMMON_RATES = [*map(Fraction, (24, 25, 30, 48, 50, 60, 90, 100, 120))]
_DISPLAY_RATE, _SLOWEST, _FASTEST = 60, 1, 240
_LONGEST_STEP = 10.0  # seconds; where timestamps may start afresh, a longer one means that they did


class Timed(NamedTuple, Generic[T]):
    time: float | None  # seconds, like the next
    duration: float
    content: T


def choose_rate(times: list[float], nominal: Fraction) -> Fraction:
    """From some of the first timestamps. An uneven video gets a rate that shows its quick parts."""
    steps = sorted(later - earlier for earlier, later in itertools.pairwise(sorted(set(times))))
    if not steps:
        return nominal if _SLOWEST <= nominal <= _FASTEST else Fraction(25)
    usual, quick = steps[len(steps) // 2], steps[len(steps) // 10]
    if quick < 0.7 * usual:
        rate = min(1 / quick, max(1 / usual, _DISPLAY_RATE))
    elif abs(usual * nominal - 1) < 0.1 and _SLOWEST <= nominal <= _FASTEST:
        return nominal
    else:
        rate = 1 / usual
    close = (common for common in _COMMON_RATES if abs(rate / common - 1) < 0.02)
    return next(close, Fraction(min(max(rate, _SLOWEST), _FASTEST)).limit_denominator(10))


def at_constant_rate(
    items: Iterable[Timed[T]], rate: Fraction, *, may_restart: bool
) -> Iterator[T]:
    """Each interval shows the last item that starts before its middle."""
    held, shown, start, last = None, 0, 0.0, None
    for item in items:
        if held is not None:
            step = -1.0 if item.time is None or last is None else item.time - last
            is_sound = step >= 0 and not (may_restart and step > _LONGEST_STEP)
            start += step if is_sound else held.duration
            while shown + 0.45 < start * rate:  # short of a half, since timestamps are rounded
                yield held.content
                shown += 1
        held, last = item, item.time
    if held is not None:
        for _ in range(shown, max(round((start + held.duration) * rate), shown + (shown == 0))):
            yield held.content
