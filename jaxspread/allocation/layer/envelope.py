"""The gradient of the Lagrangian in every argument of an allocation.

At the optimum it is the gradient of the least value (the envelope theorem). Its derivative along
the answer to a small extra cost ``seed @ x`` is the gradient of ``seed @ x``. One function serves
both: it takes multipliers whose imaginary parts hold that answer, as `Impacts` does.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxspread.allocation.allowed import Allowed
from jaxspread.allocation.layer.impact import Gradient, Impacts, sum_by, ties
from jaxspread.allocation.levers import Levers
from jaxspread.network import Network


class Multipliers(NamedTuple):
    """The weights of the parts of the Lagrangian.

    Attributes:
        nodes: of the objective, as `Impacts.gradient` takes them.
        cap: of the risk cap.
        purses, joint: as in `Prices`.
        upper: of each decision's own limit.
        money: of all spending; 1 under a cap.
    """

    nodes: Any
    cap: Any
    purses: Any
    joint: Any
    upper: Any
    money: Any

    def plus(self, factor: complex, other: "Multipliers") -> "Multipliers":
        return Multipliers(*(a + factor * b for a, b in zip(self, other, strict=True)))


def envelope(
    impacts: Impacts,
    allowed: Allowed,
    x: np.ndarray,
    weights: Multipliers,
    seed: np.ndarray,
    solved: np.ndarray,
) -> Gradient:
    """The gradient by name. ``price``, ``limit`` and ``room`` are those of the levers.

    Args:
        seed: the extra cost of each decision.
        solved: the decisions that the solver moved. The multipliers that hold the others at a
            limit or at an empty budget are found here.
    """
    levers = allowed.levers
    stages, sites = levers.shape
    found, slope = impacts.gradient(x, weights.nodes)
    purses = np.array(weights.purses, complex)
    charge = np.full(len(x), weights.money, complex)
    for (paid, _), multiplier in zip(allowed.purses, purses, strict=True):
        charge[paid] += multiplier
    bought = np.expm1(x.real) + 1j * x.imag * np.exp(x.real) if levers.reciprocal else x
    marginal = allowed.price * (1 + bought * levers.reciprocal)
    gain = -(slope + seed + weights.joint @ allowed.joint + charge * marginal)
    upper = np.where(~solved & (x.real > 0), gain, weights.upper)
    _fill_empty(allowed, purses, gain - _crowding(levers, upper))

    peak = levers.kernel.max(0)
    limit = -np.divide(1, peak, np.zeros(stages), where=peak > 0) @ upper.reshape(stages, sites)
    sizes = np.r_[levers.limit, levers.room[levers.shared]]
    joint = -sum_by(allowed.joint_origin, weights.joint, len(sizes)) / sizes
    found["price"], found["limit"] = charge * bought, limit + joint[:sites]
    found["room"] = sum_by(levers.shared, joint[sites:], len(levers.room))
    found["risk_cap"] = -weights.cap
    if allowed.budget is not None:
        found["budget"] = -purses[:stages]
    if allowed.total is not None:
        found["total_budget"] = -purses[-1]
    return found


def _crowding(levers: Levers, upper: np.ndarray) -> np.ndarray:
    """What a purchase costs by displacing another stage's that has reached the site's limit."""
    peak = levers.kernel.max(0)
    overlap = (levers.kernel.T[:, :, None] * (levers.kernel == peak)).max(1)
    return (overlap / np.where(peak > 0, peak, np.inf) @ upper.reshape(levers.shape)).ravel()


def _fill_empty(allowed: Allowed, purses: np.ndarray, gain: np.ndarray) -> None:
    """Price each empty budget by the best use of its first money."""
    empty = [k for k, (_, amount) in enumerate(allowed.purses) if amount == 0]
    blocks = np.zeros((len(empty), len(gain)), bool)
    for block, k in zip(blocks, empty, strict=True):
        block[allowed.purses[k][0]] = True
    buyable = (blocks.sum(0) == 1) & (allowed.price > 0) & (allowed.limit > 0) & (gain.real > 0)
    for block, k in zip(blocks & buyable, empty, strict=True):
        if block.any():
            worth = gain[block] / allowed.price[block]
            purses[k] = ties(worth.real) @ worth


def add(total: Gradient, more: Gradient, factor: float = 1.0) -> Gradient:
    """``total + factor * more``, by name."""
    return total | {name: total.get(name, 0.0) + factor * part for name, part in more.items()}


def to_arguments(found: Gradient, net: Network, levers: Levers) -> Gradient:
    """Hand the levers' prices and limits back to the arguments that they were made from."""
    found, edges = dict(found), len(net.source)
    price = found.pop("price").reshape(levers.shape)
    limit, room = found.pop("limit", 0.0), found.pop("room", 0.0)
    if levers.reciprocal:
        limit = limit + (price * levers.price).sum(0) / np.expm1(-levers.limit)
        price = price / np.expm1(levers.limit)
    whole = np.zeros((len(price), len(levers.room) if levers.groups is None else levers.groups))
    whole[:, levers.origin] = price
    if levers.groups is None:
        found["edge_price"], found["node_price"] = whole[:, :edges], whole[:, edges:]
    else:
        found["group_price"] = whole

    # A site's limit is set by the rate that meets its bound first.
    rate, site, strength = (moves := levers.moves.tocoo()).row, moves.col, moves.data
    first = levers.room[rate] / strength <= levers.limit[site] * (1 + 1e-12)
    each = limit / np.bincount(site, first, levers.shape[1])
    room = room + np.bincount(rate, first * each[site] / strength, len(levers.room))

    # The room is log(start / end), where start comes from the worst snapshot.
    beta, delta = net.rates()
    start = np.r_[beta.max(0), levers.ceiling - delta.min(0)]
    end = np.r_[levers.bound[:edges], levers.ceiling - levers.bound[edges:]]
    of_start, of_end = (
        np.divide(room, side, np.zeros(len(side)), where=levers.room > 0) for side in (start, -end)
    )
    through_room = {
        "beta": of_start[:edges] * ties(beta),
        "delta": -of_start[edges:] * ties(-delta),
        "beta_min": of_end[:edges],
        "delta_max": -of_end[edges:],
        "delta_ceiling": (of_start + of_end)[edges:],
    }
    return add(found, through_room)
