"""Landscapes from rasters, fuel tables and weather files."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxspread.io.headers import read_table
from jaxspread.io.messages import FileError, count, note, quote
from jaxspread.io.rasters import Raster, check_aligned, ground_size, import_rasterio, read_raster
from jaxspread.io.source import PathLike, Source, read_source
from jaxspread.io.table import Format, Table
from jaxspread.io.weather import read_wind
from jaxspread.network.landscape import FUEL_FACTORS, Landscape, Wind, build_landscape

# By the first letter of a Canadian FBP fuel type. Round numbers on the scale of FUEL_FACTORS.
_FBP = {"C": 1.4, "M": 1.2, "S": 1.2, "O": 1.0, "D": 0.6, "N": 0.0}


def read_landscape(
    fuel: PathLike,
    fuel_factors: Mapping[Any, float] | PathLike | None = None,
    elevation: Any = None,
    wind: Wind | PathLike | None = None,
    *,
    cost: Any = None,
    outbreak: Any = None,
    delta: Any = 0.2,
    base_rate: float = 0.5,
    cell_size: float | tuple[float, float] | None = None,
    slope_unit: Any = "degrees",
    crs: str | None = None,
    **options: Any,
) -> Landscape:
    """Read grids (ESRI ASCII, GeoTIFF, CSV or Excel) into a wildfire network.

    See `build_landscape` for the rates. A cell with no fuel data has no edges and no cost.

    Args:
        fuel: a grid of fuel codes, or of the factors themselves.
        fuel_factors: the factor of each code: a mapping, a table ``code,factor``, or a Canadian
            FBP lookup table. By default 1 is forest, 2 grass, 3 desert, 4 city and 5 water.
        elevation, cost, outbreak, delta: a file of the same cells, a grid or a number.
            `outbreak` may also list ignitions, as ``x,y`` or as ``Ncell`` counted from 1.
        wind: a `Wind`, or a weather file for `read_wind`.
        cell_size: in the unit of `elevation`; needed for slopes if no file gives it.
        crs: the coordinate system, such as ``"EPSG:3400"``, if no file gives it.
        options: how tables are written: columns, header, separator, decimal, encoding, dates.
    """
    form = Format.of(options)
    base = read_raster(fuel, form)
    mapped = ~np.isnan(base.values)
    if not mapped.any():
        raise FileError(f"{base.file} has no data in any cell. Check its NODATA value.")
    layers = {"elevation": elevation, "cost": cost, "outbreak": outbreak, "delta": delta}
    for name, layer in layers.items():
        if isinstance(layer, str | os.PathLike):
            source = read_source(layer)
            points = _ignitions(source, form, base) if name == "outbreak" else None
            raster = points or read_raster(source, form)
            check_aligned(raster, base)
            if base.transform is None and raster.transform is not None:
                base = base._replace(file=raster.file, transform=raster.transform)
            base = base._replace(crs=base.crs or raster.crs)
            layers[name] = _complete(name, raster, mapped)
    if crs is not None:
        base = base._replace(crs=_as_wkt(crs))
    if cell_size is None and elevation is not None:
        _check_slopes(base, layers["elevation"])
    if isinstance(wind, str | os.PathLike):
        wind = read_wind(wind, **options)
    try:
        return build_landscape(
            base.values,
            _factors(fuel_factors, str(fuel), base.values[mapped], form),
            wind=wind,
            base_rate=base_rate,
            cell_size=ground_size(base) if cell_size is None else cell_size,
            slope_unit=slope_unit,
            transform=base.transform,
            crs=base.crs,
            **layers,
        )
    except FileError:
        raise
    except ValueError as error:
        raise FileError(f"{fuel}: {error}") from None


def _as_wkt(crs: str) -> str:
    rasterio = import_rasterio("A coordinate system")
    if "[" not in crs and not crs.upper().startswith(("EPSG:", "ESRI:", "+PROJ")):
        raise ValueError(f"crs {quote(crs)} is not understood. Give a code such as 'EPSG:3400'.")
    with rasterio.Env():
        parse = rasterio.CRS.from_wkt if "[" in crs else rasterio.CRS.from_string
        return parse(crs).to_wkt()


def _check_slopes(base: Raster, elevation: Any) -> None:
    if np.ptp(np.nan_to_num(elevation)) == 0:
        return
    if base.transform is None:
        note("No file gives the size of a cell, so slopes take it as 1. If not, set cell_size.")
    elif base.crs is None and base.transform[0] < 0.05:
        raise FileError(
            f"{base.file} has cells of {base.transform[0]:g}, which look like degrees. For slopes, "
            "set crs, or set cell_size in the unit of the elevations."
        )


def _complete(name: str, raster: Raster, mapped: np.ndarray) -> np.ndarray:
    """A layer, checked, with a value wherever there is fuel data."""
    values = raster.values
    low, high = -np.inf if name == "elevation" else 0, 1 if name == "outbreak" else np.inf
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
    from scipy.ndimage import distance_transform_edt

    note(f"{said}; they take the nearest elevation.")
    near = distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True)
    return values[tuple(near)]


def _ignitions(source: Source, form: Format, base: Raster) -> Raster | None:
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
    spared = np.ones((rows, columns))
    np.multiply.at(
        spared, cells, 0 if column is None else 1 - table.numbers(column, 0, 1, gaps=False)
    )
    return Raster(source.name, 1 - spared)


def _factors(given: Any, file: str, codes: np.ndarray, form: Format) -> Mapping[Any, float] | None:
    if given is None:
        if (codes % 1).any() or codes.max() <= 1:
            return None
        if np.isin(codes, list(FUEL_FACTORS)).all():
            note(
                f"{file}: codes were read as 1 forest, 2 grass, 3 desert, 4 city and 5 water. "
                "If they mean something else, set fuel_factors."
            )
            return FUEL_FACTORS
        return {}  # not our codes, so that none of them has a factor
    if isinstance(given, Mapping):
        return given
    table = read_table(given, form, ("code", "factor", "fuel_type"))
    if table.width == 2 and table.find("code") is None and table.find("factor") in (None, 1):
        listed, factors = table.numbers(0, gaps=False), table.numbers(1, 0, gaps=False)
    else:
        listed = table.numbers(table.need("code"), gaps=False)
        typed = table.find("factor") is None and table.find("fuel_type") is not None
        factors = _fbp(table) if typed else table.numbers(table.need("factor"), 0)
    found: dict[float, float] = {}
    for row, (code, factor) in enumerate(zip(listed, factors, strict=True)):
        if not np.isnan(factor) and found.setdefault(code, factor) != factor:
            raise table.error(row, None, f"code {code:g} already has another factor. Keep one.")
    return found


def _fbp(table: Table) -> np.ndarray:
    types = [cell.upper() for cell in table.text[:, table.need("fuel_type")]]
    known = [kind[1:2] in "-123456789" or kind.startswith(("NON", "NF")) for kind in types]
    note(
        f"{table.file} has no factors, so rough ones were taken by fuel type: conifer 1.4, "
        "mixedwood and slash 1.2, grass 1, deciduous 0.6, non-fuel 0. Add a column 'factor' "
        "to use your own."
    )
    factors = [_FBP.get(kind[:1], np.nan) for kind in types]
    return np.where(known, factors, np.nan)
