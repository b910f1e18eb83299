"""Sets of networks that a plan must hold for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from jaxspread._checks import Floats, as_floats, checked, is_traced, one_of, per_item
from jaxspread.allocation.convex.terms import growth_shift
from jaxspread.allocation.resources.resolve import AT_BOUND, decision_space
from jaxspread.allocation.resources.resources import Resources
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.allocation.robust.adversaries import Adversary, Networks, Vertices
from jaxspread.allocation.robust.rows import RowProgrammes
from jaxspread.network import Network
from jaxspread.network.labels import Labelled, join, labelled, per_edge
from jaxspread.risk.objective import Objective, check_fits
from jaxspread.risk.recurrence import Recurrence
from jaxspread.solvers.linalg.threads import one_blas_thread

# `CoherentSet.contains` lets a rate, and a cut, be passed by these shares: the rounding of the
# linear programmes that find members.
_BOX_ROUNDING, _CUT_ROUNDING = 1e-9, 1e-8
# Draws of fewer rates than this are widened to 64 bits, like any other argument.
_NARROW_SIZE = 100_000
_ITEM = {"beta": "edge", "delta": "node"}


class Uncertainty:
    """What `allocate` takes as `uncertainty`. By default its `envelope` is its worst member."""

    def envelope(self, net: Network) -> Network:
        """`net` with each rate at a value that no member of the set is worse than."""
        raise NotImplementedError

    @one_blas_thread()
    def worst(self, net: Network, objective: Objective) -> Network:
        """`net` with the rates of the set that make `objective` largest, with nothing spent."""
        objective = check_fits(net, objective)
        members, recurrence = self.members(net, objective), objective.linear(net, "A worst case")
        if self.has_one_worst(recurrence):
            return members[0]
        nothing = Resources(beta_min=1.0, edges=np.zeros(len(net.source), bool))
        space = decision_space(net, nothing, recurrence.clock).compact()
        shift = growth_shift(members, space)
        adversary = self.pessimistic().adversary(members, recurrence, space, shift)
        return adversary.answer(np.zeros(0))[1]

    def members(self, net: Network, objective: Objective) -> list[Network]:
        """The networks that stand for the set, each checked against `objective`."""
        members = join(net, self)._members(net, objective.recurrence(net))
        for member in members:
            objective.check(member)
        return members

    def _members(self, net: Network, recurrence: Recurrence | None) -> list[Network]:
        return [self.envelope(net)]

    def scenarios(self, net: Network) -> dict[str, np.ndarray | None]:
        """The `beta`, `delta` and `weights` of the draws, of which each simulated run takes one."""
        worst = join(net, self)._members(net, None)[0]
        return {name: np.asarray(getattr(worst, name))[None] for name in ("beta", "delta")}

    def has_one_worst(self, recurrence: Recurrence | None) -> bool:
        """Whether the one of `members` is as bad as any, whatever is bought."""
        return True

    @property
    def averaged(self) -> bool:
        """Whether a plan is for the mean over the set, and not for its worst."""
        return False

    def pessimistic(self) -> "Uncertainty":
        """The same set, judged by its worst member."""
        return self

    def adversary(
        self, members: list[Network], recurrence: Recurrence, space: DecisionSpace, shift: float
    ) -> Adversary:
        """What finds the worst member for each decision."""
        return Networks(members, recurrence, space, shift, self.averaged)


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(Uncertainty):
    """Each rate lies between its limits, whatever the others are.

    Args:
        beta_low, beta_high: a scalar, ``(edges,)`` or ``(snapshots, edges)``.
        delta_low, delta_high: likewise per node. Without them the network's own recovery holds.

    >>> Intervals(0.1, 0.3)
    Intervals(beta from 0.1 to 0.3)
    """

    beta_low: np.ndarray
    beta_high: np.ndarray
    delta_low: np.ndarray | None = None
    delta_high: np.ndarray | None = None

    def __post_init__(self) -> None:
        if (self.delta_low is None) != (self.delta_high is None):
            raise ValueError("Give both delta_low and delta_high, or neither.")
        for rate in ("beta",) if self.delta_low is None else ("beta", "delta"):
            names = f"{rate}_low", f"{rate}_high"
            limits = ordered_limits(rate, *(getattr(self, name) for name in names))
            for name, limit in zip(names, limits, strict=True):
                object.__setattr__(self, name, limit)

    def envelope(self, net: Network) -> Network:
        self = join(net, self)
        high = _fitting(net, "beta_high", self.beta_high)
        unbounded = np.flatnonzero(np.isinf(np.atleast_2d(high)).any(0))
        if unbounded.size:
            raise ValueError(
                f"There is no upper limit on the rate of {edges_named(net, unbounded)}, so no "
                "worst case is finite. If the intervals come from a fit, the data cannot identify "
                "these rates: calibrate with prior= or bounds=, or share rates through per=."
            )
        delta = net.delta if self.delta_low is None else _fitting(net, "delta_low", self.delta_low)
        return net.replace(beta=high, delta=delta)

    def contains(self, net: Network) -> bool:
        """Whether every rate of `net` is within its limits."""
        self = join(net, self)
        inside = np.all((self.beta_low <= net.beta) & (net.beta <= self.beta_high))
        if self.delta_low is not None:
            inside &= np.all((self.delta_low <= net.delta) & (net.delta <= self.delta_high))
        return bool(inside)

    def __repr__(self) -> str:
        spans = [f"beta {_span(self.beta_low, self.beta_high)}"]
        if self.delta_low is not None:
            spans.append(f"delta {_span(self.delta_low, self.delta_high)}")
        return f"Intervals({', '.join(spans)})"


@dataclass(frozen=True, eq=False, repr=False)
class Draws(Uncertainty):
    """A list of possible networks, such as a sample from a posterior.

    Args:
        beta: ``(draws, edges)``, or ``(draws, snapshots, edges)``.
        delta: likewise per node. Without it the network's own recovery holds.
        aggregate: whether a plan makes the ``"worst"`` draw small, or the ``"mean"`` of all. For
            `ExpectedCost` each run takes one draw, whatever this is; its `worst_share` then says
            how cautious to be.
        weights: how likely each draw is, on any scale. By default all are equally so.

    >>> Draws([[0.1, 0.4], [0.3, 0.2]], aggregate="mean")
    Draws(mean of 2 networks)
    """

    beta: np.ndarray
    delta: np.ndarray | None = None
    aggregate: str = "worst"
    weights: np.ndarray | None = None

    def __post_init__(self) -> None:
        one_of("aggregate", self.aggregate, ("worst", "mean"))
        for name in ("beta",) if self.delta is None else ("beta", "delta"):
            rates: Floats = _concrete(name, getattr(self, name))
            if not _is_narrow(rates):
                rates = labelled(name, rates, _ITEM[name])
            if not isinstance(rates, Labelled) and (rates.ndim not in (2, 3) or not len(rates)):
                raise ValueError(f"{name} has shape {rates.shape}, but needs one row per draw.")
            object.__setattr__(self, name, rates)
        if isinstance(self.delta, np.ndarray) and len(self.delta) != len(self):
            raise ValueError(f"beta has {len(self)} draws and delta has {len(self.delta)}.")
        if self.weights is not None:
            weights = checked("weights", _concrete("weights", self.weights))
            if weights.shape != (len(self),) or not weights.any():
                raise ValueError(
                    f"weights must hold one number for each of the {len(self)} draws, and not all "
                    f"0; it has shape {weights.shape} and sums to {weights.sum():g}."
                )
            object.__setattr__(self, "weights", weights)

    def __len__(self) -> int:
        return len(np.atleast_2d(_numbers(self.beta)))

    def networks(self, net: Network) -> list[Network]:
        """`net` with the rates of each draw."""
        self = join(net, self)
        deltas = [net.delta] * len(self) if self.delta is None else self.delta
        return [
            net.replace(beta=_fitting(net, "beta", beta), delta=_fitting(net, "delta", delta))
            for beta, delta in zip(self.beta, deltas, strict=True)
        ]

    def envelope(self, net: Network) -> Network:
        self = join(net, self)
        delta = net.delta if self.delta is None else _fitting(net, "delta", self.delta.min(0))
        return net.replace(beta=_fitting(net, "beta", self.beta.max(0)), delta=delta)

    def _members(self, net: Network, recurrence: Recurrence | None) -> list[Network]:
        possible = np.ones(len(self)) if self.weights is None else self.weights
        return [each for each, weight in zip(self.networks(net), possible, strict=True) if weight]

    def scenarios(self, net: Network) -> dict[str, np.ndarray | None]:
        self = join(net, self)
        found = {"weights": self.weights}
        for name in ("beta",) if self.delta is None else ("beta", "delta"):
            rates, shape = getattr(self, name), getattr(net, name).shape
            if _fitting(net, name, rates[0]).ndim > len(shape):
                raise ValueError(
                    f"The draws of {name} change in time, and the network's {name} does not. Give "
                    f"the network a row of {name} for each snapshot."
                )
            rows = rates if rates.ndim > len(shape) else rates[:, None]
            found[name] = np.broadcast_to(rows, (len(self), *shape)) if rows is not rates else rates
        return found

    def has_one_worst(self, recurrence: Recurrence | None) -> bool:
        return len(self) == 1

    def adversary(
        self, members: list[Network], recurrence: Recurrence, space: DecisionSpace, shift: float
    ) -> Adversary:
        weights = None if self.weights is None else self.weights[self.weights > 0]
        return Networks(members, recurrence, space, shift, self.averaged, weights)

    @property
    def averaged(self) -> bool:
        return self.aggregate == "mean"

    def pessimistic(self) -> "Draws":
        return replace(self, aggregate="worst")

    def __repr__(self) -> str:
        return f"Draws({self.aggregate} of {len(self):,} networks)"


@dataclass(frozen=True, eq=False, repr=False)
class CoherentSet(Uncertainty):
    """The spreading rates that a prior and a record both allow. `coherent_set` makes one.

    It is a box with linear cuts, ``sum(weight * beta[edge]) <= bound``. Each cut reads the edges
    into one node only, so the set is a product over nodes.

    Attributes:
        network: the network that the record was taken on.
        beta_low, beta_high: the prior limits.
        start: where each cut begins in `edge` and `weight`, and where the last one ends.
    """

    network: Network
    beta_low: np.ndarray
    beta_high: np.ndarray
    start: np.ndarray
    edge: np.ndarray
    weight: np.ndarray
    bound: np.ndarray

    @cached_property
    def cuts(self) -> sp.csr_array:
        shape = len(self.bound), len(self.beta_low)
        return sp.csr_array((self.weight, self.edge, self.start), shape=shape)

    def programmes(self) -> RowProgrammes:
        """A new solver for each node's worst rates. It remembers where it last ended."""
        ends = self.network.target, self.network.n
        return RowProgrammes(*ends, self.beta_low, self.beta_high, self.cuts, self.bound)

    def contains(self, rates: Network | ArrayLike) -> bool:
        """Whether a network, or one rate per edge, lies in the set, to within rounding."""
        beta = rates.beta if isinstance(rates, Network) else rates
        beta = np.asarray(per_edge("beta", beta, self.network, check=False))
        boxed = (beta >= self.beta_low * (1 - _BOX_ROUNDING)) & (
            beta <= self.beta_high * (1 + _BOX_ROUNDING)
        )
        rounding = _CUT_ROUNDING * (abs(self.cuts) @ self.beta_high)
        return bool(boxed.all() and (self.cuts @ beta <= self.bound + rounding).all())

    def highest(self) -> np.ndarray:
        """Each edge's largest rate in the set. No one member need have them all."""
        return self._highest

    @cached_property
    def _highest(self) -> np.ndarray:
        return as_floats("highest", self.programmes().highest())

    def envelope(self, net: Network) -> Network:
        mine = self.network
        edges = np.array_equal(net.source, mine.source) and np.array_equal(net.target, mine.target)
        if not edges or net.n != mine.n or net.temporal:
            raise ValueError(
                "The coherent set was made for another network. Use it on a static network with "
                "the same edges in the same order."
            )
        return net.replace(beta=self.beta_high)

    def _members(self, net: Network, recurrence: Recurrence | None) -> list[Network]:
        envelope = self.envelope(net)
        return [net.replace(beta=self.highest()) if self.has_one_worst(recurrence) else envelope]

    def has_one_worst(self, recurrence: Recurrence | None) -> bool:
        # A growth rate and a continuous total split by node. Other objectives take each edge's
        # largest rate, which is safe since no rate lowers them.
        return recurrence is None or recurrence.clock is not None or recurrence.aggregate == "max"

    def adversary(
        self, members: list[Network], recurrence: Recurrence, space: DecisionSpace, shift: float
    ) -> Adversary:
        return Vertices(members[0], recurrence, space, shift, self.programmes())

    def __repr__(self) -> str:
        nodes = len(np.unique(self.network.target[self.edge]))
        return (
            f"CoherentSet({len(self.beta_low):,} edges, {len(self.bound):,} cuts on the edges "
            f"into {nodes:,} of {self.network.n:,} nodes)"
        )


