"""The spending after which the risk bound must fall (Wang, Zafar and Manchester, Theorem 9)."""

from dataclasses import replace

import numpy as np

from jaxspread.allocation.convex.linear_system import LinearSystem
from jaxspread.allocation.convex.optimum import solve
from jaxspread.allocation.convex.posynomials import CONSTANT
from jaxspread.allocation.convex.program import Program
from jaxspread.allocation.convex.terms import Terms, assemble
from jaxspread.allocation.plan import INFEASIBLE
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.network import Network
from jaxspread.solvers.geometric_program import ConicSolver

# The theorem needs a strict inequality, which is met by this share.
MARGIN = 1e-6


def turning_cost(
    net: Network, cost: np.ndarray, space: DecisionSpace, lasting: float, solver: ConicSolver
) -> float:
    """Γ_M: the least spending that makes every node lose cost faster than it passes cost on.

    That is ``sum(cost[target] * beta) <= (1 - MARGIN) * cost[j] * delta[j]`` over the edges out of
    ``j``, in every snapshot. It is infinite if no spending does so, and NaN if `solver` fails.

    Args:
        lasting: the share of a purchase that stays in force for good.
    """
    space = replace(space, price=space.price[:1], kernel=np.full((2, 1), lasting))
    beta, delta = net.rates()
    ceiling = space.ceilings(delta)
    # An edge's row belongs to its source in that snapshot. Rows with no edge hold already.
    snapshot, edge = np.nonzero(beta * cost[net.target])
    source = net.source[edge]
    loss = (1 - MARGIN) * cost[source] * ceiling[snapshot, source]
    if not edge.size:
        return 0.0
    if not loss.all():
        return np.inf
    pairs, row = np.unique(snapshot * net.n + source, return_inverse=True)
    slack = 1 - delta.ravel()[pairs] / ceiling.ravel()[pairs]
    batches = [
        Terms(row, CONSTANT, beta[snapshot, edge] * cost[net.target[edge]] / loss, edge),
        Terms(np.arange(len(pairs)), CONSTANT, slack, len(net.source) + pairs % net.n),
    ]
    system = assemble(LinearSystem, np.zeros(len(pairs), int), batches, space)
    pressing = system.row_sums(system.weight) > 1
    if not pressing.any():
        return 0.0
    found = solve(Program(system.select(pressing[system.row]), space, 1.0), solver)
    if not found.ok:
        return np.inf if found.code == INFEASIBLE else np.nan
    return float(space.spending(found.x).sum())


def turning_step(gamma_m: float, budgets: np.ndarray) -> int | None:
    """How many steps' budgets add up to `gamma_m`, if the last of them goes on for ever."""
    saved = np.r_[0.0, np.cumsum(budgets)]
    if saved[-1] >= gamma_m:
        return int(np.searchsorted(saved, gamma_m))
    if not np.isfinite(gamma_m) or not budgets[-1]:
        return None
    return len(budgets) + int(np.ceil((gamma_m - saved[-1]) / budgets[-1]))
