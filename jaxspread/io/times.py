"""Times as people write them, and the evenly spaced rows that they fall on."""

import calendar
import datetime as dt
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import epiweeks
import numpy as np

from jaxspread.io.messages import FileError, note, quote
from jaxspread.io.names import CLOCK_ROLES, fold
from jaxspread.io.numbers import is_number
from jaxspread.io.table import Table

MAX_STEPS = 5_000_000
DAY = 86_400

_EPOCH = dt.datetime(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december"
_WEEK = re.compile(r"(\d{4})[-/ _]?k?w[- ]?(\d{1,2})", re.IGNORECASE)
_YEAR_AND = re.compile(r"(\d{4})[-/m](\d{1,2})", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:^|[ T,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(z|utc|[-+]\d\d:?\d\d)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)

Refuse = Callable[[int, str], FileError]


class Times(NamedTuple):
    """Times on one scale: plain ``"number"``s, or ``"second"``s, ``"week"``s or ``"month"``s.

    A ``"cdc week"`` runs from Sunday to Saturday, and is shown as its last day.
    """

    values: np.ndarray
    unit: str

    def show(self, value: float) -> str:
        if self.unit == "second":
            moment = _EPOCH + dt.timedelta(seconds=value)
            return moment.isoformat(" ").removesuffix(" 00:00:00")
        if self.unit == "week":
            year, week, _ = dt.date.fromordinal(7 * round(value) + 1).isocalendar()
            return f"{year}-W{week:02}"
        if self.unit == "cdc week":
            return str(dt.date.fromordinal(7 * round(value) + 6))
        if self.unit == "month":
            return f"{round(value) // 12}-{round(value) % 12 + 1:02}"
        return f"{value:.12g}"


def time_columns(table: Table, skip: Sequence[str] = ()) -> list[int]:
    """The columns that tell the time of a row, other than those named in `skip`."""

    def find(role: str) -> int | None:
        column = table.find(role)
        chosen = role in table.format.columns
        return None if column is None or (table.names[column] in skip and not chosen) else column

    time, year, month, week, day = map(find, CLOCK_ROLES)
    options = [[time], [year, month, day], [year, week], [year, month], [week], [day], [month]]
    for columns in [*options, [year]]:
        if None not in columns:
            return [column for column in columns if column is not None]
    return []


def read_times(table: Table, columns: list[int], weeks: str | None = None) -> Times:
    """The time of each row. `weeks` is ``"iso"`` or ``"cdc"``, if the user has said which."""
    import pandas as pd

    text = table.labels(columns[0])
    weekly = "week" in fold(table.names[columns[-1]]) or table.find("week") == columns[-1]
    for column in columns[1:]:
        text = text + ("-W" if weekly else "-") + table.labels(column)
    codes, distinct = pd.factorize(text)
    if len(columns) > 1:  # A column with a gap comes out of pandas as 2025.0.
        distinct = np.array([re.sub(r"\.0+(?=-|$)", "", cell) for cell in distinct], object)

    def refuse(index: int, message: str) -> FileError:
        row = np.argmax(codes == index)
        return table.error(row, columns[-1], f"{quote(distinct[index])} {message}")

    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", cell) for cell in distinct):
        distinct = np.array([f"{c[:4]}-{c[4:6]}-{c[6:]}" for c in distinct], object)
    elif (weekly or "month" in fold(table.names[columns[0]])) and all(
        re.fullmatch(r"(19|20)\d\d[0-5]\d", cell) for cell in distinct
    ):
        distinct = np.array([f"{cell[:4]}-{cell[4:]}" for cell in distinct], object)
    if len(distinct) == 0 or is_number(distinct[0]):
        return Times(table.numbers(columns[0], gaps=False), "number")
    values, unit = _calendar(list(distinct), weekly, table.format.dates, refuse)
    if unit == "week":
        header = fold(" ".join(table.names[column] for column in columns))
        values, unit = _weeks(table.file, values, weeks, header, refuse)
    return Times(np.array(values, float)[codes], unit)


def looks_like_time(text: str) -> bool:
    words = re.findall(r"\d+|[^\W\d_]+", _CLOCK.sub("", _WEEKDAY.sub("", text)))
    dated = len(words) == 3 and all(word.isdecimal() or _month(word) for word in words)
    return dated or bool(_WEEK.fullmatch(text) or _YEAR_AND.fullmatch(text)) or is_number(text)


def _calendar(texts: list[str], weekly: bool, order: str | None, refuse: Refuse) -> tuple:
    texts = [re.sub(r"^(\d{4})-([a-z]{3,})$", _month_number, text, flags=re.I) for text in texts]
    texts = [re.sub(r"^([a-z]{3,})[- ](\d{4})$", _month_number, text, flags=re.I) for text in texts]
    pairs = [_WEEK.fullmatch(text) or _YEAR_AND.fullmatch(text) for text in texts]
    if not pairs[0]:
        return _seconds(texts, order, refuse), "second"
    if None in pairs:
        raise refuse(pairs.index(None), f"is not written like {quote(texts[0])}. Use one form.")
    parts = [(int(pair[1]), int(pair[2])) for pair in pairs if pair]
    weekly = weekly or bool(_WEEK.fullmatch(texts[0]))
    if weekly:
        return parts, "week"
    for i, (year, month) in enumerate(parts):
        if not 1 <= month <= 12 or year < 1:
            raise refuse(i, "is not a month. If it is a week, write it as 2001-W13.")
    return [12 * year + month - 1 for year, month in parts], "month"


def _weeks(
    file: str, parts: list[tuple[int, int]], system: str | None, header: str, refuse: Refuse
) -> tuple[list[int], str]:
    """Number (year, week) pairs. The two systems differ in which years have a week 53."""

    def length(year: int, system: str) -> int:
        return epiweeks.Year(min(max(year, 2), 9998), system).totalweeks()

    def first_wrong(system: str) -> int | None:
        fits = [1 < year < 9999 and 1 <= week <= length(year, system) for year, week in parts]
        return None if all(fits) else fits.index(False)

    if system is None:
        system, other = ("cdc", "iso") if re.search("epi|mmwr|cdc", header) else ("iso", "cdc")
        years = {year for year, _ in parts}
        skipped = [y for y in years if y + 1 in years and (y, 53) not in parts]
        skipped = [y for y in skipped if length(y, system) > length(y, other)]
        if (wrong := first_wrong(system)) is not None and first_wrong(other) is None:
            system = other
            note(f"{file}: {parts[wrong][0]} has a week 53, so these are {system.upper()} weeks.")
        elif skipped and first_wrong(other) is None:
            note(
                f"{file} has no week 53 of {skipped[0]}, which counts as unseen. If these are "
                f"{other.upper()} weeks, that year has none: set weeks to {other}."
            )
        elif system == "cdc":
            note(f"{file} was read in CDC weeks, Sunday to Saturday. If not, set weeks to iso.")
    if (wrong := first_wrong(system)) is not None:
        year = parts[wrong][0]
        raise refuse(
            wrong,
            f"is not {'an ISO' if system == 'iso' else 'a CDC'} week: {year} has weeks 1 to "
            f"{length(year, system)}. Give dates instead.",
        )
    starts = (epiweeks.Week(year, week, system).startdate() for year, week in parts)
    return [start.toordinal() // 7 for start in starts], "week" if system == "iso" else "cdc week"


def _month(word: str) -> int:
    """The number of the month that an English word names, or 0."""
    names = _MONTHS.split()
    return next((i for i, m in enumerate(names, 1) if word[2:] and m.startswith(word.lower())), 0)


def _month_number(match: re.Match) -> str:
    year, name = sorted(match.groups())
    return f"{year}-{_month(name)}"


def _seconds(texts: list[str], order: str | None, refuse: Refuse) -> list[float]:
    dates, clocks = [], []
    for i, text in enumerate(texts):
        clock = _CLOCK.search(text)
        date = _WEEKDAY.sub("", text[: clock.start()] if clock else text)
        words = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", date))
        words = ["1970", "1", "1"] if clock and not words else words
        if len(words) != 3 or not all(word.isdecimal() or _month(word) for word in words):
            raise refuse(i, "is not a date or a time. Write it as 2005-01-31, or remove the row.")
        dates.append(words)
        clocks.append(_clock(clock) if clock else 0.0)
    readings = {
        option: [_day(words, option) for words in dates]
        for option in ([order] if order else ["dmy", "mdy"])
    }
    valid = [days for days in readings.values() if None not in days]
    if not valid:
        best = max(readings.values(), key=lambda days: days.index(None))
        raise refuse(
            best.index(None),
            "is not a date in the order of the others. Correct it, or set dates (dmy, mdy, ymd).",
        )
    if valid[0] != valid[-1] and not all(re.match(r"\d+\. ?\d+\.", text) for text in texts):
        raise refuse(
            next(i for i, day in enumerate(valid[0]) if day != valid[-1][i]),
            "could have the day or the month first. Set dates to dmy or mdy.",
        )
    return [DAY * (day or 0) + clock for day, clock in zip(valid[0], clocks, strict=True)]


def _day(words: list[str], order: str) -> int | None:
    """Days since 1970. A four-digit year or a month's name overrides `order`."""
    if len(words[0]) == 4 and words[0].isdecimal():
        order = "ymd"
    elif not words[0].isdecimal():
        order = "mdy"
    elif not words[1].isdecimal() and order != "ymd":
        order = "dmy"
    try:
        day, month, year = (words[order.index(part)] for part in "dmy")
        century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900
        return (
            dt.datetime(int(year) + century, _month(month) or int(month), int(day)) - _EPOCH
        ).days
    except (ValueError, OverflowError):
        return None


def _clock(match: re.Match) -> float:
    hours, minutes, seconds, half, zone = match.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    offset = 0
    if zone and zone[0] in "+-":
        offset = int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:]))
    return 3600 * hour + 60 * int(minutes) + float(seconds or 0) - offset


