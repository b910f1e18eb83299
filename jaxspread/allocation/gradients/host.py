"""What a callback does on the host: from arrays to a solution's arrays, and cotangents back."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxspread.allocation.convex.diagnosis import diagnosed
from jaxspread.allocation.convex.iterates import spread
from jaxspread.allocation.convex.optimum import solve, surplus_allowance
from jaxspread.allocation.convex.program import Candidate, Program, assess
from jaxspread.allocation.errors import failure
from jaxspread.allocation.gradients.adjoint import Gradient
from jaxspread.allocation.gradients.envelope import add, to_arguments
from jaxspread.allocation.gradients.implicit import ImplicitGradient
from jaxspread.allocation.gradients.setting import Arguments, CallbackSetting, sum_to
from jaxspread.allocation.gradients.sharpening import barriers, sharpened, solve_sharp, solve_smooth
from jaxspread.allocation.plan import FAILED, INFEASIBLE
from jaxspread.allocation.solution import return_surplus

# The accuracy of the least spending under a cap so near the least value, before it is sharpened.
_THRIFTY_TOL = 1e-4


def output_shapes(setting: CallbackSetting) -> dict[str, tuple[int, ...]]:
    """The arrays from which a traced `Solution` is made."""
    scalars = dict.fromkeys(("spent", "risk", "gap", "code"), ())
    return {"x": setting.shape, "money": setting.shape, **scalars}


class Solved:
    """The allocation for `arguments`, which are host arrays.

    A plan may take two solves. Where a surplus is left unspent, the least risk sets a cap for a
    second one. Where a cap is smoothed, the least spending sets the weight of the barrier.

    Args:
        near: a solve of a like problem, to start from.

    Attributes:
        exact: the optimum of the problem as it was posed, if it was needed.
        final: the one that the plan comes from.
    """

    exact: ImplicitGradient
    final: ImplicitGradient

    def __init__(
        self, setting: CallbackSetting, arguments: Arguments, near: "Solved | None" = None
    ) -> None:
        self.setting, solver = setting, setting.solver
        self.arguments = {name: np.asarray(value, float) for name, value in arguments.items()}
        self.problem = problem = setting.join(self.arguments)
        self.program = program = problem.program
        smooth = setting.smoothing > 0 and program.useful.any()
        start = assess(program, spread(program)) if smooth and program.cap is None else None
        if start is None or not np.isfinite(start.value):
            start = solve_sharp(program, solver, None if near is None else near.exact.solution)
            smooth = smooth and start.ok and start.x.any()
        self.exact = self.final = self._derivatives(program, start)
        if smooth:
            self.final = self._smoothed(start)
            found = self.final.solution
        else:
            found = return_surplus(start, solver.tol, surplus_allowance(solver), self._cheapest)
        self.solution = diagnosed(problem.net, problem.linear, program, found)

    def _derivatives(
        self, program: Program, solution: Candidate, barrier: np.ndarray | None = None
    ) -> ImplicitGradient:
        return ImplicitGradient(self.problem.net, self.problem.linear, program, solution, barrier)

    def _cheapest(self, cap: float) -> Candidate | None:
        """The cap is a constraint here, so that the plan has optimality conditions of its own."""
        capped, solver = replace(self.program, cap=cap), self.setting.solver
        found = solve(capped, solver.at(max(solver.tol, _THRIFTY_TOL)), self.exact.solution.x)
        if not np.isfinite(found.gap) or (found.last is None and found.x.any()):
            return None
        if solver.path_following and found.last is not None:
            sharp = sharpened(capped, found)
            # Rounding may pass the cap by a little of the margin, which the tolerance can spare.
            if sharp.value - cap <= 0.01 * (cap - self.exact.solution.value):
                found = sharp
        self.final = self._derivatives(capped, found)
        return found

    def _smoothed(self, start: Candidate) -> ImplicitGradient:
        # The barriers are counted whether or not today's rates need them, so that their weight
        # does not jump as a rate meets its bound. They then add at most `smoothing` to the gap.
        setting, arguments = self.setting, self.arguments
        stages, sites = setting.shape
        if setting.groups is None:
            sites -= sum(np.sum(arguments[m] == 0) for m in ("edges", "nodes") if m in arguments)
        soft_top = setting.aggregate == "max"
        weight = setting.smoothing / (2 * stages * sites + soft_top * setting.graph.n)
        found = solve_smooth(self.program, start, weight, soft_top)
        assert found.last is not None
        log_form, iterate = found.last
        return self._derivatives(self.program, found, barriers(log_form, iterate, soft_top))

    def outputs(self) -> dict[str, np.ndarray]:
        """As `output_shapes` lists them. Without a plan, `risk` is that of the nearest miss."""
        solution, space, problem = self.solution, self.program.space, self.problem
        if problem.throw and not solution.ok:
            raise failure(solution, self.setting.solver, problem.cap, problem.clock is not None)
        x = (solution.x * solution.ok).reshape(space.shape)
        money = space.spending(x)
        found = {
            "x": space.listed(x),
            "money": space.listed(money),
            "spent": money.sum(),
            "risk": 0.0 if solution.code == FAILED else solution.risk,
            "gap": solution.gap if solution.ok else 0.0,
            "code": solution.code,
        }
        return {name: np.asarray(value, float) for name, value in found.items()}

    def gradient(self, cotangents: dict[str, np.ndarray]) -> Gradient:
        """For each argument, from those of any of the outputs."""
        space, solution, x = self.program.space, self.solution, self.solution.x
        of = {name: np.zeros(shape) for name, shape in output_shapes(self.setting).items()}
        of |= cotangents
        found: Gradient = {"price": 0 * x}
        if solution.ok:
            of_x, of_money = (of[name][:, space.origin].ravel() for name in ("x", "money"))
            of_x = of_x + of_money * space.prices * space.cost_model.marginal(x)
            found["price"] = of_money * space.cost_model.cost(x)
            found = add(found, self._through_solves(of_x, float(of["risk"]), float(of["spent"])))
        elif solution.code == INFEASIBLE and np.isfinite(solution.value) and of["risk"]:
            found = self._least.gradient(0 * x, float(of["risk"]))
        found = to_arguments(found, self.problem.net, space)
        return {
            name: sum_to(value.shape, found[name]) if name in found else np.zeros(value.shape)
            for name, value in self.arguments.items()
        }

    @cached_property
    def _least(self) -> ImplicitGradient:
        program = replace(self.program, cap=None)
        return self._derivatives(program, solve_sharp(program, self.setting.solver))

    def _through_solves(self, of_x: np.ndarray, of_risk: float, of_spent: float) -> Gradient:
        exact, final, nothing = self.exact, self.final, 0 * of_x
        if final.program is not self.program:
            found = final.gradient(of_x, 0.0, of_spent)
            of_cap = float(found.pop("risk_cap", 0.0))
            margin = final.program.cap / exact.solution.value - 1
            found = add(found, exact.of_shift(of_cap * margin))
            return add(found, exact.gradient(nothing, of_risk + of_cap * (1 + margin)))
        found = final.gradient(of_x, of_risk, of_spent)
        of_weight = float(found.pop("log_barrier", 0.0))
        if of_weight and self.program.cap is not None:
            spent = self.program.bill(exact.solution.x)
            of_least = of_weight / spent
            if final.log_form.epigraph:
                of_total = -of_weight / (spent + self.program.space.prices[final.solved].sum())
                found, of_least = add(found, {"price": final.solved}, of_total), of_least + of_total
            found = add(found, exact.gradient(nothing, 0.0, of_least))
        return found

    @property
    def terms(self) -> int:
        """A measure of the memory that this holds."""
        space = self.program.space
        return len(self.program.system.row) + space.shape[0] * len(space.room)
