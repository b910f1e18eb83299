"""One control step's certified plan: by tracking where that works, else by a conic solve."""

from typing import NamedTuple

import numpy as np

from jaxspread.allocation.control.horizon import Horizon
from jaxspread.allocation.control.tracking import Tracked, Tracker
from jaxspread.allocation.convex.diagnosis import diagnosed
from jaxspread.allocation.convex.optimum import solve
from jaxspread.allocation.errors import AllocationError, Unsupported, failure
from jaxspread.solvers.geometric_program import ConicSolver
from jaxspread.solvers.interior_point.primal_dual import InteriorPoint

# The share of a rate's room by which a tracked plan may pass it, through rounding.
_OVERSHOOT = 1e-13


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

    def __init__(self, horizon: Horizon, solver: ConicSolver | None) -> None:
        self.solver = InteriorPoint() if solver is None else solver
        if not isinstance(self.solver, ConicSolver):
            raise Unsupported(
                f"Control takes InteriorPoint or Cvxpy as its solver, not {type(solver).__name__}."
            )
        self._horizon, space = horizon, horizon.space
        self.tracker, self.solves = None, 0
        if self.solver.path_following and horizon.lasting and space.cost_model.linear:
            strength = np.zeros(space.shape[1])
            np.maximum.at(strength, space.moves.indices, space.moves.data)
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
        horizon, space = self._horizon, self._horizon.space
        if self.tracker is None or not space.shape[1]:
            return None
        sites, rates = horizon.room()
        weight = horizon.weights(outbreak)
        found = self.tracker.solve(horizon.system(), weight, horizon.price(), sites, budget)
        # Tracking knows each site's own limit, but not a bound that several sites share.
        if found and space.shared.size:
            over = space.moves @ found.x.sum(0) > rates + _OVERSHOOT * space.room
            return None if over.any() else found
        return found

    def _solve(self, outbreak: np.ndarray, budget: np.ndarray) -> Tracked:
        horizon = self._horizon
        self.solves += 1
        program = horizon.program(outbreak, budget)
        found = solve(program, self.solver, thrifty=False)
        if not found.ok:
            found = diagnosed(horizon.window(), horizon.recurrence, program, found)
            error = failure(found, self.solver, cap=None, staged=True)
            raise AllocationError(f"At step {horizon.stage}: {error}", error.status)
        x = (found.x * program.useful).reshape(horizon.space.shape)
        return Tracked(x, np.exp(found.y), found.gap)
