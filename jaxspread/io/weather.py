"""Wind forecasts and weather scenarios from tables."""

import dataclasses
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxspread.io.headers import read_table
from jaxspread.io.messages import FileError, count, listing, note, quote
from jaxspread.io.names import fold
from jaxspread.io.source import PathLike
from jaxspread.io.table import Format, Table
from jaxspread.io.times import DAY, Times, even_steps, read_times, time_columns
from jaxspread.network.fire.weather import KMH_PER_MS, MOST_FFMC, Weather, Wind

_POINTS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"
COMPASS = {point: 22.5 * i for i, point in enumerate(_POINTS.split())}

_HOUR = 3600
# How a header may end, and its unit in km/h.
_UNITS = {("kmh", "kph"): 1.0, ("ms", "mps"): KMH_PER_MS, ("mph",): 1.609344}
_UNITS |= {("knots", "kn", "kt"): 1.852}
_MOISTURE = ("m1h", "m10h", "m100h", "herbaceous", "woody")
_CELL2FIRE = {"instance", "scenario", "firescenario"}
_TABLES = {".csv", ".tsv", ".txt", ".dat", ".xlsx"}


def read_wind(
    path: PathLike,
    *,
    speed_ms: str | None = None,
    speed_kmh: str | None = None,
    from_degrees: str | None = None,
    interval: float | None = None,
    **options: Any,
) -> Wind:
    """Read a forecast with a row per time. Where a time is left out, the last wind holds.

    Args:
        path: the table.
        speed_ms: the column of speeds, if they are in m/s. It may be left out where the header
            gives the unit, and for Canadian and Cell2Fire weather files, which use km/h.
        speed_kmh: the same, if they are in km/h.
        from_degrees: the column that says where the wind comes from, in degrees or as ``NE``.
        interval: how long a row lasts in the time unit of the rates; without it, one stage.
        options: how the table is written: columns, header, separator, decimal, encoding, dates.

    Returns:
        A steady wind for one row, and else a forecast.

    >>> import pathlib, tempfile
    >>> file = pathlib.Path(tempfile.mkdtemp(), "wind.csv")
    >>> _ = file.write_text("speed_kmh,direction\\n18,NE\\n36,90\\n")
    >>> read_wind(file).speed_ms.tolist()
    [5.0, 10.0]
    """
    table = _table(path, options)
    if len(scenarios := _scenarios(table)) > 1:
        raise FileError(
            f"{table.file} holds the scenarios {listing(scenarios)}. Keep one scenario in the "
            "file, or set fire_model to 'fbp' or 'rothermel'."
        )
    speed, direction = _wind_columns(table, speed_ms, speed_kmh, from_degrees)
    rows = _in_force(table)[0]
    if len(rows) == 1 and interval is None:
        rows = rows[0]
    return Wind(speed_ms=speed[rows], from_degrees=direction[rows], interval=interval)


def read_weather(
    path: PathLike,
    *,
    speed_ms: str | None = None,
    speed_kmh: str | None = None,
    from_degrees: str | None = None,
    interval: float | None = None,
    **options: Any,
) -> list[Weather]:
    """Read weather scenarios: one from each file of a folder, or from each value of a column.

    Beside the wind and the time, a table may have the columns ``scenario`` and ``probability``;
    ``FFMC``, ``BUI`` (or ``DMC`` and ``DC``) and ``curing``; and the percentages of moisture
    ``m1h``, ``m10h``, ``m100h``, ``herbaceous`` and ``woody``.

    Args:
        path: a table, or a folder of them.
        speed_ms: the column of speeds, as for `read_wind`.
        speed_kmh: likewise.
        from_degrees: likewise.
        interval: how many hours a row lasts. By default as the times say, or else one.
        options: how the tables are written: columns, header, separator, decimal, encoding, dates.

    Returns:
        The scenarios, for the `wind` of `read_landscape` or `build_landscape`.

    >>> import pathlib, tempfile
    >>> file = pathlib.Path(tempfile.mkdtemp(), "weather.csv")
    >>> _ = file.write_text("scenario,speed_kmh,direction,FFMC\\ndry,30,W,93\\ndamp,10,E,85\\n")
    >>> [scenario.name for scenario in read_weather(file)]
    ['dry', 'damp']
    """
    found: list[Weather] = []
    said: dict[str, str] = {}
    for file in _files(path):
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            table = _table(file, options)
            wind = _wind_columns(table, speed_ms, speed_kmh, from_degrees)
            dryness = _dryness(table)
            for name, rows in _scenarios(table).items():
                found.append(_scenario(table, rows, name, wind, dryness, interval))
        # A folder's files are alike, so each kind of note is given for the first of them only.
        for text in (str(one.message) for one in notes):
            said.setdefault(re.sub(r"\d+", "", text.replace(str(file), "")), text)
    for text in said.values():
        note(text)
    return found


