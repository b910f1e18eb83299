"""The convex plan for a simulated objective, as a start and as a rule to compare with."""

from dataclasses import replace
from typing import cast

import numpy as np

from jaxspread.allocation.convex.factor_work import factors_quickly
from jaxspread.allocation.convex.optimum import solve
from jaxspread.allocation.convex.program import Program
from jaxspread.allocation.convex.terms import build_system, growth_shift
from jaxspread.allocation.methods.matrix_free import MatrixFree
from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.resources.cost_models import LogCost
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.allocation.search.market import Market
from jaxspread.network import Network
from jaxspread.risk.bound import growth_bound
from jaxspread.risk.objectives.expected_cost import ExpectedCost
from jaxspread.risk.recurrence import Recurrence
from jaxspread.solvers.first_order.options import FirstOrder
from jaxspread.solvers.interior_point.primal_dual import InteriorPoint

# How far the discount stays above the growth rate, where the risk would be infinite.
_MARGIN = 0.15
# The log reduction that stands for a whole purchase. Deeper cuts would add little to its effect.
_DEPTH = 3.0
_TOL = 1e-3
_ROUGH = FirstOrder(tol=0.02, max_steps=300)
# Beyond this many edges even the rough solve would take longer than the search.
_MOST_EDGES = 1_000_000


def typical_network(problem: AllocationProblem) -> Network:
    """The static network whose rates are the means over the snapshots and the draws."""
    net = problem.net.average()
    if problem.uncertainty is None:
        return net
    draws = problem.uncertainty.scenarios(problem.net)
    weights = draws.pop("weights", None)
    means = {
        name: np.average(rate.reshape(len(rate), -1, rate.shape[-1]).mean(1), 0, weights)
        for name, rate in draws.items()
        if rate is not None
    }
    return net.replace(**means)


def linear_stand_in(problem: AllocationProblem) -> tuple[Network, Recurrence]:
    """The linear model nearest to a simulated objective, with a discount that keeps it finite."""
    if problem.recurrence is not None:
        return problem.members[0], problem.recurrence
    goal, net = cast(ExpectedCost, problem.objective), typical_network(problem)
    cost, outbreak = goal.node_values(net)
    outbreak = outbreak + goal.exposed
    if net.background is not None:  # Infection from outside starts outbreaks all the time.
        outside = np.atleast_2d(net.background).mean(0) * min(
            goal.until, 1 / (goal.discount_rate or _TOL)
        )
        outbreak = outside + outbreak / (outbreak.sum() or 1.0 if goal.sources == "one" else 1.0)
    if net.population is not None:
        cost = cost * net.population
        outbreak = outbreak / net.population if goal.sources == "one" else outbreak
    net = net.replace(beta=net.beta * (1 - immune_share(problem)[net.target]))
    growth, pace = growth_bound(net), float(net.delta.mean() or net.beta.max(initial=0) or 1)
    least = growth + _MARGIN * max(abs(growth), pace)
    rate = max(goal.discount_rate, 1 / (goal.until or np.inf), least)
    if goal.per == "case":  # A case lasts 1 / (delta + rate), discounted.
        cost = cost * (net.delta + rate)
    return net, Recurrence("total", cost, outbreak / (outbreak.max() or 1.0), rate)


def immune_share(problem: AllocationProblem) -> np.ndarray:
    """The share of each node that is immune from the start."""
    return np.broadcast_to(getattr(problem.objective, "immune", 0.0), problem.net.n)


def relaxation(space: DecisionSpace, depth: float) -> DecisionSpace:
    """Shares of sites as log reductions: `depth` for a whole site, at its price."""
    limit, price = space.limit * depth, space.price / depth
    relaxed = replace(space, cost_model=LogCost(), limit=limit, price=price)
    return replace(relaxed, room=np.where(space.room > 0, np.inf, 0.0))


def convex_plan(problem: AllocationProblem, market: Market) -> np.ndarray | None:
    """The decision of the convex plan, or None where that would take too long.

    Of whole sites it buys those on which the convex plan spends most.
    """
    space, money = market.space, np.float64(market.amounts.sum())
    shares, staged = space.cost_model.shares, len(market.top) > 1
    if len(problem.net.source) > _MOST_EDGES or not market.top.any():
        return None
    net, recurrence = linear_stand_in(problem)
    if recurrence.clock is not None and staged:
        return None
    if factors_quickly(net, recurrence):
        once = replace(
            space, price=space.price[:1], kernel=np.ones((2, 1)), budget=None, total=money
        )
        once = replace(once, only=market.top.any(0))
        depth = min(float(space.cost_model.cut(np.ones(1))[0]), _DEPTH) if shares else 1.0
        once = relaxation(once, depth) if shares else once
        shift = growth_shift([net], once) if recurrence.growth else 0.0
        program = Program(build_system(net, recurrence, once, shift), once, shift=shift)
        found = solve(program, InteriorPoint(_TOL), thrifty=False)
        x = found.x / depth
    elif shares or staged:
        return None
    else:
        parts = {"net": net, "recurrence": recurrence, "clock": None, "uncertainty": None}
        limits = {"budget": None, "total_budget": money, "risk_cap": None, "max_sites": None}
        linear = replace(problem, **parts, **limits, progress=lambda done, total: None)  # type: ignore[arg-type]
        x = np.ravel(MatrixFree(_ROUGH).solve(linear).x)[space.origin]
    if not np.isfinite(x).all():
        return None
    if market.whole or not staged:
        return market.settle(np.broadcast_to(x, space.shape))
    bought = market.nothing
    for stage in range(len(bought)):  # The largest purchases are made first.
        now = (np.arange(len(bought)) == stage)[:, None]
        bought = market.buy(x * now, bought, now * np.maximum(x - bought.sum(0), 0))
    return bought
