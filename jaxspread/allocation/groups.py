"""Tied spending: one decision that moves several rates."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxspread._checks import checked, per_item, scalar
from jaxspread.network import Network

Members = Sequence[Iterable[int] | Mapping[int, float]]


class Groups:
    """Sites at which one purchase lowers several spreading rates, raises recovery, or both.

    Buying ``x`` of a group multiplies each of its edges' rates, and each of its nodes' distance to
    the recovery ceiling, by ``exp(-strength * x)``. It costs ``price * x``. A group can be bought
    until one of its rates meets its bound. A rate in several groups gets the sum of their effects.

    Args:
        net: the network that the indices refer to.
        edges, nodes: for each group, the indices of its members, or a mapping from index to
            strength. The strength is otherwise 1.
        price: a scalar, ``(groups,)`` or ``(stages, groups)``.
        labels: a name for each group.

    Attributes:
        edges, nodes: sparse ``(edges, groups)`` and ``(n, groups)`` matrices of strengths.
        at_node: whether group ``j`` stands for node ``j``, where plans then show its spending.
    """

    def __init__(
        self,
        net: Network,
        edges: Members | None = None,
        nodes: Members | None = None,
        price: Any = 1.0,
        labels: Iterable[Hashable] | None = None,
    ) -> None:
        given = [members for members in (edges, nodes) if members is not None]
        sizes = {members.shape[1] if sp.issparse(members) else len(members) for members in given}  # type: ignore[attr-defined]
        if len(sizes) != 1:
            raise ValueError("Give edges, nodes or both, each with one list of members per group.")
        (size,) = sizes
        self.graph = net.graph
        self.edges = _strengths("edges", edges, (len(net.source), size))
        self.nodes = _strengths("nodes", nodes, (net.n, size))
        self.price = per_item("price", checked("price", price), size, "group", "stages")
        self.labels = None if labels is None else tuple(labels)
        if self.labels is not None and len(self.labels) != size:
            raise ValueError(f"labels has {len(self.labels)} entries for {size} groups.")
        self.at_node = False

    @classmethod
    def vaccination(cls, net: Network, price: Any = 1.0, recovery: float = 1.0) -> "Groups":
        """One group per node: it lowers the incoming rates and raises recovery.

        `recovery` is the strength of the second effect against the first.
        """
        strength = float(scalar("recovery", recovery))
        nodes = strength * sp.eye_array(net.n)
        return cls._per_node(net, _one_each(net.target, net.n), nodes, price)

    @classmethod
    def cells(cls, net: Network, price: Any = 1.0) -> "Groups":
        """One group per node: it slows every edge into and out of it."""
        touching = _one_each(net.source, net.n).maximum(_one_each(net.target, net.n))
        return cls._per_node(net, touching, None, price)

    @classmethod
    def routes(cls, net: Network, price: Any = 1.0) -> "Groups":
        """One group per linked pair of nodes, in order of their indices: it cuts both ways."""
        low, high = np.sort([net.source, net.target], axis=0).astype(np.int64)
        pairs, route = np.unique(low * net.n + high, return_inverse=True)
        names = range(net.n) if net.labels is None else net.labels
        labels = [(names[pair // net.n], names[pair % net.n]) for pair in pairs.tolist()]
        return cls(net, _one_each(route, len(pairs)), price=price, labels=labels)

    @classmethod
    def _per_node(cls, net: Network, edges: Any, nodes: Any, price: Any) -> "Groups":
        groups = cls(net, edges, nodes, price, net.labels)
        groups.at_node = True
        return groups

    def __len__(self) -> int:
        return self.edges.shape[1]

    def __repr__(self) -> str:
        return f"Groups({len(self):,} groups)"


def _one_each(group: np.ndarray, size: int) -> sp.csr_array:
    count = len(group)
    return sp.csr_array((np.ones(count), (np.arange(count), group)), shape=(count, size))


def _strengths(name: str, members: Any, shape: tuple[int, int]) -> sp.csr_array:
    if members is None:
        return sp.csr_array(shape)
    if sp.issparse(members):
        if members.shape != shape:
            raise ValueError(f"{name} has shape {members.shape}, but needs {shape}.")
        matrix = sp.csr_array(members, dtype=float)
    else:
        entries = []
        for group, items in enumerate(members):
            if not isinstance(items, Iterable):
                raise ValueError(f"{name}[{group}] must list the members of group {group}.")
            strengths = items if isinstance(items, Mapping) else dict.fromkeys(items, 1.0)
            for index, strength in strengths.items():
                whole = isinstance(index, int | np.integer) and not isinstance(index, bool)
                if not whole or not 0 <= index < shape[0]:
                    raise ValueError(
                        f"{name}[{group}] holds {index!r}; indices run from 0 to {shape[0] - 1}."
                    )
                entries.append((index, group, strength))
        rows, columns, values = np.array(entries, float).reshape(-1, 3).T
        matrix = sp.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)
    checked(f"the strengths in {name}", matrix.data)
    return matrix
