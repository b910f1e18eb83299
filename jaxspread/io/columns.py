"""Tables about nodes or edges, joined to a network by label."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np

from jaxspread.io.headers import read_table
from jaxspread.io.messages import FileError, count, listing, note, quote
from jaxspread.io.names import NAMES, matches
from jaxspread.io.numbers import is_number
from jaxspread.io.source import PathLike
from jaxspread.io.table import Format, Table
from jaxspread.network import Network

NODE_ROLES = ("node", "delta", "cost", "outbreak", "population", "x", "y", "controllable", "price")
_TOTALS = ("total", "totals", "sum", "grand total")
_LIMITS = dict.fromkeys(["beta", "delta", "cost", "population", "price"], (0, np.inf))
_LIMITS |= {"outbreak": (0, 1), "controllable": (0, 1)}


class Columns(Mapping):
    """The columns of a table, each with one entry per node or edge of a network.

    ``columns["cost"]`` gives numbers, and names whatever lacks one. `get` fills those in.
    """

    def __init__(
        self, table: Table, rows: np.ndarray, items: np.ndarray, size: int, name: Callable
    ) -> None:
        """Row ``rows[k]`` of `table` describes item ``items[k]``, which messages call `name`."""
        self.table, self._rows, self._items, self._size, self._name = table, rows, items, size, name

    def __getitem__(self, name: str) -> np.ndarray:
        return self.get(name)

    def get(self, name: str, default: Any = None) -> np.ndarray:  # type: ignore[override]
        """The numbers in a column, with `default` wherever the table has none."""
        if name not in self and default is not None:
            return np.broadcast_to(np.asarray(default, float), self._size).copy()
        column = self._column(name)
        given = self.table.rows(self._rows).numbers(column, *_LIMITS.get(name, ()))
        values = self._spread(given, ~np.isnan(given), np.full(self._size, np.nan), column)
        lacking = np.isnan(values)
        if default is None:
            self._refuse(name, lacking)
            return values
        return np.where(lacking, default, values)

    def text(self, name: str) -> list[str]:
        """The cells of a column, as typed."""
        column = self._column(name)
        given = self.table.text[self._rows, column]
        values = self._spread(given, given != "", np.full(self._size, "", object), column)
        self._refuse(name, values == "")
        return values.tolist()

    def _column(self, name: str) -> int:
        if (column := self.table.find(name)) is None:
            raise self.table.lacks(name)
        return column

    def _spread(self, given: np.ndarray, known: np.ndarray, out: np.ndarray, column: int) -> Any:
        out[self._items[known]] = given[known]
        if (clash := np.flatnonzero(known & (out[self._items] != given))).size:
            raise self.table.error(
                self._rows[clash[0]],
                column,
                f"another row gives {self._name(self._items[clash[0]])} another value. Keep one.",
            )
        return out

    def _refuse(self, name: str, lacking: np.ndarray) -> None:
        if lacking.any():
            first, *rest = np.flatnonzero(lacking)[:6]
            more = "".join(f", {self._name(item)}" for item in rest)
            more += f" and {lacking.sum() - 6:,} more" if lacking.sum() > 6 else ""
            rows = self._rows[self._items == first]
            message = (
                f"no {name} for {self._name(first)}{more}. "
                f"Add it to the file, or set {name} to a value for all that lack one."
            )
            if rows.size:
                raise self.table.error(rows[0], None, message)
            raise FileError(f"{self.table.file}: {message}")

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self.table.find(name) is not None

    def __iter__(self) -> Iterator[str]:
        return filter(None, self.table.names)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return f"Columns({listing(self, 20)} of {self.table.file})"


def read_nodes(path: PathLike, net: Network, **options: Any) -> Columns:
    """Read a table with a row per node, such as ``node,cost,outbreak``, in the order of `net`.

    Args:
        path: a table with a column of labels.
        net: the network whose nodes the rows are joined to.
        options: how the table is written: columns, header, separator, decimal, encoding.

    Returns:
        A mapping from the name of a column to one value for each node.

    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "nodes.csv")
    >>> _ = path.write_text("node,cost\\nb,7\\na,3\\n")
    >>> read_nodes(path, Network([0], [1], 0.5, 0.1, labels="ab"))["cost"]
    array([3., 7.])
    >>> folder.cleanup()
    """
    labels = labels_of(net)
    table, listed = node_table(path, Format.of(options), labels)
    if (extra := listed[positions_in(labels, listed) < 0]).size:
        said = f"left out {count(extra.size, 'unknown node')}: {listing(extra)}."
        note(f"{table.file}: {said}{respelt(extra, labels)}")
    return join_nodes(table, listed, labels)


def labels_of(net: Network) -> np.ndarray:
    """The labels of `net` as a file would spell them."""
    labels = np.array([str(label) for label in net.labels or range(net.n)], object)
    if len(set(labels)) < net.n:
        raise ValueError("Two labels of the network read alike as text. Use strings as labels.")
    return labels


def positions_in(labels: Any, wanted: Any) -> np.ndarray:
    """The place of each of `wanted` among the distinct `labels`, or -1."""
    import pandas as pd

    return pd.Index(labels, dtype=object).get_indexer(pd.Index(wanted, dtype=object))


def node_table(path: PathLike, form: Format, labels: Sequence | np.ndarray) -> tuple[Table, Any]:
    """A node table and the labels that it lists. `labels` help to tell which column holds them."""
    table = read_table(path, form, NODE_ROLES)
    if not table.named and table.width > 1 and not set(form.columns) & set(NODE_ROLES[1:]):
        cells = table.text[0, 1:]
        if any(map(is_number, cells)):
            raise FileError(
                f"{table.file} has no header, so its numbers have no meaning. Add a line such as "
                "node,delta,cost,outbreak, or choose with columns (delta=2)."
            )
    column = table.find("node") if "node" in form.columns else _label_column(table, labels)
    listed = table.labels(column or 0)
    if len(listed) and listed[-1].casefold() in _TOTALS and listed[-1] not in set(labels):
        raise table.error(-1, None, f"{quote(listed[-1])} looks like a row of totals. Remove it.")
    return table, distinct_labels(table, column or 0)


def distinct_labels(table: Table, column: int) -> np.ndarray:
    """A column of labels in which no node stands twice."""
    listed = table.labels(column)
    first: dict[str, int] = {}
    for row, label in enumerate(listed):
        if first.setdefault(label, row) != row:
            raise table.error(
                row,
                column,
                f"node {quote(label)} already stands on {table.unit} {table.lines[first[label]]}. "
                "Give each node one row.",
            )
    return listed


def _label_column(table: Table, labels: Sequence | np.ndarray) -> int:
    """The column that holds most of `labels`, among those that are not values."""
    values = {i for role in NODE_ROLES[1:] for i in matches(role, table.names)}
    if named := [i for i, name in enumerate(table.names) if name.casefold() == "node"]:
        return named[0]
    called = [i for name in NAMES["node"] for i in matches(name, table.names)]
    options = [i for i in dict.fromkeys([*called, 0, *range(table.width)]) if i not in values]
    if not options or (options[0] != 0 and 0 in values and not called):
        return table.need("node")
    known = set(labels)
    return max(options[:50], key=lambda column: len(known.intersection(table.text[:, column])))


def join_nodes(table: Table, listed: np.ndarray, labels: np.ndarray) -> Columns:
    items = positions_in(labels, listed)
    rows = np.flatnonzero(items >= 0)
    return Columns(table, rows, items[rows], len(labels), lambda i: f"node {quote(labels[i])}")


def respelt(labels: Any, others: Any) -> str:
    """A sentence about a label that differs from one of `others` only in zeros or spelling."""
    spellings = {_loose(other).lstrip("0"): other for other in others}
    for label in labels:
        if (other := spellings.get(_loose(label).lstrip("0"), label)) != label:
            return " Labels are matched as typed: {} is not {}.".format(*_apart(label, other))
    return ""


def note_twins(file: str, labels: Any) -> None:
    """Point out distinct labels that are likely to be one name typed in two ways."""
    seen: dict[str, str] = {}
    twins = [(seen[key], x) for x in labels if seen.setdefault(key := _loose(x), x) != x]
    if twins:
        more = f" So are {count(len(twins) - 1, 'more pair')}." * (len(twins) > 1)
        first, second = _apart(*twins[0])
        note(f"{file}: {first} and {second} look alike, but are kept apart.{more}")


def _loose(label: str) -> str:
    return normalize("NFKC", label).casefold().removesuffix(".0").rstrip(".")


def _apart(first: str, second: str) -> tuple[str, str]:
    """Two labels, quoted so that their difference shows."""
    show = ascii if normalize("NFKC", first) == normalize("NFKC", second) else quote
    return show(first), show(second)
