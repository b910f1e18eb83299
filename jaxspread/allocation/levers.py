"""Resources resolved against a network: the decisions, their prices and their limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxspread._checks import per_item
from jaxspread.allocation.resources import Resources
from jaxspread.network import Network

MOST_STAGES = 2000


@dataclass(frozen=True, eq=False)
class Levers:
    """A decision ``x`` has shape ``(stages, sites)``: the log reduction bought at each site.

    "Rates" are the edges followed by the nodes. The reductions in force, ``u`` then ``v``, are
    ``kernel @ x @ moves.T``, and none may pass its entry of `room`.

    Attributes:
        moves: sparse ``(rates, sites)`` strengths.
        room: ``(rates,)`` how far each rate can be reduced; 0 where it is left alone.
        bound: ``(rates,)`` the least spreading rates, then the greatest recovery rates.
        limit: ``(sites,)`` the most that can be in force at a site, were it the only one.
        price: ``(stages, sites)``. Spending is ``price * x``, or ``price * expm1(x)`` if
            `reciprocal`.
        kernel: ``(stages + 1, stages)``; how much of each stage's purchase is in force at each
            stage. The last row is the least that is in force at any later time.
        ceiling: ``(n,)`` the recovery ceiling.
        origin: ``(sites,)`` each site's index among the rates, or among the groups if tied.
        shown: sparse ``(rates, sites)``; where a plan shows each site's spending.
        groups: how many groups there are, if spending is tied.
    """

    moves: sp.csr_array
    room: np.ndarray
    bound: np.ndarray
    limit: np.ndarray
    price: np.ndarray
    reciprocal: bool
    kernel: np.ndarray
    ceiling: np.ndarray
    origin: np.ndarray
    shown: sp.csr_array
    groups: int | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.price.shape[0], self.price.shape[1]

    @property
    def settled(self) -> bool:
        """Whether spending acts after the last stage as it does during it."""
        return np.array_equal(self.kernel[-1], self.kernel[-2])

    @property
    def tightest(self) -> np.ndarray:
        """The rows of the kernel that no other covers: the times at which bounds can bind."""
        rows = np.unique(self.kernel, axis=0)  # Sorted, so only a later row can cover one.
        kept: list[np.ndarray] = []
        for row in rows[::-1]:
            if not any((row <= other).all() for other in kept):
                kept.append(row)
        return np.array(kept[::-1])

    @cached_property
    def shared(self) -> np.ndarray:
        """The rates that several sites move, so that `limit` alone does not protect them."""
        return np.flatnonzero(np.diff(self.moves.indptr) > 1)

    def spending(self, x: np.ndarray) -> np.ndarray:
        """What each entry of `x` costs."""
        return self.price * (np.expm1(x) if self.reciprocal else x)

    def reductions(self, x: np.ndarray) -> np.ndarray:
        """``(stages + 1, rates)`` log reductions in force."""
        return (self.moves @ (self.kernel @ x).T).T


def build_levers(net: Network, resources: Resources, stages: int = 1) -> Levers:
    """Find the sites of `net` where `resources` can buy something."""
    if stages > MOST_STAGES:
        raise ValueError(
            f"stages is {stages:,}; a plan can have {MOST_STAGES:,} at most. Spend less often, "
            "with a larger steps_per_stage."
        )
    ceiling = per_item("delta_ceiling", np.asarray(resources.delta_ceiling, float), net.n, "node")
    room = np.concatenate([_edge_room(net, resources), _node_room(net, resources, ceiling)])
    edges, groups = len(net.source), resources.groups
    if groups is None:
        origin = np.flatnonzero(room)
        moves = shown = _columns(origin, len(room))
        limit = room[origin]
        price = np.hstack(
            [
                _prices("edge_price", resources.edge_price, stages, edges, "edge"),
                _prices("node_price", resources.node_price, stages, net.n, "node"),
            ]
        )
    else:
        if groups.graph != net.graph:
            raise ValueError("groups was made for another network: build it from this one.")
        moves = sp.csc_array(sp.vstack([groups.edges, groups.nodes]).multiply(room[:, None] > 0))
        moves.eliminate_zeros()
        origin = np.flatnonzero(np.diff(moves.indptr))
        moves = moves[:, origin]
        limit = np.minimum.reduceat(room[moves.indices] / moves.data, moves.indptr[:-1])
        price = _prices("price", groups.price, stages, len(groups), "group")
        if groups.at_node:
            shown = _columns(edges + origin, len(room))
        else:
            shown = sp.csr_array(moves.multiply(1 / moves.sum(0)))
    price = price[:, origin]
    reciprocal = resources.model == "reciprocal"
    if reciprocal and stages > 1:
        raise ValueError(
            "The reciprocal cost is for one stage: what a later stage adds to it is not convex. "
            "Use model='log', or stages=1."
        )
    if reciprocal:
        price = price / np.expm1(limit)
    kernel = _kernel(np.array(resources.effect), stages)
    bound = np.r_[
        np.broadcast_to(0.0 if resources.beta_min is None else resources.beta_min, edges),
        np.broadcast_to(np.inf if resources.delta_max is None else resources.delta_max, net.n),
    ]
    moves, count = sp.csr_array(moves), None if groups is None else len(groups)
    return Levers(
        moves, room, bound, limit, price, reciprocal, kernel, ceiling, origin, shown, count
    )


def _columns(rows: np.ndarray, size: int) -> sp.csr_array:
    count = len(rows)
    return sp.csr_array((np.ones(count), (rows, np.arange(count))), shape=(size, count))


def _prices(name: str, price: np.ndarray, stages: int, size: int, item: str) -> np.ndarray:
    price = np.asarray(price, float)
    if price.shape == (stages, 1):
        return np.broadcast_to(price, (stages, size))
    price = per_item(name, price, size, item, "stages")
    if price.ndim == 2 and len(price) != stages:
        raise ValueError(
            f"{name} has {len(price)} rows, but needs one for each of {stages} stages."
        )
    return np.broadcast_to(price, (stages, size))


def _room(name: str, start: np.ndarray, end: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """``log(start / end)`` where the mask allows it and it is more than rounding error."""
    movable = start > end * (1 + 1e-9)
    if mask is not None:
        movable &= per_item(f"{name}s", np.asarray(mask, bool), len(start), name)
    return np.log(np.where(movable, start / end, 1.0))


def _edge_room(net: Network, resources: Resources) -> np.ndarray:
    if resources.beta_min is None:
        return np.zeros(len(net.source))
    least = per_item("beta_min", np.asarray(resources.beta_min, float), len(net.source), "edge")
    return _room("edge", np.asarray(net.rates()[0], float).max(0), least, resources.edges)


def _node_room(net: Network, resources: Resources, ceiling: np.ndarray) -> np.ndarray:
    if resources.delta_max is None:
        return np.zeros(net.n)
    most = per_item("delta_max", np.asarray(resources.delta_max, float), net.n, "node")
    delta = np.asarray(net.rates()[1], float)
    if (most >= ceiling).any():
        j = np.argmax(most >= ceiling)
        raise ValueError(
            f"delta_max ({most[j]:g}) must be below delta_ceiling ({ceiling[j]:g}), the rate that "
            "infinite spending would reach. Raise delta_ceiling."
        )
    room = _room("node", ceiling - delta.min(0), ceiling - most, resources.nodes)
    above = (room > 0) & (delta.max(0) > ceiling)
    if above.any():
        j = np.argmax(above)
        raise ValueError(
            f"Node {net.graph.name(int(j))} recovers at {delta[:, j].max():g} in one snapshot, "
            f"above delta_ceiling ({ceiling[j]:g}). Raise delta_ceiling."
        )
    return room


def _kernel(effect: np.ndarray, stages: int) -> np.ndarray:
    age = np.arange(stages + 1)[:, None] - np.arange(stages)
    index = np.clip(age, 0, len(effect) - 1)
    kernel = np.where(age >= 0, effect[index], 0.0)
    kernel[-1] = np.minimum.accumulate(effect[::-1])[::-1][index[-1]]
    return kernel