def reference_network(net: Network, envelope: Network, resources: Resources) -> Network:
    """The rates that bounds and prices refer to.

    They are those of `net`, except where it is at a bound already and the set allows worse.
    """
    beta, delta = net.beta, net.delta
    if resources.beta_min is not None:
        least = per_item("beta_min", resources.beta_min, len(net.source), "edge")
        own = (net.rates()[0].max(0) > least * AT_BOUND) & envelope.rates()[0].any(0)
        beta = np.where(own, beta, envelope.beta)
    if resources.delta_max is not None:
        most = per_item("delta_max", resources.delta_max, net.n, "node")
        delta = np.where(net.rates()[1].min(0) * AT_BOUND < most, delta, envelope.delta)
    return net.replace(beta=beta, delta=delta)


def ordered_limits(rate: str, low: ArrayLike, high: ArrayLike) -> tuple[Floats, Floats]:
    """Check the two limits of a rate. The upper one may be infinite."""
    low = labelled(f"{rate}_low", _concrete(f"{rate}_low", low), _ITEM[rate])
    high = labelled(f"{rate}_high", _concrete(f"{rate}_high", high), _ITEM[rate], check=False)
    if isinstance(low, Labelled) or isinstance(high, Labelled):
        return low, high  # They are compared once they have been joined to a network.
    try:
        both = np.broadcast_arrays(low, high)
    except ValueError:
        raise ValueError(
            f"{rate}_low has shape {low.shape} and {rate}_high has shape {high.shape}: "
            "give each as a scalar, or with one entry per rate."
        ) from None
    if not (low <= high).all():
        where = tuple(np.argwhere(~(low <= high))[0])
        entry = f"[{', '.join(map(str, where))}]" if where else ""
        raise ValueError(
            f"{rate}_high{entry} is {both[1][where]:g}, but must be at least {rate}_low, "
            f"{both[0][where]:g}."
        )
    return low, high


