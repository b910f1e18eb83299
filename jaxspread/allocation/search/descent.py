"""Projected stochastic gradient descent on a plan.

Whole sites are bought with probabilities, which go to 0 and 1 by themselves. A site in a barrier
is worth nothing until the barrier is nearly closed, so a descent may begin with several times the
budget and shrink it on the way. That is a continuation method.
"""

from typing import NamedTuple

import numpy as np

from jaxspread.allocation.search.market import ROUNDING, Market
from jaxspread.allocation.search.oracle import LEAK, PlanOracle

# The share of its range by which the first and the last step move a decision of typical worth; and
# the share of the steps, at the end, whose iterates are averaged.
_WHOLE, _DIVISIBLE = (0.2, 0.05, 0.15), (0.1, 0.002, 0.25)
# Gains go into a reserve, of which each step uses this share. That is momentum.
_RELEASED = 0.3
# Gains are heavy-tailed, so a step uses no more than the first of these times the typical gain.
# Dropping the rest would undervalue sites that stop rare, large outbreaks, so up to the second is
# kept for later steps.
_CLIP, _RESERVE = 3.0, 30.0
# A divisible decision remembers up to this many steps below 0, as in dual averaging (Xiao 2010).
# Otherwise noise alone would keep a little money on every site.
_DEBT = 20.0
# The share of the steps by which the budget has shrunk to its true size.
_SHRUNK = 0.8
# With fewer steps than it should have, a descent lengthens them by up to this factor.
_LONGEST_STRIDE = 2.0
_SHIFT_TOL = 1e-5


class Continuation(NamedTuple):
    """How to descend.

    Attributes:
        work: how much to do.
        steps: in how many steps, if the work pays for that many.
        overspend: the factor on the budgets at the first step.
        rate: a factor on the length of the steps.
    """

    work: float
    steps: int
    overspend: float = 1.0
    rate: float = 1.0


def descend(oracle: PlanOracle, market: Market, x: np.ndarray, course: Continuation) -> np.ndarray:
    """An allowed decision, from descending from `x`, which need not be one."""
    space, effort = market.space, oracle.effort
    steps = int(np.clip(course.work / oracle.least_work(True), 1, course.steps))
    first, last, averaged = _WHOLE if market.whole else _DIVISIBLE
    stride = course.rate * min(course.steps / steps, _LONGEST_STRIDE) * market.top
    soft = 1 - LEAK if market.whole else 1.0
    project, reserve, summed = Projection(market), market.nothing, market.nothing
    x, since, count, done = project(x, course.overspend), effort.elapsed, 0, 0.0
    end = effort.spent + course.work
    while done < 1:
        share = max(end - effort.spent, 0.0) / max((1 - done) * steps, 1.0)
        gain = oracle.gains(soft * x, oracle.affordable(share, True)).gain
        reserve += gain / (market.price * space.cost_model.marginal(x)) * (market.top > 0)
        worth = _RELEASED * reserve
        # A deadline that would cut the descent short makes it take longer strides.
        advance = max(1 / steps + ROUNDING, effort.hurry(since) - done)
        done = min(done + advance, 1.0)
        room = course.overspend ** max(1 - done / _SHRUNK, 0.0)
        if (scale := _typical(market, worth, x, room)) > 0:
            used = np.clip(worth / scale, -_CLIP, _CLIP)
            reserve = np.clip(reserve - used * scale, -_RESERVE * scale, _RESERVE * scale)
            rate = (first + (last - first) * done) * min(advance * steps, _LONGEST_STRIDE)
            below = np.clip(project.below, -_DEBT * rate * stride, 0.0)
            x = project(x + below * (not market.whole) + rate * stride * used, room)
        if not market.whole and market.most_sites is not None and done > 1 - _SHRUNK:
            project.keep(x, (1 - _SHRUNK) / (done - (1 - _SHRUNK)))
        if done > 1 - averaged:
            summed, count = summed + x, count + 1
    return market.settle(summed / count, worth)


def _typical(market: Market, worth: np.ndarray, x: np.ndarray, room: float) -> float:
    """The gain for a unit of money at the sites that deserve it."""
    if not market.whole:
        money = market.space.spending(x) * (x < market.top)
        if (total := np.vdot(money, np.maximum(worth, 0))) > 0:
            return total / money.sum()
    gaining = worth[(worth > 0) & (market.space.price > 0)]
    count = min(int(market.size * room) + 1, len(gaining))
    return float(np.partition(gaining, -count)[-count:].mean()) if count else 0.0


