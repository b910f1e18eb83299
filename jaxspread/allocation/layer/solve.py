"""Solutions that can be differentiated: sharpened to rounding error, or smoothed."""

from dataclasses import replace

import numpy as np

from jaxspread.allocation.formulation import Formulation
from jaxspread.allocation.optimise import spread
from jaxspread.allocation.plan import FAILED, HEURISTIC, OPTIMAL
from jaxspread.allocation.problem import Problem, Solution, assess, certify, proven_gap
from jaxspread.allocation.solve import solve, wasteful
from jaxspread.solvers.central_path import follow
from jaxspread.solvers.interior_point import InteriorPoint
from jaxspread.solvers.normal_form import ConicSolver, Iterate, Start


def solve_sharp(problem: Problem, solver: ConicSolver) -> Solution:
    """`solve`, carried on until no constraint is in doubt between binding and idle.

    A gap of 1e-6 settles the value, but leaves the decision and its derivatives far rougher.
    """
    if not isinstance(solver, InteriorPoint):
        return solve(problem, solver, thrifty=False)
    found = solve(problem, replace(solver, tol=min(solver.tol, 1e-8)), thrifty=False)
    if found.code == FAILED and found.gap <= solver.tol:
        found = found.with_(code=OPTIMAL)
    elif found.code == FAILED:
        found = solve(problem, solver, thrifty=False)
    if found.last is None or not np.isfinite(found.gap):
        return found
    formulation, iterate = found.last
    iterate = follow(formulation.form, iterate, scale=formulation.scale(iterate))
    sharp = _assess_within_cap(problem, formulation.decision(iterate))
    sharp = found.with_(x=sharp.x, value=sharp.value, y=sharp.y, last=(formulation, iterate))
    gap = proven_gap(problem, sharp)
    return sharp.with_(gap=gap) if gap <= max(found.gap, solver.tol) else found


def _assess_within_cap(problem: Problem, x: np.ndarray) -> Solution:
    """`assess`, with a hair more spending where rounding has left the value over the cap."""
    for growth in (0.0, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8):
        found = assess(problem, x * (1 + growth))
        if problem.cap is None or found.value <= problem.cap * (1 + 1e-13):
            break
    return found


def solve_smooth(problem: Problem, start: Solution, weight: float, soft_top: bool) -> Solution:
    """Stop on the central path: add ``-weight * log`` of each decision's distance to either bound.

    Budgets, the cap and the network's equations stay hard, so a rate may go to 0 without a jump.

    Args:
        start: a solution of finite value; under a cap, the optimum.
        weight: a share of the value, or under a cap of the spending at `start`.
        soft_top: whether the rows of the value's maximum get that barrier too.
    """
    formulation, first = _interior(problem, start)
    form, part = formulation.form, formulation.part
    # The barrier must not change with the budget, which can make a bound redundant.
    hi = form.hi.copy()
    hi[part] = problem.allowed.limit[formulation.decisions]
    form = formulation.form = replace(form, hi=hi)
    scale = 1.0
    if formulation.epigraph:  # The objective is then the log of spending plus prices.
        prices = problem.allowed.price[formulation.decisions].sum()
        scale = form.c[-1] * formulation.unit / (formulation.unit + prices)
    weight *= scale

    nearest = None
    for iterate in InteriorPoint().iterates(form, first):
        nearest = iterate if nearest is None or iterate.gap < nearest.gap else nearest
        if iterate.gap <= min(weight * len(iterate.point[1]), 0.1 * scale):
            break
    assert nearest is not None
    iterate = follow(form, nearest, weight * barriers(formulation, nearest, soft_top), scale)
    found = _assess_within_cap(problem, formulation.decision(iterate, snap=0.0))
    found = certify(
        problem,
        found.with_(bound=start.bound),
        formulation.flow(iterate),
        formulation.prices(iterate),
    )
    centred = iterate.gap <= 1e-8 * scale and np.isfinite(found.gap)
    message = "" if centred else "The smoothed problem was not solved. Change smoothing, or use 0."
    code = HEURISTIC if centred else FAILED
    return found.with_(code=code, message=message, last=(formulation, iterate))


def barriers(formulation: Formulation, iterate: Iterate, soft_top: bool) -> np.ndarray:
    """Which terms of the Newton system carry the barrier."""
    newton, part, system = iterate.point[0], formulation.part, formulation.problem.system
    terms = np.zeros(len(formulation.form.g), bool)
    terms[: len(system.row)] = soft_top & (system.state == 0)
    bounded = np.r_[newton.lower, newton.upper]
    return np.r_[terms, (part.start <= bounded) & (bounded < part.stop)]


def _interior(problem: Problem, start: Solution) -> tuple[Formulation, Start]:
    """The form in every useful decision, and a point of finite value near `start`."""
    system, even = problem.system, spread(problem)
    for share in (0.9 if problem.cap is None else 0.01, 1e-3, 1e-6, 0.0):
        near = assess(problem, start.x + share * (even - start.x))
        if np.isfinite(near.value):
            break
    flow, y = system.tangent(near.x, near.y, softness=0.3), near.y.copy()
    y[0] = y[0] + 1 if problem.cap is None else np.log(problem.cap) - 0.1
    formulation = Formulation(problem, problem.useful, problem.allowed.spending(start.x).sum())
    return formulation, formulation.start(near.x, y, flow, 1.5)


def capped_near(
    problem: Problem, solver: ConicSolver, solution: Solution
) -> tuple[Problem, Solution] | None:
    """If some of the money buys nothing: the least spending for nearly the same value.

    `allocate` gets near this by a slight charge on money. Here a cap lies a fixed share above the
    value, so that the plan is a smooth function of the arguments.
    """
    if problem.cap is not None or not wasteful(problem, solution, solver.tol):
        return None
    margin = (
        0.5 * solver.tol if solution.gap < 0.5 * solver.tol else 0.5 * (solver.tol - solution.gap)
    )
    capped = replace(problem, cap=solution.value * (1 + margin))
    found = solve(capped, replace(solver, tol=max(solver.tol, 1e-4)), solution.x)  # type: ignore[type-var]
    if not np.isfinite(found.gap) or (found.last is None and found.x.any()):
        return None
    if found.last is not None and isinstance(solver, InteriorPoint):
        formulation, iterate = found.last
        iterate = follow(formulation.form, iterate, scale=formulation.scale(iterate))
        sharp = assess(capped, formulation.decision(iterate))
        if sharp.value <= solution.value * (1 + 1.01 * margin):
            found = sharp.with_(last=(formulation, iterate))
    gap = max(1 - solution.value * (1 - solution.gap) / found.value, 0.0) if found.value else 0.0
    return capped, found.with_(gap=gap, code=OPTIMAL)
