"""What a command works on, read from the user's files."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxspread as js
from jaxspread.cli.display import note
from jaxspread.cli.options import GROUPS, Given, flag
from jaxspread.io import load, read_landscape, read_nodes, read_wind
from jaxspread.io.archive import is_saved
from jaxspread.io.columns import Columns, labels_of
from jaxspread.io.contacts import read_contact_files
from jaxspread.io.messages import NoRates, nearest
from jaxspread.io.networks import read_network_files
from jaxspread.io.results import network_of
from jaxspread.io.weather import COMPASS
from jaxspread.network import Network
from jaxspread.network.landscape import Landscape, Wind

_GRIDS = {".asc", ".tif", ".tiff"}
_CONTACTS = ("duration", "time_unit")
_LISTS = ("undirected", "scale", "link", "sources", "drop_isolated")


@dataclasses.dataclass
class Study:
    """The inputs, and the results so far."""

    where: Network | Landscape
    nodes: Columns | None = None
    edges: Columns | None = None
    fit: Any = None
    objective: Any = None
    plan: Any = None
    runs: Any = None
    curve: Any = None
    trace: Any = None

    @property
    def net(self) -> Network:
        return network_of(self.where)

    def use(self, net: Network) -> None:
        if isinstance(self.where, Landscape):
            self.where = dataclasses.replace(self.where, network=net)
        else:
            self.where = net

    def use_fit(self, fit: Any) -> None:
        """Work on the fitted network from the end of its record on."""
        self.fit = fit
        self.use(fit.network if fit.network.temporal else fit.onward)

    def column(self, given: Given, name: str, table: Columns | None) -> Any:
        """An option that is numbers, or the name of a column of `table`."""
        if not isinstance(value := given.value(name), str):
            return value
        if table is None:
            raise ValueError(f"{flag(name)} {value}: this is no number, and no table has it.")
        return table[value]

    def node(self, name: str) -> int:
        """The index of the node that the user names."""
        if isinstance(self.where, Landscape) and "," in name:
            place, shape = [part.strip() for part in name.split(",")], self.where.shape
            if len(place) == 2 and all(map(str.isdecimal, place)):
                row, column = map(int, place)
                if row < shape[0] and column < shape[1]:
                    return row * shape[1] + column
            raise ValueError(f"No cell {name} on {shape[0]} rows and {shape[1]} columns from 0,0.")
        labels = labels_of(self.net)
        if not (found := np.flatnonzero(labels == name)).size:
            raise ValueError(f"The network has no node {name!r}.{nearest(name, labels)}")
        return int(found[0])

    def name(self, node: Any) -> str:
        """A node as `node` takes it."""
        if isinstance(self.where, Landscape):
            return "{},{}".format(*divmod(int(node), self.where.shape[1]))
        return str(node if self.net.labels is None else self.net.labels[node])


def table_options(given: Given, main: bool = False) -> dict[str, Any]:
    """How the user's tables are written. Only the `main` input takes --header."""
    options = given.pick("decimal", "encoding", "dates")
    if "separator" in given:
        options["separator"] = {"tab": "\t", "space": " "}.get(
            given["separator"], given["separator"]
        )
    if main and "header" in given:
        options["header"] = given["header"] == "yes"
    return options | {"columns": _pairs("columns", ",".join(given.get("columns", [])), str)}


def _pairs(name: str, text: str, kind: Callable) -> dict:
    try:
        pairs = [part.split("=", 1) for part in text.split(",") if part]
        return {kind(key.strip()): kind(value.strip()) for key, value in pairs}
    except ValueError:
        raise ValueError(
            f"{flag(name)} takes pairs A=B with commas between; not {text!r}."
        ) from None


def open_study(given: Given, guesses: dict[str, float] | None = None) -> Study:
    """Read the input. `guesses` stand in for rates that neither files nor options give."""
    path, layout = given["input"], given.get("layout")
    if layout is None:
        if _GRIDS & {s.lower() for s in Path(path).suffixes} or given.pick(*GROUPS["landscape"]):
            layout = "grid"
        elif given.pick(*_CONTACTS):
            layout = "contacts"
    if is_saved(path):
        study = _saved(given)
    elif layout == "grid":
        given.refuse(["nodes", "beta", *_LISTS, *_CONTACTS], "on a landscape")
        study = Study(_landscape(given))
    else:
        given.refuse(GROUPS["landscape"], "unless the input is a fuel grid")
        try:
            study = Study(*(_contacts(given) if layout == "contacts" else _network(given)))
        except NoRates as lacking:
            if not guesses or lacking.name not in guesses or lacking.name in given:
                raise
            note(f"No {lacking.name} is given, so the fit starts from {guesses[lacking.name]:g}.")
            return open_study(Given(given, **{lacking.name: guesses[lacking.name]}), guesses)
    if not study.net.temporal:
        given.refuse(["average", "periodic"], "on a network that does not change in time")
    elif "average" in given or "periodic" in given:
        study.use(study.net.average() if "average" in given else study.net.replace(periodic=True))
    return study


def _rate(given: Given, name: str) -> Any:
    if isinstance(value := given.value(name), list):
        raise ValueError(f"{flag(name)} takes one number, written with a decimal point.")
    return value


def _saved(given: Given) -> Study:
    unused = {*GROUPS["network"], *GROUPS["landscape"]} - {"nodes", "average", "periodic"}
    given.refuse(sorted(unused), "on a saved file")
    content = load(given["input"])
    if isinstance(content, js.Fit):
        study = Study(content.network)
        study.use_fit(content)
    elif isinstance(content, Network | Landscape):
        study = Study(content)
    elif isinstance(content, js.Plan):
        note(f"{given['input']} is a plan, so the input is the network under that plan.")
        study = Study(content.network)
    else:
        raise ValueError(
            f"{given['input']} holds {type(content).__name__}, not a network or a fit."
        )
    if "nodes" in given:
        study.nodes = read_nodes(given["nodes"], study.net, **table_options(given))
    return study


def _network(given: Given) -> Any:
    given.refuse(_CONTACTS, "unless the input is a contact list")
    return read_network_files(
        given["input"],
        beta=_rate(given, "beta"),
        delta=_rate(given, "delta"),
        directed=False if "undirected" in given else None,
        **given.pick("nodes", "scale", "link", "sources", "layout", "drop_isolated", "interval"),
        **table_options(given, main=True),
    )


def _contacts(given: Given) -> Any:
    given.refuse(_LISTS, "on a contact list")
    if "interval" not in given or not isinstance(_rate(given, "beta"), float):
        raise ValueError(
            "A contact list needs --interval, the length of a snapshot, and a number as --beta."
        )
    return read_contact_files(
        given["input"],
        beta=_rate(given, "beta"),
        delta=_rate(given, "delta"),
        **given.pick("interval", "nodes", *_CONTACTS),
        **table_options(given, main=True),
    )


def _landscape(given: Given) -> Landscape:
    factors = given.get("fuel_factors")
    if factors is not None and "=" in factors and not Path(factors).exists():
        factors = _pairs("fuel_factors", factors, float)
    return read_landscape(
        given["input"],
        factors,
        wind=_wind(given),
        **{name: _rate(given, name) for name in given.pick("cost", "outbreak", "delta")},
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
