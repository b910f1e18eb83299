"""Follow the optimum from one control step to the next, without a conic solve.

The gradient of the risk says what share of it passes through each site. Were the sites
independent, water-filling on those shares would be optimal; repeating the two is a fixed-point
iteration, which Anderson's method speeds up. Log risk is convex, so the same gradient proves the
gap. States, factors and shares are all carried over from the step before.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.control.fill import fill
from jaxspread.allocation.convex.posynomials import CONSTANT, TINY, PosynomialSystem
from jaxspread.allocation.resources.space import BUDGET_MARGIN
from jaxspread.solvers.linalg.resolvent import Resolvent

MEMORY = 8  # past iterates that Anderson's method blends
MOST_ITERATIONS = 120
PATIENCE = 20  # iterations in which the gap must halve
# The accuracy of the states at a cold start, and at the first iteration.
_COLD, _FIRST = 1e-3, 1e-2
# A certificate needs states to this share of the tolerance, within these limits.
_EXACT, _EXACT_LIMITS = 1e-4, (1e-14, 1e-10)
# Shares of their largest that stand in for a price, and for a site's share of the risk, of 0.
_FREE, _ABSENT = 1e-30, 1e-9
# Anderson's least squares are regularised: in the scale of each residual, and on the diagonal.
_LEAST_SCALE, _RIDGE = 1e-14, 1e-10


class Tracked(NamedTuple):
    """Purchases ``(stages, sites)``, the system's states under them, and their proven gap."""

    x: np.ndarray
    states: np.ndarray
    gap: float


class Sensitivities:
    """States of a total-risk system and their adjoints, refined as its weights drift.

    Old factors serve as a preconditioner for as long as they make the residuals fall quickly.
    """

    def __init__(self, system: PosynomialSystem) -> None:
        self.system = system
        self._inner = inner = np.flatnonzero((system.column != CONSTANT) & (system.state > 0))
        self._state, self._column = system.state[inner], system.column[inner]
        starts = np.searchsorted(self._state, np.arange(system.states + 1))
        parts = np.ones(len(inner)), self._column, starts
        self._matrix = sp.csr_array(parts, shape=(system.states,) * 2)
        self._transposed = self._matrix.T
        self._effect = system.effect[inner]
        self._gather = sp.csr_array(self._effect.T)
        self.moved = np.diff(self._gather.indptr) > 0
        self._resolvent: Resolvent | None = None
        self.p, self._q = np.zeros((2, system.states))

    def reweigh(self, weight: np.ndarray) -> None:
        system = self.system
        top, constant = system.state == 0, system.column == CONSTANT
        self._weight = weight[self._inner]
        self._cost = np.bincount(system.state[constant], weight[constant], system.states)
        self._outbreak = np.bincount(system.column[top], weight[top], system.states)

    def shares(self, u: np.ndarray, accuracy: float) -> np.ndarray | None:
        """Minus the gradient of the log value at `u`; None where the value is infinite.

        Every state meets its equation to within `accuracy` of its own size.
        """
        weight = self._weight * np.exp(-(self._effect @ u.ravel()))
        self._matrix.data = self._transposed.data = weight
        if not self._refine(accuracy):
            self._resolvent = None
            matrix = self._matrix.copy()
            matrix.sum_duplicates()
            resolvent = Resolvent(matrix)
            if not resolvent.stable:
                return None
            self.p, self._q = resolvent.solve(self._cost), resolvent.solve(self._outbreak, True)
            self._resolvent = resolvent
        value = self._outbreak @ self.p
        if not 0 < value < np.inf:
            self._resolvent = None
            return None
        multipliers = weight * self._q[self._state] * self.p[self._column]
        return (self._gather @ multipliers).reshape(u.shape) / value

    def _refine(self, accuracy: float) -> bool:
        if self._resolvent is None:
            return False
        for states, matrix, side, transpose in (
            (self.p, self._matrix, self._cost, False),
            (self._q, self._transposed, self._outbreak, True),
        ):
            for sweep in range(9):
                residual = matrix @ states + side - states
                if sweep and (np.abs(residual) <= accuracy * states + TINY).all():
                    break
                states += self._resolvent.solve(residual, transpose)
            else:
                return False
        return True


