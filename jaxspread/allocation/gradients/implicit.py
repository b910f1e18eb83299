"""Implicit differentiation of one solution, through its optimality conditions."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from jaxspread.allocation.convex.program import Candidate, Program
from jaxspread.allocation.gradients.adjoint import Gradient, Impacts, ties
from jaxspread.allocation.gradients.envelope import Multipliers, add, envelope
from jaxspread.network import Network
from jaxspread.risk.recurrence import Recurrence
from jaxspread.solvers.geometric_program import Iterate
from jaxspread.solvers.interior_point.central_path import Adjoint, Change

# The size of an imaginary part, against the largest cotangent. Its square is lost in rounding.
STEP = 1e-30
# A value within this share of its cap is held there by it.
_BINDING = 1e-6


class ImplicitGradient:
    """The derivatives of `solution`, which solves `program` exactly or with a barrier.

    Args:
        barrier: which terms of the Newton system carry a barrier, if any do.
    """

    def __init__(
        self,
        net: Network,
        recurrence: Recurrence,
        program: Program,
        solution: Candidate,
        barrier: np.ndarray | None = None,
    ) -> None:
        self.net, self.recurrence, self.program = net, recurrence, program
        self.solution, self.shift, self.barrier = solution, program.shift, barrier
        self.log_form, self.iterate = solution.last or (None, None)
        self.solved = np.zeros(len(solution.x), bool)
        # What 1 in the form's objective is worth: in money under a cap, else in log value.
        self.unit = 1.0
        if self.iterate is not None:
            self.solved[self.log_form.decisions] = True
            ones = self.iterate._replace(upper=np.ones(len(self.iterate.z)))
            self.unit = self.log_form.prices(ones).value

    def gradient(self, of_x: np.ndarray, of_risk: float = 0.0, of_spent: float = 0.0) -> Gradient:
        """The gradient of ``of_x @ x + of_risk * risk + of_spent * spent``.

        The quantity that was minimised needs no solve with the Newton system. With a barrier,
        ``"log_barrier"`` is the derivative in the log of its weight.
        """
        space, x, cap = self.program.space, self.solution.x, self.program.cap
        exact, found, of_least = self.barrier is None, {"price": 0 * x}, 0.0
        if exact and cap is None:
            of_least, of_risk = of_risk * (1.0 if self.iterate is None else self.solution.value), 0
        elif exact and self.iterate is not None:
            of_least, of_spent = of_spent, 0.0
            if self.solution.value >= cap * (1 - _BINDING):  # type: ignore[operator]
                found["risk_cap"], of_risk = np.float64(of_risk), 0.0
        if of_risk:
            direct, slope = self._impacts.gradient(x, self._tangent)
            found = add(found, {name: part.real for name, part in direct.items()}, of_risk)
            of_x = of_x + of_risk * slope.real
        of_x = of_x + of_spent * space.prices * space.cost_model.marginal(x)
        found = add(found, {"price": space.cost_model.cost(x)}, of_spent)
        size = max(np.abs(of_x).max(initial=0.0), abs(of_least))
        return add(found, self._implicit(of_x / size, of_least / size), size) if size else found

    def _implicit(self, seed: np.ndarray, of_least: float) -> Gradient:
        """The gradient of ``seed @ x`` and of the form's least objective, in one complex step."""
        x, weights = self.solution.x.astype(complex), self._multipliers
        extra: Gradient = {}
        weights = weights.plus(1j * STEP * of_least, weights)
        if seed[self.solved].any():
            part, z = self.log_form.part, np.zeros(len(self.iterate.z))
            z[part] = seed[self.solved]
            change = self._adjoint(z)
            x[self.solved] += 1j * STEP * change.z[part] / self.unit
            moved = self.iterate._replace(multipliers=change.multipliers, upper=change.upper)
            weights = weights.plus(1j * STEP / self.unit, self._read(moved, 0.0))
            if self.barrier is not None:
                weights, extra = self._smoothed(x, weights, change)
        space = self.program.space
        found = envelope(self._impacts, space, x, weights, 1j * STEP * seed, self.solved)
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
        if self.recurrence.growth and self.program.cap is None:
            extra |= self.of_shift(nodes.sum())
        if self.log_form.epigraph:
            space = self.program.space
            total = (space.prices + space.spending(x))[self.solved].sum()
            weights = weights._replace(money=total.real / total)
            extra["price"] = weights.money * self.solved
        return weights._replace(nodes=nodes), extra

    def of_shift(self, weight: complex) -> Gradient:
        """The gradient of ``weight * shift``."""
        if not self.recurrence.growth:
            return {}
        space = self.program.space
        share = weight * ties(space.ceilings(self.net.rates()[1][0]))
        raised = space.room[len(self.net.source) :] > 0
        return {"delta": (share * ~raised)[None], "delta_ceiling": share * raised}

    @cached_property
    def _adjoint(self) -> Callable[[np.ndarray], Change]:
        point = self.iterate.point
        return point if callable(point) else Adjoint(self.log_form.form, self.iterate)

    @cached_property
    def _impacts(self) -> Impacts:
        growth = None
        if self.recurrence.growth:
            growth = self.solution.value - self.shift, self._tangent
        space = self.program.space
        return Impacts(self.net, self.recurrence, space, self.solution.x, growth)

    @cached_property
    def _tangent(self) -> np.ndarray:
        """Weights of the nodes that give the objective's own gradient, with `x` held."""
        system, (x, y), n = self.program.system, (self.solution.x, self.solution.y), self.net.n
        if not self.recurrence.growth:
            if self.recurrence.aggregate == "total":
                return np.ones(n)
            return ties(self._impacts.values(x, np.ones(n)).real)
        if not len(system.row):  # No cycles, and all recover alike.
            return np.full(n, 1 / n)
        multipliers = (
            system.tangent(x, y)
            if self.iterate is None
            else self.log_form.multipliers(self.iterate)
        )
        return self._by_node(multipliers / multipliers.sum())

    def _by_node(self, multipliers: np.ndarray) -> np.ndarray:
        """The multipliers that leaves the value, as weights of the nodes."""
        system, n = self.program.system, self.net.n
        if self.recurrence.growth:
            return np.bincount(system.state_origin[system.state] - 1, multipliers, n)
        top = system.state == 0
        if self.recurrence.aggregate == "total":
            return np.full(n, multipliers[top].sum())
        return np.bincount(system.state_origin[system.column[top]] - 1, multipliers[top], n)

    @cached_property
    def _multipliers(self) -> Multipliers:
        space, capped = self.program.space, self.program.cap is not None
        if self.iterate is not None:
            return self._read(self.iterate, float(capped))
        nothing = (np.zeros(k) for k in (len(space.budgets), space.joint.shape[0]))
        nodes = self._tangent * (not capped)
        return Multipliers(nodes, 0.0, *nothing, 0 * self.solution.x, float(capped))  # type: ignore[call-arg]

    def _read(self, iterate: Iterate, money: float) -> Multipliers:
        """The form's multipliers in the problem's terms. This is linear in them."""
        log_form, cap = self.log_form, self.program.cap
        prices, upper = log_form.prices(iterate), np.zeros(len(self.solved))
        upper[self.solved] = self.unit * iterate.upper[log_form.part]
        nodes = self._by_node(log_form.multipliers(iterate)) * self.unit / self.solution.value
        of_cap = 0.0 if cap is None else prices.value / cap
        return Multipliers(nodes, of_cap, prices.budgets, prices.joint, upper, money)
