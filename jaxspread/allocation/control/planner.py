"""One control step's certified plan: by tracking where that works, else by a conic solve."""

from typing import Any, NamedTuple

import numpy as np

from jaxspread.allocation.control.horizon import Horizon
from jaxspread.allocation.control.tracking import Tracked, Tracker
from jaxspread.allocation.direct import report
from jaxspread.allocation.plan import AllocationError
from jaxspread.allocation.solve import solve
from jaxspread.solvers.interior_point import InteriorPoint
from jaxspread.solvers.normal_form import ConicSolver


class Lookahead(NamedTuple):
    """Purchases ``(stages, sites)``; each node's impact now and at its later peak; the gap."""

    x: np.ndarray
    impact: np.ndarray
    peak: np.ndarray
    gap: float


class Planner:
    """Plans the stages of `horizon` as it moves on.

    Attributes:
        solves: how many steps have needed the conic solver.
    """

    def __init__(self, horizon: Horizon, solver: Any) -> None:
        self.solver = InteriorPoint() if solver is None else solver
        if not isinstance(self.solver, ConicSolver):
            raise TypeError(
                f"Control takes InteriorPoint or Cvxpy as its solver, not {type(solver).__name__}."
            )
        self._horizon, levers = horizon, horizon.levers
        self.tracker, self.solves = None, 0
        if isinstance(self.solver, InteriorPoint) and horizon.lasting and not levers.reciprocal:
            strength = np.zeros(levers.shape[1])
            np.maximum.at(strength, levers.moves.indices, levers.moves.data)
            self.tracker = Tracker(strength, self.solver.tol)

    def plan(self, outbreak: np.ndarray, budget: np.ndarray) -> Lookahead:
        """The purchases of least ``outbreak @ impact``. It may raise `AllocationError`."""
        found = self._track(outbreak, budget) or self._solve(outbreak, budget)
        n = self._horizon.net.n
        block, node = np.divmod(self._horizon.system().state_origin[1:] - 1, n)
        states, peak = found.states[1:], np.zeros(n)
        np.maximum.at(peak, node, states)
        return Lookahead(found.x, np.bincount(node, states * (block == 0), n), peak, found.gap)

    def _track(self, outbreak: np.ndarray, budget: np.ndarray) -> Tracked | None:
        horizon, levers = self._horizon, self._horizon.levers
        if self.tracker is None or not levers.shape[1]:
            return None
        sites, rates = horizon.room()
        weight = horizon.weights(outbreak)
        found = self.tracker.solve(horizon.system(), weight, horizon.price(), sites, budget)
        # Tracking knows each site's own limit, but not a bound that several sites share.
        if found and levers.shared.size:
            over = levers.moves @ found.x.sum(0) > rates + 1e-13 * levers.room
            return None if over.any() else found
        return found

    def _solve(self, outbreak: np.ndarray, budget: np.ndarray) -> Tracked:
        horizon = self._horizon
        self.solves += 1
        problem = horizon.problem(outbreak, budget)
        found = solve(problem, self.solver, thrifty=False)
        if not found.ok:
            plan = report(
                horizon.window(), horizon.objective, problem, found, self.solver, throw=False
            )
            raise AllocationError(f"At step {horizon.stage}: {plan.message}", plan.status)
        x = (found.x * problem.useful).reshape(horizon.levers.shape)
        return Tracked(x, np.exp(found.y), found.gap)
