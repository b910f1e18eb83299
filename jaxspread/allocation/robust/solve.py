"""Solve against a set by letting an adversary add the members that matter.

A problem on some members is easier than the true one, so its certificate bounds the true optimum
from below. The adversary's answer to its decision bounds it from above.
"""

from dataclasses import replace

import numpy as np

from jaxspread.allocation.allowed import Allowed
from jaxspread.allocation.direct import solve_problem
from jaxspread.allocation.plan import FAILED, HEURISTIC, INFEASIBLE, OPTIMAL
from jaxspread.allocation.problem import ROUNDING, Problem, Solution
from jaxspread.allocation.robust.adversaries import Adversary
from jaxspread.allocation.solve import solve
from jaxspread.solvers.interior_point import InteriorPoint
from jaxspread.solvers.normal_form import ConicSolver

_MOST_ROUNDS = 100
# Members are forgotten in the first rounds only, so that the rounds cannot cycle.
_FORGETFUL = 12


def solve_against(
    adversary: Adversary, allowed: Allowed, cap: float | None, solver: ConicSolver
) -> Solution:
    """The solution for the whole set, with its true value and a proven gap."""
    adversary.answer(np.zeros(len(allowed.price)))
    lower, tol, x, best = 0.0, 1e-3, None, None
    for number in range(_MOST_ROUNDS):
        problem = Problem(adversary.system, allowed, cap)
        found = solve(problem, _within(solver, tol), x)
        if found.code == INFEASIBLE and cap is not None:
            least = solve_against(adversary, allowed, None, solver)
            return least.with_(code=max(least.code, INFEASIBLE))
        if not found.ok:
            break
        size = found.value if cap is None else allowed.spending(found.x).sum()
        lower, x = max(lower, size * (1 - found.gap)), found.x
        value = adversary.answer(x, found if number < _FORGETFUL else None)[0]
        answered = judged(adversary, problem, found.with_(value=value), lower, solver.tol)
        best = answered if best is None or answered.gap < best.gap else best
        if best.gap <= solver.tol:
            return best.with_(code=OPTIMAL)
        excess = 1 - found.value / value if value else 0.0
        tol = min(tol, 0.03 * excess)
    if found.code == INFEASIBLE or best is None:
        return found
    return best.with_(code=FAILED)


def sparse_against(
    adversary: Adversary,
    dense: Solution,
    allowed: Allowed,
    cap: float | None,
    solver: ConicSolver,
    sparsify: bool | float,
    max_sites: int | None,
) -> Solution:
    """A decision with few sites. Its gap is measured against `dense`, the solution with any."""
    lower = (1 - dense.gap) * (dense.value if cap is None else allowed.spending(dense.x).sum())
    for _ in range(_MOST_ROUNDS):
        problem = Problem(adversary.system, allowed, cap)
        found = solve_problem(problem, solver, sparsify, max_sites)
        if not found.ok:
            return found
        value = adversary.answer(found.x)[0]
        answered = judged(adversary, problem, found.with_(value=value), lower, 1e-2)
        if np.isfinite(answered.gap) and value <= found.value * (1 + 1e-4):
            return answered.with_(code=found.code if answered.gap <= solver.tol else HEURISTIC)
    return answered.with_(code=FAILED)


def _within(solver: ConicSolver, tol: float) -> ConicSolver:
    """Early rounds need little accuracy, and the last must leave some to spare."""
    if not isinstance(solver, InteriorPoint):
        return solver
    return replace(solver, tol=max(tol, 0.5 * solver.tol, 1e-12))


def judged(
    adversary: Adversary, problem: Problem, found: Solution, lower: float, tol: float
) -> Solution:
    """`found` with its gap. If it just misses the cap, a share of `tol` more is bought."""
    cap, allowed = problem.cap, problem.allowed
    if cap is not None and cap * (1 + ROUNDING) < found.value < cap * (1 + 10 * tol):
        x = allowed.repair(found.x * (1 + 0.2 * tol))
        found = found.with_(x=x, value=adversary.answer(x)[0])
    if not np.isfinite(found.value) or (cap is not None and found.value > cap * (1 + ROUNDING)):
        return found.with_(gap=np.inf)
    size = found.value if cap is None else allowed.spending(found.x).sum()
    return found.with_(gap=max(1 - lower / size, 0.0) if size else 0.0)
