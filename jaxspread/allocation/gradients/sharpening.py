"""Solutions that can be differentiated: sharpened to rounding error, or smoothed."""

from dataclasses import replace

import numpy as np

from jaxspread.allocation.convex.iterates import interior_start
from jaxspread.allocation.convex.log_form import LogForm
from jaxspread.allocation.convex.optimum import solve, with_surplus
from jaxspread.allocation.convex.program import (
    ROUNDING,
    Candidate,
    Program,
    assess,
    certify,
    proven_gap,
)
from jaxspread.allocation.plan import FAILED, HEURISTIC, OPTIMAL
from jaxspread.solvers.geometric_program import ConicSolver, Iterate
from jaxspread.solvers.interior_point.central_path import follow
from jaxspread.solvers.interior_point.primal_dual import InteriorPoint

# The gap from which Newton's method on the central path converges at once.
_SHARP = 1e-8
# Shares by which a decision is scaled up, in turn, until it meets its cap.
_HAIRS = (0.0, *np.logspace(-12, -8, 5))


def solve_sharp(program: Program, solver: ConicSolver, near: Candidate | None = None) -> Candidate:
    """`solve`, carried on until no constraint is in doubt between binding and idle.

    A gap of 1e-6 settles the value, but leaves the decision and its derivatives far rougher.
    """
    if not solver.path_following:
        return solve(program, solver, thrifty=False)
    found = solve(program, solver.at(min(solver.tol, _SHARP)), thrifty=False, near=near)
    if found.code == FAILED and found.gap <= solver.tol:
        found = found.with_(code=OPTIMAL)
    elif found.code == FAILED:
        found = solve(program, solver, thrifty=False)
    if found.last is not None and np.isfinite(found.gap):
        sharp = sharpened(program, found)
        if (gap := proven_gap(program, sharp)) <= max(found.gap, solver.tol):
            found = sharp.with_(gap=gap)
    return with_surplus(program, found, solver.tol)


def sharpened(program: Program, found: Candidate) -> Candidate:
    """`found`, moved along the central path to its end. The gap is left as it was."""
    assert found.last is not None
    log_form, iterate = found.last
    iterate = follow(log_form.form, iterate, scale=log_form.scale(iterate))
    sharp = _assess_within_cap(program, log_form.decision(iterate))
    return found.with_(x=sharp.x, value=sharp.value, y=sharp.y, last=(log_form, iterate))


def _assess_within_cap(program: Program, x: np.ndarray) -> Candidate:
    """`assess`, with a hair more spending where rounding has left the value over the cap."""
    for growth in _HAIRS:
        found = assess(program, x * (1 + growth))
        if program.cap is None or found.value <= program.cap * (1 + ROUNDING / 10):
            break
    return found


def solve_smooth(program: Program, start: Candidate, weight: float, soft_top: bool) -> Candidate:
    """Stop on the central path: add ``-weight * log`` of each decision's distance to either bound.

    Budgets, the cap and the network's equations stay hard, so a rate may go to 0 without a jump.

    Args:
        start: a solution of finite value; under a cap, the optimum.
        weight: a share of the value, or under a cap of the spending at `start`.
        soft_top: whether the rows of the value's maximum get that barrier too.
    """
    log_form, first = interior_start(program, start, at_optimum=program.cap is not None)
    form, part = log_form.form, log_form.part
    # The barrier must not change with the budget, which can make a bound redundant.
    hi = form.hi.copy()
    hi[part] = program.space.upper[log_form.decisions]
    form = log_form.form = replace(form, hi=hi)
    scale = 1.0
    if log_form.epigraph:  # The objective is then the log of spending plus prices.
        prices = program.space.prices[log_form.decisions].sum()
        scale = form.c[-1] * log_form.unit / (log_form.unit + prices)
    weight *= scale

    nearest = None
    for iterate in InteriorPoint().iterates(form, first):
        nearest = iterate if nearest is None or iterate.gap < nearest.gap else nearest
        if iterate.gap <= min(weight * len(iterate.point[1]), 0.1 * scale):
            break
    assert nearest is not None
    iterate = follow(form, nearest, weight * barriers(log_form, nearest, soft_top), scale)
    found = _assess_within_cap(program, log_form.decision(iterate, snap=0.0))
    found = certify(
        program,
        found.with_(bound=start.bound),
        log_form.multipliers(iterate),
        log_form.prices(iterate),
    )
    centred = iterate.gap <= _SHARP * scale and np.isfinite(found.gap)
    message = "" if centred else "The smoothed problem was not solved. Change smoothing, or use 0."
    code = HEURISTIC if centred else FAILED
    return found.with_(code=code, message=message, last=(log_form, iterate))


def barriers(log_form: LogForm, iterate: Iterate, soft_top: bool) -> np.ndarray:
    """Which terms of the Newton system carry the barrier."""
    newton, part, system = iterate.point[0], log_form.part, log_form.program.system
    terms = np.zeros(len(log_form.form.g), bool)
    terms[: len(system.row)] = soft_top & (system.state == 0)
    bounded = np.r_[newton.lower, newton.upper]
    return np.r_[terms, (part.start <= bounded) & (bounded < part.stop)]
