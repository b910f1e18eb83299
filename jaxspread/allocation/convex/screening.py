"""A working set and a warm start for the interior-point method, on one stage under a budget.

A plan at the log cost is sparse, yet every decision that is a variable slows every step. So a few
cheap steps of water-filling, or the solution of a like problem, pick the decisions that may matter.
The certificate still ranges over all of them, and any that it finds wanting join the set.
"""

from typing import NamedTuple

import numpy as np

from jaxspread.allocation.convex.iterates import follow_iterates, spread, start_at
from jaxspread.allocation.convex.linear_system import LinearSystem
from jaxspread.allocation.convex.log_form import LogForm
from jaxspread.allocation.convex.posynomials import TINY
from jaxspread.allocation.convex.program import Candidate, Program, assess
from jaxspread.allocation.convex.quadratic_model import Point
from jaxspread.allocation.convex.water_filling import CAREFUL, QUICK, water_filled
from jaxspread.allocation.plan import OPTIMAL
from jaxspread.solvers.geometric_program import ConicSolver, Iterate, Start

# With fewer decisions than the first, or a set of more than the second share, nothing is saved.
_LEAST_DECISIONS, _MOST_SHARE = 2000, 0.5
# After this many solves, or this many steps of a warm or a cold one, the full programme is better.
_ROUNDS, _WARM_STEPS, _COLD_STEPS = 3, 25, 60
# From the first number of decisions a cold start is tried, and from the second no other guess is.
_COLD_TOO, _COLD_ONLY = 10_000, 40_000
# Sweeps that miss the log value by more than this have not settled, as near endless spread.
_MISJUDGED = 0.02
# The set holds this many decisions for each one in use, and so many more. For a cold start, which
# is dear to repeat, it holds the third number for each, and the fourth share of all.
_SPARE = 3, 200, 5, 0.08
# About the gap of a start from water-filling, and from a smaller set.
_COLD, _AGAIN = 1.0, 0.03
# A problem is like another if its budget and weights differ by less than the first, in logs. It
# goes on from that one's last iterate whose gap was above the second.
_LIKE, _HALFWAY = 0.3, 0.01
# Multipliers are trusted to name missing decisions once an iterate's error is below this.
_TRUSTED = 3e-3


class _Guess(NamedTuple):
    """A decision, weights on the rows of the value's maximum, and about how far off they are.

    `value` is the log value that the guess was made for, if that was only estimated.
    """

    x: np.ndarray
    weights: np.ndarray
    gap: float
    value: float = np.inf


def screens(program: Program) -> bool:
    """Whether `solve_screened` takes `program`, and would be the quicker."""
    system, space = program.system, program.space
    if not isinstance(system, LinearSystem) or program.cap is not None or space.shape[0] > 1:
        return False
    plain = space.cost_model.linear and space.demands is None and not system.has_choices
    if not plain or program.useful.sum() < _LEAST_DECISIONS or not space.prices.all():
        return False
    return space.spending(space.upper * program.useful).sum() * _MOST_SHARE > space.amounts.min()


def solve_screened(
    program: Program, solver: ConicSolver, near: Candidate | None = None
) -> Candidate | None:
    """A certified solution, or None if it finds none this way.

    Args:
        near: the solution of a like problem, to start from.
    """
    if near is not None and (found := _resumed(program, solver, near)) is not None:
        return found
    guess, count = None, program.useful.sum()
    if count < _COLD_ONLY and (filled := water_filled(program, QUICK)):
        guess = _Guess(filled.x, filled.weights, _COLD, filled.log_value)
    found = _started_warm(program, solver, guess, np.zeros(len(program.useful), bool))
    return _started_cold(program, solver) if found is None and count >= _COLD_TOO else found


def _started_warm(
    program: Program, solver: ConicSolver, guess: _Guess | None, chosen: np.ndarray
) -> Candidate | None:
    for _ in range(_ROUNDS):
        if guess is None:
            return None
        point = Point(program, program.space.repair(guess.x))
        if not np.isfinite(point.tops).all() or point.tops.max() > guess.value + _MISJUDGED:
            return None
        multipliers = point.multipliers(guess.weights)
        worth = (multipliers @ program.system.effect) / program.space.prices * program.useful
        chosen |= _highest(worth, _SPARE[0] * np.count_nonzero(point.x) + _SPARE[1])
        chosen = (chosen | (point.x > 0)) & program.useful
        if chosen.sum() > _MOST_SHARE * program.useful.sum():
            return None
        log_form = LogForm(program, chosen)
        start = _start(log_form, point, multipliers, worth, guess.gap)
        found, guess = _attempt(log_form, solver, start, chosen, _WARM_STEPS)
        if found is not None:
            return found
    return None


