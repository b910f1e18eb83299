"""Sets of networks that a plan must hold for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxspread._checks import as_floats, checked, is_traced, one_of, per_item
from jaxspread.allocation.robust.rows import RowProgrammes
from jaxspread.network import Network
from jaxspread.risk.objectives import Objective


class Uncertainty:
    """What `allocate` takes as `uncertainty`."""

    def envelope(self, net: Network) -> Network:
        """`net` with each rate at a value that no member of the set is worse than."""
        raise NotImplementedError

    def worst(self, net: Network, objective: Objective) -> Network:
        """`net` with the rates of the set that make `objective` largest, with nothing spent."""
        from jaxspread.allocation.robust.plans import worst_network

        return worst_network(net, objective, self)


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(Uncertainty):
    """Each rate lies between its limits, whatever the others are.

    Args:
        beta_low, beta_high: a scalar, ``(edges,)`` or ``(snapshots, edges)``.
        delta_low, delta_high: likewise per node. Without them the network's own recovery holds.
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
        aggregate: whether a plan makes the ``"worst"`` draw small, or the ``"mean"`` of all.
    """

    beta: np.ndarray
    delta: np.ndarray | None = None
    aggregate: str = "worst"

    def __post_init__(self) -> None:
        one_of("aggregate", self.aggregate, ("worst", "mean"))
        for name in ("beta",) if self.delta is None else ("beta", "delta"):
            rates = checked(name, _concrete(name, getattr(self, name)))
            if rates.ndim not in (2, 3) or not len(rates):
                raise ValueError(f"{name} has shape {rates.shape}, but needs one row per draw.")
            object.__setattr__(self, name, rates)
        if self.delta is not None and len(self.delta) != len(self.beta):
            raise ValueError(f"beta has {len(self.beta)} draws and delta has {len(self.delta)}.")

    def __len__(self) -> int:
        return len(self.beta)

    def networks(self, net: Network) -> list[Network]:
        """`net` with the rates of each draw."""
        deltas = [net.delta] * len(self) if self.delta is None else self.delta
        return [
            net.replace(beta=_fitting(net, "beta", beta), delta=_fitting(net, "delta", delta))
            for beta, delta in zip(self.beta, deltas, strict=True)
        ]

    def envelope(self, net: Network) -> Network:
        delta = net.delta if self.delta is None else _fitting(net, "delta", self.delta.min(0))
        return net.replace(beta=_fitting(net, "beta", self.beta.max(0)), delta=delta)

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

    def contains(self, rates: Any) -> bool:
        """Whether a network, or one rate per edge, lies in the set, to within rounding."""
        beta = rates.beta if isinstance(rates, Network) else as_floats("rates", rates)
        beta = per_item("beta", np.asarray(beta, float), len(self.beta_low), "edge")
        boxed = (beta >= self.beta_low * (1 - 1e-9)) & (beta <= self.beta_high * (1 + 1e-9))
        rounding = 1e-8 * (abs(self.cuts) @ self.beta_high)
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

    def __repr__(self) -> str:
        nodes = len(np.unique(self.network.target[self.edge]))
        return (
            f"CoherentSet({len(self.beta_low):,} edges, {len(self.bound):,} cuts on the edges "
            f"into {nodes:,} of {self.network.n:,} nodes)"
        )


def ordered_limits(rate: str, low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
    """Check the two limits of a rate. The upper one may be infinite."""
    low = checked(f"{rate}_low", _concrete(f"{rate}_low", low))
    high = as_floats(f"{rate}_high", _concrete(f"{rate}_high", high))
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


def _concrete(name: str, value: Any) -> Any:
    if not isinstance(value, np.ndarray) and is_traced(value):
        raise ValueError(f"{name} is traced: describe uncertainty outside jit, vmap and grad.")
    return value


def _fitting(net: Network, name: str, rates: np.ndarray) -> np.ndarray:
    size, item = (len(net.source), "edge") if name.startswith("beta") else (net.n, "node")
    rates = per_item(name, rates, size, item, "snapshots")
    if rates.ndim == 2 and len(rates) != net.snapshots:
        raise ValueError(f"{name} has {len(rates)} snapshots and the network has {net.snapshots}.")
    return rates


def _span(low: Any, high: Any) -> str:
    return f"from {np.min(low):.3g} to {np.max(high):.3g}" if np.size(high) else "of no edges"
