"""What an optimal plan is sensitive to, as plain numbers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxspread._checks import checked, is_traced, whole
from jaxspread._precision import fresh
from jaxspread.allocation.gradients.host import Solved
from jaxspread.allocation.gradients.layer import AllocationLayer, idle_arguments
from jaxspread.allocation.gradients.setting import split
from jaxspread.allocation.plan import Plan
from jaxspread.allocation.problem import LIMITS
from jaxspread.allocation.report import make_plan
from jaxspread.allocation.resources.resources import Resources
from jaxspread.network import Network
from jaxspread.risk.objective import Objective
from jaxspread.solvers.solver import Solver

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Derivatives of the least risk or, under a risk cap, of the least spending.

    Each has one entry per stage, edge, node or group, and allows for the plan being made afresh.
    It is None where the problem has no such argument.

    Attributes:
        net: the network before spending.
        of: ``"risk"`` or ``"spent"``: what was differentiated.
    """

    net: Network
    plan: Plan
    of: str
    beta: np.ndarray
    delta: np.ndarray
    budget: np.ndarray | None = None
    total_budget: np.ndarray | None = None
    risk_cap: np.ndarray | None = None
    cost: np.ndarray | None = None
    outbreak: np.ndarray | None = None
    edge_price: np.ndarray | None = None
    node_price: np.ndarray | None = None
    group_price: np.ndarray | None = None

    @property
    def marginal_value(self) -> float:
        """The risk that one more unit of money removes, when added to every budget.

        Under a cap it is the rate at which the cap trades against the least spending, and NaN if
        the cap is met without any.
        """
        if self.risk_cap is not None:
            return -1 / float(self.risk_cap) if self.risk_cap else np.nan
        parts = (part for part in (self.budget, self.total_budget) if part is not None)
        return 0.0 - float(sum(part.sum() for part in parts))

    def top(self, count: int = 10) -> "pd.DataFrame":
        """A pandas table of the rates that matter most.

        ``effect`` is the derivative in the log of the rate, over all snapshots: a rate that is 1%
        higher moves the result by a hundredth of it. A recovery rate has no ``target``.
        """
        import pandas as pd

        net = self.net
        parts = np.asarray(net.beta) * self.beta, np.asarray(net.delta) * self.delta
        effect = np.concatenate([np.atleast_2d(part).sum(0) for part in parts])
        order = np.argsort(-np.abs(effect), kind="stable")[: whole("count", count, 1)]
        names, edges = net.labels or range(net.n), len(net.source)
        rows = [
            ("beta", k, names[net.source[k]], names[net.target[k]], effect[k])
            if k < edges
            else ("delta", k - edges, names[k - edges], None, effect[k])
            for k in order.tolist()
        ]
        table = pd.DataFrame(rows, None, ["rate", "index", "source", "target", "effect"], object)
        return table.astype({"index": int, "effect": float})

    def __repr__(self) -> str:
        return f"Sensitivity(of {self.of}, marginal value {self.marginal_value:.6g})"


