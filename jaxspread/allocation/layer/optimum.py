"""One allocation solved on the host, with all that its gradients need."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jaxspread.allocation.layer.envelope import Multipliers, add, envelope
from jaxspread.allocation.layer.impact import Gradient, Impacts, ties
from jaxspread.allocation.problem import Problem, Solution
from jaxspread.allocation.programmes import ceilings
from jaxspread.network import Network
from jaxspread.risk.objectives import GrowthRate, Objective
from jaxspread.solvers.central_path import Adjoint, Change
from jaxspread.solvers.normal_form import Iterate

# The size of an imaginary part, against the largest cotangent. Its square is lost in rounding.
STEP = 1e-30


class Optimum:
    """The derivatives of `solution`, which solves `problem` exactly or with a barrier.

    Args:
        shift: by how much the problem's value exceeds the objective.
        barrier: which terms of the Newton system carry a barrier, if any do.
    """

    def __init__(
        self,
        net: Network,
        objective: Objective,
        problem: Problem,
        solution: Solution,
        shift: float,
        barrier: np.ndarray | None = None,
    ) -> None:
        self.net, self.objective, self.problem = net, objective, problem
        self.solution, self.shift, self.barrier = solution, shift, barrier
        last: tuple[Any, Any] = solution.last or (None, None)
        self.formulation, self.iterate = last
        self.solved = np.zeros(len(solution.x), bool)
        # What 1 in the form's objective is worth: in money under a cap, else in log value.
        self.unit = 1.0
        if self.iterate is not None:
            self.solved[self.formulation.decisions] = True
            ones = self.iterate._replace(upper=np.ones(len(self.iterate.z)))
            self.unit = self.formulation.prices(ones).value

    def gradient(self, of_x: np.ndarray, of_risk: float = 0.0, of_spent: float = 0.0) -> Gradient:
        """The gradient of ``of_x @ x + of_risk * risk + of_spent * spent``.

        The quantity that was minimised needs no solve with the Newton system. With a barrier,
        ``"log_barrier"`` is the derivative in the log of its weight.
        """
        allowed, x, cap = self.problem.allowed, self.solution.x, self.problem.cap
        exact, found, of_least = self.barrier is None, {"price": 0 * x}, 0.0
        if exact and cap is None:
            of_least, of_risk = of_risk * (1.0 if self.iterate is None else self.solution.value), 0
        elif exact and self.iterate is not None:
            of_least, of_spent = of_spent, 0.0
            if self.solution.value >= cap * (1 - 1e-6):  # type: ignore[operator]
                found["risk_cap"], of_risk = np.float64(of_risk), 0.0
        if of_risk:
            direct, slope = self._impacts.gradient(x, self._tangent)
            found = add(found, {name: part.real for name, part in direct.items()}, of_risk)
            of_x = of_x + of_risk * slope.real
        curved = allowed.levers.reciprocal
        of_x = of_x + of_spent * allowed.price * np.exp(x * curved)
        found = add(found, {"price": np.expm1(x) if curved else x}, of_spent)
        size = max(np.abs(of_x).max(initial=0.0), abs(of_least))
        return add(found, self._implicit(of_x / size, of_least / size), size) if size else found

    def _implicit(self, seed: np.ndarray, of_least: float) -> Gradient:
        """The gradient of ``seed @ x`` and of the form's least objective, in one complex step."""
        x, weights = self.solution.x.astype(complex), self._multipliers
        extra: Gradient = {}
        weights = weights.plus(1j * STEP * of_least, weights)
        if seed[self.solved].any():
            part, z = self.formulation.part, np.zeros(len(self.iterate.z))
            z[part] = seed[self.solved]
            change = self._adjoint(z)
            x[self.solved] += 1j * STEP * change.z[part] / self.unit
            moved = self.iterate._replace(flow=change.flow, upper=change.upper)
            weights = weights.plus(1j * STEP / self.unit, self._read(moved, 0.0))
            if self.barrier is not None:
                weights, extra = self._smoothed(x, weights, change)
        allowed = self.problem.allowed
        found = envelope(self._impacts, allowed, x, weights, 1j * STEP * seed, self.solved)
        return {name: np.imag(part) / STEP for name, part in add(found, extra).items()}

    def _smoothed(
        self, x: np.ndarray, weights: Multipliers, change: Change
    ) -> tuple[Multipliers, Gradient]:
        """Off the optimum the objective moves with `x`, so the logs in the form matter."""
        values = self._impacts.values(x, weights.nodes) + self.shift
        nodes = weights.nodes * self.solution.value / np.where(values.real > 0, values, np.inf)
        newton, _, slack = self.iterate.point
        # A bound's multiplier changes against its slack, by as great a share.
        of_slack = -(newton.F @ change.z) / slack
        of_weight = -(self.iterate.point[1] * slack * of_slack)[self.barrier].sum()
        extra = {"log_barrier": 1j * STEP * of_weight}
        if isinstance(self.objective, GrowthRate) and self.problem.cap is None:
            extra |= self.of_shift(nodes.sum())
        if self.formulation.epigraph:
            total = (self.problem.allowed.price * np.exp(x))[self.solved].sum()
            weights = weights._replace(money=total.real / total)
            extra["price"] = weights.money * self.solved
        return weights._replace(nodes=nodes), extra

    def of_shift(self, weight: complex) -> Gradient:
        """The gradient of ``weight * shift``."""
        if not isinstance(self.objective, GrowthRate):
            return {}
        levers = self.problem.allowed.levers
        share = weight * ties(ceilings(self.net, levers, self.net.rates()[1][0]))
        raised = levers.room[len(self.net.source) :] > 0
        return {"delta": (share * ~raised)[None], "delta_ceiling": share * raised}

    @cached_property
    def _adjoint(self) -> Callable[[np.ndarray], Change]:
        point = self.iterate.point
        return point if callable(point) else Adjoint(self.formulation.form, self.iterate)

    @cached_property
    def _impacts(self) -> Impacts:
        growth = None
        if isinstance(self.objective, GrowthRate):
            growth = self.solution.value - self.shift, self._tangent
        levers = self.problem.allowed.levers
        return Impacts(self.net, self.objective, levers, self.solution.x, growth)

    @cached_property
    def _tangent(self) -> np.ndarray:
        """Weights of the nodes that give the objective's own gradient, with `x` held."""
        system, (x, y), n = self.problem.system, (self.solution.x, self.solution.y), self.net.n
        if not isinstance(self.objective, GrowthRate):
            if self.objective.aggregate == "total":
                return np.ones(n)
            return ties(self._impacts.values(x, np.ones(n)).real)
        if not len(system.row):  # No cycles, and all recover alike.
            return np.full(n, 1 / n)
        flow = system.tangent(x, y) if self.iterate is None else self.formulation.flow(self.iterate)
        return self._by_node(flow / flow.sum())

    def _by_node(self, flow: np.ndarray) -> np.ndarray:
        """The flow that leaves the value, as weights of the nodes."""
        system, n = self.problem.system, self.net.n
        if isinstance(self.objective, GrowthRate):
            return np.bincount(system.state_origin[system.state] - 1, flow, n)
        top = system.state == 0
        if self.objective.aggregate == "total":
            return np.full(n, flow[top].sum())
        return np.bincount(system.state_origin[system.column[top]] - 1, flow[top], n)

    @cached_property
    def _multipliers(self) -> Multipliers:
        allowed, capped = self.problem.allowed, self.problem.cap is not None
        if self.iterate is not None:
            return self._read(self.iterate, float(capped))
        nothing = (np.zeros(k) for k in (len(allowed.purses), allowed.joint.shape[0]))
        nodes = self._tangent * (not capped)
        return Multipliers(nodes, 0.0, *nothing, 0 * self.solution.x, float(capped))  # type: ignore[call-arg]

    def _read(self, iterate: Iterate, money: float) -> Multipliers:
        """The form's multipliers in the problem's terms. This is linear in them."""
        formulation, cap = self.formulation, self.problem.cap
        prices, upper = formulation.prices(iterate), np.zeros(len(self.solved))
        upper[self.solved] = self.unit * iterate.upper[formulation.part]
        nodes = self._by_node(formulation.flow(iterate)) * self.unit / self.solution.value
        of_cap = 0.0 if cap is None else prices.value / cap
        return Multipliers(nodes, of_cap, prices.purses, prices.joint, upper, money)
