"""The quadratic model of a linear system's log value, with the states eliminated."""

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.certificate import Prices
from jaxspread.allocation.linear_system import LinearSystem
from jaxspread.allocation.problem import Problem
from jaxspread.allocation.system import CONSTANT
from jaxspread.solvers.quadratic import solve_quadratic

# The most entries in the right-hand sides of one sweep.
MOST_ENTRIES = 4_000_000


class Point:
    """A decision with its states. `tops` are the logs of the rows whose largest is the value."""

    def __init__(self, problem: Problem, x: np.ndarray) -> None:
        assert isinstance(problem.system, LinearSystem)
        self.problem, self.system, self.x = problem, problem.system, x
        system = self.system
        weight = system.weight * np.exp(-(system.effect @ x))
        self.resolvent, self.p = system.states_under(weight, system.state > 0)
        self.top = system.state == 0
        self.amount = weight * np.where(system.column == CONSTANT, 1.0, self.p[system.column])
        self.totals = np.bincount(system.row[self.top], self.amount[self.top])
        usable = self.resolvent.stable and (self.p[1:] > 1e-250).all()
        self.tops = np.log(self.totals) if usable else np.full(len(self.totals), np.inf)
        self._reads = system.row[self.top], system.column[self.top]

    def flow(self, weights: np.ndarray) -> np.ndarray:
        """The balanced term multipliers that put `weights` on the top rows."""
        system, (row, column) = self.system, self._reads
        entering = self.amount[self.top] * (weights / self.totals)[row]
        right = np.bincount(column, entering / self.p[column], system.states)
        flow = self.amount * self.resolvent.solve(right, True)[system.state]
        flow[self.top] = entering
        return flow

    def model(
        self, chosen: np.ndarray, rows: np.ndarray, flow: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of the top `rows`, and the Hessian of their weighted sum, in `chosen`.

        The Hessian is the flow-weighted variance of each row's exponents. Balance cancels all but
        the terms that the decisions touch.
        """
        system, (row, column) = self.system, self._reads
        effect = system.effect[:, chosen].tocoo()
        term, size = effect.row, (system.states, len(chosen))
        push = sp.csc_array(
            (effect.data * self.amount[term], (system.state[term], effect.col)), size
        )
        read = system.column[term]
        pull = effect.data * flow[term] / self.p[read] * (read != CONSTANT)
        pulls = sp.csr_array((pull, (effect.col, np.maximum(read, 0))), size[::-1])
        share = self.amount[self.top] / self.totals[row] / self.p[column]
        tops = sp.csr_array((share, (row, column)), (len(self.totals), system.states))[rows]
        both, width = sp.vstack([tops, pulls], format="csr"), max(MOST_ENTRIES // system.states, 1)
        sweeps = [push[:, k : k + width].toarray("C") for k in range(0, len(chosen), width)]
        falls = np.hstack([both @ self.resolvent.solve(sweep) for sweep in sweeps])
        G, cross = -falls[: len(rows)], falls[len(rows) :]
        direct = (effect.T @ effect.multiply(flow[:, None])).toarray()
        return G, direct + cross + cross.T - (G.T * weights[rows]) @ G

    def step(
        self,
        chosen: np.ndarray,
        flow: np.ndarray,
        weights: np.ndarray,
        radius: float,
        thrift: float,
        gap: float,
    ) -> tuple[np.ndarray, np.ndarray, Prices]:
        """Minimise the quadratic model within `radius`; return the decision and its multipliers.

        Args:
            thrift: the log value that is given up to leave all useless money unspent.
            gap: how far this point is from the optimum, which sets the accuracy of the step.
        """
        allowed, x, count = self.problem.allowed, self.x[chosen], len(chosen)
        order = np.argsort(-self.tops)[: max(60, 2 * np.count_nonzero(weights > 1e-8))]
        rows = np.union1d(order[:400], np.flatnonzero(weights > 1e-12))
        G, hessian = self.model(chosen, rows, flow, weights)
        joint = allowed.joint[:, chosen]
        shared = np.flatnonzero(joint @ (x + radius) > 1)
        money = np.zeros((len(allowed.purses), len(self.x)))
        for line, (paid, amount) in zip(money, allowed.purses, strict=True):
            line[paid] = allowed.price[paid] / (amount or np.inf)
        limits = np.vstack([money[:, chosen], joint[shared].toarray()])
        # The variables are the change of each decision, then that of the log value.
        A = np.block([[G, -np.ones((len(rows), 1))], [limits, np.zeros((len(limits), 1))]])
        b = np.r_[self.tops.max() - self.tops[rows], 1 - limits @ x]
        price, most = allowed.price[chosen], allowed.limit[chosen]
        c = np.r_[thrift * price / max(price @ x, radius * price.max(), 1e-300), 1.0]
        H = np.zeros((count + 1, count + 1))
        H[:count, :count] = hessian
        reach = 1 + radius * np.abs(G).sum(1).max()
        lo, hi = (
            np.r_[-np.minimum(x, radius), -reach],
            np.r_[np.minimum(most - x, radius), 3 * reach],
        )
        found = solve_quadratic(H, c, A, b, lo, hi, np.clip(1e-6 * gap, 1e-13, 1e-7))

        moved = x + found.z[:-1]
        forces = (found.rows @ np.abs(A) + c)[:-1] + 1e-300
        small = min(1.0, moved.max()) * np.minimum(found.lower[:-1] / forces, 0.1 * gap)
        moved[moved < small] = 0.0
        x, weights = np.zeros(len(self.x)), np.zeros(len(self.tops))
        x[chosen] = moved
        weights[rows], purses, bounds = np.split(found.rows, [len(rows), len(rows) + len(money)])
        prices = np.zeros(allowed.joint.shape[0])
        prices[shared] = bounds
        purses = purses / [amount or np.inf for _, amount in allowed.purses]
        return allowed.fill(x), weights / weights.sum(), Prices(1.0, purses, prices)
