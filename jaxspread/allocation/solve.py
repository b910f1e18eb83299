"""From a problem to a certified solution, or to a proof that there is none."""

from dataclasses import replace

import numpy as np

from jaxspread.allocation.condensed import solve_condensed, suits
from jaxspread.allocation.optimise import optimise, spread, without_surplus
from jaxspread.allocation.perron_system import PerronSystem
from jaxspread.allocation.plan import FAILED, INFEASIBLE, OPTIMAL
from jaxspread.allocation.problem import ROUNDING, Problem, Solution, assess
from jaxspread.allocation.system import CONSTANT
from jaxspread.solvers.interior_point import InteriorPoint
from jaxspread.solvers.normal_form import ConicSolver
from jaxspread.solvers.threads import one_blas_thread


@one_blas_thread()
def solve(
    problem: Problem,
    solver: ConicSolver,
    guess: np.ndarray | None = None,
    thrifty: bool = True,
    condense: bool = False,
) -> Solution:
    """Solve `problem` to the tolerance of `solver`.

    Args:
        guess: a decision that is thought to be near the optimum.
        thrifty: whether to take back money that buys nothing, which may need a second solve.
        condense: whether `InteriorPoint` may eliminate the states of a problem of many steps. The
            solution then has no `last`.
    """
    if problem.cap is not None:
        return _least_spending(problem, solver, guess)
    if condense and isinstance(solver, InteriorPoint) and suits(problem):
        found = solve_condensed(problem, solver.tol)
        if found is not None:
            return found
    solution = _least_value(problem, solver, guess)
    if thrifty and solution.ok and wasteful(problem, solution, solver.tol):
        return without_surplus(problem, solver, solution)
    return solution


def _exact(solution: Solution, solved: bool) -> Solution:
    return solution.with_(gap=0.0, code=OPTIMAL if solved else INFEASIBLE)


def _least_value(
    problem: Problem, solver: ConicSolver, guess: np.ndarray | None, decide: float | None = None
) -> Solution:
    """With `decide`, go on until it is known on which side of that value the least lies."""
    useful = problem.useful
    x = problem.allowed.everything(useful) if useful.any() else np.zeros(len(useful))
    if x is not None:  # No rate raises the value, so nothing does better.
        solution = assess(problem, x)
        return _exact(solution, bool(np.isfinite(solution.value)))
    start = assess(problem, spread(problem) if guess is None else guess)
    if not np.isfinite(start.value):
        start = _stabilise(problem, solver)
        if not start.ok:
            return start

    def enough(found: Solution) -> bool:
        if decide is None or found.bound is None:
            return found.gap <= solver.tol
        if found.value <= decide:  # Well inside, as a start for least spending should be.
            return found.gap <= max(solver.tol, 0.3 * (1 - found.value / decide))
        return found.gap <= solver.tol and found.bound.lower > np.log(decide)

    eager = 0.0 if decide is None else 0.1
    found = optimise(problem, solver, start, enough, eager)
    if decide is not None and found.value <= decide * (1 + ROUNDING):
        return found.with_(code=OPTIMAL)
    if decide is not None:
        return found.with_(code=INFEASIBLE if enough(found) else FAILED)
    return found.with_(code=OPTIMAL if enough(found) else FAILED)


def growth_problem(problem: Problem) -> Problem:
    """The least spectral radius of a linear system, whose value is finite where that is below 1."""
    system = problem.system
    inner = (system.column != CONSTANT) & (system.state > 0)
    parts = system.owner, system.row, system.column * inner, system.weight * inner, system.effect
    return Problem(PerronSystem.build(*parts), problem.allowed)


def _stabilise(problem: Problem, solver: ConicSolver) -> Solution:
    """Find a decision of finite value."""
    growth = _least_value(growth_problem(problem), solver, None, 1.0)
    found = assess(problem, growth.x).with_(steps=growth.steps)
    if np.isfinite(found.value):
        return found.with_(code=OPTIMAL)
    return found.with_(code=FAILED if growth.code == FAILED else INFEASIBLE)


def within_cap(problem: Problem, solver: ConicSolver) -> Solution:
    """Any decision that meets the cap of `problem`, or else the one of least value."""
    cap = problem.cap
    assert cap is not None
    found = _least_value(replace(problem, cap=None), solver, None, cap if cap > 0 else None)
    missed = found.code != FAILED and found.value > cap * (1 + ROUNDING)
    return found.with_(code=INFEASIBLE) if missed else found


def _least_spending(problem: Problem, solver: ConicSolver, guess: np.ndarray | None) -> Solution:
    cap, allowed = problem.cap, problem.allowed
    assert cap is not None
    idle = assess(problem, np.zeros(len(allowed.price)))
    if idle.value <= cap * (1 + ROUNDING):
        return _exact(idle, True)
    inside = None if guess is None else assess(problem, guess)
    if inside is None or inside.value > cap * (1 + ROUNDING):
        inside = within_cap(problem, solver)
        if not inside.ok:
            return inside
    found = optimise(
        problem, solver, inside.with_(bound=None, gap=np.inf), lambda s: s.gap <= solver.tol
    )
    return found.with_(code=OPTIMAL if found.gap <= solver.tol else FAILED)


def wasteful(problem: Problem, solution: Solution, tol: float) -> bool:
    """Whether the value is a maximum, and some budget that is drawn on is worth nothing."""
    if not problem.bill(solution.x) or not problem.system.has_ties:
        return False
    if solution.bound is None:
        return True
    money, worth = problem.allowed.spending(solution.x), np.zeros(len(solution.x))
    for (paid, amount), price in zip(
        problem.allowed.purses, solution.bound.prices.purses, strict=True
    ):
        worth[paid] += amount * price
    return bool(money[worth < 0.1 * tol].any())
