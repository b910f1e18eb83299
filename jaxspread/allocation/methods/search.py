"""Allocation for a simulated objective, by `Search`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxspread._keys import seed_of
from jaxspread.allocation.baselines.by_rule import at_random, central_plans
from jaxspread.allocation.methods.method import Method
from jaxspread.allocation.plan import FAILED, HEURISTIC, INFEASIBLE
from jaxspread.allocation.problem import AllocationProblem, Feature
from jaxspread.allocation.search.barriers import best_strips
from jaxspread.allocation.search.convex_start import convex_plans, immune_share, typical_network
from jaxspread.allocation.search.effort import Effort
from jaxspread.allocation.search.exact import Differentiated
from jaxspread.allocation.search.market import Market
from jaxspread.allocation.search.mean_field_start import mean_field_plan
from jaxspread.allocation.search.neighbours import preferring_neighbours
from jaxspread.allocation.search.oracle import PlanOracle
from jaxspread.allocation.search.rates import PlannedRates
from jaxspread.allocation.search.strategy import search
from jaxspread.allocation.search.thrift import least_spending, slack_of, without_surplus
from jaxspread.allocation.search.trials import Trials, trials_for
from jaxspread.allocation.search.verdict import LEAST_RUNS, MOST_RUNS, UNSEEN, judged
from jaxspread.allocation.solution import Solution
from jaxspread.dynamics import Front
from jaxspread.solvers.linalg.threads import one_blas_thread
from jaxspread.solvers.search import Search

# The work at an effort of 1, in nominal seconds of one core, is this times the root of the sites
# times the purchases. It is raised to pay for some runs, if they are long, and lies within limits.
_WORK_A_CHOICE, _LEAST_WORK, _MOST_WORK = 0.035, 0.6, 150.0
_SOME_RUNS, _MOST_FOR_RUNS = 80_000, 32.0
# Divisible purchases have fewer local optima, and need only this share of that work.
_DIVISIBLE = 0.45
# The shares of that work for the last runs, and for giving back a surplus.
_VERDICT, _SURPLUS = 0.1, 0.02
# The shares for descending on the mean field, and for looking at doses as whole sites.
_MEAN_FIELD, _AS_WHOLE = 0.2, 0.7
# The share for laying parallel firebreaks.
_STRIPS = 0.1
# How many values a search takes of an objective that is not simulated.
_VALUES = 3000.0
# The linear model looks a few steps ahead, which guides a fire's plan only up to so many nodes.
_SHORT_FRONT = 500


class Searching(Method[Search]):
    """Descents, swaps and races on simulated outbreaks."""

    family = "search"
    takes = frozenset(
        {
            Feature.SIMULATION,
            Feature.SHARES,
            Feature.ONE_WORST_CASE,
            Feature.DRAWS,
            Feature.MANY_CASES,
            Feature.FEW_SITES,
        }
    )

    @one_blas_thread()  # Its idle threads would spin on the cores that the runs need.
    def solve(self, problem: AllocationProblem) -> Solution:
        effort = Effort(deadline=problem.deadline, progress=problem.progress)
        market = Market.of(problem, immune_share(problem))
        if not hasattr(problem.objective, "sampler"):
            return self._by_value(problem, market, effort)
        trials = trials_for(problem, market.space, self.solver.key, effort)
        cases = trials.pilot()
        size = market.size if problem.cap is None else np.sqrt(market.size)
        work = _WORK_A_CHOICE * np.sqrt(np.count_nonzero(market.top) * size)
        work = max(work, min(trials.work_of(_SOME_RUNS, True), _MOST_FOR_RUNS))
        work *= 1.0 if market.whole else _DIVISIBLE
        work = self.solver.effort * float(np.clip(work, _LEAST_WORK, _MOST_WORK))
        # Each of the last runs is made twice, and with the plan is about half as long.
        runs = trials.affordable(max(_VERDICT * work, _LEAST_WORK) / 1.5)
        runs = min(max(runs, LEAST_RUNS), MOST_RUNS)
        effort.total = work * (1 + _VERDICT + _SURPLUS)

        def best(rng: np.random.Generator) -> np.ndarray:
            return self._best(trials, market, cases, work, rng)

        x, met = self._decide(problem, market, trials, work, best)
        found = judged(trials, market, x, self.solver.runs or runs)
        effort.finish()
        return found if met else _missed(problem, market, found)

    def _by_value(self, problem: AllocationProblem, market: Market, effort: Effort) -> Solution:
        """For an objective that has only a value, by the gradient of that."""
        if problem.uncertainty is not None or self.solver.runs or self.solver.connect:
            raise ValueError("uncertainty, runs and connect are for ExpectedCost. Leave them out.")
        rates, objective = PlannedRates(problem, market.space, {}), problem.objective
        oracle = Differentiated(rates, objective.value, 1.0, effort)  # type: ignore[union-attr]
        work = effort.total = self.solver.effort * _VALUES

        def best(rng: np.random.Generator) -> np.ndarray:
            rules = central_plans(problem.net.average(), market, rng)
            return search(oracle, market, list(rules.values()), work, rng).x

        x, met = self._decide(problem, market, oracle, work, best)
        found = Solution(space=market.space, x=x, value=oracle.value(x), gap=1.0, code=HEURISTIC)
        found = found.with_(doses=market.doses(x, problem.clock is not None))
        effort.finish()
        return found if met else _missed(problem, market, found)

    def _decide(
        self,
        problem: AllocationProblem,
        market: Market,
        oracle: PlanOracle,
        work: float,
        best: Callable[[np.random.Generator], np.ndarray],
    ) -> tuple[np.ndarray, bool]:
        """The decision, and whether it meets the cap. Under a budget it is the `best`, pared."""
        rng, slack = np.random.default_rng(seed_of(self.solver.key)), slack_of(problem)
        if problem.cap is None:
            if market.allows(market.top):
                return without_surplus(oracle, market, market.top, _VERDICT * work, slack), True
            share = _VERDICT if slack else _SURPLUS
            return without_surplus(oracle, market, best(rng), share * work, slack), True

        def searcher(smaller: Market, starts: list[np.ndarray], share: float) -> np.ndarray:
            liked = preferring_neighbours(
                oracle, problem, smaller, self.solver.connect, _SURPLUS * share
            )
            return search(liked, smaller, starts, share, rng).x

        return least_spending(oracle, market, float(problem.cap), work, searcher)

    def _best(
        self, trials: Trials, market: Market, cases: float, work: float, rng: np.random.Generator
    ) -> np.ndarray:
        """The search under a budget, from every start that suits the problem."""
        problem, effort = trials.problem, trials.effort
        end, starts = effort.spent + work, list[np.ndarray | None]()
        oracle = preferring_neighbours(
            trials, problem, market, self.solver.connect, _SURPLUS * work
        )
        if front := isinstance(trials.goal.model, Front):
            starts.append(best_strips(trials, market, _STRIPS * work))
        if not effort.late and (not front or problem.net.n <= _SHORT_FRONT):
            starts += convex_plans(problem, market, effort)
        starts += central_plans(typical_network(problem), market, rng).values()
        if not effort.late:
            starts.append(mean_field_plan(trials, market, cases, _MEAN_FIELD * work))
        if market.space.cost_model.shares and not market.whole:
            starts.append(at_random(market, rng))
            if market.grain is None and (whole := market.as_whole()).top.any():
                # A share of one individual's dose does less than its share, so most are whole.
                others = trials_for(problem, whole.space, self.solver.key, effort)
                others.fresh(UNSEEN // 2)
                others.pilot()
                x = self._best(others, whole, 0.0, _AS_WHOLE * work, rng)
                gain = trials.gains(x, trials.affordable(_SURPLUS * work, True)).gain
                starts.insert(0, market.buy(gain / market.price, x))
        found = [x for x in starts if x is not None]
        return search(oracle, market, found, max(end - effort.spent, _SURPLUS * work), rng).x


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
