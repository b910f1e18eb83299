"""The one path from a posed problem to a plan."""

from functools import partial

import equinox as eqx

from jaxspread.allocation.advice import advised
from jaxspread.allocation.methods.method import Method
from jaxspread.allocation.plan import FAILED, Plan
from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.report import make_plan
from jaxspread.allocation.solution import certified, return_surplus


def plan_by(method: Method, problem: AllocationProblem, advise: bool = False) -> Plan:
    """Solve, return the surplus, certify, and make the plan; if asked, with advice on it."""
    solver, solution = method.solver, method.solve(problem)
    if method.fallback is not None and solution.code == FAILED and not problem.watch.expired:
        return plan_by(method.fallback, problem, advise)
    cheapest = partial(method.cheapest, problem, solution)
    solution = return_surplus(solution, solver.tol, method.allowance, cheapest)
    plan = make_plan(problem, certified(solution, solver.tol), solver)
    if problem.traced and problem.throw and not method.on_host:
        message = f"{solver.name} found no plan. Pass throw=False and look at the plan's status."
        return eqx.error_if(plan, ~plan.ok, message)
    return advised(problem, solution, plan) if advise and not problem.traced and plan.ok else plan