def sensitivity(
    net: Network,
    objective: Objective,
    resources: Resources,
    budget: ArrayLike | None = None,
    total_budget: ArrayLike | None = None,
    risk_cap: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Sensitivity:
    """Solve as `allocate` does, and differentiate the optimum by the envelope theorem.

    Args:
        net, objective, resources, budget, total_budget, risk_cap: as for `allocate`.
        solver: as for `AllocationLayer`.

    Returns:
        The plan and, for each argument that is an array, the derivative of the least risk in it;
        under a cap, that of the least spending. `marginal_value` is the shadow price of money.

    >>> from jaxspread import Risk
    >>> net, risk = Network([0], [1], beta=1.0, delta=0.5), Risk([0, 1], [1, 0], 0.5)
    >>> round(sensitivity(net, risk, Resources(beta_min=1e-3), budget=1.0).marginal_value, 4)
    0.3679
    """
    layer = AllocationLayer(net, objective, resources, solver, throw=True)
    return _sensitivity(layer, budget=budget, total_budget=total_budget, risk_cap=risk_cap)


def _sensitivity(layer: AllocationLayer, **limits: ArrayLike | None) -> Sensitivity:
    net = layer.net
    if is_traced(layer, limits):
        raise ValueError("Sensitivities are host values. Inside jit or grad, use AllocationLayer.")
    problem = layer._problem(limits, {})[1]
    arrays = {"beta": net.beta, "delta": net.delta}
    arrays |= {"cost": problem.linear.cost, "outbreak": problem.linear.outbreak}
    arrays |= {name: getattr(problem.resources, name) for name in ("edge_price", "node_price")}
    arrays["group_price"] = getattr(problem.resources.groups, "price", None)
    idle = idle_arguments(problem)
    method, problem = layer._problem(limits, {k: v for k, v in arrays.items() if k not in idle})
    setting, arguments = split(problem, method.solver)
    wanted = {k: arguments[k] for k in (*arrays, *LIMITS) if k in arguments and k not in idle}
    of = "spent" if "risk_cap" in wanted else "risk"
    if method.on_host:  # This needs no compilation.
        solved = Solved(setting, arguments)
        plan = make_plan(problem, solved.solution, method.solver)
        found = solved.gradient({of: np.ones(())})
    else:

        def least(wanted: dict[str, jax.Array]) -> tuple[jax.Array, Plan]:
            plan = layer(**wanted)
            return getattr(plan, of), plan

        with jax.enable_x64(True):
            found, plan = jax.tree.map(np.asarray, jax.grad(least, has_aux=True)(fresh(wanted)))
    found = {name: np.where(plan.ok, found[name], np.nan) for name in wanted}
    return Sensitivity(net, plan, of, **found)


@dataclass(frozen=True, eq=False, repr=False)
class RiskCurve:
    """The least risk against the budget. Each array has one entry per budget.

    Attributes:
        risk: infinite where the budget cannot make it finite; NaN where the solver failed.
        marginal_value: minus the curve's slope. Where it is 0, more money buys nothing.
    """

    budget: np.ndarray
    risk: np.ndarray
    spent: np.ndarray
    marginal_value: np.ndarray
    gap: np.ndarray
    status: np.ndarray
    plans: tuple[Plan, ...]

    def __repr__(self) -> str:
        return f"RiskCurve({len(self.budget)} budgets)"


def risk_curve(
    net: Network,
    objective: Objective,
    resources: Resources,
    budgets: ArrayLike,
    total: bool = False,
    solver: Solver | None = None,
) -> RiskCurve:
    """The optimal plan, its risk and the marginal value of money, at each of `budgets`.

    Args:
        net, objective, resources: as for `allocate`.
        budgets: a flat list of amounts.
        total: whether each budget is over all stages together, rather than for each stage.
        solver: as for `AllocationLayer`.

    Returns:
        `budget`, `risk`, `spent`, `marginal_value`, `gap`, `status` and `plans`, by budget.

    >>> from jaxspread import Risk
    >>> net, risk = Network([0], [1], beta=1.0, delta=0.5), Risk([0, 1], [1, 0], 0.5)
    >>> risk_curve(net, risk, Resources(beta_min=1e-3), [0, 1]).risk.round(4).tolist()
    [1.0, 0.3679]
    """
    budgets = checked("budgets", budgets)
    if budgets.ndim != 1 or not budgets.size:
        raise ValueError(f"budgets must be a flat list of amounts, but has shape {budgets.shape}.")
    layer = AllocationLayer(net, objective, resources, solver)
    found = [_sensitivity(layer, **{"total_budget" if total else "budget": b}) for b in budgets]
    plans = tuple(point.plan for point in found)
    risk, spent, gap, status = (
        np.array([getattr(plan, name) for plan in plans])
        for name in ("risk", "spent", "gap", "status")
    )
    marginal = np.array([point.marginal_value for point in found])
    risk = np.where(status == "infeasible", np.inf, risk)
    return RiskCurve(budgets, risk, spent, marginal, gap, status, plans)
