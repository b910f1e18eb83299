"""Wind forecasts from weather tables."""

from typing import Any

import numpy as np

from jaxspread.io.headers import read_table
from jaxspread.io.messages import FileError, note, quote
from jaxspread.io.names import fold
from jaxspread.io.source import PathLike
from jaxspread.io.table import Format, Table
from jaxspread.io.times import even_steps, read_times, time_columns
from jaxspread.network.landscape import Wind

_POINTS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"
COMPASS = {point: 22.5 * i for i, point in enumerate(_POINTS.split())}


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
        speed_ms, speed_kmh: the column of speeds, under the name of its unit. It may be left out
            where the header gives the unit, and for Canadian fire weather files, which use km/h.
        from_degrees: the column that says where the wind comes from, in degrees or as ``NE``.
        interval: how long a row lasts in the time unit of the rates; without it, one stage.
        options: how the table is written: columns, header, separator, decimal, encoding, dates.
    """
    if speed_ms is not None and speed_kmh is not None:
        raise ValueError("Name the column of speeds once, as speed_ms or as speed_kmh.")
    table = read_table(path, Format.of(options), ("time", "speed", "direction"))
    if not len(table):
        raise FileError(f"{table.file} has no rows. Give at least one speed and direction.")
    named = speed_ms or speed_kmh
    column = table.need(named or "speed")
    unit = _unit(table, column, stated=named is not None)
    if named is not None:
        if unit not in (None, given := "speed_ms" if speed_ms else "speed_kmh"):
            raise FileError(f"{table.file}: {quote(table.names[column])} is not in {given}'s unit.")
        unit = given
    speed = table.numbers(column, 0, gaps=False)
    column = table.need(from_degrees or "direction")
    points = [COMPASS.get(cell.upper()) for cell in table.text[:, column]]
    direction = table.numbers(column, 0, 360, gaps=False) if None in points else np.array(points)
    rows = _in_force(table)
    if len(rows) == 1 and interval is None:
        rows = rows[0]
    return Wind(from_degrees=direction[rows], interval=interval, **{str(unit): speed[rows]})


def _unit(table: Table, column: int, stated: bool) -> str | None:
    name = "".join(filter(str.isalnum, table.names[column].lower()))
    if name.endswith(("kmh", "kph")):
        return "speed_kmh"
    if name.endswith(("ms", "mps")):
        return "speed_ms"
    if name.endswith(("mph", "knots", "kn", "kt")):
        raise FileError(f"{table.file}: convert {quote(table.names[column])} to km/h or m/s.")
    if stated:
        return None
    if name == "ws" and "ffmc" in map(fold, table.names):
        note(f"{table.file}: WS was read as km/h, as in the Canadian Fire Weather Index system.")
        return "speed_kmh"
    raise FileError(
        f"{table.file} does not give the unit of {quote(table.names[column])}. Rename the column "
        "speed_kmh or speed_ms, or pass its name to the option for that unit."
    )


def _in_force(table: Table) -> np.ndarray:
    """The row that holds at each evenly spaced time."""
    clock = time_columns(table)
    hour = table.find("hour")
    if not clock and hour is None:
        return np.arange(len(table))
    times = read_times(table, clock or [hour or 0])
    if clock and hour is not None and times.unit == "second" and not (times.values % 86_400).any():
        times = times._replace(values=times.values + 3600 * table.numbers(hour, 0, 24, gaps=False))
    place, names, _ = even_steps(times, lambda row, text: table.error(row, None, text))
    order = np.argsort(place, kind="stable")
    if (twice := np.flatnonzero(np.diff(place[order]) == 0)).size:
        raise table.error(
            order[twice[0] + 1],
            None,
            "an earlier row has this time. Keep one scenario in the file.",
        )
    if len(names) > len(table):
        note(f"{table.file} skips {len(names) - len(table)} times, in which the last wind holds.")
    return order[np.searchsorted(place[order], np.arange(len(names)), side="right") - 1]