class Tracker:
    """Least total risk under a budget for each stage, for lasting purchases at a log cost.

    Args:
        strength: for each site, the most by which one unit of it cuts a log rate.
    """

    def __init__(self, strength: np.ndarray, tol: float) -> None:
        self._strength, self._tol = strength, tol
        self._exact = float(np.clip(_EXACT * tol, *_EXACT_LIMITS))
        self._sensitivities: Sensitivities | None = None
        self._z: np.ndarray | None = None
        self._levels: np.ndarray | None = None
        self.iterations = 0

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_sensitivities": None}  # Factors cannot be pickled or copied.

    def solve(
        self,
        system: PosynomialSystem,
        weight: np.ndarray,
        price: np.ndarray,
        room: np.ndarray,
        budget: np.ndarray,
    ) -> Tracked | None:
        """A certified optimum of `system`, whose decisions are amounts in force, or None."""
        if self._sensitivities is None or self._sensitivities.system is not system:
            self._sensitivities = Sensitivities(system)
        model, stages = self._sensitivities, len(budget)
        model.reweigh(weight)
        room = room * model.moved.reshape(stages, -1).any(0)
        amounts = np.cumsum(budget)
        binding = int((amounts < price @ room).sum())
        if not binding or (not budget.any() and price.all()):  # There is nothing to choose.
            u = np.tile(room * (not binding), (stages, 1))
            if model.shares(u, self._exact) is None:
                return None
            return Tracked(np.diff(u, axis=0, prepend=0.0), model.p.copy(), 0.0)
        found = self._iterate(model, price, room, budget, binding) if budget.all() else None
        if found is None:
            self._z = self._levels = None
        return found

    def _iterate(
        self,
        model: Sensitivities,
        price: np.ndarray,
        room: np.ndarray,
        budget: np.ndarray,
        binding: int,
    ) -> Tracked | None:
        """`solve`, where all can be bought once the first `binding` stages are over."""
        strength, amounts = self._strength, np.cumsum(budget)[:binding]
        charged = np.maximum(price, _FREE * price.max())
        log_price = np.log(charged)
        unit_price, unit_room = charged / strength, room * strength

        def field(shares: np.ndarray, u: np.ndarray) -> np.ndarray:
            # A stage that lacks an edge still buys it for the later stages that have it.
            floor = _ABSENT * shares.sum(0) + TINY if binding > 1 else TINY
            return np.log(shares[:binding] + floor) - log_price + strength * u[:binding]

        z, levels = self._z, self._levels
        u = np.zeros((len(budget), len(room)))
        u[binding:] = room
        if z is None or len(z) != binding:
            shares = model.shares(u, _COLD)
            if shares is None:
                return None
            z, levels = field(shares, u), None
        mixer, accuracy, best, improved = _Anderson(z.size), _FIRST, np.inf, 0
        for iteration in range(MOST_ITERATIONS):
            self.iterations += 1
            cut, levels = fill(z, unit_price, unit_room, amounts, levels)
            u[:binding] = np.where(cut < unit_room, cut / strength, room)
            x = _affordable(u, price, budget)
            held = x.cumsum(0) if len(x) > 1 else x
            shares = model.shares(held, accuracy)
            if shares is None:
                return None
            unfilled = u[-1] < room
            gap = _gap(shares, x, levels, charged, room, unfilled, budget)
            if iteration and gap <= self._tol:
                shares = model.shares(held, self._exact)
                if shares is None:
                    return None
                gap = _gap(shares, x, levels, charged, room, unfilled, budget)
                if gap <= self._tol:
                    self._z, self._levels = z, levels
                    return Tracked(x, model.p.copy(), gap)
                accuracy /= 10
            if gap < best / 2:
                best, improved = gap, iteration
            elif iteration > improved + PATIENCE:
                break
            accuracy = max(min(accuracy, gap), self._exact)
            image = field(shares, u)
            in_play = (cut > 0) | (image > levels[:, None])
            z = mixer.mix(z, image, shares[:binding] * in_play)
        return None


def _affordable(u: np.ndarray, price: np.ndarray, budget: np.ndarray) -> np.ndarray:
    """The purchases that bring `u` into force, scaled down where they pass a budget."""
    x = u.copy()
    x[1:] = np.maximum(u[1:] - u[:-1], 0.0)
    most = budget * (1 - BUDGET_MARGIN)
    return x * (most / np.maximum(x @ price, most))[:, None]


def _gap(
    shares: np.ndarray,
    x: np.ndarray,
    levels: np.ndarray,
    price: np.ndarray,
    room: np.ndarray,
    unfilled: np.ndarray,
    budget: np.ndarray,
) -> float:
    """The most that any allowed purchase gains along the tangent at `x`, by Lagrangian duality.

    It holds for any prices of money. Each stage's is raised until no `unfilled` site beats it.
    """
    gain = shares.copy()
    for stage in reversed(range(1, len(gain))):
        gain[stage - 1] += gain[stage]
    money = np.zeros(len(gain))
    money[: len(levels)] = np.exp(np.minimum(levels, 600))[::-1].cumsum()[::-1]
    money = np.maximum(money, (gain * (unfilled / price)).max(1))
    surplus = np.maximum((gain - money[:, None] * price).max(0), 0.0)
    return max(float(-np.expm1(np.vdot(gain, x) - money @ budget - surplus @ room)), 0.0)


class _Anderson:
    """Anderson's acceleration of ``z -> image``, up to a constant that water-filling ignores."""

    def __init__(self, size: int) -> None:
        self._images, self._residuals = np.empty((2, MEMORY, size))
        self._count = 0

    def mix(self, z: np.ndarray, image: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The next point: the blend of past images whose residual is least, under `weight`."""
        slot = self._count % MEMORY
        self._count += 1
        kept = min(self._count, MEMORY)
        self._images[slot], self._residuals[slot] = image.ravel(), (image - z).ravel()
        where = np.flatnonzero(weight > 0)
        if kept == 1 or not where.size:
            return image
        weight = weight.ravel()[where]
        weight /= weight.sum()
        residuals = self._residuals[:kept].take(where, 1)
        residuals -= (residuals @ weight)[:, None]
        gram = (residuals * weight) @ residuals.T
        scale = np.sqrt(gram.diagonal()) + _LEAST_SCALE
        blend = np.linalg.solve(gram / scale / scale[:, None] + _RIDGE * np.eye(kept), 1 / scale)
        blend /= scale
        return ((blend / blend.sum()) @ self._images[:kept]).reshape(z.shape)