def _started_cold(program: Program, solver: ConicSolver) -> Candidate | None:
    """A start well inside the set is slower than a warm one, and holds near endless spread."""
    if (filled := water_filled(program, CAREFUL)) is None:
        return None
    x, useful = filled.x, program.useful
    count = _SPARE[2] * np.count_nonzero(x) + _SPARE[3] * useful.sum()
    chosen = (_highest(filled.worth, count) | (x > 0)) & useful
    for _ in range(_ROUNDS):
        if chosen.sum() > _MOST_SHARE * useful.sum():
            return None
        near = assess(program, (x + spread(program, chosen)) / 2)
        if not np.isfinite(near.value):
            return None
        log_form, start = start_at(program, near, chosen)
        found, guess = _attempt(log_form, solver, start, chosen, _COLD_STEPS)
        if guess is None:
            return found
        x = guess.x
    return None


def _highest(worth: np.ndarray, count: float | np.integer) -> np.ndarray:
    taken, mask = min(int(count), len(worth)), np.zeros(len(worth), bool)
    mask[np.argpartition(-worth, taken - 1)[:taken]] = True
    return mask


def _attempt(
    log_form: LogForm, solver: ConicSolver, start: Start, chosen: np.ndarray, steps: int
) -> tuple[Candidate | None, _Guess | None]:
    """Solve in `chosen`. If decisions are missing, add them there and say where to start again."""
    program, again = log_form.program, []
    space = program.space
    early: list[Iterate] = []

    def wanting(iterate: Iterate) -> bool:
        if not early or (iterate.point[1] @ iterate.point[2] > _HALFWAY):
            early[:] = [iterate]
        if iterate.gap > _TRUSTED:
            return iterate.steps > steps
        prices, multipliers = log_form.prices(iterate), log_form.multipliers(iterate)
        charge = prices.budgets.sum() * space.prices + prices.joint @ space.joint
        gain = np.maximum(multipliers @ program.system.effect - charge, 0) * (
            program.useful & ~chosen
        )
        if gain @ space.most <= 3 * iterate.gap + solver.tol / 2:
            return False
        chosen[gain > 0] = True
        again.append(_Guess(log_form.decision(iterate), _top_weights(program, multipliers), _AGAIN))
        return True

    nothing = Candidate(space=space, x=0 * space.prices, value=np.inf, y=np.zeros(0))
    found = follow_iterates(
        log_form, solver, start, nothing, lambda f: f.gap <= solver.tol, wanting
    )
    if found.gap <= solver.tol:
        return found.with_(code=OPTIMAL, halfway=early[0]), None
    if program.watch.expired and np.isfinite(found.value):
        return found, None
    return None, again[0] if again else None


def _top_weights(program: Program, multipliers: np.ndarray) -> np.ndarray:
    top = program.system.state == 0
    weights = np.bincount(program.system.row[top], multipliers[top])
    return weights / weights.sum()


def _resumed(program: Program, solver: ConicSolver, near: Candidate) -> Candidate | None:
    """Go on from part of the way to `near`, in its decisions, if its program is much the same.

    Its last iterate would not do: from so close to the boundary, steps are short.
    """
    if near.last is None or near.halfway is None or near.multipliers is None:
        return None
    before, space = near.last[0], program.space
    other = before.program
    if not np.array_equal(other.system.origin, program.system.origin) or not np.array_equal(
        other.space.origin, np.asarray(space.origin)
    ):
        return None
    moved = abs(np.log(space.amounts.min() / other.space.amounts.min()))
    moved += np.abs(other.system.log_weight - program.system.log_weight) @ near.multipliers
    if not (moved < _LIKE and program.useful[before.decisions].all()):
        return None
    chosen = before.chosen.copy()
    log_form = LogForm(program, chosen)
    old, new = before.form, log_form.form
    if not np.array_equal(old.row, new.row) or (np.isinf(old.hi) != np.isinf(new.hi)).any():
        return None
    start = log_form.start(near.x, near.y, near.multipliers, _COLD)._replace(resume=near.halfway)
    found, guess = _attempt(log_form, solver, start, chosen, _WARM_STEPS)
    return found or _started_warm(program, solver, guess, chosen)


def _start(
    log_form: LogForm, point: Point, multipliers: np.ndarray, worth: np.ndarray, gap: float
) -> Start:
    """A point near the central path at this `gap`, given each decision's gain for its money."""
    program, form = log_form.program, log_form.form
    space, money = program.space, program.space.spending(point.x)
    value = worth @ money / money.sum() if money.any() else worth.max()
    count = len(form.g) + len(log_form.decisions) + np.isfinite(form.hi).sum()
    resistance = space.prices * np.maximum(value - worth, 0.1 * value) + TINY
    edge = np.minimum(gap / count / resistance, 0.1 * space.most)
    y = np.log(np.maximum(point.p, TINY))
    y[0] = point.tops.max() + 0.2 * gap
    start = log_form.start(np.clip(point.x, edge, space.upper - edge), y, multipliers, gap)
    rows = start.row_multipliers
    rows[np.isinf(rows)] = 0.1 * value * money.sum()
    for _, terms, amount in log_form.budgets:
        rows[form.row[terms]] = value * amount
    # The solver raises a linear row's multiplier by its weight in the barrier.
    return start._replace(
        row_multipliers=rows / np.maximum(start.weights * count * (form.sizes == 1), 1)
    )
