"""The nodes of a network that is being read: their order, and what a node table says of them."""

import dataclasses
from typing import Any

import numpy as np

from jaxspread._checks import scalar
from jaxspread.io.columns import (
    Columns,
    distinct_labels,
    join_nodes,
    node_table,
    positions_in,
    respelt,
)
from jaxspread.io.links import Links
from jaxspread.io.messages import FileError, NoRates, count, listing, note
from jaxspread.io.source import PathLike
from jaxspread.io.table import Format


def place_nodes(
    links: Links, nodes: PathLike | None, form: Format, drop_isolated: bool = False
) -> tuple[np.ndarray, np.ndarray, Columns | None]:
    """The labels of the network, the place of each of the file's among them, and their table."""
    if nodes is None and "node" in form.columns and links.ids is not None:
        links = dataclasses.replace(links, labels=_chosen_labels(links, form))
    table, listed, labels = links.nodes, links.labels, links.labels
    if nodes is not None:
        ids = links.labels if links.ids is None else links.ids
        table, listed = node_table(nodes, form, links.labels)
        if (positions_in(listed, ids) >= 0).sum() > (positions_in(listed, labels) >= 0).sum():
            links = dataclasses.replace(links, labels=ids)
        unlisted = links.labels[positions_in(listed, links.labels) < 0]
        labels = np.concatenate([listed, unlisted])
        if unlisted.size:
            hint = respelt(unlisted, listed[positions_in(links.labels, listed) < 0])
            said = f"{table.file} lacks {count(unlisted.size, 'node')} of {links.file}: "
            said += f"{listing(unlisted)}.{hint}"
            if unlisted.size == links.labels.size:
                raise FileError(f"{said} Use the same labels in both, or set columns (node=NAME).")
            note(said)
    linked = np.zeros(len(links.labels), bool)
    linked[links.source] = linked[links.target] = True
    isolated = positions_in(links.labels[linked], labels) < 0
    if drop_isolated:
        labels = labels[~isolated]
    elif nodes is not None and isolated.any():
        note(f"{nodes}: kept {count(isolated.sum(), 'node')} with no edge.")
    if not len(labels):
        raise FileError(f"{links.file} lists no edges or nodes. Add some, or give a node table.")
    columns = None if table is None else join_nodes(table, listed, labels)
    return labels, positions_in(labels, links.labels), columns


def _chosen_labels(links: Links, form: Format) -> np.ndarray:
    """The ids of a graph file, or the attribute that the user chose to name its nodes."""
    if links.ids is not None and (form.columns["node"] == "id" or links.nodes is None):
        return links.ids
    assert links.nodes is not None
    return distinct_labels(links.nodes, links.nodes.need("node"))


def node_arguments(file: str, nodes: Columns | None, delta: float | str | None) -> dict[str, Any]:
    """Recovery rates, populations and positions, as `Network` takes them."""
    default = None if delta is None or isinstance(delta, str) else scalar("delta", delta)
    if default is None and (nodes is None or "delta" not in nodes):
        raise NoRates(
            f"{file if nodes is None else nodes.table.file} gives no recovery rates. Set delta to "
            "one rate for all nodes, or give a node table with a column 'delta'.",
            "delta",
        )
    if nodes is None:
        return {"delta": default}
    arguments = {"delta": nodes.get("delta", default)}
    if default is not None and "delta" in nodes and not np.isnan(nodes.get("delta", np.nan)).any():
        note(f"{nodes.table.file} gives every recovery rate, so delta was not used.")
    if "population" in nodes:
        arguments["population"] = nodes["population"]
    if "x" in nodes and "y" in nodes:
        positions = np.stack([nodes.get(axis, np.nan) for axis in "xy"], axis=1)
        if unplaced := np.isnan(positions).any(axis=1).sum():
            note(f"{nodes.table.file}: no position for {count(unplaced, 'node')}; none is used.")
        else:
            arguments["positions"] = positions
    return arguments
