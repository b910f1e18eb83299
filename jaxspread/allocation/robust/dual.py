"""Plans for a coherent set, by its dualised programme where that can be certified.

The best plan tends to lie where each node has several worst vertices, so adding vertices one round
at a time is slow to reach a small gap. It is sturdy, though, and settles what the programme cannot:
infeasible problems, infinite risks and money that buys nothing.
"""

from dataclasses import replace

import numpy as np

from jaxspread.allocation.convex.iterates import spread
from jaxspread.allocation.convex.log_form import LogForm
from jaxspread.allocation.convex.perron_system import PerronSystem
from jaxspread.allocation.convex.posynomials import TINY, PosynomialSystem
from jaxspread.allocation.convex.program import Candidate, Program, certify
from jaxspread.allocation.plan import HEURISTIC, OPTIMAL
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.allocation.robust.adversaries import FLOOR, Vertices
from jaxspread.allocation.robust.cutting_plane import judged, solve_against
from jaxspread.allocation.robust.rows import TOLERANCE
from jaxspread.allocation.robust.systems import single_rows
from jaxspread.solvers.geometric_program import ConicSolver
from jaxspread.solvers.interior_point.robust_path import Picks, RobustPath

_MOST_STEPS = 100
# The gap of the cutting planes that give the programme a start.
_ROUGH = 0.02
# The most entries of the dense blocks, one per pair of edges into a node.
_MOST_ENTRIES = 5e7


def solve_coherent(adversary: Vertices, posed: Program, solver: ConicSolver) -> Candidate:
    system = single_rows(adversary.net, adversary.recurrence, posed.space, posed.shift)
    program = replace(posed, system=system)
    picks, edges = _picks(adversary, system)
    small = 0 < (np.bincount(picks.row) ** 2.0).sum() <= _MOST_ENTRIES
    timed = posed.watch.deadline is not None
    if not (solver.path_following and small and program.useful.any()) or posed.space.demands:
        return solve_against(adversary, posed, solver)
    plain = posed.cap is None and posed.space.everything(program.useful) is None
    # The path has no plan to give before its end, so a time limit starts with cutting planes.
    if (
        plain
        and not timed
        and (found := _follow(adversary, program, picks, edges, spread(program), solver.tol))
    ):
        return found
    rough = solve_against(adversary, posed, solver.at(max(solver.tol, _ROUGH)))
    if rough.ok and (rough.gap <= solver.tol or posed.watch.expired):
        return rough if rough.gap <= solver.tol else rough.with_(code=HEURISTIC)
    if rough.ok:
        x = 0.9 * rough.x + 0.1 * spread(program) * rough.x.sum() / spread(program).sum()
        for start in (x, rough.x):
            if found := _follow(adversary, program, picks, edges, start, solver.tol):
                return found
    found = solve_against(adversary, posed, solver)
    late = posed.watch.expired and rough.ok and not (found.ok and found.gap <= rough.gap)
    return rough.with_(code=HEURISTIC) if late else found


def _picks(adversary: Vertices, system: PosynomialSystem) -> tuple[Picks, np.ndarray]:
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
    width = programmes.width[edges] / np.maximum(adversary.net.beta[edges], TINY)
    limits = programmes.matrix[cuts][:, edges], programmes.bound[cuts] + TOLERANCE
    return Picks(row[target[edges]], term[edges], width, *limits, row[programmes.node[cuts]]), edges


def _member(system: PosynomialSystem, picks: Picks, pick: np.ndarray) -> PosynomialSystem:
    scale, tied = np.ones(len(system.row)), picks.term >= 0
    scale[picks.term[tied]] = np.maximum(1 - picks.width * (1 - pick), FLOOR)[tied]
    return replace(system, weight=system.weight * scale)


def _roughly(system: PosynomialSystem, x: np.ndarray) -> tuple[float, np.ndarray]:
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
    program: Program,
    picks: Picks,
    edges: np.ndarray,
    x: np.ndarray,
    tol: float,
) -> Candidate | None:
    """Follow the central path from near `x`, until a point is certified or no headway is made."""
    space, cap = program.space, program.cap
    middle = _member(program.system, picks, np.full(len(edges), 0.5))
    value, y = _roughly(middle, x)
    if not np.isfinite(value):
        return None
    multipliers = middle.tangent(x, y, softness=0.3)
    # By how much the log value falls as spending grows by a share.
    effect = float(multipliers @ (middle.effect @ x))
    unit = float(space.spending(x).sum())
    if not effect > 0 or not unit > 0:
        return None
    log_form = LogForm(program, program.useful, unit / effect)
    row_multipliers = np.full(len(log_form.form.sizes), effect)
    row_multipliers[: len(middle.owner)] = middle.row_sums(multipliers)
    y[0] = y[0] + 0.1 if cap is None else np.log(cap) - 0.1
    path = RobustPath(log_form.form, picks, log_form.variables(x, y), row_multipliers)

    least, idle = np.inf, 0
    while path.steps < _MOST_STEPS and idle < 12 and not program.watch.expired and path.advance():
        iterate = path.iterate()
        least, idle = (iterate.gap, 0) if iterate.gap < 0.9 * least else (least, idle + 1)
        if iterate.gap > tol * log_form.scale(iterate) or path.room.min() < -TOLERANCE:
            continue
        x, pick = space.repair(log_form.decision(iterate)), np.clip(path.pick, 0, 1)
        member = replace(program, system=_member(program.system, picks, pick))
        proof = log_form.multipliers(iterate), log_form.prices(iterate)
        guess = Candidate(space=space, x=x, value=value, shift=program.shift, y=y, steps=path.steps)
        found = certify(member, guess, *proof)
        if found.bound is None:
            continue
        if program.system.has_ties and cap is None and _surplus(space, found, tol):
            return None
        lower = np.exp(found.bound.lower) if cap is None else found.bound.lower
        adversary.adopt(edges, pick)
        if cap is None and isinstance(program.system, PerronSystem):
            # The largest row sum bounds the spectral radius, with no linear programme to solve.
            z = iterate.z.copy()
            z[log_form.part] = x[log_form.decisions]
            most = np.exp(z[0]) * path.worst_sums(z)[: len(middle.owner)].max()
            if 1 - lower / most <= tol:
                adversary.remember(x, most)
        found = judged(adversary, program, found.with_(value=adversary.answer(x)[0]), lower, tol)
        if found.gap <= tol:
            return found.with_(code=OPTIMAL)
    return None


def _surplus(space: DecisionSpace, found: Candidate, tol: float) -> bool:
    """Whether the budget is worth nothing, so that some of it may have been spent for nothing."""
    assert found.bound is not None
    return bool(found.bound.prices.budgets @ space.amounts < tol)
