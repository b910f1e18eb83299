"""A solve on the host that JAX can call and differentiate."""

from jaxspread.allocation.gradients.callback import solve_traced
from jaxspread.allocation.gradients.host import Solved
from jaxspread.allocation.gradients.setting import split
from jaxspread.allocation.methods.method import Method
from jaxspread.allocation.problem import AllocationProblem, Feature
from jaxspread.allocation.solution import Solution
from jaxspread.solvers.geometric_program import ConicSolver


class Implicit(Method[ConicSolver]):
    """A conic solve behind a callback, with gradients by implicit differentiation."""

    family = "conic"
    takes = frozenset({Feature.RISK, Feature.GROWTH})

    def refusal(self, needs: frozenset[Feature]) -> frozenset[Feature]:
        if self.solver.differentiable:
            needs -= {Feature.TRACING, Feature.GRADIENTS}
        if self.solver.path_following:  # Smoothing stops on the central path.
            needs -= {Feature.SMOOTHING}
        return needs - self.takes

    def solve(self, problem: AllocationProblem) -> Solution:
        setting, arguments = split(problem, self.solver)
        if not problem.traced:
            return Solved(setting, arguments).solution
        found = solve_traced(setting, arguments)
        return Solution(space=problem.sites, value=found.pop("risk"), **found)
