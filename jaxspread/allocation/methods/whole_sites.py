"""Whole sites and doses for a convex objective: a search on exact values, with a proven gap."""

import numpy as np

from jaxspread.allocation.baselines.by_rule import central_plans
from jaxspread.allocation.discrete.whole_sites import chord_bound, walk_bound
from jaxspread.allocation.errors import Unsupported
from jaxspread.allocation.methods.method import Method
from jaxspread.allocation.plan import FAILED, HEURISTIC, INFEASIBLE, OPTIMAL
from jaxspread.allocation.problem import AllocationProblem, Feature
from jaxspread.allocation.search.convex_start import typical_network
from jaxspread.allocation.search.effort import Effort
from jaxspread.allocation.search.exact import LinearModel
from jaxspread.allocation.search.market import Market
from jaxspread.allocation.search.race import race
from jaxspread.allocation.search.strategy import search
from jaxspread.allocation.search.swaps import every_plan
from jaxspread.allocation.search.thrift import least_spending, slack_of, without_surplus
from jaxspread.allocation.solution import Solution, relative_gap
from jaxspread.solvers.geometric_program import ConicSolver
from jaxspread.solvers.linalg.threads import one_blas_thread

# The search makes this many solves for each purchase, within these limits on its nominal seconds.
_SOLVES_A_PURCHASE, _LEAST_WORK, _MOST_WORK = 150, 1.0, 20.0
# All plans are tried if there are no more than this, and the work allows.
_MOST_LISTED = 3000
# A search needs some tens of solves at the least, so a longer one would take many minutes.
_LONGEST_SOLVE = 10.0
# The accuracy of the relaxation, whose own distance from the optimum is far larger.
_ROUGH = 1e-4


class WholeSites(Method[ConicSolver]):
    """Descents and swaps on the linear model, from the rounded optimum of a relaxation."""

    family = "conic"
    takes = frozenset(
        {Feature.RISK, Feature.GROWTH, Feature.SHARES, Feature.FEW_SITES}
        | {Feature.ONE_WORST_CASE, Feature.DRAWS}
    )

    @one_blas_thread()
    def solve(self, problem: AllocationProblem) -> Solution:
        market = Market.of(problem)
        effort = Effort(deadline=problem.deadline, progress=problem.progress)
        oracle = LinearModel(problem, market.space, effort)
        if oracle.work > _LONGEST_SOLVE:
            raise Unsupported(
                "This network is too large to choose whole sites or doses for a convex objective. "
                "Use ExpectedCost, whose search needs no factoring."
            )
        work = _SOLVES_A_PURCHASE * market.size * oracle.work
        effort.total = float(np.clip(work, _LEAST_WORK, _MOST_WORK))
        cap = None if problem.cap is None else float(problem.cap) + oracle.shift
        x, lower, proven = self._decide(oracle, market, cap)
        value = oracle.value(x) + oracle.shift
        effort.finish()

        gap = 0.0
        if not proven:
            gap = relative_gap(lower, value if cap is None else market.spent(x))
        code, message = OPTIMAL if gap <= self.solver.tol else HEURISTIC, ""
        if not np.isfinite(value) or (cap is not None and value > cap * (1 + _ROUGH**2)):
            hopeless = proven or (len(x) == 1 and np.array_equal(x, market.top))
            code, gap = INFEASIBLE if hopeless else FAILED, 0.0 if hopeless else 1.0
            if not hopeless:
                aim = "makes the risk finite" if np.isinf(value) else "meets risk_cap"
                remedy = "Use a stronger discount" if np.isinf(value) else "Raise risk_cap"
                message = f"The search found no plan that {aim}. {remedy}, or widen the limits."
        return Solution(
            space=market.space,
            x=x,
            value=value,
            shift=oracle.shift,
            gap=gap,
            code=code,
            message=message,
            worst=None
            if problem.uncertainty is None
            else problem.members[oracle.values(x).argmax()],
            doses=market.doses(x, problem.clock is not None),
        )

    def _decide(
        self, oracle: LinearModel, market: Market, cap: float | None
    ) -> tuple[np.ndarray, float, bool]:
        """The decision, a lower bound on what it makes small, and whether it is surely the best."""
        problem, work, rng = oracle.problem, oracle.effort.total, np.random.default_rng(0)
        slack = slack_of(problem)
        if cap is None:
            plans = every_plan(market, int(min(2 * work / oracle.work, _MOST_LISTED)))
            if plans is not None and not oracle.effort.late:
                x, least = race(oracle, plans, work)[0]
                return without_surplus(oracle, market, x, work, slack), least, not slack
        solver = self.solver.at(max(self.solver.tol, _ROUGH))
        lower, shares = chord_bound(oracle, market, solver, cap)

        def searcher(smaller: Market, starts: list[np.ndarray], share: float) -> np.ndarray:
            rounded = [] if shares is None else [smaller.settle(shares)]
            return search(oracle, smaller, [*rounded, *starts], share, rng).x

        if cap is None:
            rules = central_plans(typical_network(problem), market, rng).values()
            x = without_surplus(oracle, market, searcher(market, list(rules), work), work, slack)
        else:
            x = least_spending(oracle, market, cap, work, searcher)[0]
        return x, max(lower, walk_bound(oracle, market, x, cap)), False
