"""A lower bound on what whole sites or doses can do for a convex objective, from two relaxations.

Where a purchase leaves some of a rate, its log reduction is convex in the share that is bought, so
the chord cuts at least as deep. That is a geometric program, and its certificate is a bound. It is
weak where purchases close their rates. There, risk is a sum over walks, each of which any one of
its sites can end. So the savings of further sites add up to at least their joint saving, whatever
has been bought, which gives the cutting planes of Nemhauser and Wolsey (1981).
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.convex.factor_work import factors_quickly
from jaxspread.allocation.convex.optimum import solve
from jaxspread.allocation.convex.program import Program
from jaxspread.allocation.convex.terms import build_system
from jaxspread.allocation.search.convex_start import relaxation
from jaxspread.allocation.search.exact import LinearModel
from jaxspread.allocation.search.market import Market
from jaxspread.solvers.geometric_program import ConicSolver

# Past this log reduction the chord lets a sliver of a site do all its work, and proves nothing.
_DEEPEST_CHORD = 12.0
# The multiples of the affordable number of sites at which each round lays a cutting plane.
_SIZES = (0.5, 1.0, 2.0, 4.0)
_ROUNDS, _MOST_DECISIONS = 12, 30_000
# The linear programme's tolerance, which is taken off its bound.
_TOLERANCE = 1e-6
# A plane from a value this many times the best one would only spoil the programme's scaling.
_FAR = 1e6


def chord_bound(
    oracle: LinearModel, market: Market, solver: ConicSolver, cap: float | None
) -> tuple[float, np.ndarray | None]:
    """The least value or, under a `cap`, the least spending; and the shares that attain it."""
    problem, depth = oracle.problem, float(market.space.cost_model.cut(np.ones(1))[0])
    if not market.top.any() or not factors_quickly(problem.net, problem.linear):
        return 0.0, None
    space = replace(market.space, only=market.top.ravel() > 0)
    proves = depth <= _DEEPEST_CHORD
    depth = depth if proves else _DEEPEST_CHORD / 4  # It still makes a good start.
    space = relaxation(space, depth)
    system = oracle.joined(lambda net: build_system(net, problem.linear, space, oracle.shift))
    program = Program(system, space, cap, oracle.shift)
    found = solve(program, solver, thrifty=False)
    if not found.ok:
        return 0.0, None
    lower = program.size(found) * (1 - found.gap) if proves else 0.0
    return lower, found.x.reshape(space.shape) / depth


def walk_bound(oracle: LinearModel, market: Market, best: np.ndarray, cap: float | None) -> float:
    """The same bound by cutting planes, the first of which touches at the decision `best`."""
    space, model = market.space, market.space.cost_model
    scale = cap or float(oracle.costs(best, range(1))[0])
    if oracle.problem.linear.growth or market.top.size > _MOST_DECISIONS or not scale:
        return 0.0
    if (
        space.kernel[:, 0] != 1
    ).any():  # A plane needs sites that can be wholly in force throughout.
        return 0.0
    # A walk that meets a site with strength m loses at most this times m of its weight to it.
    weakest = space.moves.data.min(initial=1.0)
    most = model.efficacy if weakest >= 1 else min(1 / weakest, model.cut(np.ones(1))[0])  # type: ignore[attr-defined]
    planes, heights = [], []

    def lay(sites: np.ndarray) -> None:
        x = market.nothing
        x[0] = sites
        system, cut, value, y = oracle.solved(x)
        if system is oracle.system and 0 < value < _FAR * scale:
            by_rate = (system.tangent(cut, y) @ system.effect).reshape(len(x) + 1, -1)
            saving = space.kernel.T @ (by_rate @ space.moves) * most * ~sites
            # No one site saves more than there is, which holds for shares of it only if whole.
            saving = np.minimum(saving, 1.0) if market.whole else saving
            planes.append(value / scale * saving.ravel())
            heights.append(value / scale)

    money = np.zeros((len(space.budgets), best.size))
    for row, (paid, _) in zip(money, space.budgets, strict=True):
        row[paid] = space.prices[paid]
    limits, sides = (
        sp.vstack([sp.csr_array(money), space.joint]),
        np.r_[space.amounts, np.ones(space.joint.shape[0])],
    )
    shares, lower, count = best.sum(0), 0.0, max(int(np.count_nonzero(best)), 1)
    lay(np.zeros(len(shares), bool))
    for _ in range(_ROUNDS):
        order = np.argsort(-shares, kind="stable")
        for size in _SIZES:
            lay(np.isin(np.arange(len(order)), order[: int(np.ceil(size * count))]))
        if not planes or oracle.effort.overdue:
            break
        # The last variable is the value, in units of `scale`.
        rows = sp.block_array([[-np.array(planes), -np.ones((len(planes), 1))], [limits, None]])
        prices = np.r_[0 * space.prices, 1.0] if cap is None else np.r_[space.prices, 0.0]
        tops = np.r_[market.top.ravel(), np.inf if cap is None else 1.0]
        from scipy.optimize import linprog  # Slow to load, so only where it is needed.

        found = linprog(
            prices, rows, np.r_[-np.array(heights), sides], bounds=np.c_[np.zeros(len(tops)), tops]
        )
        if not found.success:
            break
        lower = max(found.fun - _TOLERANCE * max(found.fun, 1), 0.0) * (scale if cap is None else 1)
        worth = np.reshape(-found.ineqlin.marginals[: len(planes)] @ np.array(planes), best.shape)
        # Averaging the programme's answers keeps the planes from jumping from end to end.
        shares = (shares + found.x[:-1].reshape(best.shape).sum(0)) / 2
        shares += _TOLERANCE * worth.max(0) / (worth.max() or 1.0)
    return lower
