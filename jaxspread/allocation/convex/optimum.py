"""From a problem to a certified solution, or to a proof that there is none."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxspread.allocation.convex.iterates import cheapest, first_certified, spread
from jaxspread.allocation.convex.perron_system import PerronSystem
from jaxspread.allocation.convex.posynomials import CONSTANT
from jaxspread.allocation.convex.program import ROUNDING, Candidate, Program, assess
from jaxspread.allocation.convex.screening import screens, solve_screened
from jaxspread.allocation.convex.watch import OUT_OF_TIME
from jaxspread.allocation.convex.working_set import solve_working_set, suits
from jaxspread.allocation.plan import FAILED, HEURISTIC, INFEASIBLE, OPTIMAL
from jaxspread.allocation.solution import return_surplus
from jaxspread.solvers.geometric_program import ConicSolver
from jaxspread.solvers.linalg.threads import one_blas_thread

# However loose the tolerance, at most half this share of the value is given up to save money.
_MOST_ALLOWANCE = 1e-5


@one_blas_thread()
def solve(
    program: Program,
    solver: ConicSolver,
    guess: np.ndarray | None = None,
    thrifty: bool = True,
    working_set: bool = False,
    near: Candidate | None = None,
) -> Candidate:
    """Solve `program` to the tolerance of `solver`.

    Args:
        guess: a decision that is thought to be near the optimum.
        thrifty: whether to take back money that buys nothing, which may need a second solve.
        working_set: whether `InteriorPoint` may eliminate the states of a problem of many steps.
            The solution then has no `last`.
        near: the solution of a like problem, to start from.

    Returns:
        The optimum; or once the program's time is up, the best so far as a heuristic solution.
    """
    if program.space.least is None:
        return _contradiction(program)
    found = _solve(program, solver, guess, thrifty, working_set, near)
    if found.code != FAILED or not program.watch.expired:
        return found
    if np.isfinite(found.value) and program.meets_cap(found.value):
        return found.with_(code=HEURISTIC, gap=min(found.gap, 1.0))
    return found.with_(message=OUT_OF_TIME)


def _contradiction(program: Program) -> Candidate:
    message = (
        "No spending can keep all of the limits within the budgets and the bounds. Lower an "
        "at_least, or raise an at_most or the budget."
    )
    x, y = np.zeros(program.space.price.size), np.zeros(program.system.states)
    return Candidate(space=program.space, x=x, y=y, value=np.nan, code=INFEASIBLE, message=message)


def _solve(
    program: Program,
    solver: ConicSolver,
    guess: np.ndarray | None,
    thrifty: bool,
    working_set: bool,
    near: Candidate | None,
) -> Candidate:
    if program.cap is not None:
        return _least_spending(program, solver, guess)
    if working_set and solver.path_following and suits(program):
        found = solve_working_set(program, solver.tol)
        if found is not None:
            return found
    screened = solver.path_following and screens(program) and solve_screened(program, solver, near)
    solution = with_surplus(program, screened or _least_value(program, solver, guess), solver.tol)
    if not thrifty:
        return solution
    least = partial(cheapest, program, solver, solution)
    return return_surplus(solution, solver.tol, surplus_allowance(solver), least)


def surplus_allowance(solver: ConicSolver) -> float:
    return min(solver.tol, _MOST_ALLOWANCE)


def _exact(solution: Candidate, solved: bool) -> Candidate:
    return solution.with_(gap=0.0, code=OPTIMAL if solved else INFEASIBLE)


def _least_value(
    program: Program, solver: ConicSolver, guess: np.ndarray | None, decide: float | None = None
) -> Candidate:
    """With `decide`, go on until it is known on which side of that value the least lies."""
    useful = program.useful
    bearing = useful[program.system.effect.indices].any()
    x = program.space.everything(useful) if bearing else program.space.least
    if x is not None:  # No rate raises the value, so nothing does better.
        solution = assess(program, x)
        return _exact(solution, bool(np.isfinite(solution.value)))
    start = assess(program, spread(program) if guess is None else guess)
    if not np.isfinite(start.value):
        start = _stabilise(program, solver)
        if not start.ok:
            return start

    def enough(found: Candidate) -> bool:
        if decide is None or found.bound is None:
            return found.gap <= solver.tol
        if found.value <= decide:  # Well inside, as a start for least spending should be.
            return found.gap <= max(solver.tol, 0.3 * (1 - found.value / decide))
        return found.gap <= solver.tol and found.bound.lower > np.log(decide)

    eager = 0.0 if decide is None else 0.1
    found = first_certified(program, solver, start, enough, eager)
    if decide is not None and found.value <= decide * (1 + ROUNDING):
        return found.with_(code=OPTIMAL)
    if decide is not None:
        return found.with_(code=INFEASIBLE if enough(found) else FAILED)
    return found.with_(code=OPTIMAL if enough(found) else FAILED)


def growth_program(program: Program) -> Program:
    """The least spectral radius of a linear system, whose value is finite where that is below 1."""
    system = program.system
    inner = (system.column != CONSTANT) & (system.state > 0)
    parts = system.owner, system.row, system.column * inner, system.weight * inner, system.effect
    return Program(PerronSystem.build(*parts), program.space, watch=program.watch.part(0, 0))


def _stabilise(program: Program, solver: ConicSolver) -> Candidate:
    """Find a decision of finite value."""
    growth = _least_value(growth_program(program), solver, None, 1.0)
    found = assess(program, growth.x).with_(steps=growth.steps)
    if np.isfinite(found.value):
        return found.with_(code=OPTIMAL)
    return found.with_(code=FAILED if growth.code == FAILED else INFEASIBLE)


def within_cap(program: Program, solver: ConicSolver) -> Candidate:
    """Any decision that meets the cap of `program`, or else the one of least value."""
    cap = program.cap
    assert cap is not None
    if program.space.least is None:
        return _contradiction(program)
    uncapped = replace(program, cap=None, watch=program.watch.part(0, 0))
    found = _least_value(uncapped, solver, None, cap if cap > 0 else None)
    missed = found.code != FAILED and not program.meets_cap(found.value)
    return found.with_(code=INFEASIBLE) if missed else found


def _least_spending(program: Program, solver: ConicSolver, guess: np.ndarray | None) -> Candidate:
    assert program.space.least is not None
    idle = assess(program, program.space.least)
    if program.meets_cap(idle.value):
        return _exact(idle, True)
    inside = None if guess is None else assess(program, guess)
    if inside is None or not program.meets_cap(inside.value):
        inside = within_cap(program, solver)
        if not inside.ok:
            return inside
    found = first_certified(
        program, solver, inside.with_(bound=None, gap=np.inf), lambda s: s.gap <= solver.tol
    )
    return found.with_(code=OPTIMAL if found.gap <= solver.tol else FAILED)


def with_surplus(program: Program, found: Candidate, tol: float) -> Candidate:
    """Mark a surplus if money may buy nothing, and a budget in use has no shadow price."""
    space = program.space
    idle = program.system.has_ties or space.demands is not None
    if program.cap is not None or not found.ok or not idle:
        return found
    worth = np.zeros(len(found.x))
    if found.bound is not None:
        worth = space.by_decision(space.amounts * found.bound.prices.budgets)
    return found.with_(surplus=bool(space.spending(found.x)[worth < tol].any()))
