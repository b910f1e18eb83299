"""Newton's method in the few decisions that matter, for problems of many steps.

Factoring the normal form costs about the cube of the number of steps, but plans are sparse and the
states follow from a plan in one sweep. So here the states are eliminated, and each step solves a
small dense quadratic programme in a working set of decisions, which the certificate's prices renew.
"""

import numpy as np

from jaxspread.allocation.certificate import Prices, lower_bound
from jaxspread.allocation.condensed_model import Point
from jaxspread.allocation.linear_system import LinearSystem
from jaxspread.allocation.plan import OPTIMAL
from jaxspread.allocation.problem import Problem, Solution, assess, certify

# Past this size of working set, dense work stops paying.
MOST_DECISIONS = 1500
MOST_STEPS = 80


def suits(problem: Problem) -> bool:
    """Whether this is the quicker way to solve `problem`."""
    system, levers = problem.system, problem.allowed.levers
    if not isinstance(system, LinearSystem) or system.has_choices or levers.reciprocal:
        return False
    nodes = len(levers.ceiling)
    if problem.cap is not None or system.states < max(1500, 2.5 * nodes):
        return False
    return bool(problem.useful.any()) and problem.allowed.everything(problem.useful) is None


def solve_condensed(problem: Problem, tol: float) -> Solution | None:
    """A certified solution, starting from no spending; or None if it finds none that way."""
    allowed, point = problem.allowed, Point(problem, np.zeros(len(problem.useful)))
    if not np.isfinite(point.tops).all():
        return None
    weights = np.exp(10 * (point.tops - point.tops.max()))
    weights /= weights.sum()
    prices = Prices(1.0, np.zeros(len(allowed.purses)), np.zeros(allowed.joint.shape[0]))
    radius, best, idle = 2.0, np.inf, 0
    for step in range(MOST_STEPS):
        # Rows that have risen above the weighted ones must have a say in which decisions join.
        level = weights @ point.tops
        risen = np.maximum(point.tops - level, 0.0) * (weights < 1e-3)
        flow = point.flow(weights)
        g = -(flow @ problem.system.effect)
        bound = lower_bound(allowed, level - g @ point.x, g, None, prices)
        gap = point.tops.max() - bound.lower
        if gap < 0.9 * tol:
            found = certify(problem, assess(problem, point.x), flow, bound.prices)
            if found.gap <= tol:
                return found.with_(code=OPTIMAL, steps=step)
        best, idle = (gap, 0) if gap < 0.9 * best else (best, idle + 1)
        if idle >= 4 and step > 8:
            radius, idle, best = radius / 2, 0, gap
        held = np.flatnonzero(point.x)
        count = max(40, len(held) // 2)
        costs = prices if step else bound.prices
        joining = [held, _best(problem, point.x, g, costs, count)]
        if risen.max() > 0.1 * gap or risen.max() > 0.01:
            pull = -(point.flow(risen / risen.sum()) @ problem.system.effect)
            joining.append(_best(problem, point.x, pull, None, count))
        chosen = np.unique(np.concatenate(joining))
        if not 0 < len(chosen) <= MOST_DECISIONS:
            return None
        x, weights, prices = point.step(chosen, flow, weights, radius, 0.05 * tol, gap)
        before = point
        for _ in range(20):
            point = Point(problem, allowed.repair(x))
            if point.tops.max() < before.tops.max() + 1:
                break
            x, radius = (x + before.x) / 2, radius * 0.8
        else:
            return None
    return None


def _best(
    problem: Problem, x: np.ndarray, g: np.ndarray, prices: Prices | None, count: int
) -> np.ndarray:
    """The unused decisions that gain most for what they are charged: `count`, over the stages."""
    allowed = problem.allowed
    charge = allowed.price.copy()
    if prices is not None:
        rate = np.zeros(len(x))
        for (paid, _), price in zip(allowed.purses, prices.purses, strict=True):
            rate[paid] += price
        g, charge = g + prices.joint @ allowed.joint, charge * np.maximum(rate, 1e-100)
    merit = -g / np.maximum(charge, 1e-200) * (problem.useful & (x == 0))
    merit = merit.reshape(allowed.levers.shape)
    stages, sites = merit.shape
    each = min(max(count // stages, 6), sites)
    top = np.argpartition(-merit, each - 1, axis=1)[:, :each] + sites * np.arange(stages)[:, None]
    return top[merit.ravel()[top] > (0.0 if prices is None else 0.9)]
