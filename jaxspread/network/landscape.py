"""Wildfire networks from grids of fuel and elevation, and the weather over them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxspread._checks import as_floats, checked, one_of, scalar, whole
from jaxspread.network.fire import cellular, edges
from jaxspread.network.fire.behaviour import Behaviour, Ground
from jaxspread.network.fire.fbp import FBP
from jaxspread.network.fire.layers import Floats, Mask, cells, fill_nearest, layer, remark, slopes
from jaxspread.network.fire.rothermel import Rothermel
from jaxspread.network.fire.season import Season
from jaxspread.network.fire.spread_rates import SpreadRates
from jaxspread.network.fire.weather import KMH_PER_MS, Weather, Wind
from jaxspread.network.front import Front
from jaxspread.network.network import Network

Transform = tuple[float, float, float, float, float, float]

FOREST, GRASS, DESERT, CITY, WATER = 1, 2, 3, 4, 5
FUEL_FACTORS = {FOREST: 1.4, GRASS: 1.0, DESERT: 0.1, CITY: 0.0, WATER: 0.0}
FIRE_MODELS: dict[str, type[Behaviour]] = {"fbp": FBP, "rothermel": Rothermel, "rates": SpreadRates}
MAX_CELLS = 25_000_000
MAX_RATES = 400_000_000
HECTARE = 10_000  # square metres

BASE_RATE, BURNOUT = 0.5, 0.2
# A season is cut to this many rates (600 MB), reckoning on the edges of winds from all sides.
_SEASON_RATES, _EDGES_A_CELL = 150_000_000, 32
# The quickest of many noisy paths beats the mean, so more noise than this burns more than the
# ellipse, and the more so the smaller the cells.
_NOISE = 0.1
_ROUNDING = 1e-9  # relative, in sums of intervals such as ten minutes
_MOST_FUELLED = 5_000_000  # cells, which have about a hundred million edges
_FASTEST_WIND = 70.0  # m/s, that of the strongest hurricanes
_CALM = Wind(speed_ms=0.0, from_degrees=0.0)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Landscape:
    """A grid of cells as a network. Cell (row, column) is node `row * columns + column`.

    Attributes:
        network: the spread between cells; positions are the cells' centres. With several weather
            scenarios it has their mean rates.
        fuel: the (rows, columns) fuel factors; or, with a `model`, the mean head rates of spread in
            metres a minute. It is NaN where the map has no data. Row 0 is the north.
        cost, outbreak: one value per node, or None if not known.
        transform: (a, b, c, d, e, f) as in rasterio; a cell's top left corner lies at
            x = a * column + c, y = e * row + f.
        crs: the coordinate system as WKT, or None if not known.
        model: the `Front` to simulate with, where rates are crossings an hour. None for the
            cellular model.
        hectares: the area of one cell; None for the cellular model.
        hours: how long a fire lasts: as was stated, or else as long as the weather; or None.
        cut_short: whether the weather went on past `hours`, and was left out.
        scenarios, weights: with several weather scenarios, the rates and the probability of each,
            as `Draws` takes them.
        lonlat: whether GeoJSON is written in longitude and latitude, as its standard requires.
        season: the fuels and the weather, which a change of fuel needs. It is not saved.
    """

    network: Network
    fuel: Floats
    cost: Floats | None
    outbreak: Floats | None
    transform: Transform
    crs: str | None = None
    model: Front | None = None
    hectares: float | None = None
    hours: float | None = None
    cut_short: bool = False
    scenarios: NDArray[np.floating] | None = None
    weights: Floats | None = None
    lonlat: bool = True
    season: Season | None = dataclasses.field(default=None, metadata={"saved": False})

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.fuel.shape[0], self.fuel.shape[1]

    @property
    def burnable(self) -> Mask:
        """Whether each node can pass fire on."""
        return self.fuel.ravel() > 0

    @property
    def at_stake(self) -> Mask:
        """Whether each node counts as burned when fire reaches it: it has fuel, or a cost."""
        return self.burnable if self.cost is None else self.burnable | (self.cost > 0)

    def grid(self, values: ArrayLike) -> Floats:
        """Lay values out on the map.

        Args:
            values: ``(..., n)``, one for each node.

        Returns:
            ``(..., rows, columns)``, with NaN where the map has no data.

        >>> build_landscape([[1, 1], [1, float("nan")]]).grid([1, 2, 3, 4]).tolist()
        [[1.0, 2.0], [3.0, nan]]
        """
        values = np.asarray(values, dtype=float)
        if values.shape[-1:] != (self.fuel.size,):
            raise ValueError(f"Expected {self.fuel.size} values, one per cell; got {values.shape}.")
        return np.where(
            np.isnan(self.fuel), np.nan, values.reshape(*values.shape[:-1], *self.shape)
        )

    def __repr__(self) -> str:
        known = [name for name in ("cost", "outbreak", "crs") if getattr(self, name) is not None]
        if self.weights is not None:
            known.append(f"{len(self.weights):,} weather scenarios")
        size = "{} x {} cells".format(*self.shape)
        size += f" of {self.hectares:.3g} ha" if self.hectares else ""
        return f"Landscape({', '.join([size, *known, repr(self.network)])})"


def build_landscape(
    fuel: ArrayLike,
    fuel_factors: Mapping[Any, float | str] | None = None,
    elevation: ArrayLike | None = None,
    wind: Wind | Weather | Sequence[Wind | Weather] | None = None,
    *,
    cost: ArrayLike | None = None,
    outbreak: ArrayLike | None = None,
    delta: ArrayLike = BURNOUT,
    base_rate: float = BASE_RATE,
    cell_size: float | tuple[float, float] | None = None,
    slope_unit: Literal["degrees", "radians"] = "degrees",
    transform: Transform | None = None,
    crs: str | None = None,
    fire_model: str | Behaviour = "cellular",
    hours: float | None = None,
    scenarios: int | None = None,
    neighbours: int | None = None,
) -> Landscape:
    """Join the cells of a map at the rates that fire crosses between them.

    The cellular model joins each cell to its eight neighbours, at rates that have no unit:

        beta = min(1, base_rate * fuel * exp(0.045 V + 0.131 V (cos(theta) - 1) + 0.078 slope))

    with a further factor 2 (sqrt(2) - 1) on diagonals. `fuel` is the burning cell's factor, V the
    wind speed in m/s, theta the angle between the spread and the wind, and `slope` the angle
    uphill (Alexandridis et al. 2008, as used by Somers and Manchester 2020).

    The other models give each cell an ellipse, and their rates are crossings an hour. Fire takes
    the quickest path (Finney 2002), over as many neighbours as the ellipses need.

    Args:
        fuel: (rows, columns) with north at the top: codes, or the cellular model's factors. NaN is
            a cell off the map, which has no edges and no cost. A cell without fuel passes nothing
            on. The cellular model lets fire reach it; the others only if `cost` is a grid that
            gives it a value.
        fuel_factors: from each code to its factor, or to a fuel type such as ``"C-2"`` or
            ``"GR2"``. The standard codes of FBP and of the fuel models need none.
        elevation: a grid in the unit of `cell_size`; flat if left out.
        wind: calm if left out. A forecast gives a temporal network. FBP and Rothermel also take
            a `Weather`, or a list of them as the scenarios of a season.
        cost: what is lost with each cell, as a number or a grid. Outside the cellular model it is
            by default the cell's hectares.
        outbreak: the chance of an ignition in each cell, likewise. Outside the cellular model only
            its proportions count, and by default it is even over the cells that can burn.
        delta: the rate at which a cell of the cellular model burns out, likewise.
        base_rate: of the cellular model.
        cell_size: the side of a cell on the ground, or its (width, height). The cellular model
            takes 1 by default; the others need it, in metres.
        slope_unit: the unit of the angle that 0.078 multiplies.
        transform: where the grid lies; see `Landscape`.
        crs: its coordinate system, as WKT.
        fire_model: ``"cellular"``, ``"fbp"``, ``"rothermel"`` or ``"rates"``; or an `FBP`,
            `Rothermel` or `SpreadRates` with settings of your own.
        hours: how long a fire lasts. Later weather is then left out, which saves memory.
        scenarios: keep only this many weather scenarios, chosen to stand for all. By default as
            many as fit in 600 MB.
        neighbours: 8 joins only cells that touch. That is quicker, but a long ellipse then loses
            more than half of its area.

    Returns:
        The network, with the map's layers.

    >>> import warnings; warnings.simplefilter("ignore")  # notes on the defaults that are taken
    >>> west = Weather(Wind(speed_kmh=20, from_degrees=270), ffmc=90, bui=60)
    >>> land = build_landscape(np.full((9, 9), 2), wind=west, cell_size=100, fire_model="fbp")
    >>> round(float(land.fuel[0, 0]), 1)  # boreal spruce, in metres a minute
    16.1
    """
    grid = as_floats("fuel", fuel)
    if grid.ndim != 2 or grid.size == 0:
        raise ValueError(f"fuel must be a grid of rows and columns, but has shape {grid.shape}.")
    check_size(*grid.shape)
    behaviour, mapped = behaviour_of(fire_model), ~np.isnan(grid)
    if behaviour is not None and cell_size is None:
        raise ValueError(
            f"The {behaviour.name} model needs real distances. Set cell_size in metres."
        )
    size = checked("cell_size", 1.0 if cell_size is None else cell_size, open_low=True)
    width, height = map(float, np.broadcast_to(size, 2))
    table = None if fuel_factors is None else {float(k): v for k, v in fuel_factors.items()}
    heights = None if elevation is None else layer("elevation", elevation, mapped, low=-math.inf)
    costs = None if cost is None else layer("cost", cost, mapped)
    chances = None
    if outbreak is not None:  # One ignition is drawn for a real fire, so any density will do.
        chances = layer("outbreak", outbreak, mapped, high=1 if behaviour is None else math.inf)
        chances = chances / max(chances.max(), 1)
    recovery = layer("delta", delta, mapped)
    if transform is None:
        transform = (width, 0.0, -width / 2, 0.0, -height, (len(grid) - 0.5) * height)
    a, b, c, d, e, f = map(float, transform)
    row, column = np.indices(grid.shape).reshape(2, -1) + 0.5
    nodes: dict[str, Any] = {
        "delta": np.where(mapped.ravel(), recovery, recovery.max()),
        "positions": np.stack([a * column + b * row + c, d * column + e * row + f], axis=1),
    }

    if behaviour is None:
        _refuse("cellular", hours=hours, scenarios=scenarios, neighbours=neighbours)
        wind = _one_wind(wind, grid.shape)
        factors = cellular.factors_of(grid, table)
        in_degrees = one_of("slope_unit", slope_unit, ("degrees", "radians")) == "degrees"
        rate = float(scalar("base_rate", base_rate))
        links = cellular.cellular_rates(factors, heights, wind, rate, (width, height), in_degrees)
        interval = None if wind is None else wind.interval
        network = Network(*links, n=grid.size, interval=interval, **nodes)
        land = Landscape(network, np.array(factors), costs, chances, (a, b, c, d, e, f), crs)
    else:
        _refuse(
            behaviour.name,
            base_rate=None if base_rate == BASE_RATE else base_rate,
            slope_unit=None if slope_unit == "degrees" else slope_unit,
            delta=None if np.all(recovery[mapped.ravel()] == BURNOUT) else delta,
        )
        if isinstance(behaviour, SpreadRates):
            _refuse(behaviour.name, wind=wind, elevation=elevation)
        ground = _ground(behaviour.decode(grid, table), heights, (width, height))
        hours = None if hours is None else float(scalar("hours", hours, open_low=True))
        season = Season(behaviour, ground, (width, height), _weather(wind, grid.shape), hours)
        _check_winds(season)
        season = _within_memory(season, scenarios, neighbours)
        _say_assumptions(season, calm=wind is None, flat=elevation is None)
        valued = np.zeros(grid.shape, bool)
        if costs is not None and _is_grid(cost):
            valued = costs.reshape(grid.shape) > 0
        graph = season.graph(valued, 1 if neighbours else edges.REACH)
        bare = Network(graph, None, 0.0, **nodes)
        land = under(season, Landscape(bare, grid, costs, chances, (a, b, c, d, e, f), crs))
        land = _with_default_layers(land, even_cost=not _is_grid(cost))
    if chances is not None and _is_grid(outbreak):
        _check_ignitions(land, chances)
    return land


def behaviour_of(fire_model: str | Behaviour) -> Behaviour | None:
    """The model that `fire_model` names; None for the cellular one."""
    if isinstance(fire_model, Behaviour):
        return fire_model
    name = one_of("fire_model", fire_model, ("cellular", *FIRE_MODELS))
    return FIRE_MODELS[name]() if name in FIRE_MODELS else None


def under(season: Season, land: Landscape) -> Landscape:
    """The landscape with the rates of `season` on the edges that it has."""
    graph = land.network.graph
    assert isinstance(graph, edges.CellGraph)
    times, several = len(season.times), len(season.weather) > 1
    if len(season.weather) * times * len(graph.source) > MAX_RATES:
        raise ValueError(
            f"{len(season.weather) * times:,} times of weather on {len(graph.source):,} edges are "
            f"past the limit of {MAX_RATES:,} rates. Use a shorter fire or larger cells, or set "
            "neighbours to 8."
        )
    beta, head = season.rates(graph)
    beta = beta if times > 1 else beta[:, 0]
    mean = sum(w * rates.astype(float) for w, rates in zip(season.weights, beta, strict=True))
    return dataclasses.replace(
        land,
        network=land.network.replace(beta=mean, interval=season.interval if times > 1 else None),
        fuel=land.grid(head),
        model=land.model or Front(_NOISE),
        hectares=math.prod(season.cell_size) / HECTARE,
        hours=season.hours or season.covered or None,
        cut_short=times * season.interval < season.covered * (1 - _ROUNDING),
        scenarios=beta if several else None,
        weights=season.weights if several else None,
        season=season,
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


def _is_grid(values: ArrayLike | None) -> bool:
    return values is not None and np.ndim(values) > 0


def _refuse(model: str, **unused: object) -> None:
    for name, value in unused.items():
        if value is not None:
            raise ValueError(f"{name} has no effect where fire_model is {model!r}. Leave it out.")


def _one_wind(wind: object, shape: tuple[int, ...]) -> Wind | None:
    if wind is None:
        return None
    listed = isinstance(wind, Sequence) and any(isinstance(one, Wind | Weather) for one in wind)
    if listed or isinstance(wind, Weather):
        raise ValueError(
            "The cellular model takes one Wind. For weather scenarios, set fire_model."
        )
    only = _weather(wind, shape)[0].wind
    check_size(shape[0], shape[1], only.times or 1)
    return only


def _weather(given: Any, shape: tuple[int, ...]) -> list[Weather]:
    listed = given if isinstance(given, list | tuple) else [_CALM if given is None else given]
    weather = [one if isinstance(one, Weather) else Weather(one) for one in listed]
    for scenario in weather:
        scenario.wind.check_fits(shape)
    if not any(scenario.weight for scenario in weather):
        raise ValueError("Give at least one weather scenario with a weight above 0.")
    return [scenario for scenario in weather if scenario.weight]


def _ground(fuel: Floats, heights: Floats | None, cell_size: tuple[float, float]) -> Ground:
    if not np.nan_to_num(fuel).any():
        raise ValueError("No cell of the map has fuel. Check its codes, and the fire_model.")
    slope = uphill = np.zeros(fuel.size)
    if heights is not None:
        known = np.where(np.isnan(fuel), np.nan, heights.reshape(fuel.shape))
        slope, uphill = slopes(fill_nearest(known), cell_size)
    return Ground(np.nan_to_num(fuel).ravel(), slope, uphill, (fuel.shape[0], fuel.shape[1]))


def _check_winds(season: Season) -> None:
    if (fastest := max(one.wind.speed_ms.max() for one in season.weather)) > _FASTEST_WIND:
        raise ValueError(
            f"A wind of {fastest * KMH_PER_MS:.4g} km/h is impossible. Check its unit, and look "
            "for a number that marks missing data."
        )


def _within_memory(season: Season, scenarios: int | None, neighbours: int | None) -> Season:
    if neighbours not in (None, 8):
        raise ValueError(f"neighbours is {neighbours!r}. Give 8, or leave it to the ellipses.")
    check_size(*season.ground.shape, len(season.times))
    if season.burns.sum() > _MOST_FUELLED:
        raise ValueError(
            f"{cells(season.burns.sum())} with fuel are past the limit of {_MOST_FUELLED:,} for "
            "real rates of spread. Crop the map, or resample it to larger cells."
        )
    each = int(season.burns.sum()) * (neighbours or _EDGES_A_CELL) * len(season.times)
    room = max(_SEASON_RATES // each, 1) if scenarios is None else whole("scenarios", scenarios, 1)
    if len(season.weather) <= room:
        return season
    reduced = season.reduced(room)
    remedy = " For more, set scenarios, or use a shorter fire or larger cells." * (not scenarios)
    remark(
        f"Kept {len(reduced.weather):,} of the {len(season.weather):,} weather scenarios, each "
        f"with the weight of those most like it.{remedy}"
    )
    return reduced


def _say_assumptions(season: Season, calm: bool, flat: bool) -> None:
    said = []
    if not isinstance(season.behaviour, SpreadRates):
        said += ["No wind is given, so the air is calm."] * calm
        said += ["No elevation is given, so the ground is flat."] * flat
    if len(season.times) > 1 and any(w.hours and w.wind.interval is None for w in season.weather):
        said.append("Took each row of the weather as one hour. If not, set interval.")
    shortest = min(scenario.hours or math.inf for scenario in season.weather)
    if shortest < (season.hours or len(season.times) * season.interval) * (1 - _ROUNDING):
        said.append(f"Some weather ends at hour {shortest:g}; its last row holds from then on.")
    remark(" ".join(said + season.behaviour.assumptions(season.ground, season.weather)))
    if len(season.weather) > 1:
        remark(
            f"Each simulated fire draws one of {len(season.weather):,} weather scenarios (in "
            "Python, through burn or Draws). All else takes their mean rates."
        )


def _with_default_layers(land: Landscape, even_cost: bool) -> Landscape:
    """Cost and ignitions where there is something to burn, and nowhere else."""
    burnable = land.burnable
    if not burnable.any():
        raise ValueError("No fuel of the map burns in this weather. Check the moisture.")
    cost = np.full(len(burnable), land.hectares) if land.cost is None else land.cost
    outbreak = burnable / burnable.sum() if land.outbreak is None else land.outbreak * burnable
    return dataclasses.replace(land, cost=cost * (burnable | (not even_cost)), outbreak=outbreak)


def _check_ignitions(land: Landscape, chances: Floats) -> None:
    """Say if ignitions lie where no fire can start."""
    lit = chances > 0
    if not (idle := np.flatnonzero(lit & ~land.burnable)).size:
        return
    said = "{} with an ignition cannot burn (the first is row {}, column {}, from 0)".format(
        cells(len(idle)), *divmod(idle[0], land.shape[1])
    )
    if len(idle) == lit.sum():
        if land.model is not None:
            raise ValueError(f"{said}, and there is no other. Move the ignitions to fuel.")
        remark(f"{said}, and there is no other, so no fire spreads.")
    elif land.model is not None:
        remark(f"{said}. Fires start only at the other {lit.sum() - len(idle):,}.")
    elif lit.sum() < len(lit) / 2:  # Past that it is a map of chances, not a list of points.
        remark(f"{said}, so no fire spreads from there.")
