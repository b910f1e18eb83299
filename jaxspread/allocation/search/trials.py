"""Decisions put to the outbreak sampler.

A whole site is bought in each run with some probability, which makes the mean cost smooth in the
decision and gives every site's gain at once. Anything else changes the rates, by `Sites.apply`.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.report import (
    background_rows,
    planned_background,
    planned_network,
    snapshots,
)
from jaxspread.allocation.resources.cost_models import CLOSING
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.allocation.search.effort import Effort
from jaxspread.allocation.search.oracle import Gains, Oracle
from jaxspread.allocation.search.pace import Pace
from jaxspread.network import Network

if TYPE_CHECKING:
    from jaxspread.dynamics.outbreaks.sampler import Sample, Sampler

# A site that is bought for certain shows no gain, so gains are taken where it fails this often.
LEAK = 0.03
# A log reduction beyond this comes only from a purchase that closes the rate.
_CLOSED = CLOSING**0.5
# More runs in one call would only add to the memory.
_MOST_RUNS = 1_000_000
# The fewest runs in a call that keep two cores busy, and tell one site from another.
_LEAST_RUNS = 4


class Trials(Oracle):
    """Simulated outbreaks under any decision in `space`. `trials_for` picks a subclass."""

    sampler: "Sampler"

    def __init__(
        self, problem: AllocationProblem, space: DecisionSpace, key: object, effort: Effort
    ) -> None:
        self.problem, self.space, self.key, self.effort = problem, space, key, effort
        self._used = 0

    def _start(self, net: Network, handled: int = 0, **options: object) -> None:
        """Lay out the sampler on `net`. Each call goes through `handled` rates of its own."""
        self.sampler = self.problem.objective.sampler(net, self.key, **options)  # type: ignore[union-attr]
        self.pace = Pace(net, self.problem.objective, self.sampler.exact_gains, handled)

    def sample(self, x: np.ndarray, runs: range, want: Collection[str] = ()) -> "Sample":
        """The runs under the decision `x`."""
        raise NotImplementedError

    def fresh(self, runs: int) -> range:
        self._used += runs
        return range(self._used - runs, self._used)

    def costs(self, x: np.ndarray, runs: range) -> np.ndarray:
        return self.terms(self.charged(x, runs).cost)

    def terms(self, cost: np.ndarray) -> np.ndarray:
        """Numbers whose mean is that of the worst share (Rockafellar and Uryasev 2000)."""
        if (share := self.sampler.worst_share) == 1:
            return cost
        level = np.quantile(cost, 1 - share, method="inverted_cdf")
        return level + np.maximum(cost - level, 0) / share

    def charged(self, x: np.ndarray, runs: range, want: Collection[str] = ()) -> "Sample":
        """`sample`, with its work put on the account."""
        found = self.sample(x, runs, want)
        self.effort.charge(self.pace.record(found.cases, bool(set(want) - {"reached"})))
        return found

    def affordable(self, work: float, gains: bool = False) -> int:
        least = int(np.ceil(_LEAST_RUNS / self.sampler.worst_share**0.5))
        return int(np.clip(self.pace.runs(work, gains), least, _MOST_RUNS))

    def work_of(self, runs: int, gains: bool = False, calls: int = 1) -> float:
        return calls * self.pace.work(runs / calls, gains)

    def closed(self, x: np.ndarray) -> np.ndarray | None:
        """Whether `x` shuts each node off for good, as 0 or 1; None if it shuts none."""
        space, net = self.space, self.problem.net
        shut = space.shelter(x).min(0) > _CLOSED
        if shut.any():
            passable = space.in_force(x).min(0)[: space.edges] < _CLOSED
            shut[net.target[passable & _live(self.problem)]] = False
        if net.closed is not None:
            shut |= net.closed > 0
        return 1.0 * shut if shut.any() else None

    def _draws(self) -> dict[str, np.ndarray | None]:
        """The rates that runs take, where they are not those of the network."""
        problem = self.problem
        return {} if problem.uncertainty is None else problem.uncertainty.scenarios(problem.net)


class ClosedNodes(Trials):
    """Whole sites that each make one node immune, for which the sampler has its quickest gains."""

    def __init__(
        self, problem: AllocationProblem, space: DecisionSpace, key: object, effort: Effort
    ) -> None:
        super().__init__(problem, space, key, effort)
        self._start(problem.net)
        self.sampler, self.unbiased = (
            self.sampler.with_rates(**self._draws()),
            self.sampler.exact_gains,
        )

    def sample(self, x: np.ndarray, runs: range, want: Collection[str] = ()) -> "Sample":
        return self.sampler.sample(runs, self.space.listed(x)[0], want=want)

    def gains(self, x: np.ndarray, runs: int) -> Gains:
        found = self.charged(x, self.fresh(runs), ["nodes"])
        return Gains(found.value, _per_share(found.node_gain[self.space.origin], x))  # type: ignore[index]


class BoughtSites(Trials):
    """Whole sites that slow any sets of edges."""

    def __init__(
        self, problem: AllocationProblem, space: DecisionSpace, key: object, effort: Effort
    ) -> None:
        from jaxspread.dynamics.outbreaks.sampler import EdgeSites

        super().__init__(problem, space, key, effort)
        effect = sp.csr_array(space.moves[: space.edges])
        effect.data = -np.expm1(-effect.data * space.cost_model.cut(np.ones(1)))
        sites = EdgeSites(effect, _guards(problem, space))
        self._start(problem.net, sites=sites)
        self.pace.sites_an_edge = effect.nnz / max(space.edges, 1)
        self.sampler, self.unbiased = (
            self.sampler.with_rates(**self._draws()),
            self.sampler.exact_gains,
        )

    def sample(self, x: np.ndarray, runs: range, want: Collection[str] = ()) -> "Sample":
        return self.sampler.sample(runs, bought=x[0], want=want)

    def gains(self, x: np.ndarray, runs: int) -> Gains:
        found = self.charged(x, self.fresh(runs), ["sites"])
        return Gains(found.value, _per_share(found.site_gain, x))  # type: ignore[arg-type]


class MovedRates(Trials):
    """Any decision, at any stages, as the rates that it leaves."""

    def __init__(
        self, problem: AllocationProblem, space: DecisionSpace, key: object, effort: Effort
    ) -> None:
        super().__init__(problem, space, key, effort)
        net, clock = problem.net, problem.clock
        self.rows = snapshots(net, clock, space.settled)[0]
        self.base = planned_network(net, clock, space, np.zeros(space.shape))[0]
        draws = self._draws()
        self.weights = draws.get("weights")
        self.rates = [self._laid_out(name, draws.get(name)) for name in ("beta", "delta")]
        self._start(self.base, sum(rate.size for rate in self.rates))
        self._last: tuple[np.ndarray, Sampler, np.ndarray | None] | None = None

    def _laid_out(self, name: str, draws: np.ndarray | None) -> np.ndarray:
        """Rates as ``(draws, rows, items)``, with a row for each of the planned snapshots."""
        if draws is None:
            return np.atleast_2d(getattr(self.base, name))[None]
        draws = draws.reshape(len(draws), -1, draws.shape[-1])
        return draws[:, np.minimum(self.rows.snapshot, draws.shape[1] - 1)]

    def _planned(self, x: np.ndarray) -> list[np.ndarray]:
        cut = self.space.in_force(x)
        return list(self.space.apply(self.rates, cut[self.rows.stage] if len(x) > 1 else cut[0]))

    def sample(self, x: np.ndarray, runs: range, want: Collection[str] = ()) -> "Sample":
        problem, space, base = self.problem, self.space, self.base
        if self._last is None or not np.array_equal(self._last[0], x):
            beta, delta = self._planned(x)
            rates = beta.reshape(-1, *base.beta.shape), delta.reshape(-1, *base.delta.shape)
            outside = None
            if base.background is not None and space.home is not None:
                outside = planned_background(problem.net, problem.clock, space, x)[0]
            sampler = self.sampler.with_rates(*rates, outside, self.weights)
            self._last = x.copy(), sampler, self.closed(x) if space.cost_model.shares else None
        return self._last[1].sample(runs, self._last[2], want=want)

    def gains(self, x: np.ndarray, runs: int) -> Gains:
        if self.space.cost_model.shares:
            x = x / np.maximum((self.space.kernel @ x).max(0) / (1 - LEAK), 1)
        found = self.charged(x, self.fresh(runs), ["rates"])
        slopes = found.log_beta, found.log_delta, found.log_background
        return Gains(found.value, self.pulled_back(x, *slopes))  # type: ignore[arg-type]

    def pulled_back(
        self, x: np.ndarray, beta: np.ndarray, delta: np.ndarray, background: np.ndarray | None
    ) -> np.ndarray:
        """The gains, from the value's derivatives in the log rates of the planned network."""
        space, clock = self.space, self.problem.clock
        beta, delta, held = np.atleast_2d(beta), np.atleast_2d(delta), space.kernel @ x
        if space.heals:  # The log of recovery moves by its distance to the ceiling, over itself.
            now = self._planned(x)[1].mean(0)
            delta = -delta * np.maximum(space.ceiling - now, 0) / np.where(now > 0, now, np.inf)
        by_rate = _by_stage(np.hstack([beta, delta]), self.rows.stage, len(held))
        if space.cost_model.shares:
            by_rate *= space.in_force(x) < space.room
        by_site = by_rate @ space.moves
        if background is not None and space.home is not None:
            background = np.atleast_2d(background)
            stage = np.zeros(len(background), int)
            if clock is not None and clock.until != np.inf:
                stage = background_rows(self.problem.net, clock)[1]
            by_site += _by_stage(background, stage, len(held)) @ space.home.matrix
        return space.kernel.T @ (by_site * space.cost_model.cut_slope(held))


