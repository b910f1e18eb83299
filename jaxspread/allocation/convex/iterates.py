"""Run a solver on a feasible problem until one of its iterates is certified."""

from collections.abc import Callable

import numpy as np

from jaxspread.allocation.convex.log_form import LogForm
from jaxspread.allocation.convex.program import Candidate, Program, assess, certify, proven_gap
from jaxspread.solvers.geometric_program import ConicSolver, Iterate, Start
from jaxspread.solvers.linalg.threads import one_blas_thread

# Shares of the way from a start towards the even spread, tried in turn until the value is finite.
_TOWARDS_EVEN = (0.9, 0.3, 0.03, 1e-3, 1e-5, 1e-8, 0.0)
# Weaker thresholds for putting a decision on its bound, and the gap above which they are tried.
_SNAPS, _SNAPPED_GAP = (1e-3, 1e-6), 1e-6
# An iterate whose own error is this share of the tolerance will not get much better.
_FINAL = 1e-3
# The least and the greatest share by which a decision is scaled up to meet a cap.
_GROWTH = 1e-14, 0.1
# The shares of the charge on money that an iterate's error must be under: to be tried, and to do.
_THRIFTY = 1e-2, 1e-5


def spread(program: Program, chosen: np.ndarray | None = None) -> np.ndarray:
    """A decision strictly inside the allowed set, that shares each budget out evenly."""
    space, useful = program.space, program.useful if chosen is None else chosen
    money = np.full(len(useful), np.inf)
    for paid, amount in space.budgets:
        money[paid] = np.minimum(money[paid], amount / (useful[paid].sum() + 1))
    x = np.minimum(space.bought(money), space.upper / 2) * useful
    return space.repair(2 * x) / 2 if (space.joint @ x > 0.9).any() else x


@one_blas_thread()
def first_certified(
    program: Program,
    solver: ConicSolver,
    start: Candidate,
    enough: Callable[[Candidate], bool],
    eager: float = 0.0,
) -> Candidate:
    """Return the first solution that is `enough`, or else the best that was seen.

    Args:
        start: a solution of finite value, within the cap if there is one.
        eager: certify iterates whose own error estimate is below this or the tolerance.
    """
    log_form, first = interior_start(program, start)
    return follow_iterates(log_form, solver, first, start, enough, eager=eager)


def follow_iterates(
    log_form: LogForm,
    solver: ConicSolver,
    first: Start,
    start: Candidate,
    enough: Callable[[Candidate], bool],
    hopeless: Callable[[Iterate], bool] = lambda _: False,
    eager: float = 0.0,
) -> Candidate:
    """`first_certified` in a given form and from a given point, given up where it is `hopeless`."""
    program, best, closest, steps, iterate = log_form.program, start, None, 0, None
    for iterate in solver.iterates(log_form.form, first):
        steps, scale = iterate.steps, log_form.scale(iterate)
        program.watch.closing(iterate.gap / (scale or np.inf), solver.tol)
        if program.watch.expired:
            best = _improve(log_form, iterate, best)
            break
        if hopeless(iterate):
            break
        if iterate.gap > max(solver.tol, eager) * scale:
            closest = iterate if closest is None or iterate.gap < closest.gap else closest
            continue
        best = _improve(log_form, iterate, best)
        # A purchase that keeps an idle row idle has no force on it, and may be snapped in error.
        final = iterate.point is None or iterate.gap < _FINAL * solver.tol * scale
        for snap in _SNAPS:
            if final and best.gap > min(solver.tol, _SNAPPED_GAP):
                best = _improve(log_form, iterate, best, snap)
        if enough(best):
            break
    else:
        if closest is not None:
            best = _improve(log_form, closest, best)
        if not enough(best):
            best = certify(program, best)
    return best.with_(steps=start.steps + steps)


