"""Oracles with no noise: the linear model, and any function of a network that JAX can derive."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import equinox as eqx
import jax
import numpy as np

from jaxspread.allocation.convex.factor_work import fill_work
from jaxspread.allocation.convex.optimum import growth_program
from jaxspread.allocation.convex.posynomials import PosynomialSystem
from jaxspread.allocation.convex.program import Program
from jaxspread.allocation.convex.terms import build_system, growth_shift
from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.report import planned_network
from jaxspread.allocation.resources.cost_models import LogCost
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.allocation.robust.systems import mean_of, worst_of
from jaxspread.allocation.search.effort import Effort
from jaxspread.allocation.search.oracle import Gains, PlanOracle
from jaxspread.allocation.search.rates import PlannedRates, gains_by_site, leaking
from jaxspread.network import Network
from jaxspread.solvers.linalg.incidence import Incidence

# Nominal seconds: of a solve; for each of its terms; for each operation of its factoring; and the
# number of solves behind a spectral radius.
_SOLVE, _TERM, _OPERATION, _RADIUS = 1e-3, 4e-7, 1e-10, 8
# A closed rate is cut by this while searching, which leaves less than rounding and no log of 0.
_DEEPEST = 40.0
# An infinite risk is ranked by its growth, above any that is finite.
_INFINITE = 1e150
# Rows within about this share of a maximum bear on its gains too.
_SOFTNESS = 0.1


class Exact(PlanOracle):
    """An oracle for which one run is the value, and every call takes the same `work`."""

    exact, work = True, 0.0

    def value(self, x: np.ndarray) -> float:
        """The objective under the decision `x`."""
        return float(self.costs(x, range(1))[0])

    def work_of(self, runs: int, gains: bool = False, calls: int = 1) -> float:
        return calls * self.work * (1 + gains)


class LinearModel(Exact):
    """A convex objective under decisions that no geometric program holds.

    Attributes:
        system: the objective's posynomials, in the log reduction of each rate at each stage.
        shift: by how much the system's value exceeds the objective.
    """

    def __init__(self, problem: AllocationProblem, space: DecisionSpace, effort: Effort) -> None:
        self.problem, self.space, self.effort = problem, space, effort
        rates, stages, recurrence = np.arange(len(space.room)), len(space.kernel), problem.linear
        self._rates = replace(
            space,
            incidence=Incidence(rates, rates, 1.0 * (space.room > 0), (len(rates), len(rates))),
            limit=space.room,
            price=np.ones((stages, len(rates))),
            kernel=np.eye(stages),
            cost_model=LogCost(),
        )
        self.shift = growth_shift(problem.members, space) if recurrence.growth else 0.0
        self.system = self.joined(
            lambda net: build_system(net, recurrence, self._rates, self.shift)
        )
        fill = problem.net.graph.cached("fill", lambda: fill_work(problem.net.graph))
        self.work = _SOLVE + _TERM * len(self.system.row) + _OPERATION * fill * len(problem.members)
        self.work *= _RADIUS if recurrence.growth else 1

    def joined(self, build: Callable[[Network], PosynomialSystem]) -> PosynomialSystem:
        """The worst or the mean, as the problem asks, of the systems of its networks."""
        parts, uncertainty = [build(net) for net in self.problem.members], self.problem.uncertainty
        if uncertainty is None or not uncertainty.averaged:
            return worst_of(parts)
        weights = getattr(uncertainty, "weights", None)
        return mean_of(parts, None if weights is None else weights[weights > 0])

    @cached_property
    def _growth(self) -> PosynomialSystem:
        return growth_program(Program(self.system, self._rates)).system

    def solved(self, x: np.ndarray) -> tuple[PosynomialSystem, np.ndarray, float, np.ndarray]:
        """The system that ranks `x`, the log reductions, the value and the log states."""
        cut = np.minimum(self.space.in_force(x), _DEEPEST).ravel()
        self.effort.charge(self.work)
        value, y = self.system.value(cut) if len(self.system.row) else (0.0, cut)
        if np.isfinite(value):
            return self.system, cut, value, y
        self.effort.charge(self.work * _RADIUS)
        value, y = self._growth.value(cut)
        return self._growth, cut, _INFINITE * value, y

    def costs(self, x: np.ndarray, runs: range) -> np.ndarray:
        return np.array([self.solved(x)[2]])

    def gains(self, x: np.ndarray, runs: int) -> Gains:
        x = leaking(self.space, x)
        system, cut, value, y = self.solved(x)
        if not value:
            return Gains(value, 0 * x)
        self.effort.charge(self.work)
        by_rate = system.tangent(cut, y, _SOFTNESS) @ system.effect
        # These are the gains in the log of the value, which keep one scale as it falls.
        return Gains(value, gains_by_site(self.space, x, by_rate.reshape(len(x) + 1, -1)))

    def values(self, x: np.ndarray) -> np.ndarray:
        """The objective on each of the problem's networks, with closed rates at exactly 0."""
        problem, found = self.problem, []
        for member in problem.members:
            net = planned_network(member, problem.clock, self.space, x)[0]
            system = build_system(net, problem.linear, self._rates, self.shift)
            idle = np.zeros(self._rates.price.size)
            found.append((system.value(idle)[0] if len(system.row) else 0.0) - self.shift)
        return np.array(found)

    def value(self, x: np.ndarray) -> float:
        values, uncertainty = self.values(x), self.problem.uncertainty
        if uncertainty is None or not uncertainty.averaged:
            return float(values.max())
        weights = getattr(uncertainty, "weights", None)
        return float(np.average(values, weights=None if weights is None else weights[weights > 0]))


class Differentiated(Exact):
    """A `function` of the planned network, with gains from its gradient.

    Args:
        work: that of one call of `function`.
    """

    def __init__(
        self,
        rates: PlannedRates,
        function: Callable[[Network], jax.Array],
        work: float,
        effort: Effort,
    ) -> None:
        self.rates, self.work, self.effort = rates, work, effort

        def value(moved: tuple) -> jax.Array:
            def where(net: Network) -> tuple:
                return net.beta, net.delta, net.background

            return function(
                eqx.tree_at(where, rates.base, moved, is_leaf=lambda leaf: leaf is None)
            )

        self._both = jax.jit(jax.value_and_grad(value))

    def costs(self, x: np.ndarray, runs: range) -> np.ndarray:
        return np.array([self._at(x)[0]])

    def gains(self, x: np.ndarray, runs: int) -> Gains:
        x = leaking(self.rates.space, x)
        value, slopes = self._at(x)
        return Gains(value, np.nan_to_num(self.rates.gains(x, *slopes), posinf=0.0, neginf=0.0))

    def _at(self, x: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """The value, and its derivatives in the log rates."""
        beta, delta, outside = self.rates(x)
        moved = beta[0], delta[0], outside
        with jax.enable_x64(True):
            value, slopes = jax.device_get(self._both(moved))
        self.effort.charge(2 * self.work)
        return float(value), list(jax.tree.map(np.multiply, slopes, moved))
