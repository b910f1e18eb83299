"""What a command works on, read from the user's files."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxspread as js
from jaxspread.cli.display import note
from jaxspread.cli.landscapes import landscape_of
from jaxspread.cli.options import GROUPS, Given, flag
from jaxspread.cli.values import one_value, table_options
from jaxspread.io import load, read_nodes
from jaxspread.io.archive import is_saved
from jaxspread.io.columns import Columns, labels_of
from jaxspread.io.contacts import read_contact_files
from jaxspread.io.messages import NoRates, nearest
from jaxspread.io.networks import read_network_files
from jaxspread.io.results import network_of
from jaxspread.network import Network
from jaxspread.network.landscape import Landscape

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
    forecast: Any = None
    backtest: Any = None
    comparison: Any = None
    # A command's own report page, which takes the place of the general one.
    report: Callable[[Path, str, dict[str, Any]], Path] | None = None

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
        own = value == "population" and table is self.nodes and self.net.population is not None
        if own and (table is None or value not in table):
            return self.net.population  # A saved network has it without a table.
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
        study = Study(landscape_of(given))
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
        beta=one_value(given, "beta"),
        delta=one_value(given, "delta"),
        directed=False if "undirected" in given else None,
        **given.pick("nodes", "scale", "link", "sources", "layout", "drop_isolated", "interval"),
        **table_options(given, main=True),
    )


def _contacts(given: Given) -> Any:
    given.refuse(_LISTS, "on a contact list")
    if "interval" not in given or not isinstance(one_value(given, "beta"), float):
        raise ValueError(
            "A contact list needs --interval, the length of a snapshot, and a number as --beta."
        )
    return read_contact_files(
        given["input"],
        beta=one_value(given, "beta"),
        delta=one_value(given, "delta"),
        **given.pick("interval", "nodes", *_CONTACTS),
        **table_options(given, main=True),
    )
