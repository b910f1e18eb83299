"""Lower bounds on the optimum that hold whatever solver supplied the multipliers.

`System.minorant` gives ``log value(x) >= a + g @ x`` everywhere. What is left is a linear function
over the allowed set, which Lagrangian duality bounds for any multipliers. For one stage that is a
fractional knapsack, solved exactly.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse as sp

from jaxspread.allocation.allowed import Allowed


class Prices(NamedTuple):
    """Multipliers, in the units of the objective: log value, or money under a cap.

    Attributes:
        value: of the log value; 1 where that is the objective.
        purses: of each of `Allowed.purses`.
        joint: of each row of `Allowed.joint`.
    """

    value: float
    purses: np.ndarray
    joint: np.ndarray


class Bound(NamedTuple):
    """A lower bound, the multipliers that prove it, and each decision's reduced cost at 0."""

    lower: float
    prices: Prices
    reduced: np.ndarray


def lower_bound(
    allowed: Allowed,
    a: float,
    g: np.ndarray,
    cap: float | None,
    prices: Prices | None = None,
    weights: np.ndarray | None = None,
) -> Bound:
    """Bound the least log value or, with `cap`, the least spending that keeps the value under it.

    `prices` are improved one at a time. Without them, a linear programme finds them.
    `weights` take the place of the real prices in that least spending.
    """
    billed = (allowed.price if weights is None else weights) * (cap is not None)
    room = 0.0 if cap is None else np.log(cap)
    if prices is None:
        prices = _prices(allowed, g, billed, None if cap is None else room - a)
    weight, purses = prices.value, np.maximum(prices.purses, 0.0)
    joint = np.maximum(prices.joint, 0.0)
    fixed, price, most = joint @ allowed.joint, allowed.price, allowed.most
    curved = allowed.levers.reciprocal

    def charge() -> np.ndarray:
        """What multiplies each decision's ``x``, or ``expm1(x)``, through its price."""
        rate = np.zeros(len(g))
        for (paid, _), multiplier in zip(allowed.purses, purses, strict=True):
            rate[paid] += multiplier
        return billed + rate * price

    if cap is not None:
        weight = _multiplier(charge(), fixed, 0 * g, g, most, room - a, curved)
    slope = weight * g + fixed
    for k, (paid, amount) in enumerate(allowed.purses):
        purses[k] = 0.0
        parts = charge()[paid], slope[paid], price[paid], 0 * g[paid], most[paid]
        purses[k] = _multiplier(*parts, amount, curved)
    cost = charge()
    x = _cheapest(cost, slope, most, curved)
    lower = cost @ (np.expm1(x) if curved else x) + slope @ x + weight * (a - room) - joint.sum()
    lower -= purses @ [amount for _, amount in allowed.purses]
    return Bound(float(lower), Prices(weight, purses, joint), cost + slope)


def _cheapest(cost: np.ndarray, slope: np.ndarray, most: np.ndarray, curved: bool) -> np.ndarray:
    """Minimise ``cost * x + slope * x``, or ``cost * expm1(x) + slope * x``, entry by entry."""
    worth = cost + slope < 0
    if not curved:
        return most * worth
    with np.errstate(all="ignore"):
        return np.where(worth, np.minimum(np.log(-slope / cost), most), 0.0)


def _multiplier(
    cost: np.ndarray,
    slope: np.ndarray,
    on_cost: np.ndarray,
    on_slope: np.ndarray,
    most: np.ndarray,
    room: float,
    curved: bool,
) -> float:
    """The best multiplier of one constraint, which adds itself to `cost` and `slope`."""

    def excess(multiplier: float) -> float:
        x = _cheapest(cost + multiplier * on_cost, slope + multiplier * on_slope, most, curved)
        return float(on_cost @ (np.expm1(x) if curved else x) + on_slope @ x - room)

    left = excess(0.0)
    if left <= 0:
        return 0.0
    if curved:
        if excess(np.exp(150)) > 0 or excess(np.exp(-150)) <= 0:
            return 0.0
        return np.exp(scipy.optimize.brentq(lambda t: excess(np.exp(t)), -150, 150, disp=False))
    base, rate = cost + slope, on_cost + on_slope
    turns = np.flatnonzero(np.where(base < 0, rate > 0, rate < -1e-200))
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


def _prices(allowed: Allowed, g: np.ndarray, billed: np.ndarray, room: float | None) -> Prices:
    purses, joint = len(allowed.purses), allowed.joint.shape[0]
    nothing = Prices(1.0, np.zeros(purses), np.zeros(joint))
    if allowed.levers.reciprocal or not g.size or not (joint or purses + (room is not None) > 1):
        return nothing
    rows = np.zeros((purses + 1, len(g)))
    for row, (paid, _) in zip(rows, allowed.purses, strict=False):
        row[paid] = allowed.price[paid]
    rows[-1] = 0.0 if room is None else g
    sides = np.r_[[amount for _, amount in allowed.purses], room or 0.0, np.ones(joint)]
    result = scipy.optimize.linprog(
        g if room is None else billed,
        sp.vstack([sp.csr_array(rows), allowed.joint]),
        sides,
        bounds=np.c_[0 * g, allowed.most],
        options={"dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        return nothing
    dual = -result.ineqlin.marginals
    return Prices(1.0 if room is None else dual[purses], dual[:purses], dual[purses + 1 :])
