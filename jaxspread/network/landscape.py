"""Wildfire networks from grids of fuel and elevation, and the wind over them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxspread._checks import checked, one_of, scalar
from jaxspread.network.network import Network

Floats = NDArray[np.float64]
Transform = tuple[float, float, float, float, float, float]

FOREST, GRASS, DESERT, CITY, WATER = 1, 2, 3, 4, 5
FUEL_FACTORS = {FOREST: 1.4, GRASS: 1.0, DESERT: 0.1, CITY: 0.0, WATER: 0.0}
MAX_CELLS = 25_000_000
MAX_RATES = 400_000_000

# (row, column) offsets in the order that sorts a cell's edges by target.
_NEIGHBOURS = np.array([(-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)])
_DIAGONAL = 2 * (math.sqrt(2) - 1)


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Wind:
    """A steady wind, or a forecast with one speed and direction per snapshot.

    Give the speed as `speed_ms` or `speed_kmh`. `from_degrees` is where the wind comes from,
    clockwise from north, as weather reports have it: 45 is a northeasterly. `interval` is how long
    each entry of a forecast lasts in the time unit of the rates; without it, one stage.
    """

    speed_ms: Floats
    from_degrees: Floats
    interval: float | None

    def __init__(
        self,
        *,
        from_degrees: ArrayLike,
        speed_ms: ArrayLike | None = None,
        speed_kmh: ArrayLike | None = None,
        interval: float | None = None,
    ) -> None:
        if (speed_ms is None) == (speed_kmh is None):
            raise ValueError("Give the wind's speed once, as speed_ms or as speed_kmh.")
        name, given = ("speed_ms", speed_ms) if speed_kmh is None else ("speed_kmh", speed_kmh)
        speed = checked(name, given)
        direction = checked("from_degrees", from_degrees, -360, 360)
        lengths = {len(part) for part in (speed, direction) if part.ndim}
        if max(speed.ndim, direction.ndim) > 1 or len(lengths) > 1 or 0 in lengths:
            raise ValueError(
                f"{name} has shape {speed.shape} and from_degrees {direction.shape}. "
                "Give numbers, or lists with one entry per forecast time."
            )
        if interval is not None and not lengths:
            raise ValueError("A steady wind has no interval. Leave it out, or give a forecast.")
        speed, direction = np.broadcast_arrays(
            speed if speed_kmh is None else speed / 3.6, direction
        )
        object.__setattr__(self, "speed_ms", speed)
        object.__setattr__(self, "from_degrees", direction)
        object.__setattr__(self, "interval", interval)

    def _factors(self, bearing: Floats) -> Floats:
        """The multiplier on spread towards each bearing (radians), per forecast time if any."""
        speed = self.speed_ms[..., None]
        downwind = np.radians(self.from_degrees + 180)[..., None]
        return np.exp(speed * (0.045 + 0.131 * (np.cos(bearing - downwind) - 1)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Landscape:
    """A grid of cells as a network. Cell (row, column) is node `row * columns + column`.

    Attributes:
        network: the spread between neighbouring cells; positions are the cells' centres.
        fuel: the (rows, columns) fuel factors, NaN where the map has no data. Row 0 is the north.
        cost, outbreak: one value per node, or None if not known.
        transform: (a, b, c, d, e, f) as in rasterio; a cell's top left corner lies at
            x = a * column + c, y = e * row + f.
        crs: the coordinate system as WKT, or None if not known.
    """

    network: Network
    fuel: Floats
    cost: Floats | None
    outbreak: Floats | None
    transform: Transform
    crs: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.fuel.shape[0], self.fuel.shape[1]

    def grid(self, values: ArrayLike) -> Floats:
        """Lay per-node values out as (..., rows, columns), with NaN where the map has no data."""
        values = np.asarray(values, dtype=float)
        if values.shape[-1:] != (self.fuel.size,):
            raise ValueError(f"Expected {self.fuel.size} values, one per cell; got {values.shape}.")
        return np.where(
            np.isnan(self.fuel), np.nan, values.reshape(*values.shape[:-1], *self.shape)
        )

    def __repr__(self) -> str:
        known = [name for name in ("cost", "outbreak", "crs") if getattr(self, name) is not None]
        rows, columns = self.shape
        return f"Landscape({', '.join([f'{rows} x {columns} cells', *known, repr(self.network)])})"


def build_landscape(
    fuel: ArrayLike,
    fuel_factors: Mapping[Any, float] | None = None,
    elevation: ArrayLike | None = None,
    wind: Wind | None = None,
    *,
    cost: ArrayLike | None = None,
    outbreak: ArrayLike | None = None,
    delta: ArrayLike = 0.2,
    base_rate: float = 0.5,
    cell_size: float | tuple[float, float] = 1.0,
    slope_unit: Literal["degrees", "radians"] = "degrees",
    transform: Transform | None = None,
    crs: str | None = None,
) -> Landscape:
    """Join each cell to its eight neighbours at the rate that fire crosses to them.

        beta = min(1, base_rate * fuel * exp(0.045 V + 0.131 V (cos(theta) - 1) + 0.078 slope))

    with a further factor 2 (sqrt(2) - 1) on diagonals. `fuel` is the burning cell's factor, V the
    wind speed in m/s, theta the angle between the spread and the wind, and `slope` the angle
    uphill (Alexandridis et al. 2008, as used by Somers and Manchester 2020).

    Args:
        fuel: (rows, columns) factors, or codes that `fuel_factors` maps to factors; north at the
            top. A cell with factor 0 burns but passes nothing on. NaN is a cell off the map,
            which has no edges and no cost.
        elevation: a grid in the unit of `cell_size`; flat if left out.
        wind: calm if left out. A forecast gives a temporal network.
        cost, outbreak, delta: a number or a grid; `delta` is the rate at which a cell burns out.
        cell_size: the side of a cell on the ground, or its (width, height).
        slope_unit: the unit of the angle that 0.078 multiplies.
        transform, crs: where the grid lies; see `Landscape`.
    """
    grid = np.asarray(fuel, dtype=float)
    if grid.ndim != 2 or grid.size == 0:
        raise ValueError(f"fuel must be a grid of rows and columns, but has shape {grid.shape}.")
    if wind is not None and not isinstance(wind, Wind):
        raise ValueError(
            f"wind={wind!r} does not say its units. Pass Wind(speed_ms=..., from_degrees=...), "
            "or speed_kmh for the speed."
        )
    one_of("slope_unit", slope_unit, ("degrees", "radians"))
    check_size(grid.shape[0], grid.shape[1], 1 if wind is None else wind.speed_ms.size)
    width, height = np.broadcast_to(checked("cell_size", cell_size, open_low=True), 2)
    scalar("base_rate", base_rate)
    mapped = ~np.isnan(grid)
    factors = _layer("fuel", grid if fuel_factors is None else _decode(grid, fuel_factors), mapped)

    rows, columns = grid.shape
    source, direction = _edges(factors.reshape(grid.shape) > 0, mapped)
    target = source + (_NEIGHBOURS @ (columns, 1)).astype(np.int32)[direction]
    east, north = _NEIGHBOURS[:, 1] * width, -_NEIGHBOURS[:, 0] * height
    by_direction = base_rate * np.where(_NEIGHBOURS.all(axis=1), _DIAGONAL, 1.0)
    if wind is not None:
        by_direction = by_direction * wind._factors(np.arctan2(east, north))
    beta = by_direction[..., direction]
    beta *= factors[source]
    if elevation is not None:
        level = _layer("elevation", elevation, mapped, low=-math.inf)
        angle = np.arctan2(level[target] - level[source], np.hypot(east, north)[direction])
        beta *= np.exp(0.078 * (np.degrees(angle) if slope_unit == "degrees" else angle))
    np.minimum(beta, 1.0, out=beta)

    if transform is None:
        transform = (float(width), 0.0, -width / 2, 0.0, -float(height), (rows - 0.5) * height)
    a, b, c, d, e, f = map(float, transform)
    row, column = np.indices(grid.shape).reshape(2, -1) + 0.5
    recovery = _layer("delta", delta, mapped)
    network = Network(
        source,
        target,
        beta,
        np.where(mapped.ravel(), recovery, recovery.max()),
        n=grid.size,
        positions=np.stack([a * column + b * row + c, d * column + e * row + f], axis=1),
        interval=None if wind is None else wind.interval,
    )
    return Landscape(
        network,
        np.where(mapped, factors.reshape(grid.shape), np.nan),
        None if cost is None else _layer("cost", cost, mapped),
        None if outbreak is None else _layer("outbreak", outbreak, mapped, high=1),
        (a, b, c, d, e, f),
        crs,
    )


def check_size(rows: int, columns: int, snapshots: int = 1) -> None:
    """Refuse a landscape that would not fit in memory, before any is taken."""
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"A grid of {rows:,} x {columns:,} cells is past the limit of {MAX_CELLS:,} cells. "
            "Crop it, or resample it to larger cells."
        )
    if 8 * rows * columns * snapshots > MAX_RATES:
        raise ValueError(
            f"{snapshots:,} forecast times on {rows * columns:,} cells are past the limit of "
            f"{MAX_RATES:,} rates. Use fewer times or larger cells."
        )


def _edges(
    burns: NDArray[np.bool_], mapped: NDArray[np.bool_]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The source and the direction of every edge from a cell that burns to one on the map."""
    rows, columns = burns.shape
    padded = np.pad(mapped, 1)
    reaches = [padded[1 + i : 1 + i + rows, 1 + j : 1 + j + columns] for i, j in _NEIGHBOURS]
    slot = np.flatnonzero(np.stack(reaches, axis=-1) & burns[..., None])
    return (slot >> 3).astype(np.int32), (slot & 7).astype(np.uint8)


