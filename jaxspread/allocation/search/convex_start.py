"""The convex plan for a simulated objective, as a start and as a rule to compare with."""

from dataclasses import replace
from typing import cast

import numpy as np

from jaxspread.allocation.convex.factor_work import factors_quickly
from jaxspread.allocation.convex.optimum import solve
from jaxspread.allocation.convex.program import Program
from jaxspread.allocation.convex.terms import build_system, growth_shift
from jaxspread.allocation.convex.watch import Watch
from jaxspread.allocation.methods.matrix_free import MatrixFree
from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.resources.cost_models import LogCost
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.allocation.search.effort import Effort
from jaxspread.allocation.search.market import Market
from jaxspread.network import Network
from jaxspread.risk.bound import growth_bound
from jaxspread.risk.objectives.expected_cost import ExpectedCost
from jaxspread.risk.recurrence import Recurrence
from jaxspread.solvers.first_order.options import FirstOrder
from jaxspread.solvers.interior_point.primal_dual import InteriorPoint

# How far the discount stays above the growth rate, where the risk would be infinite.
_MARGIN = 0.15
# The factors on that discount that are tried, if a solve takes no more than about these seconds.
_WEAKER, _SECONDS_FOR_MORE = (1.0, 0.45, 0.2, 0.08), 1.5
# The share of a time limit that the convex plans may take.
_OF_THE_TIME = 0.2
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


def linear_stand_ins(problem: AllocationProblem) -> tuple[Network, list[Recurrence]]:
    """The linear models nearest to a simulated objective, at ever weaker discounts.

    The first keeps the risk finite with nothing bought. The others see further, if a plan can make
    their risk finite.
    """
    if problem.recurrence is not None:
        return problem.members[0], [problem.recurrence]
    goal, net = cast(ExpectedCost, problem.objective), typical_network(problem)
    cost, outbreak = goal.node_values(net)
    people = 1.0 if net.population is None else net.population
    outbreak = outbreak + goal.exposed
    if goal.sources == "one":
        outbreak = outbreak / (outbreak.sum() or 1.0) / people
    own = max(goal.discount_rate, 1 / (goal.until or np.inf))
    if net.background is not None:  # Infection from outside starts outbreaks all the time.
        outbreak = outbreak + np.atleast_2d(net.background).mean(0) / (own or 1.0)
    net = net.replace(beta=net.beta * (1 - immune_share(problem)[net.target]))
    growth, pace = growth_bound(net), float(net.delta.mean() or net.beta.max(initial=0) or 1)
    safe = growth + _MARGIN * max(abs(growth), pace)
    rates = np.unique(np.maximum(safe * np.array(_WEAKER), own))[::-1]
    # A case is charged once, or else for the 1 / (delta + rate) that it lasts when discounted.
    costs = [cost * people * (net.delta + rate if goal.per == "case" else 1) for rate in rates]
    outbreak = outbreak / (outbreak.max() or 1.0)
    return net, [Recurrence("total", c, outbreak, r) for c, r in zip(costs, rates, strict=True)]


def immune_share(problem: AllocationProblem) -> np.ndarray:
    """The share of each node that is immune from the start."""
    return np.broadcast_to(getattr(problem.objective, "immune", 0.0), problem.net.n)


def relaxation(space: DecisionSpace, depth: float) -> DecisionSpace:
    """Shares of sites as log reductions: `depth` for a whole site, at its price."""
    limit, price = space.limit * depth, space.price / depth
    relaxed = replace(space, cost_model=LogCost(), limit=limit, price=price)
    return replace(relaxed, room=np.where(space.room > 0, np.inf, 0.0))


def convex_plans(problem: AllocationProblem, market: Market, effort: Effort) -> list[np.ndarray]:
    """The decisions of the convex plan at some discounts; none where that would take too long.

    Of whole sites they buy those on which the convex plan spends most.
    """
    space, money = market.space, np.float64(market.amounts.sum())
    shares, staged = space.cost_model.shares, len(market.top) > 1
    if len(problem.net.source) > _MOST_EDGES or not market.top.any():
        return []
    net, recurrences = linear_stand_ins(problem)
    if recurrences[0].clock is not None and staged:
        return []
    found, deadline = [], effort.moment(_OF_THE_TIME)
    if factors_quickly(net, recurrences[0]):
        one_stage = {"price": space.price[:1], "kernel": np.ones((2, 1)), "only": market.top.any(0)}
        once = replace(space, **one_stage, budget=None, total=money)  # type: ignore[arg-type]
        depth = min(float(space.cost_model.cut(np.ones(1))[0]), _DEPTH) if shares else 1.0
        once = relaxation(once, depth) if shares else once
        shift = growth_shift([net], once) if recurrences[0].growth else 0.0
        very_quick = factors_quickly(net, recurrences[0], _SECONDS_FOR_MORE)
        for recurrence in recurrences if very_quick else recurrences[:1]:
            system = build_system(net, recurrence, once, shift)
            program = Program(system, once, shift=shift, watch=Watch(deadline))
            if not np.isfinite((best := solve(program, InteriorPoint(_TOL), thrifty=False)).value):
                break
            found.append(best.x / depth)
    elif not shares and not staged and deadline is None:  # Compiling it cannot be cut short.
        parts = {"net": net, "recurrence": recurrences[0], "clock": None, "uncertainty": None}
        limits = {"budget": None, "total_budget": money, "risk_cap": None, "max_sites": None}
        linear = replace(problem, **parts, **limits, progress=lambda done, total: None)  # type: ignore[arg-type]
        found.append(np.ravel(MatrixFree(_ROUGH).solve(linear).x)[space.origin])
    return [_by_stage(market, x) for x in found if np.isfinite(x).all()]


def _by_stage(market: Market, x: np.ndarray) -> np.ndarray:
    """An allowed decision that buys the amounts `x` in all, the largest of them first."""
    if market.whole or len(market.top) == 1:
        return market.settle(np.broadcast_to(x, market.top.shape))
    bought = market.nothing
    for stage in range(len(bought)):
        now = (np.arange(len(bought)) == stage)[:, None]
        bought = market.buy(x * now, bought, now * np.maximum(x - bought.sum(0), 0))
    return bought
