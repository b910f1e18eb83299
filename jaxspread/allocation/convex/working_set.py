"""Newton's method in the few decisions that matter, for problems of many steps.

Factoring the whole program costs about the cube of the number of steps. But plans are sparse, and
states follow from a plan in one sweep. So here the states are eliminated, and each step solves a
small dense quadratic programme in a working set of decisions, which the certificate's prices renew.
"""

import numpy as np

from jaxspread.allocation.convex.certificate import ShadowPrices, lower_bound
from jaxspread.allocation.convex.linear_system import LinearSystem
from jaxspread.allocation.convex.program import Candidate, Program, assess, certify
from jaxspread.allocation.convex.quadratic_model import Point
from jaxspread.allocation.plan import HEURISTIC, OPTIMAL

# Past this size of working set, dense work stops paying.
MOST_DECISIONS = 1500
MOST_STEPS = 80
# A row of less weight than this is not counted among those that set the maximum.
_IDLE_WEIGHT = 1e-3
# A decision joins once it gains this share of what it is charged.
_NEARLY_PAYS = 0.6
# Stands in for a shadow price of 0, and its square for a charge of 0, in a ratio.
_FREE = 1e-100


def suits(program: Program) -> bool:
    """Whether this is the quicker way to solve `program`."""
    system, space = program.system, program.space
    if not isinstance(system, LinearSystem) or system.has_choices or not space.cost_model.linear:
        return False
    nodes = len(space.ceiling)
    if (
        program.cap is not None
        or space.demands is not None
        or system.states < max(1500, 2.5 * nodes)
    ):
        return False
    return bool(program.useful.any()) and program.space.everything(program.useful) is None


def solve_working_set(program: Program, tol: float) -> Candidate | None:
    """A certified solution, starting from no spending; or None if it finds none that way."""
    space, point = program.space, Point(program, np.zeros(len(program.useful)))
    if not np.isfinite(point.tops).all():
        return None
    weights = np.exp(10 * (point.tops - point.tops.max()))
    weights /= weights.sum()
    prices = ShadowPrices(1.0, np.zeros(len(space.budgets)), np.zeros(space.joint.shape[0]))
    radius, best, idle, lowest = 1.0, np.inf, 0, point
    for step in range(MOST_STEPS):
        # Rows that have risen above the weighted ones must have a say in which decisions join.
        level = weights @ point.tops
        risen = np.maximum(point.tops - level, 0.0) * (weights < _IDLE_WEIGHT)
        multipliers = point.multipliers(weights)
        g = -(multipliers @ program.system.effect)
        bound = lower_bound(space, level - g @ point.x, g, None, prices)
        gap = point.tops.max() - bound.lower
        program.watch.closing(gap, tol)
        lowest = min(lowest, point, key=lambda each: each.tops.max())
        if (late := program.watch.expired) or gap < 0.9 * tol:
            found = assess(program, (lowest if late else point).x)
            found = certify(program, found, multipliers, bound.prices)
            if late or found.gap <= tol:
                return found.with_(code=OPTIMAL if found.gap <= tol else HEURISTIC, steps=step)
        best, idle = (gap, 0) if gap < 0.9 * best else (best, idle + 1)
        if idle >= 4 and step > 8:
            radius, idle, best = radius / 2, 0, gap
        held = np.flatnonzero(point.x)
        # Under a maximum, much that joins is held for a while and then dropped.
        count = max(40, len(held) // (3 if len(weights) > 1 else 1))
        costs = prices if step else bound.prices
        joining = [held, _best(program, point.x, g, costs, count)]
        if risen.max() > 0.1 * gap or risen.max() > 0.01:
            pull = -(point.multipliers(risen / risen.sum()) @ program.system.effect)
            joining.append(_best(program, point.x, pull, None, count))
        chosen = np.unique(np.concatenate(joining))
        if not 0 < len(chosen) <= MOST_DECISIONS:
            return None
        x, weights, prices = point.step(chosen, multipliers, weights, radius, 0.05 * tol, gap)
        before = point
        for _ in range(20):
            point = Point(program, space.repair(x))
            if point.tops.max() < before.tops.max() + 1:
                break
            x, radius = (x + before.x) / 2, radius * 0.8
        else:
            return None
    return None


def _best(
    program: Program, x: np.ndarray, g: np.ndarray, prices: ShadowPrices | None, count: int
) -> np.ndarray:
    """The unused decisions that gain most for what they are charged: `count`, over the stages."""
    space = program.space
    charge = space.prices.copy()
    if prices is not None:
        rate = space.by_decision(prices.budgets)
        g, charge = g + prices.joint @ space.joint, charge * np.maximum(rate, _FREE)
    merit = -g / np.maximum(charge, _FREE**2) * (program.useful & (x == 0))
    merit = merit.reshape(space.shape)
    stages, sites = merit.shape
    each = min(max(count // stages, 6), sites)
    top = np.argpartition(-merit, each - 1, axis=1)[:, :each] + sites * np.arange(stages)[:, None]
    return top[merit.ravel()[top] > (0.0 if prices is None else _NEARLY_PAYS)]
