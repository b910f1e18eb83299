"""Allocation as a differentiable function inside a JAX program."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxspread._checks import as_floats, is_traced, per_item, scalar
from jaxspread.allocation.choice import default_solver
from jaxspread.allocation.layer.callback import solve_traced
from jaxspread.allocation.layer.host import Solved
from jaxspread.allocation.layer.setting import LIMITS, Arguments, Setting, arguments_of
from jaxspread.allocation.levers import Levers, build_levers
from jaxspread.allocation.matrix_free.plans import allocate_matrix_free
from jaxspread.allocation.outcome import make_plan
from jaxspread.allocation.plan import INFEASIBLE, Plan
from jaxspread.allocation.resources import Resources
from jaxspread.network import Network
from jaxspread.risk.objectives import GrowthRate, Objective, StagedRisk, check_fits
from jaxspread.solvers.conic_layer import CvxpyLayers
from jaxspread.solvers.first_order.options import FirstOrder
from jaxspread.solvers.interior_point import InteriorPoint


class AllocationLayer(eqx.Module):
    """`allocate` on one graph, as a function that works under jit, vmap and grad.

    Every array of the plan is differentiable in reverse mode, in every argument of the call. The
    gradients come from the optimality conditions; those of the quantity that is minimised come
    from the envelope theorem. Solves run on the host in 64 bits, one item of a batch after another.

    >>> from jaxspread import Risk
    >>> net = Network([0], [1], beta=1.0, delta=0.5)
    >>> layer = AllocationLayer(net, Risk([0, 1], [1, 0], 0.5), Resources(beta_min=1e-3))
    >>> round(float(jax.grad(lambda budget: layer(budget).risk)(1.0)), 4)  # -exp(-1)
    -0.3679

    Args:
        net, objective, resources: as for `allocate`. A call may override their arrays.
        solver: `InteriorPoint`, `CvxpyLayers` or `FirstOrder`. By default as for `allocate`.
        smoothing: the share of the risk, or of the spending under a cap, that may be given up for
            a plan that is smooth in the arguments. It spends a little everywhere, so gradients
            reach the sites that a sparse plan ignores. Its status is ``"heuristic"``.
        throw: whether to raise where there is no plan. If False, that item's `status` says so, its
            numbers are NaN and its gradients are 0.
    """

    net: Network
    objective: Objective
    resources: Resources
    solver: Any = eqx.field(static=True)
    smoothing: float = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    def __init__(
        self,
        net: Network,
        objective: Objective,
        resources: Resources,
        solver: Any = None,
        *,
        smoothing: float = 0.0,
        throw: bool = False,
    ) -> None:
        check_fits(net, objective)
        if not isinstance(resources, Resources):
            raise TypeError(f"resources must be a Resources, not {type(resources).__name__}.")
        if is_traced(smoothing):
            raise ValueError("smoothing is fixed when the layer is built, so it cannot be traced.")
        self.smoothing = float(scalar("smoothing", smoothing, 0, 10))
        if solver is None:
            solver = InteriorPoint() if smoothing else default_solver(net, objective, resources)
        if not isinstance(solver, InteriorPoint | CvxpyLayers | FirstOrder):
            raise TypeError(
                f"{solver!r} cannot run under jit, vmap or grad. Use InteriorPoint(), FirstOrder() "
                "or, for a general conic solver, CvxpyLayers()."
            )
        if smoothing and not isinstance(solver, InteriorPoint):
            raise ValueError("smoothing stops on the central path, so it needs InteriorPoint().")
        self.net, self.objective, self.resources = net, objective, resources
        self.solver, self.throw = solver, bool(throw)

    def __call__(
        self,
        budget: Any = None,
        beta: Any = None,
        delta: Any = None,
        cost: Any = None,
        outbreak: Any = None,
        *,
        total_budget: Any = None,
        risk_cap: Any = None,
        edge_price: Any = None,
        node_price: Any = None,
        group_price: Any = None,
    ) -> Plan:
        """The plan for these budgets or this cap. Other arguments replace the layer's own.

        `group_price` replaces the prices of the resources' `Groups`.
        """
        arguments = self.arguments(
            budget=budget,
            total_budget=total_budget,
            risk_cap=risk_cap,
            beta=beta,
            delta=delta,
            cost=cost,
            outbreak=outbreak,
            edge_price=edge_price,
            node_price=node_price,
            group_price=group_price,
        )
        options = self.solver, self.smoothing, self.throw
        setting = Setting.of(self.net, self.objective, self.resources, *options)
        rates = arguments["beta"], arguments["delta"]
        net = eqx.tree_at(lambda net: (net.beta, net.delta), self.net, rates)
        if isinstance(self.solver, FirstOrder):
            return _first_order(setting, net, arguments)
        if not is_traced(arguments):
            host = {name: np.asarray(value, float) for name, value in arguments.items()}
            return Solved(setting, host).plan(net)
        return _plan(setting, net, arguments["delta_ceiling"], solve_traced(setting, arguments))

    def arguments(self, **given: Any) -> Arguments:
        """The layer's own arrays under the given ones, whose shapes are checked.

        Their values are checked on the host.
        """
        given = {name: as_floats(name, v) for name, v in given.items() if v is not None}
        if not given.keys() & LIMITS:
            raise ValueError("Give a budget, a total_budget or a risk_cap.")
        net, resources, groups = self.net, self.resources, self.resources.groups
        stages, edges = getattr(self.objective, "stages", 1), len(net.source)
        growth, tied = isinstance(self.objective, GrowthRate), groups is not None
        for name, ignored, why in (
            ("cost", growth, "on a growth rate"),
            ("outbreak", growth, "on a growth rate"),
            ("edge_price", resources.beta_min is None, "without beta_min"),
            ("node_price", resources.delta_max is None, "without delta_max"),
            ("edge_price", tied, "with groups: give group_price"),
            ("node_price", tied, "with groups: give group_price"),
            ("group_price", not tied, "without groups"),
        ):
            if ignored and name in given:
                raise ValueError(f"{name} has no effect {why}.")
        for name, *items in (
            ("budget", stages, "stage"),
            ("beta", edges, "edge", "snapshots"),
            ("delta", net.n, "node", "snapshots"),
            ("cost", net.n, "node"),
            ("outbreak", net.n, "node"),
            ("edge_price", edges, "edge", "stages"),
            ("node_price", net.n, "node", "stages"),
            ("group_price", len(groups or ()), "group", "stages"),
        ):
            if name in given and not (name.endswith("price") and given[name].shape == (stages, 1)):
                given[name] = per_item(name, given[name], *items)  # type: ignore[arg-type]
        for name in given.keys() & {"total_budget", "risk_cap"}:
            scalar(name, np.zeros(given[name].shape))
        found = arguments_of(net, self.objective, resources) | given
        beta, delta = (np.zeros(found[name].shape) for name in ("beta", "delta"))
        check_fits(Network(net.graph, None, beta, delta, periodic=net.periodic), self.objective)
        return found


def allocate_traced(
    net: Network,
    objective: Objective,
    resources: Resources,
    *,
    budget: Any,
    total_budget: Any,
    risk_cap: Any,
    solver: Any,
    throw: bool,
) -> Plan:
    """`allocate` where any array may be traced."""
    layer = AllocationLayer(net, objective, resources, solver, throw=throw)
    return layer(budget, total_budget=total_budget, risk_cap=risk_cap)


def _first_order(setting: Setting, net: Network, arguments: Arguments) -> Plan:
    built, objective, resources = setting.build(arguments)
    net = eqx.tree_at(lambda net: (net.beta, net.delta), net, (built.beta, built.delta))
    limits = {name: arguments.get(name) for name in LIMITS}
    return allocate_matrix_free(
        net, objective, resources, solver=setting.solver, throw=setting.throw, **limits
    )


@partial(jax.jit, static_argnums=0)
def _plan(setting: Setting, net: Network, ceiling: Any, found: Arguments) -> Plan:
    """The plan for what the host bought, with every rate as a site of its own."""
    code, edges = found["code"].astype(jnp.int32), len(net.source)
    ok, staged = code < INFEASIBLE, setting.kind is StagedRisk
    # Rates that have no plan may be NaN, which the network's own checks would refuse.
    rates = jnp.where(ok, net.beta, 0.0), jnp.where(ok, net.delta, 0.0)
    net = eqx.tree_at(lambda net: (net.beta, net.delta), net, rates)
    objective = StagedRisk(0, 0, **dict(setting.layout)) if staged else GrowthRate()
    plan = make_plan(
        net,
        objective,
        _every_rate(setting, jnp.where(ok, ceiling, 1.0)),
        found["bought"],
        risk=found["risk"],
        gap=found["gap"],
        code=code,
        solver=setting.solver.name,
        least_risk=found["least_risk"],
    )
    spend, spent, groups = (
        jnp.where(ok, found[name], jnp.nan) for name in ("spend", "spent", "group_spend")
    )
    spend, groups = (spend, groups) if staged else (spend[0], groups[0])
    return eqx.tree_at(
        lambda plan: (plan.edge_spend, plan.node_spend, plan.spent, plan.group_spend),
        plan,
        (spend[..., :edges], spend[..., edges:], spent, None if setting.groups is None else groups),
        is_leaf=lambda leaf: leaf is None,
    )


def _every_rate(setting: Setting, ceiling: Any) -> Levers:
    """Levers whose layout is the same for all values of the arguments."""
    net = Network(setting.graph, None, 1.0, 0.0)
    levers = build_levers(net, Resources(0.5, 0.5, effect=setting.effect), setting.stages)
    return replace(levers, ceiling=ceiling)
