"""Plans with few sites on large networks, by pruning and exchange. This is a heuristic.

It needs only solves on a subset of the sites, so a matrix-free solver can make them all with one
compilation. Sites go a part at a time, in the order of what their loss is estimated to cost.
"""

from collections.abc import Callable

import numpy as np

from jaxspread.allocation.convex.watch import OUT_OF_TIME, Watch
from jaxspread.allocation.discrete.request import Sparseness
from jaxspread.allocation.plan import FAILED
from jaxspread.allocation.solution import Solution

# The best solution on a mask of sites, and each decision's gain there.
SolveOn = Callable[[np.ndarray], tuple[Solution, np.ndarray]]

# The share of the sites in excess that go at once, and the most solves of one descent.
_DROPPED, _MOST_SOLVES = 0.35, 40
# For each exchange, how many sites are invited in, as a share of those allowed.
_INVITED = (0.5, 0.25, 0.1)
# The estimate of a site's worth is exponential in its depth, and trusted only this deep.
_DEEPEST = 30.0


def prune(solve_on: SolveOn, sites: int, asked: Sparseness, watch: Watch) -> Solution:
    """A solution on few of the `sites`, with its gap against the best on any number of them."""
    best = found = _Choice(*solve_on(np.ones(sites, bool)))
    if not best.solution.ok:
        return best.solution
    search = _Pruning(solve_on, asked, watch, best.count)
    if asked.sparsify:
        found = search.shed(best, 0, np.inf if asked.capped else asked.allowed(best.solution))
    if asked.most is not None and found.count > asked.most:
        found = search.shed(found, asked.most)
        if found.count > asked.most:
            message = OUT_OF_TIME if watch.expired else asked.none_found(found.count)
            return found.solution.with_(code=FAILED, message=message)
        found = search.exchange(found, asked.most)
    return asked.judged(found.solution, best.solution)


class _Choice:
    def __init__(self, solution: Solution, gain: np.ndarray) -> None:
        self.solution, self.gain, self.used = solution, gain, (solution.x > 0).any(0)
        self.count = int(self.used.sum())

    def strongest(self, count: int) -> np.ndarray:
        """The sites that would be missed most, were their money to go to the next best use."""
        x = np.minimum(self.solution.x, _DEEPEST)
        worth = np.where(self.used, (self.gain * (np.expm1(x) - x)).sum(0), -1.0)
        return _top(worth, count) & self.used


class _Pruning:
    def __init__(self, solve_on: SolveOn, asked: Sparseness, watch: Watch, first: int) -> None:
        self.solve_on, self.asked, self.watch, self.first = solve_on, asked, watch, first

    def shed(self, found: _Choice, most: int, allowed: float = np.inf) -> _Choice:
        """Down to `most` sites, or as near as keeps a plan with no more than `allowed` value."""
        reach = found.count
        for left in reversed(range(_MOST_SOLVES)):
            excess = found.count - most
            if excess <= 0 or not reach or (self.watch.expired and not most):
                break
            hurry = self.watch.expired or not left
            drop = excess if hurry else min(max(round(_DROPPED * excess), most // 20, 1), reach)
            drop = min(drop, excess)
            trial = _Choice(*self.solve_on(found.strongest(found.count - drop)))
            if trial.solution.ok and trial.solution.value <= allowed:
                found = trial
                self.watch.tell(0.9 * (1 - np.log1p(found.count - most) / np.log1p(self.first)))
            elif hurry:
                break
            else:
                reach = drop // 2
        return found

    def exchange(self, found: _Choice, most: int) -> _Choice:
        """Invite the unused sites of most gain, shed as many, and keep the better result."""
        for share in _INVITED:
            if self.watch.expired or not most:
                break
            count = most - found.count + max(round(share * most), 1)
            invited = _top(found.gain.max(0) * ~found.used, count)
            trial = _Choice(*self.solve_on(found.used | invited))
            if trial.solution.ok and (trial := self.shed(trial, most)).count <= most:
                found = min(found, trial, key=lambda each: self.asked.size(each.solution))
        return found


def _top(scores: np.ndarray, count: int) -> np.ndarray:
    chosen = np.zeros(len(scores), bool)
    chosen[np.argsort(-scores, kind="stable")[:count]] = True
    return chosen
