"""What the layer does on the host: from arrays to a plan's arrays, and cotangents back."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.direct import pose, report
from jaxspread.allocation.layer.envelope import add, to_arguments
from jaxspread.allocation.layer.impact import Gradient
from jaxspread.allocation.layer.optimum import Optimum
from jaxspread.allocation.layer.setting import LIMITS, Arguments, Setting, sum_to
from jaxspread.allocation.layer.solve import barriers, capped_near, solve_sharp, solve_smooth
from jaxspread.allocation.optimise import spread
from jaxspread.allocation.plan import INFEASIBLE, Plan
from jaxspread.allocation.problem import Problem, Solution, assess
from jaxspread.network import Network


def output_shapes(setting: Setting) -> dict[str, tuple[int, ...]]:
    """The arrays from which a plan is made. ``bought`` is each rate's new log reduction."""
    by_rate = setting.stages, len(setting.graph.source) + setting.graph.n
    by_group = setting.stages, 0 if setting.groups is None else len(setting.groups)
    scalars = dict.fromkeys(("spent", "risk", "gap", "least_risk", "code"), ())
    return {"bought": by_rate, "spend": by_rate, "group_spend": by_group, **scalars}


class Solved:
    """The allocation for `arguments`, which are host arrays.

    A plan may take two solves. Where a surplus is left unspent, the least risk sets a cap for a
    second one. Where a cap is smoothed, the least spending sets the weight of the barrier.

    Attributes:
        exact: the optimum of the problem as it was posed, if it was needed.
        final: the one that the plan comes from.
    """

    def __init__(self, setting: Setting, arguments: Arguments) -> None:
        self.setting, self.arguments = setting, arguments
        self.net, self.objective, resources = setting.build(arguments)
        limits = (arguments.get(name) for name in LIMITS)
        self.problem, self.shift = problem, _ = pose(self.net, self.objective, resources, *limits)
        self.levers = problem.allowed.levers
        smooth = setting.smoothing > 0 and problem.useful.any()
        start = assess(problem, spread(problem)) if smooth and problem.cap is None else None
        if start is None or not np.isfinite(start.value):
            start = solve_sharp(problem, setting.solver)
            smooth = smooth and start.ok and start.x.any()
        self.exact = self.final = self._optimum(problem, start)
        if smooth:
            self.final = self._smoothed(start)
        elif start.ok and (lean := capped_near(problem, setting.solver, start)):
            self.final = self._optimum(*lean)
        self.solution = self.final.solution

    def _optimum(
        self, problem: Problem, solution: Solution, barrier: np.ndarray | None = None
    ) -> Optimum:
        return Optimum(self.net, self.objective, problem, solution, self.shift, barrier)

    def _smoothed(self, start: Solution) -> Optimum:
        # The barriers are counted whether or not today's rates need them, so that their weight
        # does not jump as a rate meets its bound. They then add at most `smoothing` to the gap.
        setting, arguments, net = self.setting, self.arguments, self.net
        sites = self.levers.groups or sum(
            np.sum(arguments.get(mask, size)) * (bound in arguments)
            for mask, bound, size in (
                ("edges", "beta_min", len(net.source)),
                ("nodes", "delta_max", net.n),
            )
        )
        soft_top = getattr(self.objective, "aggregate", None) == "max"
        weight = setting.smoothing / (2 * setting.stages * sites + soft_top * net.n)
        found = solve_smooth(self.problem, start, weight, soft_top)
        formulation, iterate = found.last
        return self._optimum(self.problem, found, barriers(formulation, iterate, soft_top))

    def plan(self, net: Network | None = None) -> Plan:
        """In 64 bits. `net` is the network with whatever else its owner keeps on it."""
        net, solver, throw = net or self.net, self.setting.solver, self.setting.throw
        return report(net, self.objective, self.problem, self.solution, solver, self.shift, throw)

    def outputs(self) -> dict[str, np.ndarray]:
        """As `output_shapes` lists them. Without a plan they are 0, so that no NaN can spread."""
        solution, levers = self.solution, self.levers
        x = (solution.x * solution.ok).reshape(levers.shape)
        money = levers.spending(x)
        found = {
            "bought": x @ levers.moves.T,
            "spend": money @ levers.shown.T,
            "group_spend": money @ self._by_group.T,
            "spent": money.sum(),
            "risk": solution.value - self.shift if solution.ok else 0.0,
            "gap": solution.gap if solution.ok else 0.0,
            "least_risk": np.nan if solution.ok else self.plan().least_risk,
            "code": solution.code,
        }
        return {name: np.asarray(value, float) for name, value in found.items()}

    @cached_property
    def _by_group(self) -> sp.csr_array:
        origin, groups = self.levers.origin, self.levers.groups
        if groups is None:
            return sp.csr_array((0, len(origin)))
        where = origin, np.arange(len(origin))
        return sp.csr_array((np.ones(len(origin)), where), (groups, len(origin)))

    def gradient(self, cotangents: dict[str, np.ndarray]) -> Gradient:
        """For each argument, from those of any of the outputs."""
        levers, solution = self.levers, self.solution
        of = {name: np.zeros(shape) for name, shape in output_shapes(self.setting).items()}
        of |= cotangents
        found: Gradient = {"price": 0 * solution.x}
        if solution.ok:
            x = solution.x.reshape(levers.shape)
            of_money = of["spend"] @ levers.shown + of["group_spend"] @ self._by_group
            marginal = levers.price * np.exp(x * levers.reciprocal)
            of_x = (of["bought"] @ levers.moves + of_money * marginal).ravel()
            found["price"] = (of_money * (np.expm1(x) if levers.reciprocal else x)).ravel()
            found = add(found, self._through_solves(of_x, float(of["risk"]), float(of["spent"])))
        elif solution.code == INFEASIBLE and np.isfinite(solution.value) and of["least_risk"]:
            found = self._least.gradient(0 * solution.x, float(of["least_risk"]))
        found = to_arguments(found, self.net, levers)
        return {
            name: sum_to(value.shape, found[name]) if name in found else np.zeros(value.shape)
            for name, value in self.arguments.items()
        }

    @cached_property
    def _least(self) -> Optimum:
        problem = replace(self.problem, cap=None)
        return self._optimum(problem, solve_sharp(problem, self.setting.solver))

    def _through_solves(self, of_x: np.ndarray, of_risk: float, of_spent: float) -> Gradient:
        exact, final, nothing = self.exact, self.final, 0 * of_x
        if final.problem is not self.problem:
            found = final.gradient(of_x, 0.0, of_spent)
            of_cap = float(found.pop("risk_cap", 0.0))
            margin = final.problem.cap / exact.solution.value - 1  # type: ignore[operator]
            found = add(found, exact.of_shift(of_cap * margin))
            return add(found, exact.gradient(nothing, of_risk + of_cap * (1 + margin)))
        found = final.gradient(of_x, of_risk, of_spent)
        of_weight = float(found.pop("log_barrier", 0.0))
        if of_weight and self.problem.cap is not None:
            allowed = self.problem.allowed
            spent = allowed.spending(exact.solution.x).sum()
            of_least = of_weight / spent
            if final.formulation.epigraph:
                of_total = -of_weight / (spent + allowed.price[final.solved].sum())
                found, of_least = add(found, {"price": final.solved}, of_total), of_least + of_total
            found = add(found, exact.gradient(nothing, 0.0, of_least))
        return found

    @property
    def terms(self) -> int:
        """A measure of the memory that this holds."""
        return len(self.problem.system.row) + self.levers.shape[0] * len(self.levers.room)