@one_blas_thread()
def cheapest(
    program: Program, solver: ConicSolver, solution: Candidate, cap: float
) -> Candidate | None:
    """About the least spending within `cap`, which is just above the value of `solution`.

    So near a cap leaves a solver next to no interior. It is therefore put into the objective, as a
    charge on money at which all the spending is worth the step from the value to the cap.
    """
    if not solution.value or program.watch.expired:
        return None
    spare, spent, best = cap / solution.value - 1, program.bill(solution.x), None
    chosen, resume = program.useful, None
    if solution.last is not None and solution.last[0].program is program:
        # Going on from the solve's own iterate, in its own decisions, takes far fewer steps.
        chosen = solution.last[0].chosen
        resume = solution.last[1] if solver.path_following else None
    log_form, first = interior_start(program, solution, chosen=chosen)
    price, bought = program.charge[log_form.decisions], solution.x[log_form.decisions]
    log_form.form.c[log_form.part] = spare * price / (price @ bought)
    for iterate in solver.iterates(log_form.form, first._replace(resume=resume)):
        if program.watch.expired:
            break
        if iterate.gap < _THRIFTY[0] * spare:
            found = assess(program, log_form.decision(iterate))
            within = solution.value * (1 - solution.gap) >= found.value * (1 - solver.tol)
            if within and program.bill(found.x) < spent:
                best = solution.with_(x=found.x, value=found.value, y=found.y)
                if iterate.gap < _THRIFTY[1] * spare:
                    break
    return best


def _improve(log_form: LogForm, iterate: Iterate, best: Candidate, snap: float = 1.0) -> Candidate:
    """The better decision and the better bound, of those of `iterate` and `best`."""
    program = log_form.program
    x = log_form.decision(iterate, snap)
    found = assess(program, program.space.fill(x) if program.cap is None else x)
    if program.cap is not None:
        found = _under_cap(program, found, iterate.upper[0] / log_form.scale(iterate))
    found = found.with_(bound=best.bound, multipliers=best.multipliers, last=(log_form, iterate))
    found = certify(program, found, log_form.multipliers(iterate), log_form.prices(iterate))
    best = best.with_(bound=found.bound, multipliers=found.multipliers)
    best = best.with_(gap=proven_gap(program, best))
    return found if found.gap <= best.gap else best


def _under_cap(program: Program, found: Candidate, elasticity: float) -> Candidate:
    """Scale a decision up a little if it just misses the cap.

    Args:
        elasticity: about the share by which spending must rise, per share of value.
    """
    assert program.cap is not None
    growth = 0.0
    for _ in range(3):
        if not program.cap < found.value < 1.01 * program.cap:
            break
        needed = np.log(found.value / program.cap) * elasticity
        growth = float(np.clip(max(1.5 * needed, 4 * growth), *_GROWTH))
        found = assess(program, found.x * (1 + growth))
    return found


def interior_start(
    program: Program, start: Candidate, at_optimum: bool = False, chosen: np.ndarray | None = None
) -> tuple[LogForm, Start]:
    """The geometric program, and an interior point near `start`.

    Args:
        at_optimum: whether `start` has the least spending under the cap, and is to stay close.
        chosen: the decisions that are variables, if not all that are useful.
    """
    chosen = program.useful if chosen is None else chosen
    even, near = spread(program, chosen), start
    if not np.array_equal(even, start.x):
        # Log value is convex, so it is finite on part of the way towards the even spread.
        for share in (0.01, *_TOWARDS_EVEN[3:]) if at_optimum else _TOWARDS_EVEN:
            near = assess(program, start.x + share * (even - start.x))
            if np.isfinite(near.value):
                break
    if program.cap is not None and not at_optimum:
        near = _near_cap(program, near)
    unit = program.bill((start if at_optimum else near).x) or 1.0
    return start_at(program, near, chosen, unit)


def start_at(
    program: Program, near: Candidate, chosen: np.ndarray, unit: float = 1.0
) -> tuple[LogForm, Start]:
    """The geometric program in the `chosen` decisions, from `near`, which is inside its bounds."""
    multipliers, y = program.system.tangent(near.x, near.y, softness=0.3), near.y.copy()
    y[0] = y[0] + 1 if program.cap is None else np.log(program.cap) - 0.1
    log_form = LogForm(program, chosen, unit)
    return log_form, log_form.start(near.x, y, multipliers, 1.5)


def _near_cap(program: Program, near: Candidate) -> Candidate:
    """Shrink a decision towards the least that could meet the cap."""
    assert program.cap is not None
    for _ in range(12):
        smaller = assess(program, near.x / 8)
        if not smaller.value < 20 * program.cap:
            break
        bound = certify(program, smaller).bound
        if bound is None or bound.lower > program.bill(near.x) / 30:
            break
        near = smaller
    return near
