"""The names of a record's rows as dates, and those of the rows to come."""

import datetime as dt
import re
from typing import Any

import numpy as np

from jaxspread.learning.observations import Observations, time_name

_WEEK, _MONTH = re.compile(r"(\d{4})-W(\d\d)"), re.compile(r"(\d{4})-(\d\d)")


def date_of(name: str) -> dt.date | None:
    """The day that a row's name stands for: the last of an ISO week or a month. None if no date."""
    try:
        if week := _WEEK.fullmatch(name):
            return dt.date.fromisocalendar(int(week[1]), int(week[2]), 7)
        if month := _MONTH.fullmatch(name):
            year, before = divmod(12 * int(month[1]) + int(month[2]), 12)
            return dt.date(year, before + 1, 1) - dt.timedelta(1)
        return dt.date.fromisoformat(name) if "-" in name else None
    except ValueError:
        return None


def days_apart(obs: Observations) -> int | None:
    """The days from one row to the next, if the rows have dates that are evenly spaced."""
    dates = [date for date in map(date_of, obs.times or ()) if date is not None]
    gaps = {(after - before).days for before, after in zip(dates, dates[1:], strict=False)}
    return gaps.pop() if len(dates) == obs.rows and len(gaps) == 1 else None


def names(obs: Observations, ahead: int = 0) -> list[str]:
    """The name of each row, and of `ahead` more in the same manner."""
    if obs.times is None:
        return [f"{obs.step * row:.12g}" for row in range(obs.rows + ahead)]
    last, later, days = obs.times[-1], range(1, ahead + 1), days_apart(obs)
    end = date_of(last)
    if end is not None and _MONTH.fullmatch(last):
        months = (divmod(12 * end.year + end.month - 1 + k, 12) for k in later)
        return [*obs.times, *(f"{year}-{month + 1:02}" for year, month in months)]
    if end is not None and days is not None:
        dates = [end + dt.timedelta(days * k) for k in later]
        weeks = ["{}-W{:02}".format(*date.isocalendar()[:2]) for date in dates]
        return [*obs.times, *(weeks if _WEEK.fullmatch(last) else map(str, dates))]
    try:
        gap = float(last) - float(obs.times[-2])
        return [*obs.times, *(f"{float(last) + gap * k:.12g}" for k in later)]
    except (ValueError, IndexError):
        return [*obs.times, *(f"{last} + {k}" for k in later)]


def row_of(name: str, when: Any, obs: Observations) -> int:
    """The row that `when` names: a row's number from 0, its name, or a date that it includes."""
    if isinstance(when, int | np.integer) and not isinstance(when, bool):
        return int(when)
    text, times = time_name(when), obs.times or ()
    if text in times:
        return times.index(text)
    date, dates = date_of(text), [d for d in map(date_of, times) if d is not None]
    if date is not None and dates and len(dates) == obs.rows and dates[0] <= date <= dates[-1]:
        return next(row for row, end in enumerate(dates) if end >= date)
    span = f", or a time from {times[0]} to {times[-1]}" if times else ""
    raise ValueError(
        f"{name} has {text!r}, which is not in the record. Give a row's number from 0{span}."
    )
