"""What a coordinate system says about ground distances, heights and longitudes."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxspread.io.messages import quote
from jaxspread.network.landscape import Transform

if TYPE_CHECKING:
    from pyproj import CRS

_DEGREE = 6_371_000 * math.pi / 180  # metres, on a sphere of the Earth's mean radius
# A projection that stretches distances by less than this, as UTM does, is taken at its word.
_TRUE_TO_SCALE = 0.005


class Measure(NamedTuple):
    """A map's cells on the ground.

    Attributes:
        width, height: of the middle cell, in metres.
        unit: that of the coordinates in metres; 1 where they are degrees.
        turn: the bearing of the map's up, in degrees clockwise from true north.
    """

    width: float
    height: float
    unit: float = 1.0
    turn: float = 0.0


def parse(crs: str) -> "CRS":
    """A coordinate system from its WKT or its code."""
    import pyproj

    if "[" not in crs and not crs.upper().startswith(("EPSG:", "ESRI:", "+PROJ")):
        raise ValueError(f"crs {quote(crs)} is not understood. Give a code such as 'EPSG:3400'.")
    try:
        return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"The coordinate system {quote(crs)} is not known. Set crs to a code such as "
            "'EPSG:3400'."
        ) from None


def horizontal(crs: str) -> "CRS":
    """A system without its heights, and without any shift to another datum."""
    system = parse(crs)
    system = system.sub_crs_list[0] if system.is_compound else system
    return system.source_crs if system.is_bound and system.source_crs else system


def as_wkt(crs: str) -> str:
    """The WKT of a coordinate system, in the first version if it can say it."""
    import pyproj

    try:
        return parse(crs).to_wkt("WKT1_GDAL")
    except pyproj.exceptions.CRSError:
        return parse(crs).to_wkt()


def alike(one: str, other: str) -> bool:
    """Whether two systems put the same coordinates at the same place."""
    if one == other:
        return True
    a, b = horizontal(one), horizontal(other)
    return a.equals(b, ignore_axis_order=True) or (a.to_epsg() or 0) == b.to_epsg()


def height_unit(crs: str | None) -> float | None:
    """The unit of heights in metres, if the system has a vertical part."""
    axes = [] if crs is None else parse(crs).axis_info
    return next((axis.unit_conversion_factor for axis in axes if axis.direction == "up"), None)


def measure(transform: Transform, crs: str | None, shape: tuple[int, ...]) -> Measure:
    """Measure the middle of a map. With no coordinate system, its unit is taken as the metre."""
    width, _, left, _, down, top = transform
    if crs is None:
        return Measure(width, -down)
    system = horizontal(crs)
    x, y = left + width * shape[1] / 2, top + down * shape[0] / 2
    if system.is_geographic:
        degrees = math.degrees(system.axis_info[0].unit_conversion_factor)  # 0.9 in a grad
        if abs(y * degrees) >= 90:
            raise ValueError(_outside(system, x, y))
        metres = degrees * _DEGREE
        return Measure(width * metres * math.cos(math.radians(y * degrees)), -down * metres)
    unit = system.axis_info[0].unit_conversion_factor
    nominal = np.array([width, -down]) * unit
    if (globe := system.get_geod()) is None:  # a local grid, which is nowhere on the Earth
        return Measure(nominal[0], nominal[1], unit)
    lon, lat = lonlat(crs, np.array([(x, y), (x + width, y), (x, y - down)])).T
    bearing, _, ground = globe.inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
    size = nominal if np.allclose(ground, nominal, rtol=_TRUE_TO_SCALE, atol=0) else ground
    return Measure(float(size[0]), float(size[1]), unit, float(bearing[1]))


def on_earth(crs: str | None) -> bool:
    """Whether coordinates can be turned into longitude and latitude."""
    return crs is not None and horizontal(crs).geodetic_crs is not None


def lonlat(crs: str, points: np.ndarray) -> np.ndarray:
    """``(..., 2)`` coordinates as longitude and latitude on WGS 84."""
    import pyproj

    system = horizontal(crs)
    change = pyproj.Transformer.from_crs(system, "OGC:CRS84", always_xy=True)
    x, y = np.moveaxis(points, -1, 0)
    found = np.stack(change.transform(x, y), axis=-1)
    if not np.isfinite(found).all() or (np.abs(found[..., 1]) > 90).any():
        raise ValueError(_outside(system, x.flat[0], y.flat[0]))
    return found


def _outside(system: "CRS", x: float, y: float) -> str:
    return (
        f"The map lies at ({x:.9g}, {y:.9g}), which is nowhere in {quote(system.name)}. "
        "Set crs to the system that the files are in."
    )
