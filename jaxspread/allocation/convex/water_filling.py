"""A cheap guess at a plan of one stage under a budget, with no matrix factored."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.convex.posynomials import CONSTANT, TINY
from jaxspread.allocation.convex.program import Program

# The first and the last temperature of the smoothed maximum.
_TEMPERATURES = 0.5, 0.15


class Stride(NamedTuple):
    """How many steps to take, with how many sweeps of the states in each.

    Attributes:
        damping: the share of a step that is taken.
        gains, weights: the share of the last step's that is carried over.
    """

    steps: int
    sweeps: int
    damping: float
    gains: float
    weights: float


# Near endless spread, and on large maps, long steps only move the worst node from place to place.
QUICK, CAREFUL = Stride(10, 8, 0.5, 0.5, 0.0), Stride(32, 12, 0.12, 0.0, 0.7)


class Filled(NamedTuple):
    """A decision, with what the sweeps made of it.

    Attributes:
        weights: on the rows of the value's maximum.
        worth: what a first unit of money would gain at each decision.
    """

    x: np.ndarray
    weights: np.ndarray
    worth: np.ndarray
    log_value: float


@np.errstate(over="ignore", invalid="ignore")  # Sweeps diverge where the risk is infinite.
def water_filled(program: Program, pace: Stride) -> Filled | None:
    """Each step would be optimal if sites were independent. States follow by a few sweeps."""
    system, space = program.system, program.space
    top, constant = system.state == 0, system.column == CONSTANT
    inner = np.flatnonzero(~top & ~constant)
    state, column, effect = system.state[inner], system.column[inner], system.effect[inner]
    starts = np.searchsorted(state, np.arange(system.states + 1))
    matrix = sp.csr_array((system.weight[inner], column, starts), (system.states,) * 2)
    transposed, gather, plain = matrix.T, effect.T, system.weight[inner]
    cost = np.bincount(system.state[constant], system.weight[constant], system.states)
    row, read, outbreak = system.row[top], system.column[top], system.weight[top]
    x, p, q = 0 * space.prices, cost, 0 * cost
    worth, weights = x, np.zeros(row.max() + 1)
    for temperature in np.geomspace(*_TEMPERATURES, pace.steps):
        matrix.data = transposed.data = plain * np.exp(-(effect @ x))
        for _ in range(pace.sweeps):
            p = cost + matrix @ p
        totals = np.bincount(row, outbreak * p[read]) + TINY
        if not np.isfinite(totals).all():
            return None
        new = (totals / totals.max()) ** (1 / temperature)
        weights = pace.weights * weights + (1 - pace.weights) * new / new.sum()
        weights /= weights.sum()
        seed = np.bincount(read, outbreak * (weights / totals)[row], system.states)
        for _ in range(pace.sweeps):
            q = seed + transposed @ q
        gain = gather @ (matrix.data * q[state] * p[column])
        first = gain * np.exp(np.minimum(x, 30)) / space.prices * program.useful
        worth = pace.gains * worth + first
        best = _fill(np.log(worth + TINY), program)
        x = x + pace.damping * (best - x)
    x = space.repair(np.where(best > 0, x, 0.0))
    matrix.data = plain * np.exp(-(effect @ x))
    for _ in range(2 * pace.sweeps):
        p = cost + matrix @ p
    return Filled(x, weights, worth, np.log(np.bincount(row, outbreak * p[read]).max() + TINY))


def _fill(height: np.ndarray, program: Program) -> np.ndarray:
    """``clip(height - level, 0, most)``, at about the level at which it costs the budget."""
    space, amount = program.space, program.space.amounts.min()
    most, level = space.most * program.useful, height.max()
    # Spending is near enough convex in the level for Newton's method, once it is past the budget.
    level -= 3.0
    for _ in range(8):
        at = np.flatnonzero(height > level)
        depth, price = height[at] - level, space.prices[at]
        excess = price @ np.minimum(depth, most[at]) - amount
        if abs(excess) < 0.01 * amount:
            break
        level += np.clip(excess / (price @ (depth < most[at]) + TINY), -3, 3)
    return np.clip(height - level, 0, most)
