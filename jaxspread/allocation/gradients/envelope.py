"""The gradient of the Lagrangian in every argument of an allocation.

At the optimum it is the gradient of the least value (the envelope theorem). Its derivative along
the answer to a small extra cost ``seed @ x`` is the gradient of ``seed @ x``. One function serves
both: it takes multipliers whose imaginary parts hold that answer, as `Impacts` does.
"""

from typing import NamedTuple

import numpy as np

from jaxspread._checks import Floats
from jaxspread.allocation.gradients.adjoint import Gradient, Impacts, sum_by, ties
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.network import Network

# Rates whose bounds are met within this factor of each other set a site's limit together.
_TOGETHER = 1 + 1e-12


class Multipliers(NamedTuple):
    """The weights of the parts of the Lagrangian.

    Attributes:
        nodes: of the objective, as `Impacts.gradient` takes them.
        cap: of the risk cap.
        budgets, joint: as in `ShadowPrices`.
        upper: of each decision's own limit.
        money: of all spending; 1 under a cap.
    """

    nodes: Floats
    cap: Floats
    budgets: Floats
    joint: Floats
    upper: Floats
    money: Floats

    def plus(self, factor: complex, other: "Multipliers") -> "Multipliers":
        return Multipliers(*(a + factor * b for a, b in zip(self, other, strict=True)))


def envelope(
    impacts: Impacts,
    space: DecisionSpace,
    x: np.ndarray,
    weights: Multipliers,
    seed: np.ndarray,
    solved: np.ndarray,
) -> Gradient:
    """The gradient by name. ``price``, ``limit`` and ``room`` are those of the decision space.

    Args:
        seed: the extra cost of each decision.
        solved: the decisions that the solver moved. The multipliers that hold the others at a
            limit or at an empty budget are found here.
    """
    stages, sites = space.shape
    found, slope = impacts.gradient(x, weights.nodes)
    budgets = np.array(weights.budgets, complex)
    charge = weights.money + space.by_decision(budgets)
    bought, marginal = space.cost_model.cost(x), space.prices * space.cost_model.marginal(x)
    gain = -(slope + seed + weights.joint @ space.joint + charge * marginal)
    upper = np.where(~solved & (x.real > 0), gain, weights.upper)
    _fill_empty(space, budgets, gain - _crowding(space, upper))

    peak = space.kernel.max(0)
    limit = -np.divide(1, peak, np.zeros(stages), where=peak > 0) @ upper.reshape(stages, sites)
    sizes = np.r_[space.limit, space.room[space.shared]]
    joint = -sum_by(space.joint_origin, weights.joint, len(sizes)) / sizes
    found["price"], found["limit"] = charge * bought, limit + joint[:sites]
    found["room"] = sum_by(space.shared, joint[sites:], len(space.room))
    found["risk_cap"] = -weights.cap
    if space.budget is not None:
        found["budget"] = -budgets[:stages]
    if space.total is not None:
        found["total_budget"] = -budgets[-1]
    return found


def _crowding(space: DecisionSpace, upper: np.ndarray) -> np.ndarray:
    """What a purchase costs by displacing another stage's that has reached the site's limit."""
    peak = space.kernel.max(0)
    overlap = (space.kernel.T[:, :, None] * (space.kernel == peak)).max(1)
    return (overlap / np.where(peak > 0, peak, np.inf) @ upper.reshape(space.shape)).ravel()


def _fill_empty(space: DecisionSpace, budgets: np.ndarray, gain: np.ndarray) -> None:
    """Price each empty budget by the best use of its first money."""
    empty = [k for k, (_, amount) in enumerate(space.budgets) if amount == 0]
    blocks = np.zeros((len(empty), len(gain)), bool)
    for block, k in zip(blocks, empty, strict=True):
        block[space.budgets[k][0]] = True
    buyable = (blocks.sum(0) == 1) & (space.prices > 0) & (space.upper > 0) & (gain.real > 0)
    for block, k in zip(blocks & buyable, empty, strict=True):
        if block.any():
            worth = gain[block] / space.prices[block]
            budgets[k] = ties(worth.real) @ worth


def add(total: Gradient, more: Gradient, factor: float = 1.0) -> Gradient:
    """``total + factor * more``, by name."""
    return total | {name: total.get(name, 0.0) + factor * part for name, part in more.items()}


def to_arguments(found: Gradient, net: Network, space: DecisionSpace) -> Gradient:
    """Hand the sites' prices and limits back to the arguments that they were made from."""
    found, edges = dict(found), len(net.source)
    price = found.pop("price").reshape(space.shape)
    limit, room = found.pop("limit", 0.0), found.pop("room", 0.0)
    unit, growth = space.cost_model.unit(space.limit)
    limit = limit - (price * space.price).sum(0) * growth / unit
    price = space.listed(price / unit)
    if space.tied:
        found["group_price"] = price
    if not space.tied and space.cuts:
        found["edge_price"] = price[:, :edges]
    if not space.tied and space.heals:
        found["node_price"] = price[:, -net.n :]

    # A site's limit is set by the rate that meets its bound first.
    rate, site, strength = (moves := space.moves.tocoo()).row, moves.col, moves.data
    first = space.room[rate] / strength <= space.limit[site] * _TOGETHER
    each = limit / np.bincount(site, first, space.shape[1])
    room = room + np.bincount(rate, first * each[site] / strength, len(space.room))

    # The room is log(start / end), where start comes from the worst snapshot.
    beta, delta = net.rates()
    start = np.r_[beta.max(0), space.ceiling - delta.min(0)]
    end = np.r_[space.bound[:edges], space.ceiling - space.bound[edges:]]
    of_start, of_end = (
        np.divide(room, side, np.zeros(len(side)), where=space.room > 0) for side in (start, -end)
    )
    through_room = {
        "beta": of_start[:edges] * ties(beta),
        "delta": -of_start[edges:] * ties(-delta),
        "beta_min": of_end[:edges],
        "delta_max": -of_end[edges:],
        "delta_ceiling": (of_start + of_end)[edges:],
    }
    return add(found, through_room)
