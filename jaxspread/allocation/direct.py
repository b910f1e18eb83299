"""Allocation on the host, through the normal form."""

from typing import Any

import numpy as np

from jaxspread._checks import scalar
from jaxspread.allocation.allowed import Allowed
from jaxspread.allocation.levers import build_levers
from jaxspread.allocation.outcome import make_plan
from jaxspread.allocation.plan import FAILED, STATUSES, AllocationError, Plan
from jaxspread.allocation.problem import Problem, Solution
from jaxspread.allocation.programmes import build_system, growth_shift, growth_system
from jaxspread.allocation.resources import Resources
from jaxspread.allocation.solve import growth_problem, solve
from jaxspread.allocation.sparsity import solve_sparse
from jaxspread.network import Network
from jaxspread.risk.objectives import GrowthRate, Objective, Risk, StagedRisk
from jaxspread.solvers.interior_point import InteriorPoint
from jaxspread.solvers.normal_form import ConicSolver


def allocate_direct(
    net: Network,
    objective: Objective,
    resources: Resources,
    *,
    budget: Any,
    total_budget: Any,
    risk_cap: Any,
    sparsify: bool | float,
    max_sites: int | None,
    solver: ConicSolver,
    throw: bool,
) -> Plan:
    problem, shift = pose(net, objective, resources, budget, total_budget, risk_cap)
    solution = solve_problem(problem, solver, sparsify, max_sites)
    return report(net, objective, problem, solution, solver, shift, throw)


def pose(
    net: Network,
    objective: Objective,
    resources: Resources,
    budget: Any = None,
    total_budget: Any = None,
    risk_cap: Any = None,
) -> tuple[Problem, float]:
    """The problem, and by how much its value exceeds the objective."""
    levers = build_levers(net, resources, getattr(objective, "stages", 1))
    allowed = Allowed.of(levers, budget, total_budget)
    shift = growth_shift(net, levers) if isinstance(objective, GrowthRate) else 0.0
    cap = shifted_cap(objective, risk_cap, shift)
    return Problem(build_system(net, objective, levers), allowed, cap), shift


def shifted_cap(objective: Objective, risk_cap: Any, shift: float) -> float | None:
    """`risk_cap`, checked, as a cap on a system's value."""
    if risk_cap is None:
        return None
    least = -np.inf if isinstance(objective, GrowthRate) else 0.0
    return float(scalar("risk_cap", risk_cap, least)) + shift


def solve_problem(
    problem: Problem, solver: ConicSolver, sparsify: bool | float, max_sites: int | None
) -> Solution:
    """`solve`, then the search for fewer sites if it was asked for."""
    if not sparsify and max_sites is None:
        return solve(problem, solver, condense=True)
    return solve_sparse(problem, solver, sparsify, max_sites)


def report(
    net: Network,
    objective: Objective,
    problem: Problem,
    solution: Solution,
    solver: ConicSolver,
    shift: float = 0.0,
    throw: bool = True,
) -> Plan:
    """The plan for `solution`. If there is none, raise or say why."""
    least, message = np.nan, ""
    if solution.message:
        message = solution.message
    elif solution.code == FAILED:
        message = _failure(problem, solution, solver)
    elif not solution.ok and np.isfinite(solution.value):
        assert problem.cap is not None
        least = solution.value - shift
        within = "budget and the bounds" if problem.allowed.purses else "bounds"
        message = (
            f"risk_cap {problem.cap - shift:.9g} cannot be met: the least that the {within} allow "
            f"is {least:.9g}. Raise risk_cap, or widen the {within}."
        )
    elif not solution.ok:
        least, message = np.inf, _unbounded(net, objective, problem)
    if message and throw:
        raise AllocationError(message, STATUSES[solution.code], least)
    return make_plan(
        net,
        objective,
        problem.allowed.levers,
        solution.x,
        risk=solution.value - shift,
        gap=solution.gap,
        code=solution.code,
        solver=solver.name,
        least_risk=least,
        message=message,
    )


def _failure(problem: Problem, solution: Solution, solver: ConicSolver) -> str:
    if solver.tol < solution.gap < 1:
        reached = f"reached a certified gap of {solution.gap:.2g}, not {solver.tol:g}"
    else:
        reached = "found no plan that could be certified"
    remedies = ["give the solver a larger tol"]
    if problem.cap is not None:
        remedies.append("raise risk_cap if it is close to the least attainable risk")
    if not isinstance(solver, InteriorPoint):
        remedies.append("use the default solver, InteriorPoint")
    return f"{solver.name} {reached}. You can {', or '.join(remedies)}."


def _unbounded(net: Network, objective: Objective, problem: Problem) -> str:
    """Say which discount would make the risk finite, given the best that spending can do."""
    lead = "The risk is infinite whatever is bought: spread outruns the discount."
    others = "the budget or the bounds" if problem.allowed.purses else "the bounds"
    if isinstance(objective, StagedRisk):
        found = solve(growth_problem(problem), InteriorPoint(), thrifty=False)
        most = _rounded(float(objective.discount) / found.value, np.floor)
        return f"{lead} Use a discount below {most:.6g}, or widen {others}."
    assert isinstance(objective, Risk)
    matters = np.isin(1 + np.arange(net.n), problem.system.state_origin)
    core = net.replace(beta=net.beta * matters[net.source] * matters[net.target])
    levers = problem.allowed.levers
    growth = Problem(growth_system(core, levers), problem.allowed)
    found = solve(growth, InteriorPoint(), thrifty=False)
    least = _rounded(max(found.value - growth_shift(core, levers), 0.0), np.ceil)
    return f"{lead} Use a discount_rate above {least:.6g}, or widen {others}."


def _rounded(value: float, direction: np.ufunc) -> float:
    """To six figures, on the side that works."""
    unit = 10.0 ** (np.floor(np.log10(value)) - 5) if value > 0 else 1.0
    return float(direction(value / unit) * unit)