def edges_named(net: Network, edges: np.ndarray) -> str:
    """A few edges as a message should show them."""
    names = [
        f"{net.graph.name(net.source[e])} → {net.graph.name(net.target[e])}" for e in edges[:3]
    ]
    return ", ".join(names) + (f" and {len(edges) - 3:,} more" if len(edges) > 3 else "")


def _concrete(name: str, value: ArrayLike) -> ArrayLike:
    if not isinstance(value, np.ndarray) and is_traced(value):
        raise ValueError(f"{name} is traced: describe uncertainty outside jit, vmap and grad.")
    return value


def _is_narrow(rates: ArrayLike) -> bool:
    """Whether these are valid rates in 32 bits, which stay so: a landscape's are huge."""
    narrow = type(rates) is np.ndarray and rates.dtype == np.float32 and rates.size > _NARROW_SIZE
    return narrow and 0 <= rates.min() <= rates.max() < np.inf  # type: ignore[union-attr]


def _fitting(net: Network, name: str, rates: np.ndarray) -> np.ndarray:
    size, item = (len(net.source), "edge") if name.startswith("beta") else (net.n, "node")
    rates = per_item(name, rates, size, item, "snapshots")
    if rates.ndim == 2 and len(rates) != net.snapshots:
        raise ValueError(f"{name} has {len(rates)} snapshots and the network has {net.snapshots}.")
    return rates


def _numbers(rates: Floats) -> np.ndarray:
    return rates.values if isinstance(rates, Labelled) else rates


def _span(low: Floats, high: Floats) -> str:
    low, high = _numbers(low), _numbers(high)
    return f"from {np.min(low):.3g} to {np.max(high):.3g}" if np.size(high) else "of no edges"
