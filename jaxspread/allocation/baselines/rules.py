"""Rules of thumb for spending a budget, to compare a plan with."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxspread._checks import one_of, whole
from jaxspread.allocation.baselines.buyer import Buyer
from jaxspread.allocation.convex.factor_work import factors_quickly
from jaxspread.allocation.convex.optimum import growth_program, solve
from jaxspread.allocation.convex.program import Candidate, Program, assess, certify
from jaxspread.allocation.convex.terms import build_system, growth_shift
from jaxspread.allocation.methods.method import Method
from jaxspread.allocation.pipeline import plan_by
from jaxspread.allocation.plan import HEURISTIC, Plan
from jaxspread.allocation.problem import AllocationProblem, pose
from jaxspread.allocation.resources.resources import Resources
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.allocation.solution import Solution, relative_gap
from jaxspread.network import Network
from jaxspread.risk.objective import Objective
from jaxspread.risk.recurrence import Recurrence
from jaxspread.solvers.interior_point.primal_dual import InteriorPoint
from jaxspread.solvers.solver import Solver

METHODS = ("uniform", "degree", "eigenvector", "greedy")

# Given the purchases so far and a stage: what a little more of each site would gain.
Gains = Callable[[np.ndarray, int], np.ndarray]


def baseline(
    net: Network,
    objective: Objective,
    resources: Resources,
    method: str,
    budget: ArrayLike | None = None,
    total_budget: ArrayLike | None = None,
    *,
    portions: int | None = None,
    max_sites: int | None = None,
) -> Plan:
    """Spend a budget by a rule of thumb, within the same bounds as `allocate`.

    >>> from jaxspread import Risk
    >>> net = Network([0, 0], [1, 2], beta=1.0, delta=0.5)
    >>> risk = Risk(cost=[0, 9, 1], outbreak=[1, 0, 0], discount_rate=0.5)
    >>> baseline(net, risk, Resources(beta_min=1e-3), "uniform", 1.0).edge_spend.round(6).tolist()
    [0.5, 0.5]

    Args:
        net, objective, resources: as for `allocate`.
        method: ``"uniform"`` gives every site the same money. ``"degree"`` gives it in proportion
            to the rates into and out of a node, or to the product of those at an edge's ends.
            ``"eigenvector"`` gives each portion to the site that most lowers the growth rate as
            the untouched network's leading eigenvectors predict it, in the manner of NetShield.
            ``"greedy"`` gives each portion to the site where the objective now falls fastest.
        budget, total_budget: as for `allocate`. A total is spent as early as the budgets allow,
            or evenly over the stages if purchases fade.
        portions: into how many parts the last two methods cut the money; 100 by default.
        max_sites: spend on no more sites than this: those to which the rule would give most.

    Returns:
        A `Plan` whose status is ``"heuristic"``. Its `risk` may be infinite, and its `gap` is
        proven: no plan has less than ``1 - gap`` times that risk.
    """
    problem = pose(net, objective, resources, max_sites=max_sites)
    objective.linear(net, "baseline")
    one_of("method", method, METHODS)
    if resources.cost_model.shares:
        raise ValueError(
            "baseline spreads money over cuts of any depth. For whole sites and doses, compare "
            "gives the rules of thumb."
        )
    if budget is None and total_budget is None:
        raise ValueError("Give a budget or a total_budget.")
    problem = problem.within(budget, total_budget)
    if problem.traced:
        raise ValueError("baseline runs on the host: call it outside jit, vmap and grad.")
    if portions is not None and method in ("uniform", "degree"):
        raise ValueError(f"portions has no effect on the {method} baseline: leave it out.")
    rule = Rule(method, 100 if portions is None else whole("portions", portions, 1))
    return plan_by(RuleOfThumb(rule), problem)


@dataclass(frozen=True)
class Rule(Solver):
    """The arguments of `baseline` that say how to spend."""

    method: str
    portions: int
    tol: float = 0.0

    @property
    def name(self) -> str:
        return f"{self.method} baseline"


class RuleOfThumb(Method[Rule]):
    def solve(self, problem: AllocationProblem) -> Solution:
        net, program = problem.net, problem.program
        x = self._spend(net, program, np.ones(program.space.shape[1], bool))
        if problem.max_sites is not None:
            # Sites that the rule funds alike are told apart by their degree.
            money = program.space.spending(x).sum(0).astype(np.float32)
            order = np.lexsort((-_degrees(net, program.space), -money))
            kept = np.argsort(order) < whole("max_sites", problem.max_sites)
            x = self._spend(net, program, kept)
        found = assess(program, x.ravel())
        exact = problem.linear.growth or factors_quickly(net, problem.linear)
        return found.with_(gap=_gap(program, found, exact), code=HEURISTIC)

    def _spend(self, net: Network, program: Program, sites: np.ndarray) -> np.ndarray:
        """The rule's decision, on the `sites` of a mask."""
        space, method = program.space, self.solver.method
        buyer, amounts, gains = Buyer(space, sites), _amounts(space), None
        if method in ("eigenvector", "greedy") and space.shape[1]:
            gains = _gradient(program) if method == "greedy" else _eigenvector(net, space)
        for stage, amount in enumerate(amounts):
            buyer.take_free(stage)
            if method == "degree":
                buyer.share(stage, amount, _degrees(net, space))
            elif gains is not None and amount:
                parts = max(round(self.solver.portions * amount / amounts.sum()), 1)
                for part in range(1, parts + 1):
                    buyer.best_first(stage, amount * part / parts, gains(buyer.x, stage))
            buyer.share(stage, amount, np.ones(space.shape[1]))  # What no score has claimed.
        return buyer.x


