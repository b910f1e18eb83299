"""The times at which edges are there, and the snapshots that they make."""

import dataclasses
import datetime as dt
import math
import re
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from jaxspread.io.messages import FileError, count, note, quote
from jaxspread.network.landscape import MAX_RATES

Span = tuple[float, float]
ALWAYS: list[Span] = [(-math.inf, math.inf)]

# Past this many snapshots, the length that would be exact is more likely noise than meant.
MAX_EXACT_SNAPSHOTS = 10_000
# A time this near a boundary, in snapshots, lies on it: 0.3 / 0.1 falls just short of 3.
_ROUNDING = 1e-6
_DAY = 86_400
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


@dataclasses.dataclass(frozen=True)
class Spells:
    """When each link begins and ends, which may be infinite or the same moment.

    Attributes:
        dated: whether the times are days since 1970, from dates.
        start: the file's own first moment, if it gives one.
    """

    begin: np.ndarray
    end: np.ndarray
    dated: bool = False
    start: float | None = None

    def of(self, links: np.ndarray) -> "Spells":
        return dataclasses.replace(self, begin=self.begin[links], end=self.end[links])


class TimeReader:
    """Reads the times of one file: plain numbers, or ISO dates as days."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.kinds: set[str] = set()

    def read(self, text: str) -> float:
        try:
            time = float(text)
            if not math.isnan(time):
                self.kinds.update(["number"] * math.isfinite(time))
                return time
        except ValueError:
            pass
        try:
            moment = dt.datetime.fromisoformat(text.strip())
        except ValueError:
            raise FileError(
                f"{self.file}: the time {quote(text)} is not a number or a date such as "
                "2024-01-31. Correct it."
            ) from None
        self.kinds.add("date")
        return (moment.replace(tzinfo=moment.tzinfo or dt.UTC) - _EPOCH).total_seconds() / _DAY

    def span(self, start: str, end: str) -> Span:
        """From `start` to `end`. One that is empty has no limit."""
        span = self.read(start) if start else -math.inf, self.read(end) if end else math.inf
        if span[1] < span[0]:
            raise FileError(
                f"{self.file}: a time span ends at {end}, before it starts at {start}. Correct it."
            )
        return span

    def spans(self, text: str) -> list[Span]:
        """Gephi's ``<[1, 3]; [5, 6]>`` of spans."""
        parts = [re.findall(r"[^\s,<>\[\]()]+", part) for part in text.split(";")]
        if any(len(part) != 2 for part in parts):
            raise FileError(f"{self.file}: {quote(text)} is not a list of spans such as <[1, 3]>.")
        return [self.span(*part) for part in parts]

    def moments(self, text: str) -> list[Span]:
        """Gephi's ``<[1, 3, 4]>`` of moments."""
        return [self.span(word, word) for word in re.findall(r"[^\s,;<>\[\]]+", text)]

    def spells(self, spans: Sequence[Span], start: float | None = None) -> Spells | None:
        """The spans of all links, or None if nothing changes in time."""
        if len(self.kinds) > 1:
            raise FileError(f"{self.file} has both dates and plain numbers as times. Use one form.")
        times = np.array(spans, float).reshape(-1, 2)
        if not np.isfinite(times).any():
            return None
        return Spells(times[:, 0], times[:, 1], "date" in self.kinds, start)


def united(spans: list[Span]) -> list[Span]:
    """The same times, as spans that do not overlap."""
    merged: list[Span] = []
    for begin, end in sorted(spans):
        if merged and begin <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(end, merged[-1][1])
        else:
            merged.append((begin, end))
    return merged


def common(first: list[Span], second: list[Span]) -> list[Span]:
    """The times that are in both. Spans that only touch share nothing, but a moment counts."""
    if second == ALWAYS:
        return first
    return [
        (max(a, c), min(b, d))
        for a, b in first
        for c, d in second
        if max(a, c) < min(b, d) or (max(a, c) == min(b, d) and (a == b or c == d))
    ]


