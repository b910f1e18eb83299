"""The nodes and edges of a graph file, gathered as they are met."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from jaxspread.io.cells import check_cells
from jaxspread.io.columns import note_twins
from jaxspread.io.links import Links
from jaxspread.io.messages import FileError, note, quote
from jaxspread.io.source import Source, check_bytes
from jaxspread.io.spells import Spells
from jaxspread.io.table import Format, Table

MAX_NODES = 25_000_000
# A parsed document takes ten to twenty times the size of its file in memory.
MAX_MARKUP_BYTES = 2**28

Attributes = Mapping[str, str]


class Listing:
    """Nodes by their ids and edges between them, each with attributes as text."""

    def __init__(self, file: str, form: Format) -> None:
        self.file, self.form = file, form
        self.index: dict[str, int] = {}
        self.nodes: list[dict[str, str]] = []
        self.ends: list[tuple[str, str]] = []
        self.two_way: list[bool] = []
        self.edges: list[Attributes] = []

    def node(self, key: str, attributes: Attributes | None = None) -> int:
        """Add a node, or more attributes to one that is there."""
        number = self.index.setdefault(key, len(self.index))
        if number == len(self.nodes):
            self.nodes.append({})
        if attributes:
            self.nodes[number].update(attributes)
        return number

    def new_node(self, key: str | None, attributes: Attributes) -> None:
        if key is None or key in self.index:
            fault = "no id" if key is None else f"the id {quote(key)} of an earlier one"
            raise FileError(
                f"{self.file}: node {len(self.nodes) + 1} has {fault}. Give each node its own id."
            )
        self.node(key, attributes)

    def edge(
        self, source: str | None, target: str | None, two_way: bool, attributes: Attributes
    ) -> None:
        if source is None or target is None:
            raise FileError(
                f"{self.file}: edge {len(self.ends) + 1} lacks a source or a target. Give both."
            )
        self.ends.append((source, target))
        self.two_way.append(two_way)
        self.edges.append(attributes)

    def links(self, named_by: Sequence[str] = (), spells: Spells | None = None) -> Links:
        """What was gathered. Labels come from the first attribute of `named_by` that is in use.

        Edges come by source, as in networkx. One without a direction runs from its earlier node, so
        that two between the same nodes are repeats whichever way they are written.
        """
        declared = len(self.nodes)
        ends = np.array([self.node(key) for pair in self.ends for key in pair], int).reshape(-1, 2)
        ids = list(self.index)
        if 0 < declared < len(ids):
            note(
                f"{self.file}: edges name {len(ids) - declared:,} node(s) that the file does not "
                f"list, first {quote(ids[declared])}. They were added."
            )
        two_way = np.array(self.two_way, bool)
        ends[two_way] = np.sort(ends[two_way], axis=1)
        order = np.argsort(ends[:, 0], kind="stable")
        label = next((key for key in named_by if any(row.get(key) for row in self.nodes)), "")
        names = [row.get(label) or key for key, row in zip(ids, self.nodes, strict=True)]
        note_twins(self.file, names)
        return Links(
            self.file,
            distinct(self.file, names, ids),
            ends[order, 0],
            ends[order, 1],
            two_way[order],
            self._table("edge", self.edges).rows(order),
            nodes=self._table("node", self.nodes),
            ids=np.array(ids, object),
            spells=None if spells is None else spells.of(order),
        )

    def _table(self, unit: str, rows: Sequence[Attributes]) -> Table:
        names = list(dict.fromkeys(name for row in rows for name in row))
        check_cells(self.file, len(rows), len(names))
        text = np.empty((len(rows), len(names)), object)
        for column, name in enumerate(names):
            text[:, column] = [row.get(name, "") for row in rows]
        return Table(self.file, names, text, np.arange(len(rows)) + 1, self.form, unit=unit)


def markup(source: Source, encoding: str | None) -> str:
    """The text of a file that has to be parsed as a whole."""
    check_bytes(source.name, len(source.data), MAX_MARKUP_BYTES)
    return source.text(encoding).read()


def numbered(file: str, n: int, first: int = 1) -> np.ndarray:
    """Labels for `n` nodes that a file only counts."""
    if n > MAX_NODES:
        raise FileError(f"{file} declares {n:,} nodes; the limit is {MAX_NODES:,}.")
    return np.array([str(i) for i in range(first, n + first)], object)


def distinct(file: str, names: Sequence | np.ndarray, ids: Sequence | np.ndarray) -> np.ndarray:
    """`names` as labels if they tell the nodes apart, and otherwise `ids`."""
    if len(set(names)) < len(names):
        name = Counter(names).most_common(1)[0][0]
        note(f"{file}: several nodes are called {quote(name)}, so ids serve as labels.")
        names = ids
    return np.array(names, object)


def invalid(file: str, kind: str, cause: object, line: int | None = None) -> FileError:
    place = file if line is None else f"{file}, line {line},"
    return FileError(f"{place} is not valid {kind} ({cause}). Correct it, or export it again.")
