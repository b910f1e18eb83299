"""Tied spending: one decision that moves several rates."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from jaxspread._checks import checked, scalar
from jaxspread.network import Network
from jaxspread.network.fire.cell_graph import CellGraph
from jaxspread.network.labels import indices, per_group

Members: TypeAlias = (
    Sequence[Iterable[Hashable] | Mapping[Hashable, float]]
    | Mapping[Hashable, Iterable[Hashable] | Mapping[Hashable, float]]
    | sp.sparray
)


class Groups:
    """Sites at which one purchase lowers several spreading rates, raises recovery, or both.

    Buying ``x`` of a group multiplies each of its edges' rates, and each of its nodes' distance to
    the recovery ceiling, by ``exp(-strength * x)``. It costs ``price * x``. A group can be bought
    until one of its rates meets its bound. A rate in several groups gets the sum of their effects.

    Args:
        net: the network that the indices refer to.
        edges, nodes: for each group, its members, or a mapping from member to strength, which is
            otherwise 1. A whole number is an index; anything else is a node's label, or an edge's
            pair of them. A dict of such groups gives their labels too.
        price: a scalar, ``(groups,)`` or ``(stages, groups)``.
        labels: a name for each group.

    Attributes:
        edges, nodes: sparse ``(edges, groups)`` and ``(n, groups)`` matrices of strengths.
        at_node: whether group ``j`` stands for node ``j``, where plans then show its spending.
        closes: sparse ``(n, groups)``, or None: the nodes that a group closes when bought whole.
        adjacent: sparse ``(groups, groups)``, or None: which groups touch on a map.

    >>> Groups(Network([0, 1, 1], [1, 0, 2], 1.0, 0.5), edges=[[0, 1], [2]], price=[2, 1])
    Groups(2 groups)
    """

    def __init__(
        self,
        net: Network,
        edges: Members | None = None,
        nodes: Members | None = None,
        price: ArrayLike = 1.0,
        labels: Iterable[Hashable] | None = None,
    ) -> None:
        if named := [list(members or ()) for members in (edges, nodes) if _is_dict(members)]:
            labels = named[0] if labels is None else list(labels)
            if any(set(names) != set(labels) for names in named):
                raise ValueError("edges, nodes and labels must all name the same groups.")
            edges, nodes = (
                [members[label] for label in labels] if _is_dict(members) else members  # type: ignore[call-overload, index]
                for members in (edges, nodes)
            )
        given = [members for members in (edges, nodes) if members is not None]
        sizes = {members.shape[1] if sp.issparse(members) else len(members) for members in given}  # type: ignore[union-attr]
        if len(sizes) != 1:
            raise ValueError("Give edges, nodes or both, each with one list of members per group.")
        (size,) = sizes
        self.graph = net.graph
        self.edges = _strengths("edges", edges, net, (len(net.source), size))
        self.nodes = _strengths("nodes", nodes, net, (net.n, size))
        self.labels = None if labels is None else tuple(labels)
        if self.labels is not None and len(self.labels) != size:
            raise ValueError(f"labels has {len(self.labels)} entries for {size} groups.")
        distinct = self.labels if len(set(self.labels or ())) == size else None
        self.price = per_group("price", price, size, distinct, rows="stages")
        self.closes: sp.csr_array | None = None
        self.adjacent: sp.csr_array | None = None
        self.at_node = False

    @classmethod
    def vaccination(cls, net: Network, price: ArrayLike = 1.0, recovery: float = 1.0) -> "Groups":
        """One group per node: it lowers the incoming rates and raises recovery.

        `recovery` is the strength of the second effect against the first.
        """
        strength = float(scalar("recovery", recovery))
        nodes = strength * sp.eye_array(net.n)
        return cls._per_node(net, _one_each(net.target, net.n), nodes, price)

    @classmethod
    def cells(cls, net: Network, price: ArrayLike = 1.0) -> "Groups":
        """One group per node: it slows every edge into and out of it."""
        touching = _one_each(net.source, net.n).maximum(_one_each(net.target, net.n))
        if isinstance(net.graph, CellGraph):  # A long edge is slowed by the cells that it crosses.
            touching = net.graph.shares().sign()
        return cls._per_node(net, touching, None, price)

    @classmethod
    def routes(cls, net: Network, price: ArrayLike = 1.0) -> "Groups":
        """One group per linked pair of nodes, in order of their indices: it cuts both ways."""
        low, high = np.sort([net.source, net.target], axis=0).astype(np.int64)
        pairs, route = np.unique(low * net.n + high, return_inverse=True)
        names = range(net.n) if net.labels is None else net.labels
        labels = [(names[pair // net.n], names[pair % net.n]) for pair in pairs.tolist()]
        return cls(net, _one_each(route, len(pairs)), price=price, labels=labels)

    @classmethod
    def _per_node(
        cls, net: Network, edges: Members, nodes: Members | None, price: ArrayLike
    ) -> "Groups":
        groups = cls(net, edges, nodes, price, net.labels)
        groups.at_node = True
        return groups

    def __len__(self) -> int:
        return self.edges.shape[1]

    def __repr__(self) -> str:
        return f"Groups({len(self):,} groups)"


def _is_dict(members: Members | None) -> bool:
    return isinstance(members, Mapping) and not sp.issparse(members)


def _one_each(group: np.ndarray, size: int) -> sp.csr_array:
    count = len(group)
    return sp.csr_array((np.ones(count), (np.arange(count), group)), shape=(count, size))


def _strengths(
    name: str, members: Members | None, net: Network, shape: tuple[int, int]
) -> sp.csr_array:
    if members is None:
        return sp.csr_array(shape)
    if sp.issparse(members):
        matrix = sp.csr_array(members, dtype=float)
        if matrix.shape != shape:
            raise ValueError(f"{name} has shape {matrix.shape}, but needs {shape}.")
    else:
        entries = []
        for group, items in enumerate(members):
            if not isinstance(items, Iterable):
                raise ValueError(f"{name}[{group}] must list the members of group {group}.")
            strengths = items if isinstance(items, Mapping) else dict.fromkeys(items, 1.0)
            for index, strength in strengths.items():
                whole = isinstance(index, int | np.integer) and not isinstance(index, bool)
                if not whole and (net.labels is not None or isinstance(index, tuple)):
                    found = indices(f"{name}[{group}]", index, net, name[:-1])
                    entries += [(member, group, strength) for member in found]
                    continue
                if not whole or not 0 <= index < shape[0]:
                    raise ValueError(
                        f"{name}[{group}] holds {index!r}; indices run from 0 to {shape[0] - 1}."
                    )
                entries.append((index, group, strength))
        rows, columns, values = np.array(entries, float).reshape(-1, 3).T
        matrix = sp.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)
    checked(f"the strengths in {name}", matrix.data)
    return matrix