def even_steps(times: Times, refuse: Refuse) -> tuple[np.ndarray, list[str], float]:
    """Put times on evenly spaced steps, with none left out.

    Returns the step of each time, the name of each step, and their spacing.
    """
    times = _in_months(times)
    distinct = np.unique(times.values)
    gaps = np.diff(distinct)
    if not gaps.size:
        return np.zeros(len(times.values), int), [times.show(v) for v in distinct], 1.0
    # The commonest gap is the step: one mistyped date must not make a weekly series daily.
    sizes, counts = np.unique(np.round(gaps / gaps.min(), 2), return_counts=True)
    step = gaps.min() * sizes[counts.argmax()]
    if times.unit in ("week", "cdc week", "month") or np.allclose(
        sizes, np.round(sizes), atol=0.02
    ):
        step = gaps.min() if 4 * counts[0] >= counts.max() or sizes[counts.argmax()] < 7 else step
    steps = np.round(gaps / step)
    if (off := np.flatnonzero((np.abs(gaps / step - steps) > 0.05) | (steps == 0))).size:
        shown = f"{step / DAY:g} days" if times.unit == "second" else f"{step:g}"
        raise refuse(
            int(np.argmax(times.values == distinct[off[0] + 1])),
            f"this time is not a whole number of steps of {shown} after "
            f"{times.show(distinct[off[0]])}. Rows must be evenly spaced, apart from gaps.",
        )
    if steps.sum() >= MAX_STEPS:
        raise refuse(
            int(np.argmax(times.values == distinct[gaps.argmax() + 1])),
            f"with this time the series is past the limit of {MAX_STEPS:,} steps. Correct it.",
        )
    place = np.r_[0, np.cumsum(steps)].astype(int)
    every = np.interp(np.arange(place[-1] + 1), place, distinct)
    return place[np.searchsorted(distinct, times.values)], list(map(times.show, every)), step


def _in_months(times: Times) -> Times:
    """Count in months if every date is the same day of its month, or the last."""
    if times.unit != "second" or (times.values % DAY).any():
        return times
    distinct, where = np.unique(times.values, return_inverse=True)
    dates = [_EPOCH + dt.timedelta(seconds=value) for value in distinct]
    last = all(date.day == calendar.monthrange(date.year, date.month)[1] for date in dates)
    if len(dates) < 2 or not (last or len({date.day for date in dates}) == 1):
        return times
    return Times(np.array([12.0 * date.year + date.month - 1 for date in dates])[where], "month")
