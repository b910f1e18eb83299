"""The methods that solve one geometric program on the host."""

from jaxspread.allocation.convex.diagnosis import diagnosed
from jaxspread.allocation.convex.iterates import cheapest
from jaxspread.allocation.convex.optimum import solve, surplus_allowance
from jaxspread.allocation.convex.program import Candidate, Program
from jaxspread.allocation.discrete.fewest_sites import solve_sparse
from jaxspread.allocation.methods.method import Method
from jaxspread.allocation.problem import AllocationProblem, Feature
from jaxspread.allocation.solution import Solution
from jaxspread.solvers.geometric_program import ConicSolver


class Barrier(Method[ConicSolver]):
    """An interior-point or conic solve, or Newton's method in a working set where that is quicker.

    For few sites it is repeated with new weights on the spending.
    """

    family = "conic"
    takes = frozenset(
        {Feature.RISK, Feature.GROWTH, Feature.ONE_WORST_CASE, Feature.FEW_SITES, Feature.LIMITS}
    )

    def solve(self, problem: AllocationProblem) -> Solution:
        found = self.optimum(problem, problem.program, thrifty=False)
        found = diagnosed(problem.members[0], problem.linear, problem.program, found)
        problem.watch.tell(1.0)
        return found if problem.uncertainty is None else found.with_(worst=problem.members[0])

    def optimum(self, problem: AllocationProblem, program: Program, thrifty: bool) -> Candidate:
        """Solve `program`, on few sites if `problem` asks for that."""
        if Feature.FEW_SITES in problem.needs:
            return solve_sparse(program, self.solver, problem.sparsify, problem.max_sites)
        return solve(program, self.solver, thrifty=thrifty, working_set=True)

    @property
    def allowance(self) -> float:
        return surplus_allowance(self.solver)

    def cheapest(
        self, problem: AllocationProblem, solution: Solution, cap: float
    ) -> Solution | None:
        assert isinstance(solution, Candidate)
        return cheapest(problem.program, self.solver, solution, cap)
