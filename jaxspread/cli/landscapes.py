"""A landscape from the options that describe it."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from jaxspread._checks import scalar
from jaxspread.cli.display import note
from jaxspread.cli.options import Given
from jaxspread.cli.options.landscape import SETTINGS
from jaxspread.cli.values import one_value, pairs_of, table_options
from jaxspread.io import read_landscape
from jaxspread.io.messages import count
from jaxspread.io.weather import COMPASS, read_weather, read_wind
from jaxspread.network.fire.behaviour import Behaviour
from jaxspread.network.landscape import FIRE_MODELS, Landscape

_SPEEDS = {"wind_ms": "speed_ms", "wind_kmh": "speed_kmh"}
_PASSED_ON = ("elevation", "height_unit", "base_rate", "cell_size", "slope_unit", "crs")


def landscape_of(given: Given) -> Landscape:
    model = _fire_model(given)
    cellular = isinstance(model, str)
    factors = given.get("fuel_factors")
    if factors is not None and "=" in factors and not Path(factors).exists():
        factors = pairs_of("fuel_factors", factors, float if cellular else str)
    until = given.get("until")
    land = read_landscape(
        given["input"],
        factors,
        fire_model=model,
        hours=None if cellular or until is None else scalar("until", until, open_low=True),
        lonlat=given.get("geojson_coordinates") != "input",
        **_weather(given, cellular),
        **{name: one_value(given, name) for name in given.pick("cost", "outbreak", "delta")},
        **given.pick(*_PASSED_ON, "scenarios", "neighbours"),
        **table_options(given),
    )
    if land.scenarios is not None:
        given.refuse(["average", "periodic"], "with several weather scenarios")
    _check_starts(land, given)
    return _without_lakes(land, given) if cellular else land


def _fire_model(given: Given) -> str | Behaviour:
    name = given.get("fire_model", "cellular")
    for other, settings in SETTINGS.items():
        if other != name:
            given.refuse(settings, f"without --fire-model {other}")
    if name not in FIRE_MODELS:
        return name
    return FIRE_MODELS[name](
        **{key: True if key == "green" else given.value(key) for key in given.pick(*SETTINGS[name])}
    )


def _weather(given: Given, cellular: bool) -> dict[str, Any]:
    """The arguments `wind` and `wind_grids`."""
    if "wind_ms" in given:
        given.refuse(["wind_kmh"], "with --wind-ms")
    named = {unit: given[name] for name, unit in _SPEEDS.items() if name in given}
    if "wind_from" in given:
        named["from_degrees"] = given["wind_from"]
    interval = given.get("interval")
    if "weather" not in given:
        if not named:
            given.refuse(["interval"], "without a wind forecast")
            return {}
        return {"wind_grids": _wind_parts(given) | {"interval": interval}}
    read = read_wind if cellular else read_weather
    gridded = any(_is_file(part) for text in named.values() for part in text.split(","))
    columns = {} if gridded else named
    weather = read(given["weather"], interval=interval, **columns, **table_options(given))
    if gridded and len(named) < 2:
        raise ValueError("Grids of wind need both a speed and --wind-from.")
    return {"wind": weather, "wind_grids": _wind_parts(given) if gridded else None}


def _wind_parts(given: Given) -> dict[str, Any]:
    """The arguments of a `Wind`, each as a number or a file, or as a list of them."""
    found = {}
    for name, argument in (_SPEEDS | {"wind_from": "from_degrees"}).items():
        if name in given:
            points = COMPASS if name == "wind_from" else {}
            texts = [given[name]] if _is_file(given[name]) else given[name].split(",")
            parts = [
                text if _is_file(text) else _number(name, points.get(text.upper(), text))
                for text in map(str.strip, texts)
            ]
            found[argument] = parts if len(parts) > 1 else parts[0]
    return found


def _number(name: str, text: str | float) -> float:
    if isinstance(text, str) and Path(text).suffix[1:].isalpha():
        raise FileNotFoundError(f"{text}: there is no such file. Check the name and the folder.")
    return Given({name: text}).numbers(name)


def _is_file(text: str) -> bool:
    return bool(Path(text).suffix) and any(Path(t).is_file() for t in (text, text.split("#")[0]))


def _check_starts(land: Landscape, given: Given) -> None:
    """Say if --start-at names a cell without fuel. One that is off the grid is refused later."""
    for name in given.get("start_at", []):
        place = [int(part) for part in name.split(",") if part.strip().isdecimal()]
        fuel = land.fuel if "," in name else land.fuel.ravel()
        known = len(place) == fuel.ndim and np.less(place, fuel.shape).all()
        if known and not fuel[tuple(place)] > 0:
            said = f"--start-at {name} is a cell that cannot burn, so no fire spreads from it."
            if land.model is not None:
                raise ValueError(f"{said} Move it to fuel.")
            note(said)


def _without_lakes(land: Landscape, given: Given) -> Landscape:
    """Keep fire out of the cells that have neither fuel nor a cost, so that they are not counted.

    The cellular model lets it in, because a library user may give them a cost later.
    """
    spared = ~land.at_stake & ~np.isnan(land.fuel.ravel())
    if not spared.any() or not land.burnable.any():
        return land
    net, changes = land.network, dict[str, Any]()
    if "growth_rate" not in given and land.cost is None:
        note(
            "No cost is given, so each cell with fuel costs 1, and the "
            f"{count(spared.sum(), 'cell')} without cannot burn. Set --cost to change it."
        )
        changes["cost"] = 1.0 * land.burnable
    if not given.pick("growth_rate", "start_at") and land.outbreak is None:
        note(
            "No --outbreak is given, so it starts in one cell with fuel, any as likely as another."
        )
        changes["outbreak"] = land.burnable / land.burnable.sum()
    network = net.replace(beta=net.beta * ~spared[net.target])
    return dataclasses.replace(land, network=network, **changes)
