"""The networks that a prior and a record of prevalence both allow (Han et al.)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxspread._checks import is_traced, one_of, scalar
from jaxspread.allocation.robust.rows import RowProgrammes
from jaxspread.allocation.uncertainty import CoherentSet, ordered_limits
from jaxspread.learning.observations import Observations, matched, outside_rates, place
from jaxspread.network import Network
from jaxspread.network.labels import per_edge

_MOST_NOISE = 0.999
_MOST_ENTRIES = 1e8


class Contradiction(ValueError):
    """No rates within the prior could have given the record.

    Attributes:
        node, row: where the record first contradicts the prior.
        noise: the noise bound that would reconcile all of it with the prior; inf if none would.
    """

    def __init__(self, message: str, node: int = 0, row: int = 0, noise: float = np.inf) -> None:
        super().__init__(message)
        self.node, self.row, self.noise = node, row, noise


def coherent_set(
    net: Network,
    obs: Observations,
    beta_low: Any,
    beta_high: Any,
    noise: float = 0.0,
    *,
    cuts: str = "tight",
) -> CoherentSet:
    """Cut prior intervals on the spreading rates by what sensors saw.

    In the product form, each step of a node's prevalence gives its chance of escaping infection,
    ``R = prod(1 - step * beta[e] * x[source[e]])`` over its incoming edges. Linear cuts that this
    implies bound the rates. If the record follows the product form with `net`'s recovery rates
    and background, the true rates are in the set. More rows or sensors never enlarge it.

    Args:
        net: the edges, the recovery rates and any background.
        obs: prevalence, with NaN wherever no sensor saw it.
        beta_low, beta_high: the prior limits; a scalar or one per edge. `net.beta` is not used.
        noise: each value is within this share of the true prevalence.
        cuts: ``"published"`` bounds the rates above by the inequality of means, as Han et al. do.
            ``"tight"`` adds tangents of the logarithm, and its chords, which bound them below.

    Returns:
        A `CoherentSet`, to give to `allocate` as its uncertainty.

    Raises:
        ValueError: if the record contradicts the prior. It has `node`, `row` and `noise`.

    >>> pair = Network([0], [1], beta=0.5, delta=0.0)
    >>> rates = coherent_set(pair, Observations([[1.0, 0.0], [1.0, 0.5]]), 0.1, 0.9, noise=0.01)
    >>> rates.contains(pair), rates.contains(pair.replace(beta=0.7))
    (True, False)
    """
    obs = matched(net, obs)
    if is_traced(net, obs.values):
        raise ValueError("A coherent set is made outside jit, vmap and grad.")
    if obs.kind != "prevalence":
        raise ValueError(
            f"A coherent set needs prevalence. {obs.kind.capitalize()} are random, so no rates "
            "are ruled out: use calibrate(...).uncertainty() or .draws()."
        )
    if net.temporal:
        raise ValueError("A coherent set needs a static network: use calibrate for a temporal one.")
    noise = float(scalar("noise", noise, 0.0, _MOST_NOISE))
    given = {"beta_low": beta_low, "beta_high": beta_high}
    limits = ordered_limits("beta", *(per_edge(k, v, net, check=False) for k, v in given.items()))
    low, high = map(np.array, limits)
    fastest = max(low.max(initial=0), net.delta.max())
    if obs.step * fastest > 1 + 1e-6:
        raise ValueError(
            f"The rows are {obs.step:g} apart, too long for the rate {fastest:g} in delta or "
            f"beta_low: the product form allows a step of at most {1 / fastest:g}."
        )
    if len(obs.records) * obs.rows * len(low) > _MOST_ENTRIES:
        raise ValueError(
            f"{len(obs.records) * obs.rows:,} rows on {len(low):,} edges pass the limit of "
            f"{_MOST_ENTRIES:,.0f} for their product. Use a shorter record."
        )
    high = np.minimum(high, 1 / obs.step)
    tight = one_of("cuts", cuts, ("tight", "published")) == "tight"
    record = Record(net, obs, np.minimum(low, high), high, tight)
    found = record.cuts(noise)
    if (nodes := record.contradicted(found)).size:
        raise record.contradiction(nodes, noise)
    return record.set_of(found)


class Cuts(NamedTuple):
    """``matrix @ beta <= bound``. Steps are counted through all outbreaks."""

    matrix: sp.csr_array
    bound: np.ndarray
    node: np.ndarray
    step: np.ndarray

    def only(self, keep: np.ndarray) -> "Cuts":
        return Cuts(*(field[np.flatnonzero(keep)] for field in self))


@dataclass(frozen=True, eq=False)
class Record:
    """Observations and a prior. With `nodes`, only the cuts of those nodes are made."""

    net: Network
    obs: Observations
    low: np.ndarray
    high: np.ndarray
    tight: bool
    nodes: np.ndarray | None = None

    def prevalence(self, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each true value can be."""
        values = self.obs.records
        single = np.array_equal(values, values.astype(np.float32), equal_nan=True)
        rounding = 1e-6 if single else 1e-12
        least = np.nan_to_num(values * (1 - rounding) / (1 + noise))
        return least, np.fmin(values * (1 + rounding) / (1 - noise), 1.0)

    def pressure(self, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that ``-log R`` can be, for each step and node."""
        recovery = np.minimum(self.obs.step * self.net.delta.reshape(-1), 1.0)
        outside = np.minimum(outside_rates(self.net, self.obs, np.arange(self.obs.rows - 1)), 1.0)
        ends = []
        with np.errstate(divide="ignore", invalid="ignore"):
            for after, pick, default in ((least, np.minimum, -np.inf), (most, np.maximum, np.inf)):
                # The share of the healthy who catch it is monotone in the prevalence before.
                shares = [(after[:, 1:] - (1 - recovery) * x) / (1 - x) for x in
                          (least[:, :-1], most[:, :-1])]  # fmt: skip
                caught = (pick(*shares) - outside) / (1 - outside)
                caught = np.where(np.isnan(caught), default, caught)
                ends.append(caught.reshape(-1, self.net.n))
            # 1 - R is known only to within rounding, which matters where R is tiny.
            lower = -np.log1p(-np.minimum(ends[0], 1 - 1e-9))
            upper = -np.log1p(-np.minimum(ends[1], 1.0))
        return lower, np.where(ends[0] > 1 + 1e-9, -np.inf, upper)

    def cuts(self, noise: float) -> Cuts:
        net, h = self.net, self.obs.step
        nodes = np.arange(net.n) if self.nodes is None else self.nodes
        edges = np.flatnonzero(np.isin(net.target, nodes) & (self.high > 0))
        edges = edges[np.argsort(net.target[edges], kind="stable")]
        member = np.searchsorted(nodes, net.target[edges])
        low, high, degree = self.low[edges], self.high[edges], np.bincount(member, None, len(nodes))
        into = sp.csr_array(
            (np.ones(len(edges)), (np.arange(len(edges)), member)), (len(edges), len(nodes))
        )
        prevalence = self.prevalence(noise)
        lower, upper = (end[:, nodes] for end in self.pressure(*prevalence))
        least, most = (h * x[:, :-1].reshape(-1, net.n)[:, net.source[edges]] for x in prevalence)

        def made(weight: np.ndarray, bound: np.ndarray) -> Cuts:
            """One cut per step and node, less those that all of the prior meets."""
            useful = np.maximum(weight * low, weight * high) @ into > bound
            step, node = np.nonzero(useful)
            entries = useful[:, member]
            index = np.broadcast_to(edges, entries.shape)[entries]
            start = np.r_[0, np.cumsum(degree[node])]
            matrix = sp.csr_array((weight[entries], index, start), (len(node), len(self.low)))
            matrix.eliminate_zeros()
            return Cuts(matrix, bound[useful], nodes[node], step)

        factors = np.maximum(degree, 1 if self.tight else net.n)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            means = np.where(upper < np.inf, -factors * np.expm1(-upper / factors), np.inf)
            parts = [made(least, means)]
            if self.tight:
                # Above the root of the lower limit, a tangent could fall as its source's prevalence
                # rises, and a new sensor could then loosen the set.
                touch = np.minimum((low + high) / 2, np.minimum(np.sqrt(low / h), 0.999 / h))
                slope = least / (1 - touch * least)
                parts.append(made(slope, upper - (_hazard(touch * least) - slope * touch) @ into))
                # Where an infection can be certain the chord is vertical, and there is no cut.
                certain = high * most >= 1
                rise = _hazard(high * most) - _hazard(low * most)
                slope = np.where(certain | (high == low), 0.0, rise / (high - low))
                offset = np.where(certain, np.inf, _hazard(low * most) - slope * low)
                parts.append(made(-slope, offset @ into - lower))
        matrices, *rest = zip(*parts, strict=True)
        return Cuts(sp.vstack(matrices, format="csr"), *map(np.concatenate, rest))

    def contradicted(self, cuts: Cuts) -> np.ndarray:
        """The nodes whose cuts leave nothing of the prior."""
        smallest = cuts.matrix.maximum(0) @ self.low + cuts.matrix.minimum(0) @ self.high
        plain = np.unique(cuts.node[smallest > cuts.bound])
        rest = cuts.only(~np.isin(cuts.node, plain))
        box = self.net.target, self.net.n, self.low, self.high
        return np.union1d(plain, RowProgrammes(*box, rest.matrix, rest.bound).empty())

    def set_of(self, cuts: Cuts) -> CoherentSet:
        entries = cuts.matrix.indptr, cuts.matrix.indices, cuts.matrix.data
        return CoherentSet(self.net, self.low, self.high, *entries, cuts.bound)

    def contradiction(self, nodes: np.ndarray, noise: float) -> Contradiction:
        """Find the first step that empties the set, and the noise bound that would not."""
        cuts, first = replace(self, nodes=nodes).cuts(noise), nodes
        allowed, refused = -1, int(cuts.step.max())
        while refused - allowed > 1:
            step = (allowed + refused) // 2
            found = self.contradicted(cuts.only((cuts.step <= step) & np.isin(cuts.node, first)))
            allowed, refused, first = (
                (allowed, step, found) if found.size else (step, refused, first)
            )
        outbreak, row = divmod(refused, self.obs.rows - 1)
        enough = self._reconciling(nodes, noise)
        remedy = (
            f"noise={enough:g} would reconcile them; or widen"
            if np.isfinite(enough)
            else "No noise bound would reconcile them: widen"
        )
        others = f", and at {len(nodes) - 1:,} more of the nodes" if len(nodes) > 1 else ""
        return Contradiction(
            f"With noise={noise:g}, no rates within the prior could give the record of "
            f"{place(self.net, self.obs, outbreak, row + 1, first[0])}{others}. {remedy} beta_low "
            "and beta_high, and check the edges, delta and step.",
            int(first[0]),
            row + 1,
            enough,
        )

    def _reconciling(self, nodes: np.ndarray, noise: float) -> float:
        """The least noise bound, rounded up to two digits, that leaves every node some rates."""
        bounds = [
            float(f"{digits}e{power}") for power in range(-13, -1) for digits in range(10, 100)
        ]
        refused, allowed = int(np.searchsorted(bounds, noise, "right")) - 1, len(bounds)
        while allowed - refused > 1:
            middle = (allowed + refused) // 2
            found = self.contradicted(replace(self, nodes=nodes).cuts(bounds[middle]))
            refused, allowed, nodes = (
                (middle, allowed, found) if found.size else (refused, middle, nodes)
            )
        return bounds[allowed] if allowed < len(bounds) else np.inf


def _hazard(chance: np.ndarray) -> np.ndarray:
    return -np.log1p(-np.minimum(chance, 1.0))
