"""Allocation by `FirstOrder`, on concrete or traced values."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxspread._checks import checked, is_traced, namespace, per_item, scalar
from jaxspread._precision import fresh, in_double
from jaxspread.allocation.levers import Levers, build_levers
from jaxspread.allocation.matrix_free.model import Model, Numbers, build_model
from jaxspread.allocation.matrix_free.solve import Result, solve_differentiably, solve_thriftily
from jaxspread.allocation.outcome import make_plan
from jaxspread.allocation.plan import FAILED, INFEASIBLE, OPTIMAL, STATUSES, AllocationError, Plan
from jaxspread.allocation.resources import Resources
from jaxspread.network import Network
from jaxspread.risk.objectives import GrowthRate, Objective, Risk, StagedRisk, check_fits
from jaxspread.solvers.first_order.options import FirstOrder


def allocate_matrix_free(
    net: Network,
    objective: Objective,
    resources: Resources,
    *,
    budget: Any = None,
    total_budget: Any = None,
    risk_cap: Any = None,
    solver: FirstOrder,
    throw: bool = True,
) -> Plan:
    """`allocate` with no matrix formed. With ``throw=False`` a traced solve calls no host."""
    check_fits(net, objective)
    if isinstance(objective, GrowthRate):
        raise ValueError(
            "FirstOrder takes Risk and StagedRisk. For GrowthRate use InteriorPoint, the default."
        )
    stages = getattr(objective, "stages", 1)
    levers = build_levers(*_concrete(net, resources), stages)
    limits = _limits(stages, budget, total_budget, risk_cap)
    model, numbers = build_model(net, objective, resources, levers, limits)
    settings = np.float64(solver.tol), np.int32(min(solver.max_steps, 2**31 - 1))
    if is_traced(numbers):
        plan = _traced_plan(net, objective, resources, model, numbers, settings, solver.name)
        message = "FirstOrder found no plan. Pass throw=False and look at the plan's status."
        return eqx.error_if(plan, ~plan.ok, message) if throw else plan

    edges = len(net.source)
    if isinstance(objective, StagedRisk):
        _check_ceiling(objective.step, levers.ceiling[levers.room[edges:] > 0].max(initial=0))
    with jax.enable_x64(True):
        result = solve_thriftily(model, fresh(numbers), *settings)
    code = int(result.code)
    least = result.risk if code == INFEASIBLE else np.nan
    message = "" if code == OPTIMAL else _why(result, objective, risk_cap, solver)
    if message and throw:
        raise AllocationError(message, STATUSES[code], float(least))
    skipped = edges if resources.beta_min is None and resources.groups is None else 0
    return make_plan(
        net,
        objective,
        levers,
        result.x[:, levers.origin - skipped],
        risk=result.risk,
        gap=result.gap,
        code=code,
        solver=solver.name,
        least_risk=least,
        message=message,
    )


def _limits(stages: int, budget: Any, total: Any, cap: Any) -> tuple[Any, Any, Any]:
    """The checked budgets and cap. One stage needs only a total."""
    if budget is not None:
        budget = per_item("budget", checked("budget", budget), stages, "stage")
    total = None if total is None else scalar("total_budget", total)
    if stages == 1 and budget is not None:
        total = budget[0] if total is None else namespace(budget, total).minimum(budget[0], total)
        budget = None
    return budget, total, None if cap is None else scalar("risk_cap", cap)


def _concrete(net: Network, resources: Resources) -> tuple[Network, Resources]:
    """The same with harmless numbers for the traced ones, so that all else can be checked."""

    def filled(tree: Any, **fillers: float) -> Any:
        def fill(path: tuple, leaf: Any) -> Any:
            return np.full(leaf.shape, fillers.get(path[0].name, 1.0)) if is_traced(leaf) else leaf

        return jax.tree.map_with_path(fill, tree)

    return filled(net, delta=0.0), filled(resources, delta_max=0.0, delta_ceiling=1e300)


def _check_ceiling(step: float, ceiling: float) -> None:
    if step * ceiling > 1 + 1e-12:
        raise ValueError(
            f"step {step:g} is too long for delta_ceiling {ceiling:g}. The longest step that "
            f"works is {1 / ceiling:.6g}; or lower delta_ceiling to {1 / step:.6g}."
        )


def _why(result: Result, objective: Risk | StagedRisk, cap: Any, solver: FirstOrder) -> str:
    """Why there is no plan, and what to do about it."""
    rate = isinstance(objective, Risk)
    works = float(result.discount) * (1 + 1e-5 if rate else 1 - 1e-5)
    discount = f"a discount{'_rate' * rate} of {works:.6g}"
    if result.code == FAILED:
        found = "found no plan that could be certified"
        if solver.tol < result.gap < 1:
            found = f"reached a gap of {result.gap:.2g}, not {solver.tol:g},"
        remedy = "a larger tol or max_steps"
        if np.isinf(result.risk):
            found, remedy = "found no plan of finite risk", f"a larger budget, or {discount}"
        return (
            f"FirstOrder {found} in {result.steps:,.0f} steps. Try {remedy}, or InteriorPoint if "
            "the network is small enough."
        )
    if np.isinf(result.risk):
        return (
            "The risk is infinite whatever is bought: spread outruns the discount. "
            f"Use {discount}, or widen the budget or the bounds."
        )
    return (
        f"risk_cap {float(cap):.9g} cannot be met: the least that the budget and the bounds allow "
        f"is {result.risk:.9g}, with a gap of {result.gap:.1g}. Raise risk_cap, or widen them."
    )


def _traced_plan(
    net: Network,
    objective: Risk | StagedRisk,
    resources: Resources,
    model: Model,
    numbers: Numbers,
    settings: tuple,
    name: str,
) -> Plan:
    """Which sites have room is not known while tracing, so groups are resolved into rates here."""
    edges, groups = len(net.source), resources.groups

    def by_rate(numbers: Numbers) -> tuple:
        result = solve_differentiably(net.graph, model, numbers, *settings)
        x, links = result.x, model.moves(model.room(numbers))
        money = model.region(numbers).price * (jnp.expm1(x) if model.curved else x)
        shown = money
        if links is not None:
            weight = jax.ops.segment_sum(links.strength, links.column, model.groups)
            x, shown = links.times(x), links.times(money / jnp.where(weight > 0, weight, 1.0))
        return result._replace(x=x), money, shown

    result, money, shown = in_double(by_rate, numbers)
    code = result.code.astype(jnp.int32)
    least = jnp.where(code == INFEASIBLE, result.risk, jnp.nan)
    levers = replace(_open_levers(net, resources, len(money)), ceiling=numbers.ceiling)
    plan = make_plan(
        net, objective, levers, result.x,
        risk=result.risk, gap=result.gap, code=code, solver=name, least_risk=least,
    )  # fmt: skip
    first = 0 if resources.beta_min is not None else edges
    if groups is not None and groups.at_node:
        first, shown = edges, money
    spend = jnp.pad(shown, [(0, 0), (first, edges + net.n - first - shown.shape[1])])
    spend, money = (
        jnp.where(plan.ok, part if isinstance(objective, StagedRisk) else part[0], jnp.nan)
        for part in (spend, money)
    )
    return replace(
        plan,
        edge_spend=spend[..., :edges],
        node_spend=spend[..., edges:],
        spent=money.sum(),
        group_spend=None if groups is None else money,
    )


def _open_levers(net: Network, resources: Resources, stages: int) -> Levers:
    """Levers with a site at every rate of the kinds that `resources` can move."""
    least, most = (None if b is None else 0.5 for b in (resources.beta_min, resources.delta_max))
    anywhere = Resources(least, most, effect=resources.effect)
    return build_levers(Network(net.graph, None, 1.0, 0.0), anywhere, stages)
