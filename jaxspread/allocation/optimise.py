"""Run a solver on a feasible problem until one of its iterates is certified."""

from collections.abc import Callable

import numpy as np

from jaxspread.allocation.formulation import Formulation
from jaxspread.allocation.problem import Problem, Solution, assess, certify, proven_gap
from jaxspread.solvers.normal_form import ConicSolver, Iterate, Start
from jaxspread.solvers.threads import one_blas_thread


def spread(problem: Problem) -> np.ndarray:
    """A decision strictly inside the allowed set, that shares each budget out evenly."""
    allowed, useful = problem.allowed, problem.useful
    money = np.full(len(useful), np.inf)
    for paid, amount in allowed.purses:
        money[paid] = np.minimum(money[paid], amount / (useful[paid].sum() + 1))
    x = np.minimum(allowed.bought(money), allowed.limit / 2) * useful
    return allowed.repair(2 * x) / 2 if (allowed.joint @ x > 0.9).any() else x


@one_blas_thread()
def optimise(
    problem: Problem,
    solver: ConicSolver,
    start: Solution,
    enough: Callable[[Solution], bool],
    eager: float = 0.0,
) -> Solution:
    """Return the first solution that is `enough`, or else the best that was seen.

    Args:
        start: a solution of finite value, within the cap if there is one.
        eager: certify iterates whose own error estimate is below this or the tolerance.
    """
    formulation, first = _formulate(problem, start)
    best, closest, steps, iterate = start, None, 0, None
    for iterate in solver.iterates(formulation.form, first):
        steps, scale = iterate.steps, formulation.scale(iterate)
        if iterate.gap > max(solver.tol, eager) * scale:
            closest = iterate if closest is None or iterate.gap < closest.gap else closest
            continue
        best = _improve(formulation, iterate, best)
        # A purchase that keeps an idle row idle has no force on it, and may be snapped in error.
        final = iterate.point is None or iterate.gap < 1e-3 * solver.tol * scale
        for snap in (1e-3, 1e-6):
            if final and best.gap > min(solver.tol, 1e-6):
                best = _improve(formulation, iterate, best, snap)
        if enough(best):
            break
    else:
        if closest is not None:
            best = _improve(formulation, closest, best)
        if not enough(best):
            best = certify(problem, best)
    return best.with_(steps=start.steps + steps)


def without_surplus(problem: Problem, solver: ConicSolver, solution: Solution) -> Solution:
    """Solve again with a slight charge on money, which uses half the tolerance that is to spare."""
    least, spent = solution.value * (1 - solution.gap), problem.bill(solution.x)
    spare = 0.5 * min(solver.tol - solution.gap, 1e-5)
    formulation, first = _formulate(problem, solution)
    price = problem.charge[formulation.decisions]
    formulation.form.c[formulation.part] = (
        spare * price / (price @ solution.x[formulation.decisions])
    )
    for iterate in solver.iterates(formulation.form, first):
        if iterate.gap < 1e-2 * spare:
            found = assess(problem, formulation.decision(iterate))
            gap = max(1 - least / found.value, 0.0)
            if gap <= solver.tol and problem.bill(found.x) < spent:
                solution = solution.with_(x=found.x, value=found.value, y=found.y, gap=gap)
                if iterate.gap < 1e-5 * spare:
                    break
    return solution


def _improve(
    formulation: Formulation, iterate: Iterate, best: Solution, snap: float = 1.0
) -> Solution:
    """The better decision and the better bound, of those of `iterate` and `best`."""
    problem = formulation.problem
    x = formulation.decision(iterate, snap)
    found = assess(problem, problem.allowed.fill(x) if problem.cap is None else x)
    if problem.cap is not None:
        found = _under_cap(problem, found, iterate.upper[0] / formulation.scale(iterate))
    found = found.with_(bound=best.bound, flow=best.flow, last=(formulation, iterate))
    found = certify(problem, found, formulation.flow(iterate), formulation.prices(iterate))
    best = best.with_(bound=found.bound, flow=found.flow)
    best = best.with_(gap=proven_gap(problem, best))
    return found if found.gap <= best.gap else best


def _under_cap(problem: Problem, found: Solution, elasticity: float) -> Solution:
    """Scale a decision up a little if it just misses the cap.

    Args:
        elasticity: about the share by which spending must rise, per share of value.
    """
    assert problem.cap is not None
    growth = 0.0
    for _ in range(3):
        if not problem.cap < found.value < 1.01 * problem.cap:
            break
        needed = np.log(found.value / problem.cap) * elasticity
        growth = min(max(1.5 * needed, 4 * growth, 1e-14), 0.1)
        found = assess(problem, found.x * (1 + growth))
    return found


def _formulate(problem: Problem, start: Solution) -> tuple[Formulation, Start]:
    """The normal form, and an interior point near `start`."""
    system, even = problem.system, spread(problem)
    near = start
    if not np.array_equal(even, start.x):
        # Log value is convex, so it is finite on part of the way towards the even spread.
        for share in (0.9, 0.3, 0.03, 1e-3, 1e-5, 1e-8, 0.0):
            near = assess(problem, start.x + share * (even - start.x))
            if np.isfinite(near.value):
                break
    x, y = near.x, near.y.copy()
    unit = 1.0
    if problem.cap is not None:
        x, y, unit = _near_cap(problem, near)
    flow = system.tangent(x, y, softness=0.3)
    y[0] = y[0] + 1 if problem.cap is None else np.log(problem.cap) - 0.1
    formulation = Formulation(problem, problem.useful, unit)
    return formulation, formulation.start(x, y, flow, 1.5)


def _near_cap(problem: Problem, near: Solution) -> tuple[np.ndarray, np.ndarray, float]:
    """Shrink a decision towards the least that could meet the cap; also guess that spending."""
    assert problem.cap is not None
    for _ in range(12):
        smaller = assess(problem, near.x / 8)
        if not smaller.value < 20 * problem.cap:
            break
        bound = certify(problem, smaller).bound
        if bound is None or bound.lower > problem.bill(near.x) / 30:
            break
        near = smaller
    return near.x, near.y.copy(), problem.bill(near.x) or 1.0