def _files(path: PathLike) -> list[PathLike]:
    if not (isinstance(path, str | os.PathLike) and (folder := Path(path).expanduser()).is_dir()):
        return [path]
    visible = [file for file in folder.iterdir() if not file.name.startswith((".", "~$"))]
    files = [f for f in visible if f.is_file() and _TABLES & {s.lower() for s in f.suffixes}]
    if not files:
        raise FileError(f"{path} holds no table. Put a .csv file in it for each weather scenario.")
    if others := sorted(file.name for file in set(visible) - set(files)):
        note(f"{path}: left out {listing(others)}, as no weather table.")
    files.sort(key=lambda file: (len(file.name), file.name))  # so that 2 comes before 10
    return [*files]


def _table(path: PathLike, options: dict[str, Any]) -> Table:
    table = read_table(path, Format.of(options), ("time", "speed", "direction"))
    if not len(table):
        raise FileError(f"{table.file} has no rows. Give at least one speed and direction.")
    return table


def _scenarios(table: Table) -> dict[str, np.ndarray]:
    """The rows of each scenario, in the order in which they first appear."""
    if (column := table.find("scenario")) is None:
        return {"": np.arange(len(table))}
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(table.labels(column)):
        rows.setdefault(label, []).append(row)
    shortest, longest = (pick(rows, key=lambda label: len(rows[label])) for pick in (min, max))
    if len(rows[shortest]) < len(rows[longest]):  # A mistyped label would go unseen otherwise.
        note(
            f"{table.file} has {count(len(rows), 'scenario')} of unequal lengths: "
            f"{quote(shortest)} has {count(len(rows[shortest]), 'row')}, and {quote(longest)} "
            f"{len(rows[longest]):,}."
        )
    return {label: np.array(own) for label, own in rows.items()}


def _scenario(
    table: Table,
    rows: np.ndarray,
    name: str,
    wind: tuple[np.ndarray, np.ndarray],
    dryness: dict[str, np.ndarray],
    interval: float | None,
) -> Weather:
    own = table.rows(rows)
    order, spacing = _in_force(own)
    steady = len(order) == 1 and interval is None
    at = rows[order[0] if steady else order]
    weight = 1.0
    named = [i for i, header in enumerate(table.names) if fold(header) in ("probability", "weight")]
    if named:
        weights = own.numbers(named[0], 0, gaps=False)
        if (other := np.flatnonzero(weights != weights[0])).size:
            raise own.error(
                other[0], named[0], "a scenario has one weight. Give its rows the same."
            )
        weight = weights[0]
    interval = spacing if interval is None else interval
    try:
        return Weather(
            Wind(speed_ms=wind[0][at], from_degrees=wind[1][at], interval=interval),
            weight=weight,
            name=name or Path(table.file).stem,
            **{key: values[at] for key, values in dryness.items()},
        )
    except ValueError as error:
        raise FileError(f"{table.file}: {error}") from None


def _dryness(table: Table) -> dict[str, np.ndarray]:
    found = {
        key: table.numbers(column, 0, most, gaps=False)
        for key, most in (("ffmc", MOST_FFMC), ("bui", np.inf), ("curing", 100))
        if (column := table.find(key)) is not None
    }
    if "bui" not in found and None not in (table.find("dmc"), table.find("dc")):
        from cffdrs.cffwis import dailyBUI

        codes = (table.numbers(table.need(key), 0, gaps=False) for key in ("dmc", "dc"))
        found["bui"] = np.asarray(dailyBUI(*codes))
    if any(table.find(key) is not None for key in _MOISTURE):
        found["moisture"] = table.numbers([table.need(key) for key in _MOISTURE], 0, gaps=False)
    return found


