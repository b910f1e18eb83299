"""Allocation when the rates are known only to lie in a set."""

from dataclasses import replace
from operator import attrgetter
from typing import Any

import equinox as eqx
import numpy as np

from jaxspread._checks import is_traced, per_item
from jaxspread.allocation.allowed import Allowed
from jaxspread.allocation.choice import default_solver
from jaxspread.allocation.direct import report, shifted_cap, solve_problem
from jaxspread.allocation.levers import Levers, build_levers
from jaxspread.allocation.matrix_free.plans import allocate_matrix_free
from jaxspread.allocation.outcome import make_plan, planned_network
from jaxspread.allocation.plan import INFEASIBLE, Plan
from jaxspread.allocation.problem import Problem, Solution
from jaxspread.allocation.programmes import growth_shift
from jaxspread.allocation.resources import Resources
from jaxspread.allocation.robust.adversaries import Adversary, Networks, Vertices
from jaxspread.allocation.robust.dual import solve_coherent
from jaxspread.allocation.robust.solve import solve_against, sparse_against
from jaxspread.allocation.robust.systems import levers_for, worst_of
from jaxspread.allocation.uncertainty import CoherentSet, Draws, Uncertainty
from jaxspread.network import Network
from jaxspread.risk.objectives import GrowthRate, Objective, Risk, check_fits
from jaxspread.solvers.first_order.options import FirstOrder
from jaxspread.solvers.interior_point import InteriorPoint
from jaxspread.solvers.normal_form import ConicSolver
from jaxspread.solvers.threads import one_blas_thread


@one_blas_thread()
def allocate_robust(
    net: Network,
    objective: Objective,
    resources: Resources,
    uncertainty: Uncertainty,
    *,
    budget: Any,
    total_budget: Any,
    risk_cap: Any,
    sparsify: bool | float,
    max_sites: int | None,
    solver: Any,
    throw: bool,
) -> Plan:
    """`allocate`, for the worst case or the mean over `uncertainty`.

    A plan multiplies each rate, and each distance to the recovery ceiling, by the same factor in
    every member of the set.
    """
    if not isinstance(uncertainty, Uncertainty):
        raise TypeError(
            "uncertainty must be Intervals, a CoherentSet or Draws, such as fit.uncertainty(), "
            f"fit.draws() or coherent_set(...); not {type(uncertainty).__name__}."
        )
    if is_traced(net, objective, resources, budget, total_budget, risk_cap):
        raise ValueError(
            "A plan under uncertainty is made outside jit, vmap and grad. For gradients, allocate "
            "on uncertainty.worst(net, objective)."
        )
    reference = _reference(net, uncertainty.envelope(net), resources)
    levers = build_levers(reference, resources, getattr(objective, "stages", 1))
    allowed = Allowed.of(levers, budget, total_budget)
    members = _members(net, objective, uncertainty)
    single = len(members) == 1 and not _splits(objective, uncertainty)
    few = bool(sparsify) or max_sites is not None
    if solver is None:
        free = few or not single or not levers.price.all()
        solver = InteriorPoint() if free else default_solver(members[0], objective, resources)
    if isinstance(solver, FirstOrder) and single and not few and levers.price.all():
        limits = budget, total_budget, risk_cap
        return _matrix_free(net, members[0], objective, resources, levers, limits, solver, throw)
    if not isinstance(solver, ConicSolver):
        raise ValueError(
            f"{type(solver).__name__} cannot solve this problem under uncertainty: leave solver "
            "out, or use InteriorPoint or Cvxpy. FirstOrder takes Intervals, with prices above 0."
        )

    adversary, shift = _adversary(members, objective, levers, uncertainty)
    cap = shifted_cap(objective, risk_cap, shift)
    if single or getattr(uncertainty, "aggregate", "") == "mean":
        problem = Problem(adversary.system, allowed, cap)
        solution = solve_problem(problem, solver, sparsify, max_sites)
    else:
        solution = _solve(adversary, allowed, cap, solver)
        if few and solution.ok:
            solution = sparse_against(
                adversary, solution, allowed, cap, solver, sparsify, max_sites
            )

    problem = Problem(adversary.system, replace(allowed, levers=levers_for(net, levers)), cap)
    if not solution.ok:
        unbounded = solution.code == INFEASIBLE and np.isinf(solution.value)
        if unbounded and isinstance(objective, Risk) and not single:
            solution = _with_discount(solution, members, allowed, uncertainty)
        elif unbounded and isinstance(adversary, Networks):
            problem = replace(problem, system=worst_of(adversary.parts))
        return report(members[0], objective, problem, solution, solver, shift, throw)
    plan = report(net, objective, problem, solution, solver, shift, throw)
    return _with_worst(plan, adversary.answer(solution.x)[1], objective, levers, solution.x)


@one_blas_thread()
def worst_network(net: Network, objective: Objective, uncertainty: Uncertainty) -> Network:
    """The member that makes `objective` largest when nothing is bought."""
    check_fits(net, objective)
    members = _members(net, objective, uncertainty)
    if len(members) == 1 and not _splits(objective, uncertainty):
        return members[0]
    nothing = Resources(beta_min=1.0, edges=np.zeros(len(net.source), bool))
    levers = build_levers(net, nothing, getattr(objective, "stages", 1))
    if isinstance(uncertainty, Draws):
        uncertainty = replace(uncertainty, aggregate="worst")
    return _adversary(members, objective, levers, uncertainty)[0].answer(np.zeros(0))[1]