def snapshot_rates(
    file: str,
    spells: Spells,
    edge: np.ndarray,
    rates: np.ndarray,
    interval: float | None,
    periodic: bool,
) -> tuple[np.ndarray, float]:
    """The rates of each snapshot, and how long one lasts. Spell ``k`` belongs to ``edge[k]``.

    An edge has its rate times the share of the snapshot for which it is there. By default the
    snapshots are the longest that change only where an edge does.
    """
    times = np.r_[spells.begin, spells.end, math.inf if spells.start is None else spells.start]
    times = np.unique(times[np.isfinite(times)])
    tick = _common_step(times, spells.dated)
    begin, end = spells.begin, spells.end
    moments = begin == end
    if moments.any() and (times % 1 == 0).all() and not moments.all():
        tick, end = 1.0, end + 1  # Whole days or steps, among which "from 3 to 3" takes one.
    elif moments.any():
        end = np.where(moments, end + min(tick, interval or tick), end)
    length = tick if interval is None else interval
    origin = times[0]
    if np.isneginf(begin).any() and origin != spells.start and (origin != 0 or (end == 0).any()):
        origin -= length  # What was there before the first change gets a snapshot too.
    if moments.all():  # As for contacts, a moment opens its edge for the whole of its snapshot.
        begin = origin + np.floor((begin - origin) / length + _ROUNDING) * length
        end = begin + length
    first, last = (_snapped((time - origin) / length) for time in (begin, end))
    # The last snapshot persists, so it has to come after the last change.
    changes = np.r_[first, last]
    snapshots = max(math.ceil(changes[np.isfinite(changes)].max()) + (not periodic), 1)
    if interval is None and snapshots > MAX_EXACT_SNAPSHOTS:
        raise FileError(
            f"{file}: its times would take {snapshots:,} snapshots to follow exactly. Set interval "
            f"to the length of one; the times span {np.ptp(times):g}{' days' * spells.dated}."
        )
    edges = int(edge.max()) + 1
    check_rates(file, snapshots, edges)
    table = np.zeros((edges, snapshots))
    first, last = np.clip(first, 0, snapshots), np.clip(last, 0, snapshots)
    if moments.all():
        _, once = np.unique(np.c_[edge, first, rates], axis=0, return_index=True)
        edge, rates, first, last = edge[once], rates[once], first[once], last[once]
    for row, rate, low, high in zip(edge, rates, first.tolist(), last.tolist(), strict=True):
        covered = np.arange(math.floor(low), math.ceil(high))
        table[row, covered] += rate * (np.minimum(covered + 1, high) - np.maximum(covered, low))
    shown = f"{origin:.12g}"
    if spells.dated:
        shown = f"{_EPOCH + dt.timedelta(days=origin):%Y-%m-%d %H:%M} UTC, and rates are per day"
    note(
        f"{file}: edge times became {count(snapshots, 'snapshot')} of length {length:g}. "
        f"Time 0 is the file's {shown}."
    )
    return table.T, length


def check_rates(file: str, snapshots: float, edges: int) -> None:
    if snapshots * max(edges, 1) > MAX_RATES:
        raise FileError(
            f"{file}: {snapshots:,.0f} snapshots of {edges:,} edges are past the limit of "
            f"{MAX_RATES:,} rates. Use fewer, longer snapshots."
        )


def _common_step(times: np.ndarray, dated: bool) -> float:
    """The longest step that lands on every one of `times`: their greatest common divisor."""
    if dated:
        return math.gcd(*np.round(np.diff(times) * _DAY).astype(int).tolist()) / _DAY or 1.0
    # Through twelve digits of text, so that 0.1 and 0.30000000000000004 are tenths.
    exact = [Fraction(f"{time:.12g}" if time % 1 else int(time)) for time in times.tolist()]
    scale = math.lcm(*(time.denominator for time in exact))
    return math.gcd(*(int((time - exact[0]) * scale) for time in exact)) / scale or 1.0


def _snapped(position: np.ndarray) -> np.ndarray:
    nearest = np.round(position)
    return np.where(np.isclose(position, nearest, rtol=0, atol=_ROUNDING), nearest, position)
