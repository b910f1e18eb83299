"""A landscape from the options that describe it."""

from pathlib import Path

from jaxspread.cli.options import Given
from jaxspread.cli.values import one_value, pairs_of, table_options
from jaxspread.io import read_landscape, read_wind
from jaxspread.io.weather import COMPASS
from jaxspread.network.landscape import Landscape, Wind


def landscape_of(given: Given) -> Landscape:
    factors = given.get("fuel_factors")
    if factors is not None and "=" in factors and not Path(factors).exists():
        factors = pairs_of("fuel_factors", factors, float)
    return read_landscape(
        given["input"],
        factors,
        wind=_wind(given),
        **{name: one_value(given, name) for name in given.pick("cost", "outbreak", "delta")},
        **given.pick("elevation", "base_rate", "cell_size", "slope_unit", "crs"),
        **table_options(given),
    )


def _wind(given: Given) -> Wind | None:
    if "wind_ms" in given:
        given.refuse(["wind_kmh"], "with --wind-ms")
    speeds = {name.replace("wind", "speed"): name for name in given.pick("wind_ms", "wind_kmh")}
    interval = given.get("interval")
    if "weather" in given:
        columns = {unit: given[name] for unit, name in speeds.items()}
        columns |= table_options(given) | {"from_degrees": given.get("wind_from")}
        return read_wind(given["weather"], interval=interval, **columns)
    if not speeds:
        given.refuse(["interval"], "without a wind forecast")
        return None
    points = [str(COMPASS.get(p.strip().upper(), p)) for p in given["wind_from"].split(",")]
    return Wind(
        from_degrees=Given(wind_from=",".join(points)).numbers("wind_from"),
        interval=interval,
        **{unit: given.numbers(name) for unit, name in speeds.items()},
    )
