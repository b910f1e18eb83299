"""Decisions put to the outbreak sampler.

A whole site is bought in each run with some probability, which makes the mean cost smooth in the
decision and gives every site's gain at once. Anything else changes the rates, by `Sites.apply`.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING, cast

import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.resources.cost_models import CLOSING
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.allocation.search.effort import Effort
from jaxspread.allocation.search.oracle import Gains, PlanOracle
from jaxspread.allocation.search.pace import Pace
from jaxspread.allocation.search.rates import PlannedRates, leaking
from jaxspread.risk.objectives.expected_cost import ExpectedCost

if TYPE_CHECKING:
    from jaxspread.dynamics.outbreaks.sampler import Sample, Sampler

# A log reduction beyond this comes only from a purchase that closes the rate.
_CLOSED = CLOSING**0.5
# More runs in one call would only add to the memory.
_MOST_RUNS = 1_000_000
# The fewest runs in a call that keep two cores busy, and tell one site from another.
_LEAST_RUNS = 4
# The first runs, which show what a run takes: up to this many, or this much work. Rare,
# large outbreaks can be most of the work, so a few runs would not do.
_PILOT_RUNS, _PILOT_WORK = 10_000, 0.3


class Trials(PlanOracle):
    """Simulated outbreaks under any decision in `space`. `trials_for` picks a subclass."""

    sampler: "Sampler"
    pace: Pace

    def __init__(
        self, problem: AllocationProblem, space: DecisionSpace, key: Array | int, effort: Effort
    ) -> None:
        self.problem, self.space, self.key, self.effort = problem, space, key, effort
        self.goal, self._used = cast(ExpectedCost, problem.objective), 0
        self._start()

    def _start(self, **options: object) -> None:
        """Lay out the sampler, on the untouched rates."""
        net = self.problem.net
        self.sampler = self.goal.sampler(net, self.key, **options).with_rates(**self.draws())
        self.unbiased = self.sampler.exact_gains
        self.pace = Pace(net, self.goal, self.unbiased, 0)

    def pilot(self) -> float:
        """Learn what a run takes, from a few with no plan. Returns their mean number of cases."""
        count, began = 2, self.effort.spent
        while count < _PILOT_RUNS and self.effort.spent - began < _PILOT_WORK:
            self.charged(np.zeros(self.space.shape), self.fresh(count))
            count *= 4
        return self.pace.cases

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
        work = min(work, self.effort.longest_call)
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

    def draws(self) -> dict[str, np.ndarray | None]:
        """The rates that runs take, where they are not those of the network."""
        problem = self.problem
        return {} if problem.uncertainty is None else problem.uncertainty.scenarios(problem.net)


class ClosedNodes(Trials):
    """Whole sites that each make one node immune, for which the sampler has its quickest gains."""

    def sample(self, x: np.ndarray, runs: range, want: Collection[str] = ()) -> "Sample":
        return self.sampler.sample(runs, self.space.listed(x)[0], want=want, thin=self.pace.thin)

    def gains(self, x: np.ndarray, runs: int) -> Gains:
        found = self.charged(x, self.fresh(runs), ["nodes"])
        return Gains(found.value, _per_share(found.node_gain[self.space.origin], x))  # type: ignore[index]


class BoughtSites(Trials):
    """Whole sites that slow any sets of edges."""

    def _start(self, **options: object) -> None:
        from jaxspread.dynamics.outbreaks.sampler import EdgeSites

        space = self.space
        effect = sp.csr_array(space.moves[: space.edges])
        effect.data = -np.expm1(-effect.data * space.cost_model.cut(np.ones(1)))
        super()._start(sites=EdgeSites(effect, _guards(self.problem, space)))
        self.pace.sites_an_edge = effect.nnz / max(space.edges, 1)

    def sample(self, x: np.ndarray, runs: range, want: Collection[str] = ()) -> "Sample":
        return self.sampler.sample(runs, bought=x[0], want=want, thin=self.pace.thin)

    def gains(self, x: np.ndarray, runs: int) -> Gains:
        found = self.charged(x, self.fresh(runs), ["sites"])
        return Gains(found.value, _per_share(found.site_gain, x))  # type: ignore[arg-type]


class MovedRates(Trials):
    """Any decision, at any stages, as the rates that it leaves."""

    def _start(self, **options: object) -> None:
        draws, space = self.draws(), self.space
        self.rates = PlannedRates(self.problem, space, draws)
        self.weights = draws.get("weights")
        self.sampler = self.goal.sampler(self.rates.base, self.key)
        # Runs that follow contacts stay paired only if a plan drops some of the same contacts.
        self.thins = not (self.sampler.exact_gains or space.heals or self.problem.clock)
        if self.thins:
            self.sampler = self.sampler.with_rates(*self.rates(np.zeros(space.shape)), self.weights)
        handled = space.edges if self.thins else self.rates.size
        self.pace = Pace(self.rates.base, self.goal, self.sampler.exact_gains, handled)
        self._last: tuple[np.ndarray, Sampler, np.ndarray | None] | None = None

    def _under(self, x: np.ndarray) -> "Sampler":
        if not self.thins:
            return self.sampler.with_rates(*self.rates(x), self.weights)
        space, ones = self.space, np.ones(self.space.edges)
        kept = space.apply((ones, 0.0), space.in_force(x)[0])[0]
        return self.sampler.thinned(kept, np.exp(-space.shelter(x).min(0)))

    def sample(self, x: np.ndarray, runs: range, want: Collection[str] = ()) -> "Sample":
        if self._last is None or not np.array_equal(self._last[0], x):
            closed = self.closed(x) if self.space.cost_model.shares else None
            self._last = x.copy(), self._under(x), closed
        return self._last[1].sample(runs, self._last[2], want=want, rough=True, thin=self.pace.thin)

    def gains(self, x: np.ndarray, runs: int) -> Gains:
        x = leaking(self.space, x)
        found = self.charged(x, self.fresh(runs), ["rates"])
        slopes = found.log_beta, found.log_delta, found.log_background
        return Gains(found.value, self.rates.gains(x, *slopes))  # type: ignore[arg-type]


def trials_for(
    problem: AllocationProblem, space: DecisionSpace, key: Array | int, effort: Effort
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
    return inward.all() or not problem.objective.sampler(net).known[node[~inward]].any()  # type: ignore[union-attr]


def _per_share(saving: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The slope in a site's probability, from the saving of buying it for certain."""
    return np.divide(saving, 1 - x, np.zeros(x.shape), where=x < 1)
