"""Tied spending from a table."""

from typing import Any

import numpy as np

from jaxspread.allocation.resources.groups import Groups
from jaxspread.io.columns import Columns, labels_of, note_twins, respelt
from jaxspread.io.headers import read_table
from jaxspread.io.messages import FileError, quote
from jaxspread.io.source import PathLike
from jaxspread.io.table import Format
from jaxspread.network import Network


def read_groups(path: PathLike, net: Network, **options: Any) -> Groups:
    """Read a row per member: ``group`` with ``node`` or ``source,target``.

    The columns ``strength`` and ``price`` are optional.
    """
    import pandas as pd

    roles = ("group", "node", "source", "target", "strength", "price")
    table = read_table(path, Format.of(options), roles)
    if not len(table):
        raise FileError(f"{table.file} has no rows. Give one for each member of a group.")
    group, names = pd.factorize(table.labels(table.need("group")))
    note_twins(table.file, names)
    labels = labels_of(net)
    known: dict[tuple, int] = {(label, "", ""): i for i, label in enumerate(labels)}
    pairs = zip(labels[net.source], labels[net.target], strict=True)
    known |= {("", *pair): i for i, pair in enumerate(pairs)}
    columns = [table.find(role) for role in roles[1:4]]
    rows = np.arange(len(table))
    strength = Columns(table, rows, rows, len(rows), str).get("strength", 1.0)
    nodes: list[dict] = [{} for _ in names]
    edges: list[dict] = [{} for _ in names]
    for row, cells in enumerate(table.text):
        member = tuple("" if column is None else cells[column] for column in columns)
        if member not in known:
            shown = " -> ".join(map(quote, filter(None, member))) or "this"
            raise table.error(
                row,
                None,
                f"{shown} is no node or edge of the network.{respelt(member, labels)} "
                "Give node, or source and target.",
            )
        (nodes if member[0] else edges)[group[row]][known[member]] = strength[row]
    prices = Columns(table, rows, group, len(names), lambda i: f"group {quote(names[i])}")
    return Groups(net, edges, nodes, prices.get("price", 1.0), names)