def _decode(codes: Floats, fuel_factors: Mapping[Any, float]) -> Floats:
    table = {float(code): float(factor) for code, factor in fuel_factors.items()}
    found, where, counts = np.unique(codes, return_inverse=True, return_counts=True)
    lacking = [
        f"{code:.10g} ({count} cell{'s' * (int(count) != 1)})"
        for code, count in zip(found, counts, strict=True)
        if code not in table and not math.isnan(code)
    ]
    if lacking:
        listed = ", ".join(lacking[:20]) + (" and more" if len(lacking) > 20 else "")
        raise ValueError(
            f"No fuel factor for code {listed}. "
            "Give each code one in fuel_factors; 0 is a cell that passes no fire on."
        )
    return np.array([table.get(code, math.nan) for code in found])[where].reshape(codes.shape)


def _layer(
    name: str, values: ArrayLike, mapped: NDArray[np.bool_], low: float = 0, high: float = math.inf
) -> Floats:
    """A number, a grid or a flattened grid as one checked value per node; 0 off the map."""
    layer = np.asarray(values, dtype=float)
    if layer.ndim == 0:
        checked(name, layer, low, high)
    elif layer.shape == (mapped.size,):
        layer = layer.reshape(mapped.shape)
    elif layer.shape != mapped.shape:
        raise ValueError(
            f"{name} has shape {layer.shape} but fuel has {mapped.shape}. "
            "Give a number, or a grid of the same cells."
        )
    return checked(name, np.where(mapped, layer, 0.0), low, high).ravel()
