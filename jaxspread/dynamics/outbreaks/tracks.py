"""Integrals of rates that change in time, and their inverses."""

import math

import numpy as np

from jaxspread.dynamics.outbreaks.compiled import add, inline
from jaxspread.dynamics.outbreaks.records import Track

# A float64 cannot tell intervals apart beyond this many, so what takes longer never happens.
_MOST_INTERVALS = 2.0**50


@inline
def rate_of(track: Track, draw: int, row: int, item: int) -> float:
    return np.float64(track.rate[min(draw, len(track.rate) - 1), row, item])


@inline
def locate(track: Track, time: float) -> tuple[int, int]:
    """The number of the interval that holds `time`, and its row."""
    rows = track.rate.shape[1]
    if rows == 1:
        return 0, 0
    number = int(min((time + track.offset) / track.interval, _MOST_INTERVALS))
    if number < rows:
        return number, number
    return number, track.loop + (number - track.loop) % (rows - track.loop)


@inline
def advance(
    track: Track, draw: int, item: int, time: float, need: float, limit: float
) -> tuple[float, int]:
    """When the integral of a rate from `time` reaches `need`, and the row in force then.

    An answer beyond `limit` may be given as infinity.
    """
    rows = track.rate.shape[1]
    if rows == 1:
        return time + need / rate_of(track, draw, 0, item), 0
    number, row = locate(track, time)
    while time <= limit and number < _MOST_INTERVALS and need < math.inf:
        rate = rate_of(track, draw, row, item)
        end = (number + 1) * track.interval - track.offset
        if rate * (end - time) >= need or track.loop == row == rows - 1:
            return time + need / rate, row
        need -= rate * (end - time)
        time, number, row = end, number + 1, row + 1
        if row == rows:  # Pass over whole laps of the rows that repeat.
            row, lap = track.loop, 0.0
            for other in range(row, rows):
                lap += rate_of(track, draw, other, item) * track.interval
            if need >= lap * _MOST_INTERVALS / rows:
                break
            laps = max(int(need / lap) - 1, 0)
            need, number = need - laps * lap, number + laps * (rows - row)
            time = number * track.interval - track.offset
    return math.inf, 0


@inline
def integrate(
    track: Track,
    draw: int,
    item: int,
    begin: float,
    end: float,
    weight: float,
    sums: np.ndarray,
    lane: int,
    base: int,
) -> None:
    """Add `weight` times each row's part of the integral of a rate to the rows from `base`."""
    rows = track.rate.shape[1]
    number, row = locate(track, begin)
    # A span is endless only if the rates that repeat are zero.
    while begin < end and (end < math.inf or number < rows):
        last = track.loop == row == rows - 1
        stop = end if last else min((number + 1) * track.interval - track.offset, end)
        rate = rate_of(track, draw, row, item)
        if rate > 0:
            add(sums, lane, base + row, item, weight * rate * (stop - begin))
        begin, number, row = stop, number + 1, row + 1 if row + 1 < rows else track.loop