def _solve(
    adversary: Adversary, allowed: Allowed, cap: float | None, solver: ConicSolver
) -> Solution:
    if isinstance(adversary, Vertices):
        return solve_coherent(adversary, allowed, cap, solver)
    return solve_against(adversary, allowed, cap, solver)


def _splits(objective: Objective, uncertainty: Uncertainty) -> bool:
    """Whether the worst case is found node by node, over the rates into each."""
    total = isinstance(objective, Risk) and objective.aggregate == "total"
    return isinstance(uncertainty, CoherentSet) and (total or isinstance(objective, GrowthRate))


def _members(net: Network, objective: Objective, uncertainty: Uncertainty) -> list[Network]:
    """The draws; or else one network that is as bad as any, since no rate lowers the objective."""
    members = [uncertainty.envelope(net)]
    if isinstance(uncertainty, Draws):
        members = uncertainty.networks(net)
    elif isinstance(uncertainty, CoherentSet) and not _splits(objective, uncertainty):
        members = [net.replace(beta=uncertainty.highest())]
    for member in members:
        check_fits(member, objective)
    return members


def _adversary(
    members: list[Network], objective: Objective, levers: Levers, uncertainty: Uncertainty
) -> tuple[Adversary, float]:
    """The adversary, and by how much its value exceeds the objective."""
    shift = 0.0
    if isinstance(objective, GrowthRate):
        shift = max(growth_shift(member, levers_for(member, levers)) for member in members)
    if _splits(objective, uncertainty):
        assert isinstance(uncertainty, CoherentSet) and isinstance(objective, GrowthRate | Risk)
        return Vertices(members[0], objective, levers, shift, uncertainty), shift
    mean = isinstance(uncertainty, Draws) and uncertainty.aggregate == "mean"
    return Networks(members, objective, levers, shift, mean), shift


def _reference(net: Network, envelope: Network, resources: Resources) -> Network:
    """The rates that bounds and prices refer to.

    They are those of `net`, except where it is at a bound already and the set allows worse.
    """
    beta, delta = net.beta, net.delta
    if resources.beta_min is not None:
        least = per_item("beta_min", resources.beta_min, len(net.source), "edge")
        own = (net.rates()[0].max(0) > least * (1 + 1e-9)) & envelope.rates()[0].any(0)
        beta = np.where(own, beta, envelope.beta)
    if resources.delta_max is not None:
        most = per_item("delta_max", resources.delta_max, net.n, "node")
        delta = np.where(net.rates()[1].min(0) < most * (1 - 1e-9), delta, envelope.delta)
    return net.replace(beta=beta, delta=delta)


def _with_worst(
    plan: Plan, worst: Network, objective: Objective, levers: Levers, x: np.ndarray
) -> Plan:
    network = planned_network(worst, objective, levers_for(worst, levers), x)[0]
    return replace(plan, worst_network=network)


def _with_discount(
    solution: Solution, members: list[Network], allowed: Allowed, uncertainty: Uncertainty
) -> Solution:
    """Say which discount rate would make every member's risk finite."""
    if isinstance(uncertainty, Draws):
        uncertainty = replace(uncertainty, aggregate="worst")
    adversary, shift = _adversary(members, GrowthRate(), allowed.levers, uncertainty)
    growth = _solve(adversary, allowed, None, InteriorPoint(1e-4)).value - shift
    return solution.with_(
        message="The worst-case risk is infinite whatever is bought: spread outruns the discount. "
        f"Use a discount_rate above {max(growth, 0) * 1.001:.4g}, or widen the budget or bounds."
    )


def _matrix_free(
    net: Network,
    worst: Network,
    objective: Objective,
    resources: Resources,
    levers: Levers,
    limits: tuple[Any, Any, Any],
    solver: FirstOrder,
    throw: bool,
) -> Plan:
    """Solve on `worst`, with bounds that leave each rate the room that it has in `levers`."""
    (beta, delta), left = worst.rates(), np.split(np.exp(-levers.room), [len(net.source)])
    bounds = {
        "beta_min": np.where(beta.any(0), beta.max(0) * left[0], 1.0),
        "delta_max": levers.ceiling - np.maximum(levers.ceiling - delta.min(0), 1e-12) * left[1],
    }
    for name, bound in bounds.items():
        if getattr(resources, name) is not None:
            resources = eqx.tree_at(attrgetter(name), resources, bound)
    named = dict(zip(("budget", "total_budget", "risk_cap"), limits, strict=True))
    found = allocate_matrix_free(worst, objective, resources, **named, solver=solver, throw=throw)
    if not found.ok:
        return found
    spend = found.group_spend
    if spend is None:
        spend = np.concatenate([found.edge_spend, found.node_spend], -1)
    units = np.atleast_2d(np.asarray(spend, float))[:, levers.origin] / levers.price
    x = np.log1p(units) if levers.reciprocal else units
    x = Allowed.of(levers, *limits[:2]).repair(x.ravel())
    outcome = {name: getattr(found, name) for name in ("risk", "gap", "code", "solver")}
    plan = make_plan(net, objective, levers_for(net, levers), x, **outcome)
    return _with_worst(plan, worst, objective, levers, x)
