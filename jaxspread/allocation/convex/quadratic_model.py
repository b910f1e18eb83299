"""The quadratic model of a linear system's log value, with the states eliminated."""

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.convex.certificate import ShadowPrices
from jaxspread.allocation.convex.linear_system import LinearSystem
from jaxspread.allocation.convex.posynomials import CONSTANT, TINY
from jaxspread.allocation.convex.program import Program
from jaxspread.solvers.interior_point.quadratic import solve_quadratic

# The entries in the right-hand sides of one sweep, few enough to stay in the cache.
_ENTRIES = 500_000
# The model divides by states, and cannot be formed where one is below this.
_LEAST_STATE = 1e-250
# Top rows above the first weight count as binding; those above the second stay in the model.
_BINDING, _KEPT = 1e-8, 1e-12
# A step is solved to this share of the present gap, within the limits that follow.
_STEP_ACCURACY, _ACCURACY_LIMITS = 1e-6, (1e-13, 1e-7)


class Point:
    """A decision with its states. `tops` are the logs of the rows whose largest is the value."""

    def __init__(self, program: Program, x: np.ndarray) -> None:
        assert isinstance(program.system, LinearSystem)
        self.program, self.system, self.x = program, program.system, x
        system = self.system
        weight = system.weight * np.exp(-(system.effect @ x))
        self.resolvent, self.p = system.states_under(weight, system.state > 0)
        self.top = system.state == 0
        self.amount = weight * np.where(system.column == CONSTANT, 1.0, self.p[system.column])
        self.totals = np.bincount(system.row[self.top], self.amount[self.top])
        usable = self.resolvent.stable and (self.p[1:] > _LEAST_STATE).all()
        self.tops = np.log(self.totals) if usable else np.full(len(self.totals), np.inf)
        self._reads = system.row[self.top], system.column[self.top]

    def multipliers(self, weights: np.ndarray) -> np.ndarray:
        """The balanced term multipliers that put `weights` on the top rows."""
        system, (row, column) = self.system, self._reads
        entering = self.amount[self.top] * (weights / self.totals)[row]
        right = np.bincount(column, entering / self.p[column], system.states)
        multipliers = self.amount * self.resolvent.solve(right, True)[system.state]
        multipliers[self.top] = entering
        return multipliers

    def model(
        self, chosen: np.ndarray, rows: np.ndarray, multipliers: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of the top `rows`, and the Hessian of their weighted sum, in `chosen`.

        The Hessian is the variance of each row's exponents under the multipliers. Balance cancels
        all but the terms that the decisions touch.
        """
        system, (row, column) = self.system, self._reads
        effect = system.effect[:, chosen].tocoo()
        term, size = effect.row, (system.states, len(chosen))
        push = sp.csc_array(
            (effect.data * self.amount[term], (system.state[term], effect.col)), size
        )
        read = system.column[term]
        pull = effect.data * multipliers[term] / self.p[read] * (read != CONSTANT)
        pulls = sp.csr_array((pull, (effect.col, np.maximum(read, 0))), size[::-1])
        share = self.amount[self.top] / self.totals[row] / self.p[column]
        tops = sp.csr_array((share, (row, column)), (len(self.totals), system.states))[rows]
        both, width = sp.vstack([tops, pulls], format="csr"), max(_ENTRIES // system.states, 1)
        sweeps = (push[:, k : k + width].toarray("C") for k in range(0, len(chosen), width))
        falls = np.hstack([both @ self.resolvent.solve(sweep) for sweep in sweeps])
        G, cross = -falls[: len(rows)], falls[len(rows) :]
        direct = (effect.T @ effect.multiply(multipliers[:, None])).toarray()
        return G, direct + cross + cross.T - (G.T * weights[rows]) @ G

    def step(
        self,
        chosen: np.ndarray,
        multipliers: np.ndarray,
        weights: np.ndarray,
        radius: float,
        thrift: float,
        gap: float,
    ) -> tuple[np.ndarray, np.ndarray, ShadowPrices]:
        """Minimise the quadratic model within `radius`; return the decision and its multipliers.

        Args:
            thrift: the log value that is given up to leave all useless money unspent.
            gap: how far this point is from the optimum, which sets the accuracy of the step.
        """
        space, x, count = self.program.space, self.x[chosen], len(chosen)
        order = np.argsort(-self.tops)[: max(60, 2 * np.count_nonzero(weights > _BINDING))]
        rows = np.union1d(order[:400], np.flatnonzero(weights > _KEPT))
        G, hessian = self.model(chosen, rows, multipliers, weights)
        joint = space.joint[:, chosen]
        shared = np.flatnonzero(joint @ (x + radius) > 1)
        money = np.zeros((len(space.budgets), len(self.x)))
        for line, (paid, amount) in zip(money, space.budgets, strict=True):
            line[paid] = space.prices[paid] / (amount or np.inf)
        limits = np.vstack([money[:, chosen], joint[shared].toarray()])
        # The variables are the change of each decision, then that of the log value.
        A = np.block([[G, -np.ones((len(rows), 1))], [limits, np.zeros((len(limits), 1))]])
        b = np.r_[self.tops.max() - self.tops[rows], 1 - limits @ x]
        price, most = space.prices[chosen], space.upper[chosen]
        c = np.r_[thrift * price / max(price @ x, radius * price.max(), TINY), 1.0]
        H = np.zeros((count + 1, count + 1))
        H[:count, :count] = hessian
        reach = 1 + radius * np.abs(G).sum(1).max()
        lo, hi = (
            np.r_[-np.minimum(x, radius), -reach],
            np.r_[np.minimum(most - x, radius), 3 * reach],
        )
        found = solve_quadratic(
            H, c, A, b, lo, hi, np.clip(_STEP_ACCURACY * gap, *_ACCURACY_LIMITS)
        )

        moved = x + found.z[:-1]
        forces = (found.rows @ np.abs(A) + c)[:-1] + TINY
        small = min(1.0, moved.max()) * np.minimum(found.lower[:-1] / forces, 0.1 * gap)
        moved[moved < small] = 0.0
        x, weights = np.zeros(len(self.x)), np.zeros(len(self.tops))
        x[chosen] = moved
        weights[rows], budgets, bounds = np.split(found.rows, [len(rows), len(rows) + len(money)])
        prices = np.zeros(space.joint.shape[0])
        prices[shared] = bounds
        budgets = budgets / [amount or np.inf for _, amount in space.budgets]
        return space.fill(x), weights / weights.sum(), ShadowPrices(1.0, budgets, prices)
