"""The fixed part of a network: which edges exist and what the nodes are called."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from jaxspread._checks import is_traced, whole

MAX_NODES = 50_000_000

T = TypeVar("T")


class Graph:
    """Directed edges in the caller's order.

    A graph is static under JAX transformations, so methods can lay out their tables on the host.
    It compares by content: equal graphs share compiled code.
    """

    def __init__(
        self, source: Any, target: Any, n: int | None, labels: Iterable[Hashable] | None = None
    ) -> None:
        ends = {"source": _indices("source", source), "target": _indices("target", target)}
        if len(ends["source"]) != len(ends["target"]):
            raise ValueError(
                f"source has {len(ends['source'])} entries and target has {len(ends['target'])}: "
                "give one of each per edge."
            )
        self.labels = None if labels is None else _distinct(labels)
        if n is None and self.labels is not None:
            n = len(self.labels)
        elif n is None:
            n = 1 + max(int(index.max(initial=-1)) for index in ends.values())
        self.n = whole("n, the number of nodes,", n, 1)
        if self.n > MAX_NODES:
            raise ValueError(
                f"The network would have {self.n:,} nodes; the limit is {MAX_NODES:,}. "
                "Number the nodes from 0 and pass their identifiers as labels."
            )
        if self.labels is not None and len(self.labels) != self.n:
            raise ValueError(f"labels has {len(self.labels)} entries for {self.n} nodes.")
        self.source, self.target = (_within(name, ends[name], self.n) for name in ends)
        self._cache: dict[Hashable, Any] = {}

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return ``build()``, computed once for this graph. It must not hold tracers."""
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def name(self, node: int) -> str:
        """A node as a message should show it."""
        return str(node) if self.labels is None else repr(self.labels[node])

    @cached_property
    def _hash(self) -> int:
        return hash((self.n, self.source.tobytes(), self.target.tobytes()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Graph)
            and self.n == other.n
            and np.array_equal(self.source, other.source)
            and np.array_equal(self.target, other.target)
            and self.labels == other.labels
        )

    def __reduce__(self) -> tuple:
        return Graph, (self.source, self.target, self.n, self.labels)

    def __repr__(self) -> str:
        return f"Graph({self.n} nodes, {len(self.source)} edges)"


def _indices(name: str, values: Any) -> np.ndarray:
    if not isinstance(values, np.ndarray) and is_traced(values):
        raise ValueError(
            f"{name} is traced, but the edges of a network are fixed. Build the Network outside "
            "jit, vmap and grad, and change its rates inside with net.replace(beta=..., delta=...)."
        )
    index = np.asarray(values)
    if index.ndim != 1 or (index.size and index.dtype.kind not in "iuf"):
        raise ValueError(
            f"{name} must be a flat list of integer node indices; pass node names as labels."
        )
    if index.dtype.kind == "f":
        bad = np.flatnonzero(~np.isfinite(index) | (index != np.round(index)))
        if bad.size:
            raise ValueError(f"{name}[{bad[0]}] is {index[bad[0]]}, which is not a node index.")
    return index


def _within(name: str, index: np.ndarray, n: int) -> np.ndarray:
    bad = np.flatnonzero((index < 0) | (index >= n))
    if bad.size:
        raise ValueError(
            f"{name}[{bad[0]}] is {index[bad[0]]}, out of range for {n} nodes: "
            f"indices run from 0 to {n - 1}."
        )
    index = index.astype(np.int32)
    index.flags.writeable = False
    return index


def _distinct(labels: Iterable[Hashable]) -> tuple[Hashable, ...]:
    names = tuple(labels.tolist() if hasattr(labels, "tolist") else labels)
    if len(set(names)) < len(names):
        name, count = Counter(names).most_common(1)[0]
        raise ValueError(f"labels holds {name!r} {count} times: give each node its own label.")
    return names