def _amounts(space: DecisionSpace) -> np.ndarray:
    """The money for each stage."""
    stages, kernel = space.shape[0], space.kernel
    most = np.full(stages, np.inf) if space.budget is None else space.budget
    if space.total is None:
        return most
    fades, left, amounts = kernel[-1, 0] < kernel.max(), space.total, np.zeros(stages)
    for done, stage in enumerate(np.argsort(most, kind="stable") if fades else range(stages)):
        amounts[stage] = min(most[stage], left / (stages - done) if fades else left)
        left -= amounts[stage]
    return amounts


def _gap(program: Program, found: Candidate, exact: bool) -> float:
    """The gap that the tangent proves or, if `exact`, the gap to the optimum itself."""
    if found.value == 0:
        return 0.0
    gap = certify(program, found).gap
    if exact:
        best = solve(program, InteriorPoint(), thrifty=False)
        if best.ok:
            gap = min(gap, relative_gap(best.value * (1 - best.gap), found.value))
    return float(np.clip(gap, 0.0, 1.0))


def _degrees(net: Network, space: DecisionSpace) -> np.ndarray:
    beta = net.rates()[0].mean(0)
    degree = np.bincount(net.source, beta, net.n) + np.bincount(net.target, beta, net.n)
    if space.at_node:
        return degree[space.origin]
    # A site of several rates takes the mean of their scores.
    scores = np.r_[degree[net.source] * degree[net.target], degree]
    return scores @ space.moves / space.moves.sum(0)


def _eigenvector(net: Network, space: DecisionSpace) -> Gains:
    """Gains in ``left @ matrix @ right``, with the average network's own Perron vectors."""
    once = replace(space, price=space.price[:1], kernel=np.ones((2, 1)))
    net, idle = net.average(), np.zeros(space.shape[1])
    system = build_system(net, Recurrence("growth"), once, growth_shift([net], once))
    if not len(system.row):
        return lambda x, stage: idle
    multipliers = system.tangent(idle, system.value(idle)[1])

    def gains(x: np.ndarray, stage: int) -> np.ndarray:
        held = space.kernel[stage, :stage] @ x[:stage] + x[stage]
        return (multipliers * np.exp(-(system.effect @ held))) @ system.effect

    return gains


def _gradient(program: Program) -> Gains:
    """Gains in the objective or, for as long as that is infinite, in the growth rate."""

    def gains(x: np.ndarray, stage: int) -> np.ndarray:
        system, flat = program.system, x.ravel()
        value, y = system.value(flat)
        if not np.isfinite(value):
            system = growth_program(program).system
            value, y = system.value(flat)
        if not value:
            return np.zeros(x.shape[1])
        return (system.tangent(flat, y) @ system.effect).reshape(x.shape)[stage]

    return gains
