"""Rules of thumb for spending a budget, to compare a plan with."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxspread._checks import is_traced, one_of, whole
from jaxspread.allocation.allowed import Allowed
from jaxspread.allocation.baseline_buyer import Buyer
from jaxspread.allocation.choice import default_solver
from jaxspread.allocation.direct import pose
from jaxspread.allocation.levers import Levers
from jaxspread.allocation.outcome import make_plan
from jaxspread.allocation.plan import HEURISTIC, Plan
from jaxspread.allocation.problem import Problem, Solution, assess, certify
from jaxspread.allocation.programmes import growth_system
from jaxspread.allocation.resources import Resources
from jaxspread.allocation.solve import growth_problem, solve
from jaxspread.network import Network
from jaxspread.risk.objectives import Objective, check_fits
from jaxspread.solvers.interior_point import InteriorPoint

METHODS = ("uniform", "degree", "eigenvector", "greedy")

# Given the purchases so far and a stage: what a little more of each site would gain.
Gains = Callable[[np.ndarray, int], np.ndarray]


def baseline(
    net: Network,
    objective: Objective,
    resources: Resources,
    method: str,
    budget: Any = None,
    total_budget: Any = None,
    *,
    portions: int | None = None,
) -> Plan:
    """Spend a budget by a rule of thumb, within the same bounds as `allocate`.

    The plan's status is ``"heuristic"``. Its `risk` may be infinite, and its `gap` is proven: no
    plan has less than ``1 - gap`` times that risk.

    >>> from jaxspread import Risk
    >>> net = Network([0, 0], [1, 2], beta=1.0, delta=0.5)
    >>> risk = Risk(cost=[0, 9, 1], outbreak=[1, 0, 0], discount_rate=0.5)
    >>> baseline(net, risk, Resources(beta_min=1e-3), "uniform", 1.0).edge_spend.round(6).tolist()
    [0.5, 0.5]

    Args:
        method: ``"uniform"`` gives every site the same money. ``"degree"`` gives it in proportion
            to the rates into and out of a node, or to the product of those at an edge's ends.
            ``"eigenvector"`` gives each portion to the site that most lowers the growth rate as
            the untouched network's leading eigenvectors predict it, in the manner of NetShield.
            ``"greedy"`` gives each portion to the site where the objective now falls fastest.
        budget, total_budget: as for `allocate`. A total is spent as early as the budgets allow,
            or evenly over the stages if purchases fade.
        portions: into how many parts the last two methods cut the money; 100 by default.
    """
    check_fits(net, objective)
    one_of("method", method, METHODS)
    if not isinstance(resources, Resources):
        raise TypeError(f"resources must be a Resources, not {type(resources).__name__}.")
    if budget is None and total_budget is None:
        raise ValueError("Give a budget or a total_budget.")
    if is_traced(net, objective, resources, budget, total_budget):
        raise ValueError("baseline runs on the host: call it outside jit, vmap and grad.")
    if portions is not None and method in ("uniform", "degree"):
        raise ValueError(f"portions has no effect on the {method} baseline: leave it out.")
    portions = 100 if portions is None else whole("portions", portions, 1)

    problem, shift = pose(net, objective, resources, budget, total_budget)
    levers = problem.allowed.levers
    buyer, amounts = Buyer(levers), _amounts(problem.allowed)
    gains = None
    if method in ("eigenvector", "greedy") and levers.shape[1]:
        gains = _gradient(problem) if method == "greedy" else _eigenvector(net, levers)
    for stage, amount in enumerate(amounts):
        buyer.take_free(stage)
        if method == "degree":
            buyer.share(stage, amount, _degrees(net, levers))
        elif gains is not None and amount:
            parts = max(round(portions * amount / amounts.sum()), 1)
            for part in range(1, parts + 1):
                buyer.best_first(stage, amount * part / parts, gains(buyer.x, stage))
        buyer.share(stage, amount, np.ones(levers.shape[1]))  # What no score has claimed.

    found = assess(problem, buyer.x.ravel())
    exact = isinstance(default_solver(net, objective, resources), InteriorPoint)
    return make_plan(
        net,
        objective,
        levers,
        found.x,
        risk=found.value - shift,
        gap=_gap(problem, found, exact),
        code=HEURISTIC,
        solver=f"{method} baseline",
    )


def _amounts(allowed: Allowed) -> np.ndarray:
    """The money for each stage."""
    stages, kernel = allowed.levers.shape[0], allowed.levers.kernel
    most = np.full(stages, np.inf) if allowed.budget is None else allowed.budget
    if allowed.total is None:
        return most
    fades, left, amounts = kernel[-1, 0] < kernel.max(), allowed.total, np.zeros(stages)
    for done, stage in enumerate(np.argsort(most, kind="stable") if fades else range(stages)):
        amounts[stage] = min(most[stage], left / (stages - done) if fades else left)
        left -= amounts[stage]
    return amounts


def _gap(problem: Problem, found: Solution, exact: bool) -> float:
    """The gap that the tangent proves or, if `exact`, the gap to the optimum itself."""
    if found.value == 0:
        return 0.0
    gap = certify(problem, found).gap
    if exact:
        best = solve(problem, InteriorPoint(), thrifty=False)
        if best.ok:
            gap = min(gap, 1 - best.value * (1 - best.gap) / found.value)
    return float(np.clip(gap, 0.0, 1.0))


def _degrees(net: Network, levers: Levers) -> np.ndarray:
    beta = net.rates()[0].mean(0)
    degree = np.bincount(net.source, beta, net.n) + np.bincount(net.target, beta, net.n)
    return np.r_[degree[net.source] * degree[net.target], degree] @ levers.shown


def _eigenvector(net: Network, levers: Levers) -> Gains:
    """Gains in ``left @ matrix @ right``, with the average network's own Perron vectors."""
    once = replace(levers, price=levers.price[:1], kernel=np.ones((2, 1)))
    system, idle = growth_system(net.average(), once), np.zeros(levers.shape[1])
    if not len(system.row):
        return lambda x, stage: idle
    flow = system.tangent(idle, system.value(idle)[1])

    def gains(x: np.ndarray, stage: int) -> np.ndarray:
        held = levers.kernel[stage, :stage] @ x[:stage] + x[stage]
        return (flow * np.exp(-(system.effect @ held))) @ system.effect

    return gains


def _gradient(problem: Problem) -> Gains:
    """Gains in the objective or, for as long as that is infinite, in the growth rate."""

    def gains(x: np.ndarray, stage: int) -> np.ndarray:
        system, flat = problem.system, x.ravel()
        value, y = system.value(flat)
        if not np.isfinite(value):
            system = growth_problem(problem).system
            value, y = system.value(flat)
        if not value:
            return np.zeros(x.shape[1])
        return (system.tangent(flat, y) @ system.effect).reshape(x.shape)[stage]

    return gains
