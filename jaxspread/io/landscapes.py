"""Landscapes from rasters, fuel tables and weather files."""

import copy
import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxspread._checks import as_floats, one_of
from jaxspread.io import coordinates, fuels, layers
from jaxspread.io.messages import FileError, note
from jaxspread.io.rasters import Raster, check_aligned, read_raster, resampled
from jaxspread.io.source import PathLike
from jaxspread.io.table import Format
from jaxspread.io.weather import read_weather, read_wind
from jaxspread.network.fire.behaviour import Behaviour
from jaxspread.network.fire.layers import fill_nearest
from jaxspread.network.fire.weather import Weather, Wind
from jaxspread.network.landscape import (
    BASE_RATE,
    BURNOUT,
    Landscape,
    behaviour_of,
    build_landscape,
)

Layer = PathLike | ArrayLike
Winds = Wind | Weather | Sequence[Wind | Weather]

_DEGREES_LIKELY = 0.05  # No map of fuel has cells this small in metres.
_MOST_TURN = 5.0  # degrees between the map's north and true north that pass without a note


def read_landscape(
    fuel: PathLike,
    fuel_factors: Mapping[Any, float | str] | PathLike | None = None,
    elevation: Layer | None = None,
    wind: Winds | PathLike | None = None,
    *,
    cost: Layer | None = None,
    outbreak: Layer | None = None,
    delta: Layer = BURNOUT,
    base_rate: float = BASE_RATE,
    cell_size: float | tuple[float, float] | None = None,
    slope_unit: Literal["degrees", "radians"] = "degrees",
    crs: str | None = None,
    fire_model: str | Behaviour = "cellular",
    hours: float | None = None,
    scenarios: int | None = None,
    neighbours: int | None = None,
    wind_grids: Mapping[str, Any] | None = None,
    height_unit: Literal["metres", "feet"] | None = None,
    lonlat: bool = True,
    **options: Any,
) -> Landscape:
    """Read grids (ESRI ASCII, GeoTIFF, CSV or Excel) into a wildfire network.

    See `build_landscape` for the rates. A cell with no fuel data has no edges and no cost. A layer
    is a file of the same cells, a grid or a number; ``file.tif#2`` chooses a band.

    Args:
        fuel: a grid of fuel codes; or of the cellular model's factors, or of rates of spread.
        fuel_factors: what each code means, as a mapping or a table with the columns ``code`` and
            ``factor`` or ``fuel_type``. Standard codes of FBP and of the fuel models need none.
            For the cellular model, by default 1 is forest, 2 grass, 3 desert, 4 city and 5 water.
        elevation: a layer of heights.
        wind: a `Wind`, one or more `Weather`, or a file or folder for `read_weather`.
        cost: a layer of what is lost with each cell.
        outbreak: a layer of the chance of an ignition; or a list of ignitions, as ``x,y`` or as
            ``Ncell`` counted from 1.
        delta: a layer of the rate at which a cell of the cellular model burns out.
        base_rate: of the cellular model.
        cell_size: if no file gives it. In metres, or for the cellular model in the unit of the
            heights.
        slope_unit: of the cellular model.
        crs: the coordinate system, such as ``"EPSG:3400"``, if no file gives it.
        fire_model: ``"cellular"``, ``"fbp"``, ``"rothermel"`` or ``"rates"``; or an `FBP`,
            `Rothermel` or `SpreadRates`, whose grids may then be files.
        hours: how long a fire lasts. Later weather is left out.
        scenarios: keep only this many weather scenarios, chosen to stand for all.
        neighbours: 8 joins only cells that touch.
        wind_grids: the arguments of a `Wind`, with a file or a list of files for any of them. The
            grids may have any cell size. They replace the wind of `wind`.
        height_unit: that of `elevation`, if its file names none. By default that of the map.
        lonlat: False writes GeoJSON in the coordinates of the input.
        options: how tables are written: columns, header, separator, decimal, encoding, dates.

    Returns:
        The network, with the map's layers.

    >>> import pathlib, tempfile, warnings
    >>> warnings.simplefilter("ignore")  # notes on the defaults that are taken
    >>> file = pathlib.Path(tempfile.mkdtemp(), "fuel.asc")
    >>> _ = file.write_text("ncols 2\\nnrows 2\\ncellsize 30\\n102 102\\n183 98\\n")
    >>> read_landscape(file, fire_model="rothermel").cost.tolist()  # hectares; 98 is water
    [0.09, 0.09, 0.09, 0.0]
    """
    form, behaviour = Format.of(options), behaviour_of(fire_model)
    base = read_raster(fuel, form)
    mapped = ~np.isnan(base.values)
    if not mapped.any():
        raise FileError(f"{base.file} has no data in any cell. Check its NODATA value.")
    given = {"elevation": elevation, "cost": cost, "outbreak": outbreak, "delta": delta}
    rasters, density = {}, behaviour is not None
    for name, layer in given.items():
        if isinstance(layer, str | os.PathLike):
            raster = rasters[name] = layers.read_layer(name, layer, form, base, density)
            check_aligned(raster, base)
            if base.transform is None and raster.transform is not None:
                base = base._replace(file=raster.file, transform=raster.transform)
            base = base._replace(crs=base.crs or raster.crs)
    if crs is not None:
        base = base._replace(crs=coordinates.as_wkt(crs))

    unit = None
    if height_unit is not None:
        unit = layers.HEIGHT_UNITS[one_of("height_unit", height_unit, layers.HEIGHT_UNITS)]
    if "elevation" in rasters:
        unit = unit or layers.stated_unit(rasters["elevation"])
        rasters["elevation"] = layers.possible_heights(rasters["elevation"], unit)
    given |= {
        name: layers.complete(name, raster, mapped, density) for name, raster in rasters.items()
    }
    heights = None if elevation is None else as_floats("elevation", given["elevation"])
    sloping = heights is not None and bool(np.ptp(np.nan_to_num(heights)))
    if cell_size is None:
        measure = _measure(base, behaviour, sloping)
        cell_size = measure.width, measure.height
        if sloping and unit is None and measure.unit != 1:
            note("Heights were taken in the unit of the map, not metres. If not, set height_unit.")
        unit = unit or measure.unit
    elif behaviour is None and height_unit is None:
        unit = None  # The cellular model's cell_size is in the unit of the heights.
    given["elevation"] = None if heights is None else heights * (unit or 1.0)

    if isinstance(wind, str | os.PathLike):
        wind = (read_wind if behaviour is None else read_weather)(wind, **options)
    if wind_grids is not None:
        wind = _with_wind(wind, _gridded(wind_grids, base, form))
    if behaviour is None:
        table = fuels.fuel_factors(fuel_factors, str(fuel), base.values[mapped], form)
    else:
        table = fuels.fuel_types(fuel_factors, behaviour, base.values[mapped], form)
        fire_model = _with_grids(behaviour, base, form)
    try:
        land = build_landscape(
            base.values,
            table,
            wind=wind,
            base_rate=base_rate,
            cell_size=cell_size,
            slope_unit=slope_unit,
            transform=base.transform,
            crs=base.crs,
            fire_model=fire_model,
            hours=hours,
            scenarios=scenarios,
            neighbours=neighbours,
            **given,  # type: ignore[arg-type]  # Its files have been read.
        )
    except ValueError as error:
        raise FileError(f"{fuel}: {error}") from None
    return dataclasses.replace(land, lonlat=lonlat)


