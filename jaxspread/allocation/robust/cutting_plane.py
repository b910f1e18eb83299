"""The cutting-plane method: an adversary adds the members of a set that matter.

A problem on some members is easier than the true one, so its certificate bounds the true optimum
from below. The adversary's answer to its decision bounds it from above.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxspread.allocation.convex.optimum import solve
from jaxspread.allocation.convex.program import Candidate, Program
from jaxspread.allocation.convex.watch import OUT_OF_TIME
from jaxspread.allocation.plan import FAILED, HEURISTIC, INFEASIBLE, OPTIMAL
from jaxspread.allocation.robust.adversaries import Adversary
from jaxspread.allocation.solution import relative_gap
from jaxspread.solvers.geometric_program import LEAST_TOL, ConicSolver

# Early rounds need little accuracy. It then tightens with the adversary's gain.
_FIRST_TOL = 1e-3
# A plan on few sites stands once the adversary raises its value by less than the first share. If
# it just misses a cap, a part of the second share more is bought.
_SETTLED, _TOP_UP = 1e-4, 1e-2
_MOST_ROUNDS = 100
# Members are forgotten in the first rounds only, so that the rounds cannot cycle.
_FORGETFUL = 12


def solve_against(adversary: Adversary, posed: Program, solver: ConicSolver) -> Candidate:
    """Solve `posed` with the whole set in place of its system, to a proven gap."""
    adversary.answer(np.zeros(posed.space.price.size))
    lower, tol, x, best = 0.0, _FIRST_TOL, None, None
    for number in range(_MOST_ROUNDS):
        program = replace(posed, system=adversary.system, watch=posed.watch.part(0, 0))
        found = solve(program, solver.at(max(tol, solver.tol / 2, LEAST_TOL)), x)
        if found.code == INFEASIBLE and posed.cap is not None:
            least = solve_against(adversary, replace(posed, cap=None), solver)
            return least.with_(code=max(least.code, INFEASIBLE))
        if not found.ok:
            break
        lower, x = max(lower, program.size(found) * (1 - found.gap)), found.x
        value = adversary.answer(x, found if number < _FORGETFUL else None)[0]
        answered = judged(adversary, program, found.with_(value=value), lower, solver.tol)
        best = answered if best is None or answered.gap < best.gap else best
        if best.gap <= solver.tol:
            return best.with_(code=OPTIMAL)
        posed.watch.closing(best.gap, solver.tol)
        if posed.watch.expired:
            return _in_time(best)
        excess = 1 - found.value / value if value else 0.0
        tol = min(tol, 0.03 * excess)
    if found.code == INFEASIBLE or best is None:
        return found
    return _in_time(best) if posed.watch.expired else best.with_(code=FAILED)


def _in_time(found: Candidate) -> Candidate:
    """What there is to give when time is up."""
    if np.isfinite(found.gap):
        return found.with_(code=HEURISTIC)
    return found.with_(code=FAILED, message=OUT_OF_TIME)


def sparse_against(
    adversary: Adversary,
    posed: Program,
    dense: Candidate,
    few: Callable[[Program], Candidate],
    tol: float,
) -> Candidate:
    """A decision on few sites, which `few` finds. Its gap is measured against `dense`."""
    lower = (1 - dense.gap) * posed.size(dense)
    for _ in range(_MOST_ROUNDS):
        program = replace(posed, system=adversary.system)
        found = few(program)
        if not found.ok:
            return found
        value = adversary.answer(found.x)[0]
        answered = judged(adversary, program, found.with_(value=value), lower, _TOP_UP)
        if np.isfinite(answered.gap) and value <= found.value * (1 + _SETTLED):
            return answered.with_(code=found.code if answered.gap <= tol else HEURISTIC)
        if posed.watch.expired:
            return _in_time(answered)
    return answered.with_(code=FAILED)


def judged(
    adversary: Adversary, program: Program, found: Candidate, lower: float, tol: float
) -> Candidate:
    """`found` with its gap. If it just misses the cap, a share of `tol` more is bought."""
    cap, space = program.cap, program.space
    if (
        cap is not None
        and not program.meets_cap(found.value)
        and found.value < cap * (1 + 10 * tol)
    ):
        x = space.repair(found.x * (1 + 0.2 * tol))
        found = found.with_(x=x, value=adversary.answer(x)[0])
    if not np.isfinite(found.value) or not program.meets_cap(found.value):
        return found.with_(gap=np.inf)
    return found.with_(gap=relative_gap(lower, program.size(found)))
