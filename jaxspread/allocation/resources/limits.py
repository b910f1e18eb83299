"""Limits of the user's own: on where money goes, and on how far rates have moved by each stage."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from jaxspread._checks import checked, is_traced, scalar
from jaxspread._repr import call_repr
from jaxspread.allocation.resources.groups import Groups
from jaxspread.allocation.resources.rows import Rows
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.network import Network
from jaxspread.network.labels import per_edge, per_group, per_node

# A weight that differs from its share by less than this does so by rounding.
_EVEN = 1e-14


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Limit:
    """The most or the least that a plan may spend on some places, for `allocate`'s `limits`.

    Places are given as a mask, as a set of labels, or as weights of any sign, so a limit can be any
    linear row on the plan's spending. With no places it counts all spending. It needs the log cost.

    Args:
        region: nodes, whose spending counts with that on their edges. An edge counts half for
            each of its ends, so regions that cover the network add up to all spending.
        edges, nodes, groups: what counts of `edge_spend`, `node_spend` and `group_spend`.
        stages: a mask or weights, with one entry for each stage. By default all stages count.
        at_most, at_least: bounds on the weighted sum.
        share: whether the bounds are shares of all that is spent in those stages, and not amounts.

    >>> from jaxspread import Resources, Risk, allocate
    >>> net = Network([0, 0], [1, 2], beta=1.0, delta=0.5)
    >>> risk = Risk(cost=[0, 9, 1], outbreak=[1, 0, 0], discount_rate=0.5)
    >>> fair = Limit(edges=[False, True], at_least=0.25, share=True)
    >>> allocate(net, risk, Resources(1e-3), 1.0, limits=[fair]).edge_spend.round(4).tolist()
    [0.75, 0.25]
    """

    region: ArrayLike | None = None
    edges: ArrayLike | None = None
    nodes: ArrayLike | None = None
    groups: ArrayLike | None = None
    stages: ArrayLike | None = None
    at_most: float | None = None
    at_least: float | None = None
    share: bool = False

    def __post_init__(self) -> None:
        _check_concrete(self)
        if self.at_most is None and self.at_least is None:
            raise ValueError("A Limit needs at_most, at_least or both.")
        span = (0.0, 1.0) if self.share else (-np.inf, np.inf)
        for name in ("at_most", "at_least"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, float(scalar(name, value, *span)))
        if self.at_most is not None and self.at_least is not None and self.at_least > self.at_most:
            raise ValueError(f"at_least ({self.at_least:g}) is above at_most ({self.at_most:g}).")

    def __repr__(self) -> str:
        return call_repr(self)

    def _rows(self, net: Network, space: DecisionSpace, tied: Groups | None) -> Rows:
        if not space.cost_model.linear:
            raise ValueError("A Limit on spending needs the log cost: use model='log'.")
        stages = np.ones(space.shape[0])
        if self.stages is not None:
            stages = checked("stages", self.stages, -np.inf)
            if stages.shape != space.shape[:1]:
                raise ValueError(
                    f"stages has shape {stages.shape}, but needs a mask or a weight for each of "
                    f"{space.shape[0]} stages."
                )
        weights, rows, sides = self._weights(net, space, tied), [], []
        for sign, bound in ((1, self.at_most), (-1, self.at_least)):
            if bound is not None:
                beyond = weights - bound * self.share
                beyond[np.abs(beyond) < _EVEN * self.share] = 0.0
                rows.append(sign * (stages[:, None] * beyond * space.price).ravel())
                sides.append(0.0 if self.share else sign * bound)
        return Rows(sp.csr_array(np.array(rows)), np.array(sides))

    def _weights(self, net: Network, space: DecisionSpace, tied: Groups | None) -> np.ndarray:
        """What the money at each site counts for."""
        if all(part is None for part in (self.region, self.edges, self.nodes, self.groups)):
            return np.ones(space.shape[1])
        edges, nodes = np.zeros(len(net.source)), np.zeros(net.n)
        if self.region is not None:
            nodes = per_node("region", self.region, net, -np.inf, missing=0)
            edges = (nodes[net.source] + nodes[net.target]) / 2
        if self.edges is not None:
            edges = edges + per_edge("edges", self.edges, net, -np.inf, missing=0)
        if self.nodes is not None:
            nodes = nodes + per_node("nodes", self.nodes, net, -np.inf, missing=0)
        weights = space.counted(edges, nodes)
        if self.groups is not None:
            if tied is None:
                raise ValueError("A Limit names groups, but the resources have none.")
            own = per_group("groups", self.groups, len(tied), tied.labels, -np.inf, missing=0)
            weights = weights + own[space.origin]
        if not weights.any() and (edges.any() or nodes.any()) and self.region is None:
            raise ValueError(
                f"{self!r} names only places where nothing can be spent. To count the edges of "
                "some nodes, give those nodes as its region."
            )
        return weights


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StageBounds:
    """Bounds on the rates that differ from stage to stage, for `allocate`'s `limits`.

    They are those of Somers and Manchester's multi-stage problem. Each holds for all that is in
    force during its stage, and can only tighten the bound of the same name in `Resources`. A rate
    that is past its bound before any spending is left alone during that stage.

    Args:
        beta_min: the least rate, as ``(stages, 1)`` or ``(stages, edges)``.
        delta_max: the most recovery, as ``(stages, 1)`` or ``(stages, n)``.

    >>> from jaxspread import Resources, StagedRisk, allocate
    >>> net, risk = Network([0], [1], 1.0, 0.5), StagedRisk([0, 1], [1, 0], step=0.1, stages=2)
    >>> slowly = StageBounds(beta_min=[[0.5], [0.1]])
    >>> allocate(net, risk, Resources(1e-3), 9.0, limits=[slowly]).beta.round(4).tolist()
    [[0.5], [0.1]]
    """

    beta_min: ArrayLike | None = None
    delta_max: ArrayLike | None = None

    def __post_init__(self) -> None:
        _check_concrete(self)
        if self.beta_min is None and self.delta_max is None:
            raise ValueError("StageBounds needs beta_min, delta_max or both.")

    def __repr__(self) -> str:
        return call_repr(self)

    def _rows(self, net: Network, space: DecisionSpace, tied: Groups | None) -> Rows:
        stages, (least, most) = space.shape[0], space.by_kind(space.bound)
        # By how much each stage's bound falls short of the resources' own, as a log reduction.
        short = [np.zeros((stages, len(least))), np.zeros((stages, net.n))]
        with np.errstate(divide="ignore"):
            if self.beta_min is not None:
                short[0] = np.log(self._table("beta_min", net, stages, space.cuts) / least)
            if self.delta_max is not None:
                bound = np.minimum(self._table("delta_max", net, stages, space.heals), most)
                short[1] = np.log((space.ceiling - bound) / (space.ceiling - most))
        lost = np.hstack(short)
        rows = sp.csr_array(sp.kron(sp.csr_array(space.kernel[:-1]), space.moves, format="csr"))
        tighter = (lost > 0) & (space.room > 0)
        return Rows(rows, np.maximum(space.room - lost, 0.0).ravel()).take(tighter.ravel())

    def _table(self, name: str, net: Network, stages: int, movable: bool) -> np.ndarray:
        if not movable:
            raise ValueError(f"StageBounds has {name}, so give Resources a {name} too.")
        value, size = getattr(self, name), len(net.source) if name == "beta_min" else net.n
        if np.shape(value) == (stages, 1):
            return np.broadcast_to(checked(name, value), (stages, size))
        table = (per_edge if name == "beta_min" else per_node)(name, value, net, rows="stages")
        if table.shape != (stages, size):
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but needs a row for each stage: "
                f"({stages}, 1) or ({stages}, {size})."
            )
        return table


Limits = tuple[Limit | StageBounds, ...]


def as_limits(limits: Limit | StageBounds | Iterable[Limit | StageBounds] | None) -> Limits:
    """A user's `limits`, checked."""
    listed = () if limits is None else tuple(limits) if isinstance(limits, Iterable) else (limits,)
    for limit in listed:
        if not isinstance(limit, Limit | StageBounds):
            raise TypeError(f"limits must be a list of Limit or StageBounds, but holds {limit!r}.")
    return listed


def limit_rows(limits: Limits, net: Network, space: DecisionSpace, tied: Groups | None) -> Rows:
    """`limits` as rows on the decisions of a compact `space`."""
    return Rows.joined([limit._rows(net, space, tied) for limit in limits])


def _check_concrete(limit: Limit | StageBounds) -> None:
    if is_traced([list(v.values()) if isinstance(v, dict) else v for v in vars(limit).values()]):
        raise ValueError(f"A {type(limit).__name__} cannot be traced: build it from plain numbers.")
