"""Plans for a coherent set, by its dualised programme where that can be certified.

The best plan tends to lie where each node has several worst vertices, so adding vertices one round
at a time is slow to reach a small gap. It is sturdy, though, and settles what the programme cannot:
infeasible problems, infinite risks and money that buys nothing.
"""

from dataclasses import replace

import numpy as np

from jaxspread.allocation.allowed import Allowed
from jaxspread.allocation.formulation import Formulation
from jaxspread.allocation.optimise import spread
from jaxspread.allocation.perron_system import PerronSystem
from jaxspread.allocation.plan import OPTIMAL
from jaxspread.allocation.problem import Problem, Solution, certify
from jaxspread.allocation.robust.adversaries import Vertices
from jaxspread.allocation.robust.path import Path, Picks
from jaxspread.allocation.robust.rows import TOLERANCE
from jaxspread.allocation.robust.solve import judged, solve_against
from jaxspread.allocation.robust.systems import single_rows
from jaxspread.allocation.system import System
from jaxspread.solvers.interior_point import InteriorPoint
from jaxspread.solvers.normal_form import ConicSolver

_MOST_STEPS = 100
# The most entries of the dense blocks, one per pair of edges into a node.
_MOST_ENTRIES = 5e7


def solve_coherent(
    adversary: Vertices, allowed: Allowed, cap: float | None, solver: ConicSolver
) -> Solution:
    system = single_rows(adversary.net, adversary.objective, adversary.levers, adversary.shift)
    problem = Problem(system, allowed, cap)
    picks, edges = _picks(adversary, system)
    small = 0 < (np.bincount(picks.row) ** 2.0).sum() <= _MOST_ENTRIES
    if not (isinstance(solver, InteriorPoint) and small and problem.useful.any()):
        return solve_against(adversary, allowed, cap, solver)
    plain = cap is None and allowed.everything(problem.useful) is None
    if plain and (found := _follow(adversary, problem, picks, edges, spread(problem), solver.tol)):
        return found
    rough = solve_against(adversary, allowed, cap, InteriorPoint(max(solver.tol, 0.02)))
    if rough.ok and rough.gap <= solver.tol:
        return rough
    if rough.ok:
        x = 0.9 * rough.x + 0.1 * spread(problem) * rough.x.sum() / spread(problem).sum()
        for start in (x, rough.x):
            if found := _follow(adversary, problem, picks, edges, start, solver.tol):
                return found
    return solve_against(adversary, allowed, cap, solver)


def _picks(adversary: Vertices, system: System) -> tuple[Picks, np.ndarray]:
    """The rates into each node that has both cuts and a row, and the edges that they are."""
    programmes, target = adversary.programmes, adversary.net.target
    row = np.full(1 + adversary.net.n, -1)
    row[system.state_origin[system.owner]] = np.arange(len(system.owner))
    row = np.where(np.bincount(programmes.node, None, len(row) - 1) > 0, row[1:], -1)
    edges = np.flatnonzero(row[target] >= 0)
    edges = edges[np.argsort(target[edges], kind="stable")]
    cuts = np.flatnonzero(row[programmes.node] >= 0)
    term, spreading = np.full(len(target), -1), system.origin < len(target)
    term[system.origin[spreading]] = np.flatnonzero(spreading)
    width = programmes.width[edges] / np.maximum(adversary.net.beta[edges], 1e-300)
    limits = programmes.matrix[cuts][:, edges], programmes.bound[cuts] + TOLERANCE
    return Picks(row[target[edges]], term[edges], width, *limits, row[programmes.node[cuts]]), edges


def _member(system: System, picks: Picks, pick: np.ndarray) -> System:
    scale, tied = np.ones(len(system.row)), picks.term >= 0
    scale[picks.term[tied]] = np.maximum(1 - picks.width * (1 - pick), 1e-10)[tied]
    return replace(system, weight=system.weight * scale)


def _roughly(system: System, x: np.ndarray) -> tuple[float, np.ndarray]:
    """`system.value`, to a hundredth by a few powers where a well-mixed network allows it."""
    if isinstance(system, PerronSystem):
        y, log_weight = np.zeros(system.states), system.log_weight - system.effect @ x
        for _ in range(20):
            growth = np.log(
                system.row_sums(np.exp(log_weight + y[system.column] - y[system.state]))
            )
            if np.ptp(growth) < 0.01:
                y -= y[system.anchor][system.component]
                y[0] = growth.max()
                return np.exp(y[0]), y
            y[system.owner] += growth
    return system.value(x)


def _follow(
    adversary: Vertices,
    problem: Problem,
    picks: Picks,
    edges: np.ndarray,
    x: np.ndarray,
    tol: float,
) -> Solution | None:
    """Follow the central path from near `x`, until a point is certified or no headway is made."""
    allowed, cap = problem.allowed, problem.cap
    middle = _member(problem.system, picks, np.full(len(edges), 0.5))
    value, y = _roughly(middle, x)
    if not np.isfinite(value):
        return None
    flow = middle.tangent(x, y, softness=0.3)
    # By how much the log value falls as spending grows by a share.
    effect = float(flow @ (middle.effect @ x))
    unit = float(allowed.spending(x).sum())
    if not effect > 0 or not unit > 0:
        return None
    formulation = Formulation(problem, problem.useful, unit / effect)
    multipliers = np.full(len(formulation.form.sizes), effect)
    multipliers[: len(middle.owner)] = middle.row_sums(flow)
    y[0] = y[0] + 0.1 if cap is None else np.log(cap) - 0.1
    path = Path(formulation.form, picks, formulation.variables(x, y), multipliers)

    least, idle = np.inf, 0
    while path.steps < _MOST_STEPS and idle < 12 and path.advance():
        iterate = path.iterate()
        least, idle = (iterate.gap, 0) if iterate.gap < 0.9 * least else (least, idle + 1)
        if iterate.gap > tol * formulation.scale(iterate) or path.room.min() < -TOLERANCE:
            continue
        x, pick = allowed.repair(formulation.decision(iterate)), np.clip(path.pick, 0, 1)
        member = replace(problem, system=_member(problem.system, picks, pick))
        proof = formulation.flow(iterate), formulation.prices(iterate)
        found = certify(member, Solution(x, value, y, steps=path.steps), *proof)
        if found.bound is None:
            continue
        if problem.system.has_ties and cap is None and _surplus(allowed, found, tol):
            return None
        lower = np.exp(found.bound.lower) if cap is None else found.bound.lower
        adversary.adopt(edges, pick)
        if cap is None and isinstance(problem.system, PerronSystem):
            # The largest row sum bounds the spectral radius, with no linear programme to solve.
            z = iterate.z.copy()
            z[formulation.part] = x[formulation.decisions]
            most = np.exp(z[0]) * path.worst_sums(z)[: len(middle.owner)].max()
            if 1 - lower / most <= tol:
                adversary.remember(x, most)
        found = judged(adversary, problem, found.with_(value=adversary.answer(x)[0]), lower, tol)
        if found.gap <= tol:
            return found.with_(code=OPTIMAL)
    return None


def _surplus(allowed: Allowed, found: Solution, tol: float) -> bool:
    """Whether the budget is worth nothing, so that some of it may have been spent for nothing."""
    assert found.bound is not None
    return bool(found.bound.prices.purses @ [amount for _, amount in allowed.purses] < tol)
