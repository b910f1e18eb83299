"""Lower bounds on the optimum that hold whatever solver supplied the multipliers.

`PosynomialSystem.minorant` gives ``log value(x) >= a + g @ x`` everywhere. What is left is a linear
function over the allowed set, which Lagrangian duality bounds for any multipliers. For one stage
that is a fractional knapsack, solved exactly.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.resources.cost_models import CostModel
from jaxspread.allocation.resources.space import DecisionSpace

# A multiplier of a curved cost is sought within this many e-folds of 1.
_LOG_RANGE = 150
# A slope nearer to 0 than this would put its breakpoint beyond the range of a float.
_FLAT = 1e-200
# Loose duals would only weaken the bound, so HiGHS is held to its tightest tolerance.
_DUAL_TOLERANCE = 1e-10


class ShadowPrices(NamedTuple):
    """Multipliers, in the units of the objective: log value, or money under a cap.

    Attributes:
        value: of the log value; 1 where that is the objective.
        budgets: of each of `DecisionSpace.budgets`.
        joint: of each row of `DecisionSpace.rows`.
    """

    value: float
    budgets: np.ndarray
    joint: np.ndarray


class Bound(NamedTuple):
    """A lower bound, and the multipliers that prove it."""

    lower: float
    prices: ShadowPrices


def lower_bound(
    space: DecisionSpace,
    a: float,
    g: np.ndarray,
    cap: float | None,
    prices: ShadowPrices | None = None,
    weights: np.ndarray | None = None,
) -> Bound:
    """Bound the least log value or, with `cap`, the least spending that keeps the value under it.

    `prices` are improved one at a time. Without them, a linear programme finds them.
    `weights` take the place of the real prices in that least spending.
    """
    billed = (space.prices if weights is None else weights) * (cap is not None)
    room = 0.0 if cap is None else np.log(cap)
    if prices is None:
        prices = _prices(space, g, billed, None if cap is None else room - a)
    weight, budgets = prices.value, np.maximum(prices.budgets, 0.0)
    joint = np.maximum(prices.joint, 0.0)
    fixed, price, most = joint @ space.rows.matrix, space.prices, space.most
    model = space.cost_model

    def charge() -> np.ndarray:
        """What each decision is charged for a unit of the cost model's cost."""
        return billed + space.by_decision(budgets) * price

    if cap is not None:
        weight = _multiplier(charge(), fixed, 0 * g, g, most, room - a, model)
    slope = weight * g + fixed
    for k, (paid, amount) in enumerate(space.budgets):
        budgets[k] = 0.0
        parts = charge()[paid], slope[paid], price[paid], 0 * g[paid], most[paid]
        budgets[k] = _multiplier(*parts, amount, model)
    cost = charge()
    x = _cheapest(cost, slope, most, model)
    lower = cost @ model.cost(x) + slope @ x + weight * (a - room) - joint @ space.rows.sides
    lower -= budgets @ space.amounts
    return Bound(float(lower), ShadowPrices(weight, budgets, joint))


def _cheapest(
    cost: np.ndarray, slope: np.ndarray, most: np.ndarray, model: CostModel
) -> np.ndarray:
    """Minimise ``cost * model.cost(x) + slope * x``, entry by entry."""
    worth = cost * model.marginal(0.0) + slope < 0
    if model.linear:
        return most * worth
    with np.errstate(all="ignore"):
        return np.where(worth, np.minimum(model.best_response(-slope / cost), most), 0.0)


def _multiplier(
    cost: np.ndarray,
    slope: np.ndarray,
    on_cost: np.ndarray,
    on_slope: np.ndarray,
    most: np.ndarray,
    room: float,
    model: CostModel,
) -> float:
    """The best multiplier of one constraint, which adds itself to `cost` and `slope`."""

    def excess(multiplier: float) -> float:
        x = _cheapest(cost + multiplier * on_cost, slope + multiplier * on_slope, most, model)
        return float(on_cost @ model.cost(x) + on_slope @ x - room)

    left = excess(0.0)
    if left <= 0:
        return 0.0
    if not model.linear:
        if excess(np.exp(_LOG_RANGE)) > 0 or excess(np.exp(-_LOG_RANGE)) <= 0:
            return 0.0
        from scipy.optimize import brentq  # Slow to load, and not needed by the log cost.

        ends = -_LOG_RANGE, _LOG_RANGE
        return np.exp(brentq(lambda t: excess(np.exp(t)), *ends, disp=False))
    base, rate = cost + slope, on_cost + on_slope
    turns = np.flatnonzero(np.where(base < 0, rate > 0, rate < -_FLAT))
    if not turns.size:
        return 0.0
    at = -base[turns] / rate[turns]
    # Summed from the far end, the small amounts near a tight budget are not lost in rounding.
    order = np.argsort(at)
    sizes = (np.abs(rate) * most)[turns[order]]
    if on_cost.any():
        crossing = len(sizes) - 1 - np.searchsorted(np.cumsum(sizes[::-1]), room)
    else:
        crossing = np.searchsorted(np.cumsum(sizes), left)
    return float(at[order[np.clip(crossing, 0, len(sizes) - 1)]])


def _prices(
    space: DecisionSpace, g: np.ndarray, billed: np.ndarray, room: float | None
) -> ShadowPrices:
    budgets, joint = len(space.budgets), len(space.rows.sides)
    nothing = ShadowPrices(1.0, np.zeros(budgets), np.zeros(joint))
    if not space.cost_model.linear or not g.size or not (joint or budgets + (room is not None) > 1):
        return nothing
    from scipy.optimize import linprog

    rows = np.zeros((budgets + 1, len(g)))
    for row, (paid, _) in zip(rows, space.budgets, strict=False):
        row[paid] = space.prices[paid]
    rows[-1] = 0.0 if room is None else g
    sides = np.r_[space.amounts, room or 0.0, space.rows.sides]
    result = linprog(
        g if room is None else billed,
        sp.vstack([sp.csr_array(rows), space.rows.matrix]),
        sides,
        bounds=np.c_[0 * g, space.most],
        options={"dual_feasibility_tolerance": _DUAL_TOLERANCE},
    )
    if not result.success:
        return nothing
    dual = -result.ineqlin.marginals
    return ShadowPrices(1.0 if room is None else dual[budgets], dual[:budgets], dual[budgets + 1 :])
