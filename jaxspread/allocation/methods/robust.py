"""Allocation for the worst case, or the mean, over many networks."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxspread.allocation.convex.diagnosis import diagnosed
from jaxspread.allocation.convex.program import Candidate, Program
from jaxspread.allocation.convex.terms import growth_shift
from jaxspread.allocation.methods.barrier import Barrier
from jaxspread.allocation.plan import INFEASIBLE
from jaxspread.allocation.problem import AllocationProblem, Feature
from jaxspread.allocation.robust.adversaries import Adversary, Networks, Vertices
from jaxspread.allocation.robust.cutting_plane import solve_against, sparse_against
from jaxspread.allocation.robust.dual import solve_coherent
from jaxspread.allocation.robust.systems import worst_of
from jaxspread.allocation.solution import Solution
from jaxspread.solvers.geometric_program import ConicSolver
from jaxspread.solvers.interior_point.primal_dual import InteriorPoint
from jaxspread.solvers.linalg.threads import one_blas_thread

# The accuracy of the discount rate that an error suggests. Ten times as much is added to it.
_ROUGH = 1e-4


class Robust(Barrier):
    """Cutting planes against an adversary, or the dualised programme of a coherent set.

    A plan multiplies each rate, and each distance to the recovery ceiling, by the same factor in
    every member of the set.
    """

    takes = Barrier.takes | {Feature.DRAWS, Feature.MANY_CASES}

    @one_blas_thread()
    def solve(self, problem: AllocationProblem) -> Solution:
        assert problem.uncertainty is not None
        space, shift = problem.program.space, problem.program.shift
        if space.least is None:  # The limits contradict each other, whatever the rates.
            return super().solve(problem)
        adversary = problem.uncertainty.adversary(problem.members, problem.linear, space, shift)
        if problem.uncertainty.averaged:  # The mean needs no adversary: it is one program.
            program = replace(problem.program, system=adversary.system)
            found = self.optimum(problem, program, thrifty=True)
        else:
            found = _worst_case(adversary, problem.program, self.solver)
            if Feature.FEW_SITES in problem.needs and found.ok:
                few = partial(self.optimum, problem, thrifty=True)
                found = sparse_against(adversary, problem.program, found, few, self.solver.tol)
        problem.watch.tell(1.0)
        if found.ok:
            return found.with_(worst=adversary.answer(found.x)[1])
        if found.code != INFEASIBLE or np.isfinite(found.value):
            return found
        if isinstance(adversary, Networks) and problem.clock is not None:
            program = replace(problem.program, system=worst_of(adversary.parts))
            return diagnosed(problem.members[0], problem.linear, program, found)
        return found.with_(finite_discount=_least_growth(problem) * (1 + 10 * _ROUGH))


def _worst_case(adversary: Adversary, program: Program, solver: ConicSolver) -> Candidate:
    if isinstance(adversary, Vertices):
        return solve_coherent(adversary, program, solver)
    return solve_against(adversary, program, solver)


def _least_growth(problem: AllocationProblem) -> float:
    """The worst member's growth rate, under the plan that makes it least."""
    assert problem.uncertainty is not None
    space, growth = problem.program.space, replace(problem.linear, aggregate="growth")
    shift = growth_shift(problem.members, space)
    adversary = problem.uncertainty.pessimistic().adversary(problem.members, growth, space, shift)
    program = Program(adversary.system, space, None, shift)
    return _worst_case(adversary, program, InteriorPoint(_ROUGH)).risk