def _wind_columns(
    table: Table, speed_ms: str | None, speed_kmh: str | None, from_degrees: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The speed in m/s and the direction, for each row."""
    if speed_ms is not None and speed_kmh is not None:
        raise ValueError("Name the column of speeds once, as speed_ms or as speed_kmh.")
    named = speed_ms or speed_kmh
    column = table.need(named or "speed")
    unit = _unit(table, column, None if named is None else KMH_PER_MS if speed_ms else 1.0)
    speed = table.numbers(column, 0, gaps=False) / (KMH_PER_MS / unit)
    column = table.need(from_degrees or "direction")
    direction = np.array([COMPASS.get(cell.upper(), np.nan) for cell in table.text[:, column]])
    if (numeric := np.isnan(direction)).any():
        direction[numeric] = table.rows(numeric).numbers(column, 0, 360, gaps=False)
    return speed, direction


def _unit(table: Table, column: int, stated: float | None) -> float:
    """The unit of a column of speeds, in km/h."""
    header = table.names[column]
    name = "".join(filter(str.isalnum, header.lower()))
    written = next((unit for ends, unit in _UNITS.items() if name.endswith(ends)), None)
    if stated and written not in (None, stated):
        given = "speed_kmh" if stated == 1 else "speed_ms"
        raise FileError(f"{table.file}: {quote(header)} is not in {given}'s unit.")
    if unit := stated or written:
        return unit
    others = set(map(fold, table.names))
    if name == "ws" and ("ffmc" in others or ("wd" in others and others & _CELL2FIRE)):
        system = "the Canadian Fire Weather Index system" if "ffmc" in others else "Cell2Fire"
        note(f"{table.file}: WS was read as km/h, as in {system}.")
        return 1.0
    raise FileError(
        f"{table.file} does not give the unit of {quote(header)}. Rename the column "
        "speed_kmh or speed_ms, or pass its name to the option for that unit."
    )


def _in_force(table: Table) -> tuple[np.ndarray, float | None]:
    """The row that holds at each evenly spaced time, and the hours between them if known."""
    in_order = np.arange(len(table))
    if len(table) == 1 or (times := _times(table)) is None:
        return in_order, None
    if (twice := len(table) - len(np.unique(times.values))) > 0:
        if (back := np.flatnonzero(np.diff(times.values) < 0)).size:
            raise table.error(
                back[0] + 1,
                None,
                "the times start again here. Keep one scenario in the file, or number them in a "
                "column 'scenario'.",
            )
        note(f"{table.file} repeats a time in {count(twice, 'row')}, so rows are taken in order.")
        return in_order, None
    place, names, step = even_steps(times, lambda row, text: table.error(row, None, text))
    order = np.argsort(place, kind="stable")
    if len(names) > len(table):
        note(f"{table.file} skips {len(names) - len(table)} times, in which the last wind holds.")
    rows = order[np.searchsorted(place[order], np.arange(len(names)), side="right") - 1]
    return rows, step / _HOUR if times.unit == "second" else None


def _times(table: Table) -> Times | None:
    """The time of each row, in seconds if the table tells hours."""
    clock, hour = time_columns(table), table.find("hour")
    if not clock and hour is None:
        return None
    times = _any_order(table, clock or [hour or 0])
    if not clock and times.unit == "number":
        times = Times(_HOUR * times.values, "second")
    elif hour is not None and clock and times.unit == "second" and not (times.values % DAY).any():
        times = times._replace(values=times.values + _HOUR * table.numbers(hour, 0, 24, gaps=False))
    if times.unit == "second" and 0 <= times.values.min() <= times.values.max() <= DAY:
        # With no date, a clock that falls back by over half a day has passed midnight.
        midnights = np.r_[0, np.cumsum(np.diff(times.values) < -DAY / 2)]
        times = times._replace(values=times.values + DAY * midnights)
    return times


def _any_order(table: Table, columns: list[int]) -> Times:
    """Read times. Whether the day or the month comes first need not be known within one date."""
    try:
        return read_times(table, columns)
    except FileError:
        if table.format.dates:
            raise
        try:
            forms = (dataclasses.replace(table.format, dates=order) for order in ("dmy", "mdy"))
            one, other = (read_times(dataclasses.replace(table, format=f), columns) for f in forms)
        except FileError:
            pass
        else:
            if np.ptp(one.values - other.values) == 0:
                return one
        raise
