"""Which node, edge or group each label of an argument stands for."""

import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxspread.network.graph import Graph

_SHOWN = 3


def is_integer(label: object) -> bool:
    return isinstance(label, int | np.integer) and not isinstance(label, bool)


@dataclass(frozen=True)
class Axis:
    """The labels along one axis of an argument, and the kind of object that they came from."""

    keys: tuple[Hashable, ...]
    origin: str

    @cached_property
    def counts_rows(self) -> bool:
        """Whether the labels are 0, 1, 2, ..., which pandas gives to what has no labels."""
        return self.keys == tuple(range(len(self.keys)))


@dataclass(frozen=True)
class Items:
    """The nodes or the edges of a graph. Groups are held as the nodes of a graph of their own."""

    graph: Graph
    kind: str

    def __len__(self) -> int:
        return len(self.graph.source) if self.kind == "edge" else self.graph.n

    def find(self, label: Hashable) -> list[int]:
        """The indices with this label: several for parallel edges, none if it is unknown."""
        pair = label if isinstance(label, tuple) and len(label) == 2 else None
        if self.kind == "edge":
            if is_integer(label):
                return [int(label)] if 0 <= label < len(self) else []  # type: ignore[call-overload, operator]
            return self._edges.get(tuple(map(self._node, pair)), []) if pair else []
        node = self._node(label)
        if node is None and pair and self.kind == "group":  # A route is named from either end.
            node = self._node(pair[::-1])
        return [] if node is None else [node]

    def share(self, axis: Axis) -> float:
        """The share of the labels of `axis` that are known."""
        return sum(bool(self.find(key)) for key in axis.keys) / max(len(axis.keys), 1)

    def name(self, index: int) -> str:
        if self.kind != "edge":
            return self.graph.name(index)
        ends = self.graph.source[index], self.graph.target[index]
        return f"({', '.join(map(self.graph.name, ends))})"

    def unknown(self, name: str, labels: Sequence[Hashable]) -> ValueError:
        known = _some([self.name(k) for k in range(min(len(self), _SHOWN))], len(self))
        return ValueError(
            f"{name} names {_some(list(map(repr, labels[:_SHOWN])), len(labels))}, but there is no "
            f"such {self.kind}: the {self.kind}s are {known or 'none'}. Correct or drop these "
            "labels, or give a plain array to go by position."
        )

    def _node(self, label: Hashable) -> int | None:
        if label in self._nodes:
            return self._nodes[label]
        # Files give text where Python has 7 or (0, 1). "007" stays a label of its own.
        if is_integer(label) or isinstance(label, tuple):
            return self._nodes.get(str(label))
        if isinstance(label, str) and label.isdecimal() and str(int(label)) == label:
            return self._nodes.get(int(label))
        return None

    @cached_property
    def _nodes(self) -> dict[Hashable, int]:
        labels = self.graph.labels or range(self.graph.n)
        return self.graph.cached("nodes by label", lambda: {x: k for k, x in enumerate(labels)})

    @cached_property
    def _edges(self) -> dict[tuple, list[int]]:
        def build() -> dict[tuple, list[int]]:
            edges: dict[tuple, list[int]] = {}
            pairs = zip(self.graph.source.tolist(), self.graph.target.tolist(), strict=True)
            for edge, pair in enumerate(pairs):
                edges.setdefault(pair, []).append(edge)
            return edges

        return self.graph.cached("edges by ends", build)


def place(name: str, axis: Axis, items: Items, optional: bool) -> np.ndarray:
    """For each item, where its label stands in `axis`; -1 if it is absent and may be."""
    if axis.origin in ("rows", "table") and _goes_by_position(name, axis, items):
        return np.arange(len(items))
    found = [items.find(key) for key in axis.keys]
    if unknown := [key for key, matches in zip(axis.keys, found, strict=True) if not matches]:
        raise items.unknown(name, unknown)
    index = np.full(len(items), -1)
    given = Counter(matches[0] for matches in found)
    seen: Counter[int] = Counter()
    for position, matches in enumerate(found):
        first = matches[0]
        if axis.origin == "set":
            index[matches] = position
        elif given[first] == len(matches):  # Parallel edges take their values in order.
            index[matches[seen[first]]] = position
            seen[first] += 1
        else:
            raise ValueError(
                f"{name} has {given[first]} value(s) for {items.name(first)}, which names "
                f"{len(matches)} {items.kind}(s). Give one value for each."
            )
    absent = np.flatnonzero(index < 0)
    if absent.size and not optional:
        raise ValueError(
            f"{name} has no value for the {items.kind} "
            f"{_some([items.name(k) for k in absent[:_SHOWN]], len(absent))}. Give one for every "
            + ("edge, in each direction." if items.kind == "edge" else f"{items.kind}.")
        )
    return index


def _goes_by_position(name: str, axis: Axis, items: Items) -> bool:
    """Whether the index of a pandas object says nothing about the items, so its order decides."""
    if len(axis.keys) != len(items):
        if axis.origin == "rows" and axis.counts_rows:
            raise ValueError(
                f"{name} has {len(axis.keys):,} entries and no labels, but needs one entry per "
                f"{items.kind}: {len(items):,}. Give them all, or name some in a dict."
            )
        return False
    numbers = all(map(is_integer, axis.keys))
    if items.kind != "edge" and items.share(axis) == 1:
        labels = items.graph.labels
        as_text = labels is not None and isinstance(labels[0], str)
        if axis.origin == "rows" and axis.counts_rows and as_text:
            if labels == tuple(map(str, axis.keys)):
                return True
            raise ValueError(
                f"The index of {name} is 0, 1, 2, ..., which could be row numbers or the labels "
                f"of the {items.kind}s, and those are in another order. Give {name}.to_numpy() to "
                f"go by position, or {name}.rename(str) to go by label."
            )
        return False
    if axis.counts_rows:
        return True
    row_numbers = numbers and axis.origin == "rows"
    if items.kind == "edge":
        if any(isinstance(key, tuple) for key in axis.keys):
            return False
    elif items.graph.labels is not None and (items.share(axis) or not row_numbers):
        return False
    # The rows that a filter left are still in order. Any other index is worth a word.
    if not (row_numbers and (np.diff(np.array(axis.keys)) > 0).all()):
        warnings.warn(
            f"The index of {name} does not hold the labels of the {items.kind}s, so its values are "
            f"taken in the order given. Give both the same labels, or pass {name}.to_numpy().",
            stacklevel=2,
        )
    return True


def _some(shown: list[str], count: int) -> str:
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")