class Projection:
    """The nearest decision within the budgets, in the metric of the descent's steps.

    Each limit has a multiplier. They change little from step to step, so one pass of coordinate
    ascent over them at each step keeps up.

    Attributes:
        below: how far under 0 the last projection would have left each decision.
    """

    def __init__(self, market: Market) -> None:
        self.market, space = market, market.space
        self.span, self.top = market.top.ravel(), market.top.ravel().copy()
        self.free = np.flatnonzero((space.prices == 0) & (market.most_sites is None))
        self.below = market.nothing
        self.shifts = np.zeros(len(space.budgets) + 1)
        self.joint, self.bounds = space.joint, np.zeros(space.joint.shape[0])
        self.per_money = self.span / market.price.ravel()
        # A limit on the number of sites is one more budget, in which each site costs the same.
        self.per_site = self.per_money / np.where(self.span > 0, self.span, 1.0)

    def keep(self, x: np.ndarray, excess: float) -> None:
        """Give up for good all but the best-funded sites, `excess` times as many as allowed."""
        money = self.market.space.spending(x).sum(0)
        count = int(max(excess * 2, 1) * (self.market.most_sites or 0))
        self.top.reshape(x.shape)[:, np.argsort(-money, kind="stable")[count:]] = 0

    def __call__(self, y: np.ndarray, room: float) -> np.ndarray:
        market, space, shape = self.market, self.market.space, y.shape
        limits: list[tuple[slice, np.ndarray, float, np.ndarray | None]]
        limits = [(paid, self.span, amount, None) for paid, amount in space.budgets]
        if market.most_sites is not None:
            each = 1 / np.where(self.span > 0, self.span, np.inf)
            limits.append((slice(None), self.per_site, market.most_sites, each))
        y = (
            y.ravel() - self.per_money * (self.bounds @ self.joint)
            if len(self.bounds)
            else y.ravel().copy()
        )
        for (paid, along, _, _), shift in zip(limits, self.shifts, strict=False):
            y[paid] -= shift * along[paid]
        for _ in range(1 if len(limits) + len(self.bounds) == 1 else 3):
            if len(self.bounds):
                y = self._bound(y)
            for k, (paid, along, amount, counted) in enumerate(limits):
                y[paid] += self.shifts[k] * along[paid]
                self.shifts[k] = self._shift(y, paid, along, amount * room, counted)
                y[paid] -= self.shifts[k] * along[paid]
        x, self.below = np.clip(y, 0, self.top), np.minimum(y, 0).reshape(shape)
        if not len(self.bounds):
            x[self.free] = self.top[self.free]
        return x.reshape(shape)

    def _bound(self, y: np.ndarray) -> np.ndarray:
        """One damped Jacobi step on the multipliers of the bounds that decisions share."""
        excess = self.joint @ np.clip(y, 0, self.top) - 1
        binding = (excess > 0) | (self.bounds > 0)
        slope = self.joint @ (self.per_money * (y > 0) * (binding @ self.joint))
        change = np.divide(excess, slope, -self.bounds, where=slope > 0)
        change = np.maximum(change * binding, -self.bounds)
        self.bounds += change
        return y - self.per_money * (change @ self.joint)

    def _shift(
        self,
        y: np.ndarray,
        paid: slice,
        along: np.ndarray,
        amount: float,
        counted: np.ndarray | None,
    ) -> float:
        """How far `y` must move back `along` for one limit to hold."""
        space = self.market.space
        live = np.flatnonzero((y[paid] > 0) & (self.top[paid] > 0)) + (paid.start or 0)
        y, along, top = y[live], along[live], self.top[live]
        weight = space.prices[live] if counted is None else counted[live]

        def excess(shift: float) -> float:
            x = np.minimum(np.maximum(y - shift * along, 0), top)
            return (
                np.einsum("i,i", weight, space.cost_model.cost(x) if counted is None else x)
                - amount
            )

        if excess(0.0) <= 0:
            return 0.0
        furthest = float((y / along).max())
        if excess(furthest) >= 0:
            return furthest
        from scipy.optimize import brentq  # Slow to load, so only where it is needed.

        return brentq(excess, 0.0, furthest, xtol=_SHIFT_TOL * furthest / len(y))
