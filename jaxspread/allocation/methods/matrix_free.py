"""Allocation by `FirstOrder`, on concrete or traced values."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np

from jaxspread._checks import Floats
from jaxspread._precision import fresh, in_double
from jaxspread.allocation.matrix_free.arrays import as_arrays
from jaxspread.allocation.matrix_free.compiled import Ending, descent, differentiable_descent
from jaxspread.allocation.methods.method import Method
from jaxspread.allocation.plan import OPTIMAL
from jaxspread.allocation.problem import AllocationProblem, Feature
from jaxspread.allocation.resources.resolve import decision_space
from jaxspread.allocation.solution import Solution
from jaxspread.solvers.first_order.options import FirstOrder

# Returning a surplus is a courtesy, so its solve is rough and short.
_THRIFTY_TOL, _THRIFTY_STEPS = 0.05, 500


class MatrixFree(Method[FirstOrder]):
    """Projected gradients in JAX, with no matrix formed. A traced solve calls no host."""

    family = "first-order"
    takes = frozenset({Feature.RISK, Feature.ONE_WORST_CASE, Feature.TRACING, Feature.GRADIENTS})
    on_host = False

    def solve(self, problem: AllocationProblem) -> Solution:
        if problem.traced:
            return self._traced(problem)
        return self._concrete(problem, problem.cap, self.solver.tol, self.solver.max_steps)

    def cheapest(
        self, problem: AllocationProblem, solution: Solution, cap: float
    ) -> Solution | None:
        steps = min(self.solver.max_steps, _THRIFTY_STEPS)
        found = self._concrete(problem, np.float64(cap), _THRIFTY_TOL, steps)
        return found if found.code == OPTIMAL else None

    def _concrete(
        self, problem: AllocationProblem, cap: Floats | None, tol: float, steps: int
    ) -> Solution:
        net = problem.members[0]
        structure, numbers = as_arrays(net, problem.linear, problem.space, cap)
        with jax.enable_x64(True):
            end = jax.device_get(descent(structure, fresh(numbers), *_settings(tol, steps))[0])
        return Solution(
            space=problem.space,
            x=end.x,
            value=float(end.risk),
            gap=float(end.gap),
            code=int(end.code),
            surplus=bool(end.surplus),
            finite_discount=float(end.discount) if np.isinf(end.risk) else None,
            worst=None if problem.uncertainty is None else net,
        )

    def _traced(self, problem: AllocationProblem) -> Solution:
        settings = _settings(self.solver.tol, self.solver.max_steps)

        # Limits and prices are worked out again within the 64-bit context.
        def solve(rates: tuple, *parts: Floats) -> tuple[Ending, Floats]:
            recurrence, resources, group_price, budget, total, cap = parts
            net = eqx.tree_at(lambda net: (net.beta, net.delta), problem.net, rates)
            space = decision_space(net, resources, problem.clock, group_price)
            space = replace(space, budget=budget, total=total)
            arrays = as_arrays(net, recurrence, space, cap)
            end = differentiable_descent(net.graph, *arrays, *settings)
            return end, space.spending(end.x)

        net, space = problem.net, problem.space
        parts = problem.recurrence, problem.resources, problem.group_price
        end, money = in_double(
            solve, (net.beta, net.delta), *parts, space.budget, space.total, problem.cap
        )
        return Solution(
            space=space, x=end.x, value=end.risk, gap=end.gap, code=end.code, money=money
        )


def _settings(tol: float, steps: int) -> tuple[np.float64, np.int32]:
    return np.float64(tol), np.int32(min(steps, np.iinfo(np.int32).max))