def read_aligned(land: Landscape, path: PathLike, **options: Any) -> np.ndarray:
    """Read one more layer of a landscape, as a grid with NaN where it has no data."""
    raster = read_raster(path, Format.of(options))
    check_aligned(raster, Raster("the fuel map", land.fuel, land.transform, land.crs))
    return raster.values


def _measure(base: Raster, behaviour: Behaviour | None, sloping: bool) -> coordinates.Measure:
    """The size of a cell on the ground, with a word on whatever had to be assumed."""
    if base.transform is None:
        if behaviour is not None:
            raise FileError(
                f"{base.file} does not give the size of a cell. Set cell_size in metres."
            )
        if sloping:
            note("No file gives the size of a cell, so slopes take it as 1. If not, set cell_size.")
        return coordinates.Measure(1.0, 1.0)
    if base.crs is None and base.transform[0] < _DEGREES_LIKELY and (sloping or behaviour):
        unit = "metres" if behaviour else "the unit of the elevations"
        raise FileError(
            f"{base.file} has cells of {base.transform[0]:g}, which look like degrees. For "
            f"{'distances' if behaviour else 'slopes'}, set crs, or set cell_size in {unit}."
        )
    if base.crs is None and behaviour is not None:
        note(f"No file gives a coordinate system, so a cell is taken as {base.transform[0]:g} m.")
    measure = coordinates.measure(base.transform, base.crs, base.values.shape)
    if behaviour is not None and abs(measure.turn) > _MOST_TURN:
        note(
            f"Up on this map is {measure.turn:+.0f} degrees from true north, and directions are "
            f"taken from up. Add {-measure.turn:+.0f} to those that are from true north."
        )
    return measure


def _with_grids(behaviour: Behaviour, base: Raster, form: Format) -> Behaviour:
    """The model with a grid for each setting that names a file."""
    behaviour = copy.copy(behaviour)
    for name in behaviour.grids:
        if isinstance(path := getattr(behaviour, name), str | os.PathLike):
            raster = read_raster(path, form)
            check_aligned(raster, base)
            setattr(behaviour, name, raster.values)
    return behaviour


def _gridded(arguments: Mapping[str, Any], base: Raster, form: Format) -> Wind:
    """A wind from arguments that may be files."""

    def read(given: Any) -> Any:
        if isinstance(given, list | tuple):
            return np.broadcast_arrays(*map(read, given))
        if not isinstance(given, str | os.PathLike):
            return given
        values = resampled(read_raster(given, form), base)
        if np.isnan(values).all():
            raise FileError(f"{given} has no data on the map. Check its NODATA value.")
        if (np.isnan(values) & ~np.isnan(base.values)).any():
            note(f"{given} has gaps on the fuel map; they take the nearest wind.")
        return fill_nearest(values)

    return Wind(**{name: read(given) for name, given in arguments.items()})


def _with_wind(given: Winds | None, wind: Wind) -> Winds:
    """The weather's dryness under another wind."""
    weather = given if isinstance(given, Sequence) else [given]
    if len(weather) > 1:
        raise ValueError("Grids of wind go with one weather scenario. Keep one, or drop the grids.")
    if not isinstance(only := weather[0], Weather):
        return wind
    rows = only.wind.times
    if rows and wind.times not in (None, rows):
        raise ValueError(
            f"There are {wind.times} grids of wind for {rows} rows of weather. Give one grid, or "
            "one for each row."
        )
    if rows:
        speed, direction = wind.speed_ms, wind.from_degrees
        if wind.times is None:
            speed = np.broadcast_to(speed, (rows, *speed.shape))
        wind = Wind(speed_ms=speed, from_degrees=direction, interval=only.wind.interval)
    return Weather(wind, weight=only.weight, name=only.name, **only.dryness)
