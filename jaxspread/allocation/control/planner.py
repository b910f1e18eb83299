"""One control step's certified plan: by tracking where that works, else by a conic solve."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxspread.allocation.control.horizon import Horizon
from jaxspread.allocation.control.outbreak import UNBOUNDED
from jaxspread.allocation.control.tracking import Tracked, Tracker
from jaxspread.allocation.convex.diagnosis import diagnosed
from jaxspread.allocation.convex.optimum import solve
from jaxspread.allocation.discrete.fewest_sites import solve_sparse
from jaxspread.allocation.discrete.request import Sparseness
from jaxspread.allocation.errors import AllocationError, Unsupported, failure
from jaxspread.allocation.problem import AllocationProblem, Feature
from jaxspread.allocation.robust.systems import mean_of, worst_of
from jaxspread.solvers.geometric_program import ConicSolver
from jaxspread.solvers.interior_point.primal_dual import InteriorPoint

# The share of a rate's room by which a tracked plan may pass it, through rounding.
_OVERSHOOT = 1e-13


class Lookahead(NamedTuple):
    """Purchases ``(stages, sites)``; the impact planned for; the true one's peak; the gap."""

    x: np.ndarray
    impact: np.ndarray
    peak: np.ndarray
    gap: float


class Planner:
    """Plans the stages of `horizon` as it moves on, for its own rates or for uncertain ones.

    Attributes:
        solves: how many steps have needed the conic solver.
    """

    def __init__(
        self, horizon: Horizon, problem: AllocationProblem, solver: ConicSolver | None
    ) -> None:
        self.solver = InteriorPoint() if solver is None else solver
        if not isinstance(self.solver, ConicSolver):
            raise Unsupported(
                f"Control takes InteriorPoint or Cvxpy as its solver, not {type(solver).__name__}."
            )
        self._true, self._members, self._shares = horizon, [horizon], None
        if problem.uncertainty is not None:
            self._members = [Horizon(member, problem) for member in problem.members]
            self._shares = problem.shares if problem.uncertainty.averaged else None
        self._horizon, space, self._few = self._members[0], horizon.space, None
        if Feature.FEW_SITES in problem.needs:
            self._few = problem.sparsify, problem.max_sites
            Sparseness.of(*self._few, False, self.solver.tol)
        self.tracker, self.solves = None, 0
        plain = len(self._members) == 1 and self._few is None and space.cost_model.linear
        if self.solver.path_following and horizon.lasting and plain:
            strength = np.zeros(space.shape[1])
            np.maximum.at(strength, space.moves.indices, space.moves.data)
            self.tracker = Tracker(strength, self.solver.tol)

    def plan(self, outbreak: np.ndarray, budget: np.ndarray) -> Lookahead:
        """The purchases of least ``outbreak @ impact``. It may raise `AllocationError`."""
        found = self._track(outbreak, budget) or self._solve(outbreak, budget)
        if self._horizon is self._true:
            return Lookahead(found.x, *_impacts(self._true, found.states), found.gap)

        def under_plan(horizon: Horizon) -> tuple[np.ndarray, np.ndarray]:
            value, y = horizon.program(outbreak, budget).system.value(found.x.ravel())
            return _impacts(horizon, np.exp(y) if np.isfinite(value) else y + UNBOUNDED)

        each = np.array([under_plan(member)[0] for member in self._members])
        impact = each[(each @ outbreak).argmax()] if self._shares is None else self._shares @ each
        return Lookahead(found.x, impact, under_plan(self._true)[1], found.gap)

    def advance(self, bought: np.ndarray) -> None:
        """Buy one stage's purchases on every network, and move on."""
        for horizon in {self._true, *self._members}:
            horizon.advance(bought)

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
        if len(self._members) > 1:
            parts = [member.program(outbreak, budget).system for member in self._members]
            joined = worst_of(parts) if self._shares is None else mean_of(parts, self._shares)
            program = replace(program, system=joined)
        if self._few is None:
            found = solve(program, self.solver, thrifty=False)
        else:
            found = solve_sparse(program, self.solver, *self._few)
        if not found.ok:
            found = diagnosed(horizon.window(), horizon.recurrence, program, found)
            error = failure(found, self.solver, cap=None, staged=True)
            raise AllocationError(f"At step {horizon.stage}: {error}", error.status)
        x = (found.x * program.useful).reshape(horizon.space.shape)
        return Tracked(x, np.exp(found.y), found.gap)


def _impacts(horizon: Horizon, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's impact now and at its later peak, from the states of the horizon's system."""
    n = horizon.net.n
    block, node = np.divmod(horizon.system().state_origin[1:] - 1, n)
    peak = np.zeros(n)
    np.maximum.at(peak, node, states[1:])
    return np.bincount(node, states[1:] * (block == 0), n), peak
