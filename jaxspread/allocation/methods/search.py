"""Allocation for a simulated objective, by `Search`."""

from dataclasses import replace

import numpy as np

from jaxspread._checks import scalar
from jaxspread.allocation.baselines.by_rule import at_random, central_plans
from jaxspread.allocation.methods.method import Method
from jaxspread.allocation.plan import FAILED, INFEASIBLE
from jaxspread.allocation.problem import AllocationProblem, Feature
from jaxspread.allocation.search.convex_start import convex_plan, immune_share, typical_network
from jaxspread.allocation.search.effort import Effort
from jaxspread.allocation.search.market import Market
from jaxspread.allocation.search.neighbours import preferring_neighbours
from jaxspread.allocation.search.oracle import Oracle
from jaxspread.allocation.search.strategy import search
from jaxspread.allocation.search.thrift import least_spending, without_surplus
from jaxspread.allocation.search.trials import Trials, trials_for
from jaxspread.allocation.search.verdict import LEAST_RUNS, MOST_RUNS, judged
from jaxspread.allocation.solution import Solution
from jaxspread.dynamics.arguments import seed_of
from jaxspread.solvers.search import Search

# The work at an effort of 1, in nominal seconds of one core, is this times the root of the sites
# times the purchases. It is raised to pay for some runs, if they are long, and lies within limits.
_WORK_A_CHOICE, _LEAST_WORK, _MOST_WORK = 0.045, 0.3, 220.0
_SOME_RUNS, _MOST_FOR_RUNS = 80_000, 40.0
# The shares of that work for the last runs, and for giving back a surplus.
_VERDICT, _SURPLUS = 0.1, 0.02
# The first runs, which show what a run takes: up to this many, or this much work.
_PILOT_RUNS, _PILOT_WORK = 500, 0.2
# What `sparsify=True` may add to the value.
_SPARSE_SLACK = 0.01


class Searching(Method[Search]):
    """Descents, swaps and races on simulated outbreaks."""

    family = "search"
    takes = frozenset(
        {
            Feature.SIMULATION,
            Feature.SHARES,
            Feature.ONE_WORST_CASE,
            Feature.MANY_CASES,
            Feature.FEW_SITES,
        }
    )

    def solve(self, problem: AllocationProblem) -> Solution:
        effort = Effort(deadline=problem.deadline, progress=problem.progress)
        market = Market.of(problem, immune_share(problem))
        trials = trials_for(problem, market.space, self.solver.key, effort)
        work, runs = self.work_and_runs(trials, market)
        effort.total = work * (1 + _VERDICT + _SURPLUS)
        x, met = self._decide(problem, market, trials, work)
        found = judged(trials, market, x, runs)
        effort.finish()
        return found if met else _missed(problem, market, found)

    def work_and_runs(self, trials: Trials, market: Market) -> tuple[float, int]:
        """The work that a search deserves, and the number of runs for its verdict."""
        count, began = 2, trials.effort.spent
        while count < _PILOT_RUNS and trials.effort.spent - began < _PILOT_WORK:
            trials.costs(market.nothing, trials.fresh(count))
            count *= 4
        size = market.size if trials.problem.cap is None else np.sqrt(market.size)
        work = _WORK_A_CHOICE * np.sqrt(np.count_nonzero(market.top) * size)
        work = max(work, min(trials.work_of(_SOME_RUNS, True), _MOST_FOR_RUNS))
        work = self.solver.effort * float(np.clip(work, _LEAST_WORK, _MOST_WORK))
        runs = np.clip(trials.affordable(_VERDICT * work / 1.5), LEAST_RUNS, MOST_RUNS)
        return work, self.solver.runs or int(runs)

    def _decide(
        self, problem: AllocationProblem, market: Market, trials: Trials, work: float
    ) -> tuple[np.ndarray, bool]:
        """The decision, and whether it meets the cap."""
        rng = np.random.default_rng(seed_of(self.solver.key))
        oracle = preferring_neighbours(trials, market, self.solver.connect, _SURPLUS * work)
        if problem.cap is not None:
            if problem.sparsify is not True and problem.sparsify:
                raise ValueError("A risk_cap leaves no risk to give up: pass sparsify=True.")

            def searcher(smaller: Market, starts: list[np.ndarray], share: float) -> np.ndarray:
                return search(oracle, smaller, starts, share, rng).x

            return least_spending(trials, market, float(problem.cap), work, searcher)
        slack = _SPARSE_SLACK if problem.sparsify is True else problem.sparsify or 0.0
        slack = float(scalar("sparsify", slack))
        x = market.top
        if not market.allows(x):  # Otherwise all can be bought, and only the surplus is to find.
            x = self._best(problem, market, oracle, work, rng)
        return without_surplus(trials, market, x, _SURPLUS * work, slack), True

    def _best(
        self,
        problem: AllocationProblem,
        market: Market,
        oracle: Oracle,
        work: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        starts = list(central_plans(typical_network(problem), market, rng).values())
        if not oracle.effort.late and (convex := convex_plan(problem, market)) is not None:
            starts.insert(0, convex)
        if market.space.cost_model.shares and not market.whole:
            starts.append(at_random(market, rng))
            if market.grain is None and (whole := market.as_whole()).top.any():
                # A share of one individual's dose does less than its share, so most are whole.
                trials = trials_for(problem, whole.space, self.solver.key, oracle.effort)
                trials.fresh(2**40)  # Its runs are not the others'.
                trials.costs(whole.nothing, trials.fresh(LEAST_RUNS))
                x = self._best(problem, whole, trials, 0.7 * work, rng)
                worth = (
                    oracle.gains(x, oracle.affordable(_SURPLUS * work, True)).gain / market.price
                )
                starts, work = [market.buy(worth, x), *starts], 0.3 * work
        return search(oracle, market, starts, work, rng).x


def _missed(problem: AllocationProblem, market: Market, found: Solution) -> Solution:
    """No plan, with the reason. The cap is beyond reach only if buying everything misses it."""
    hopeless = np.array_equal(found.x, market.top) and found.value > problem.cap
    least = f"{found.value:.4g} ± {found.error:.2g}"
    if hopeless:
        message = f"risk_cap {problem.cap:.6g} cannot be met: buying everything leaves {least}."
    else:
        message = (
            f"The search found no plan that is sure to meet risk_cap {problem.cap:.6g}: its best "
            f"leaves {least}."
        )
    remedy = "widen the limits" if hopeless else "widen the limits, or raise the effort"
    message += f" Raise risk_cap, or {remedy}."
    return replace(found, code=INFEASIBLE if hopeless else FAILED, message=message, benefit=None)
