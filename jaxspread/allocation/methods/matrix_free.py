"""Allocation by `FirstOrder`, on concrete or traced values."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import numpy as np

from jaxspread._checks import Floats
from jaxspread._precision import in_double
from jaxspread.allocation.convex.watch import Watch
from jaxspread.allocation.discrete.pruning import prune
from jaxspread.allocation.discrete.request import Sparseness
from jaxspread.allocation.matrix_free.arrays import as_arrays
from jaxspread.allocation.matrix_free.compiled import Ending, differentiable_descent, goal
from jaxspread.allocation.matrix_free.host_loop import HostLoop
from jaxspread.allocation.methods.method import Method
from jaxspread.allocation.plan import OPTIMAL
from jaxspread.allocation.problem import AllocationProblem, Feature
from jaxspread.allocation.resources.resolve import decision_space
from jaxspread.allocation.solution import Solution
from jaxspread.solvers.first_order.options import FirstOrder

# Returning a surplus is a courtesy, so its solve is rough and short.
_THRIFTY_TOL, _THRIFTY_STEPS = 0.05, 500
# What needs no help from the host, and so can be traced.
_TRACED = frozenset({Feature.RISK, Feature.ONE_WORST_CASE, Feature.TRACING, Feature.GRADIENTS})


class MatrixFree(Method[FirstOrder]):
    """Projected gradients in JAX, with no matrix formed. A traced solve calls no host."""

    family = "first-order"
    takes = _TRACED | {Feature.GROWTH, Feature.DRAWS, Feature.FEW_SITES}
    on_host = False

    def refusal(self, needs: frozenset[Feature]) -> frozenset[Feature]:
        return needs - (_TRACED if needs & {Feature.TRACING, Feature.GRADIENTS} else self.takes)

    def solve(self, problem: AllocationProblem) -> Solution:
        if problem.traced:
            return self._traced(problem)
        loop, watch = HostLoop(problem), problem.watch
        cap = None if problem.cap is None else np.float64(problem.cap + loop.shift)
        solve = partial(loop.solve, cap, self.solver.tol, self.solver.max_steps)
        if Feature.FEW_SITES in problem.needs:
            asked = Sparseness.of(
                problem.sparsify, problem.max_sites, cap is not None, self.solver.tol
            )
            solve_on = partial(solve, watch.part(0.0, 0.1))
            found = prune(solve_on, problem.space.shape[1], asked, watch).with_(surplus=False)
        else:
            found = solve(watch)[0]
        watch.tell(1.0)
        return found

    def cheapest(
        self, problem: AllocationProblem, solution: Solution, cap: float
    ) -> Solution | None:
        steps, watch = min(self.solver.max_steps, _THRIFTY_STEPS), Watch(problem.deadline)
        found = HostLoop(problem).solve(np.float64(cap), _THRIFTY_TOL, steps, watch)[0]
        return found if found.code == OPTIMAL else None

    def _traced(self, problem: AllocationProblem) -> Solution:
        aim = goal(self.solver.tol, self.solver.max_steps)

        # Limits and prices are worked out again within the 64-bit context.
        def solve(rates: tuple, *parts: Floats) -> tuple[Ending, Floats]:
            recurrence, resources, group_price, budget, total, cap = parts
            net = eqx.tree_at(lambda net: (net.beta, net.delta), problem.net, rates)
            space = decision_space(net, resources, problem.clock, group_price)
            space = replace(space, budget=budget, total=total)
            arrays = as_arrays(net, recurrence, space, cap)
            end = differentiable_descent(net.graph, *arrays, aim)
            return end, space.spending(end.x)

        net, space = problem.net, problem.space
        parts = problem.recurrence, problem.resources, problem.group_price
        end, money = in_double(
            solve, (net.beta, net.delta), *parts, space.budget, space.total, problem.cap
        )
        return Solution(
            space=space, x=end.x, value=end.risk, gap=end.gap, code=end.code, money=money
        )
