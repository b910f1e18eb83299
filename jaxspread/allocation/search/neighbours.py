"""A preference for whole sites that touch, such as the cells of one firebreak."""

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.search.market import Market
from jaxspread.allocation.search.oracle import Gains, PlanOracle

# A site in a line has this many neighbours. More earn nothing, or plans would become blobs.
_IN_A_LINE = 2.0


class Neighbourly(PlanOracle):
    """Another oracle's cost, plus a charge on each bought site that lacks neighbours.

    Args:
        adjacent: ``(sites, sites)``, 1 where two touch.
        charge: ``(sites,)``, the charge on a site that touches no other that is bought.
    """

    def __init__(self, plain: PlanOracle, adjacent: sp.csr_array, charge: np.ndarray) -> None:
        self.plain, self.adjacent, self.charge, self.effort = plain, adjacent, charge, plain.effort
        self.unbiased = plain.unbiased

    def _company(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(self.adjacent @ x.sum(0), _IN_A_LINE) / _IN_A_LINE

    def costs(self, x: np.ndarray, runs: range) -> np.ndarray:
        return self.plain.costs(x, runs) + (self.charge * (1 - self._company(x)) * x).sum()

    def gains(self, x: np.ndarray, runs: int) -> Gains:
        # Plans spend alike, so a bonus for company ranks them as the charge for its lack does.
        value, gain = self.plain.gains(x, runs)
        return Gains(value, gain + self.charge * self._company(x))

    def fresh(self, runs: int) -> range:
        return self.plain.fresh(runs)

    def affordable(self, work: float, gains: bool = False) -> int:
        return self.plain.affordable(work, gains)

    def work_of(self, runs: int, gains: bool = False, calls: int = 1) -> float:
        return self.plain.work_of(runs, gains, calls)


def preferring_neighbours(
    oracle: PlanOracle, problem: AllocationProblem, market: Market, connect: float, work: float
) -> PlanOracle:
    """`oracle`, with company worth `connect` times the gain of a site that deserves its price."""
    if not connect:
        return oracle
    groups = problem.resources.groups
    if not market.whole or groups is None or groups.adjacent is None:
        raise ValueError(
            "connect has no effect unless whole sites are bought, as Groups that say which are "
            "adjacent. Leave it out, or set groups.adjacent."
        )
    origin = market.space.origin
    adjacent = sp.csr_array(groups.adjacent, dtype=float)[origin][:, origin].sign()
    gain = oracle.gains(market.nothing, oracle.affordable(work, True)).gain
    first = market.buy(gain / market.price)
    typical = np.vdot(gain, first) / (market.spent(first) or 1.0)
    return Neighbourly(oracle, adjacent, connect * typical * market.space.price.min(0))
