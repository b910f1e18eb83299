"""The layers of a map: heights, costs, ignitions and the like, on the cells of its fuel."""

import math

import numpy as np

from jaxspread.io import coordinates
from jaxspread.io.headers import read_table
from jaxspread.io.messages import FileError, count, note, quote
from jaxspread.io.rasters import Raster, is_tiff, read_raster
from jaxspread.io.source import PathLike, Source, read_source
from jaxspread.io.table import Format
from jaxspread.network.fire.layers import fill_nearest
from jaxspread.network.fire.rothermel import FOOT

HEIGHT_UNITS = {"metres": 1.0, "feet": FOOT}
_SPELLINGS = dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0)
_SPELLINGS |= dict.fromkeys(["ft", "foot", "feet", "internationalfoot"], FOOT)
_SPELLINGS |= dict.fromkeys(["ussurveyfoot", "ussurveyfeet", "footus", "ftus", "usft"], 1200 / 3937)
_SPELLINGS |= {"cm": 0.01, "centimetre": 0.01, "centimeter": 0.01, "dm": 0.1, "km": 1000.0}
_LOWEST, _HIGHEST = -500.0, 9000.0  # metres: below the Dead Sea's shore, and above Everest


def read_layer(name: str, path: PathLike, form: Format, base: Raster, density: bool) -> Raster:
    """Read the layer called `name`.

    Ignitions may be a list of points on `base`. In a `density`, those in one cell add up.
    """
    if name != "outbreak" or is_tiff(path):
        return read_raster(path, form)
    source = read_source(path)
    return _points(source, form, base, density) or read_raster(source, form)


def complete(name: str, raster: Raster, mapped: np.ndarray, density: bool) -> np.ndarray:
    """A layer, checked, with a value wherever there is fuel data."""
    values = raster.values
    low = -np.inf if name == "elevation" else 0
    high = 1 if name == "outbreak" and not density else np.inf
    holes = np.isnan(values) & mapped
    bad = mapped & ((values < low) | (values > high) | np.isinf(values))
    if name == "delta" or np.array_equal(holes, mapped):
        bad |= holes
    if bad.any():
        row, column = np.argwhere(bad)[0]
        rule = "finite" if low < 0 else "from 0 to 1" if high == 1 else "finite and at least 0"
        raise FileError(
            f"{raster.file}, row {row + 1}, column {column + 1}: {name} is "
            f"{values[row, column]:g}, but must be {rule}. Correct it, or mark it as NODATA."
        )
    if not holes.any():
        return values
    said = f"{raster.file} has no data in {count(holes.sum(), 'cell')} on the fuel map"
    if name != "elevation":
        note(f"{said}; their {name} is 0.")
        return np.nan_to_num(values)
    note(f"{said}; they take the nearest elevation.")
    return fill_nearest(values)


def stated_unit(heights: Raster) -> float | None:
    """The unit of a grid of heights in metres, if its band or its coordinate system names one."""
    spelled = "".join(filter(str.isalpha, (heights.unit or "").lower()))
    if spelled in _SPELLINGS:
        return _SPELLINGS[spelled]
    if spelled:
        note(f"{heights.file}: its unit, {quote(heights.unit)}, is not known. Set height_unit.")
    return coordinates.height_unit(heights.crs)


def possible_heights(heights: Raster, unit: float | None) -> Raster:
    """Make a void of each height that no land has. If the `unit` is not known, it may be feet."""
    values = heights.values
    low, high = np.array([_LOWEST, _HIGHEST]) / (unit or FOOT)
    wrong = np.isfinite(values) & ((values < low) | (values > high))
    for mark in (-999, 9999):  # possible in feet, but not if all other land is far from them
        marked = values == mark
        if marked.any() and not (np.abs(values[~marked] - mark) < -_LOWEST).any():
            wrong |= marked
    if wrong.any():
        note(
            f"{heights.file} has impossible heights, such as {values[wrong][0]:g}, in "
            f"{count(wrong.sum(), 'cell')}. They were read as no data."
        )
    return heights._replace(values=np.where(wrong, math.nan, values))


def _points(source: Source, form: Format, base: Raster, density: bool) -> Raster | None:
    """A list of ignition points as a grid; None if the file is no such list."""
    head = source.data[:200].replace(b"\0", b"").lower()
    if not source.is_workbook and (b"ncols" in head or not set(head) & set(b"lxy")):
        return None
    if source.suffix in (".tif", ".tiff") or head.startswith((b"ii", b"mm")):
        return None
    table = read_table(source, form, ("cell", "x", "y", "outbreak"))
    rows, columns = base.values.shape
    if (column := table.find("cell")) is not None:
        row, place = np.divmod(table.numbers(column, 1, rows * columns, gaps=False) - 1, columns)
    elif table.find("x") is not None and table.find("y") is not None:
        width, _, left, _, height, top = base.transform or (1, 0, -0.5, 0, -1, rows - 0.5)
        x, y = (table.numbers(table.need(axis), gaps=False) for axis in "xy")
        row, place = (y - top) // height, (x - left) // width
    else:
        return None
    if not len(table):
        raise FileError(f"{table.file} lists no ignition. Give at least one.")
    inside = (row >= 0) & (row < rows) & (place >= 0) & (place < columns)
    cells = (row * inside).astype(int), (place * inside).astype(int)
    if (off := np.flatnonzero(~inside | np.isnan(base.values[cells]))).size:
        raise table.error(off[0], None, f"this point is off the map of {base.file}. Correct it.")
    column = table.find("outbreak")
    if density:
        counts = np.zeros((rows, columns))
        np.add.at(counts, cells, 1 if column is None else table.numbers(column, 0, gaps=False))
        return Raster(source.name, counts)
    spared = np.ones((rows, columns))
    np.multiply.at(
        spared, cells, 0 if column is None else 1 - table.numbers(column, 0, 1, gaps=False)
    )
    return Raster(source.name, 1 - spared)