def trials_for(
    problem: AllocationProblem, space: DecisionSpace, key: object, effort: Effort
) -> Trials:
    """The quickest way to simulate the decisions of a compact `space`."""
    parts, rooms = (problem, space, key, effort), space.room[: space.edges]
    bounded = space.heals or ((rooms > 0) & (rooms < CLOSING)).any()
    lasting = space.shape[0] == 1 and (space.kernel == 1).all()
    if not space.cost_model.whole or bounded or not lasting or not space.shape[1]:
        return MovedRates(*parts)
    if space.home is None:
        return BoughtSites(*parts)
    guards = _guards(problem, space)
    guarded = guards is not None and np.count_nonzero(guards >= 0) == len(space.home.row)
    if guarded and space.at_node and _only_own_edges(problem, space):
        return ClosedNodes(*parts)
    closing = space.cost_model.cut(np.ones(1))[0] > _CLOSED
    simple = guarded or (problem.net.background is None and not closing)
    return BoughtSites(*parts) if simple else MovedRates(*parts)


def _live(problem: AllocationProblem) -> np.ndarray:
    """Which edges can ever carry infection."""
    net = problem.net
    return net.rates()[0].any(0) if problem.uncertainty is None else np.ones(len(net.source), bool)


def _guards(problem: AllocationProblem, space: DecisionSpace) -> np.ndarray | None:
    """For each node, the site that closes it and every edge into it, or -1."""
    if space.home is None or space.cost_model.cut(np.ones(1))[0] < _CLOSED:
        return None
    net, links, live = problem.net, space.incidence, _live(problem)
    assert links is not None
    guards = np.full(net.n, -1)
    guards[space.home.row] = space.home.column
    edges = links.row < space.edges
    edge, site = links.row[edges], links.column[edges]
    covered = np.zeros(len(live), bool)
    covered[edge[guards[net.target[edge]] == site]] = True
    guards[net.target[live & ~covered]] = -1
    return guards


def _only_own_edges(problem: AllocationProblem, space: DecisionSpace) -> bool:
    """Whether each node's site cuts only edges that are idle once the node is immune."""
    net, links = problem.net, space.incidence
    assert links is not None and space.origin is not None
    edges = links.row < space.edges
    edge, node = links.row[edges], space.origin[links.column[edges]]
    inward, outward = net.target[edge] == node, net.source[edge] == node
    if not (inward | outward).all():
        return False
    # A known source is infected all the same, so cutting the edges out of it does more.
    return inward.all() or not problem.objective.node_values(net)[1][node[~inward]].any()  # type: ignore[union-attr]


def _per_share(saving: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The slope in a site's probability, from the saving of buying it for certain."""
    return np.divide(saving, 1 - x, np.zeros(x.shape), where=x < 1)


def _by_stage(rows: np.ndarray, stage: np.ndarray, stages: int) -> np.ndarray:
    where = stage, np.arange(len(stage))
    return sp.csr_array((np.ones(len(stage)), where), (stages, len(stage))) @ rows
