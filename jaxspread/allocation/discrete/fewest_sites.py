"""Plans with few sites, by reweighted l1 and pruning. This is a heuristic.

A site counts once, however many stages spend there. Gaps stay measured against the best plan with
any number of sites, so they bound what sparseness has cost.
"""

from dataclasses import replace

import numpy as np

from jaxspread.allocation.convex.optimum import solve, within_cap
from jaxspread.allocation.convex.program import Candidate, Program, assess, certify
from jaxspread.allocation.convex.watch import OUT_OF_TIME
from jaxspread.allocation.discrete.request import Sparseness
from jaxspread.allocation.plan import FAILED, HEURISTIC
from jaxspread.solvers.geometric_program import ConicSolver

# The epsilon of each round of weights 1 / (use + epsilon), as a share of the mean use. While it is
# large, unused sites can still come in.
_EPSILONS = (1.0, 0.3, 0.3, 0.1, 0.1, 0.03, 0.01, 0.01, 1e-3, 1e-3)
# Where each try at dropping a site needs a solve of its own, only this many are made.
_MOST_TRIES = 40
# About how many solves a search takes, for its progress report.
_USUAL_ROUNDS = 15
# The accuracy of the solves that only choose sites.
_ROUGH = 1e-4
# Stands in for a price of 0 in a ratio.
_FREE = 1e-200


def solve_sparse(
    program: Program, solver: ConicSolver, sparsify: bool | float, max_sites: int | None
) -> Candidate:
    """A solution of `program` with few sites, or with at most `max_sites`."""
    asked = Sparseness.of(sparsify, max_sites, program.cap is not None, solver.tol)
    best = found = solve(
        replace(program, watch=program.watch.part(0, 0.1)), solver, working_set=True
    )
    if not best.ok:
        return best
    search, most = _Search(program, solver), asked.most
    if sparsify and search.count(found):
        found = search.fewest(found, asked.allowed(best) if program.cap is None else program.cap, 0)
    if most is not None and search.count(found) > most:
        if program.cap is None:
            found = search.best_few(best, most)
        else:
            found = search.fewest(best, program.cap, most)
        if not found.ok or search.count(found) > most:
            message = (
                OUT_OF_TIME if program.watch.expired else asked.none_found(search.count(found))
            )
            return found.with_(code=FAILED, message=message)
        found = search.topped_up(found, most)
    return asked.judged(found, best)


class _Search:
    def __init__(self, program: Program, solver: ConicSolver) -> None:
        self.program, self.solver = replace(program, watch=program.watch.part(0, 0)), solver
        self.watch, self.rounds = program.watch, 0
        self.stages = program.space.shape[0]
        self.rough = solver.at(max(solver.tol, _ROUGH))

    def going(self) -> bool:
        """Count one more round, and say whether there is time for it."""
        self.rounds += 1
        self.watch.tell(1 - 0.9 * np.exp(-self.rounds / _USUAL_ROUNDS))
        return not self.watch.expired

    def use(self, found: Candidate) -> np.ndarray:
        return found.x.reshape(self.stages, -1).sum(0)

    def count(self, found: Candidate) -> int:
        return int(np.count_nonzero(self.use(found)))

    def on(self, sites: np.ndarray, program: Program | None = None) -> Program:
        """The problem in which only `sites` can be bought."""
        program = program or self.program
        return replace(program, space=replace(program.space, only=np.tile(sites, self.stages)))

    def weights(self, found: Candidate, epsilon: float, linear: bool = False) -> np.ndarray:
        use = self.use(found)
        if not linear:
            use = self.program.space.cost_model.cost(use)
        return np.tile(
            1 / (use + epsilon * (use[use > 0].mean() if use.any() else 1.0)), self.stages
        )

    def settle(self, sites: np.ndarray, fallback: Candidate) -> Candidate:
        """The best solution on `sites`, or `fallback`, which lies on them, if the solver fails."""
        if not self.going():
            return fallback
        found = solve(self.on(sites), self.solver, working_set=True)
        size = self.program.size
        late = self.watch.expired and found.ok and size(found) > size(fallback)
        return found if found.ok and not late else fallback

    def fewest(self, found: Candidate, cap: float, enough: int) -> Candidate:
        """A solution of value within `cap` on as few sites as can be found, down to `enough`."""
        capped, latest = replace(self.program, cap=cap), found
        for epsilon in _EPSILONS:
            if self.count(found) <= enough or not self.going():
                break
            weighted = replace(capped, weights=self.weights(latest, epsilon))
            if epsilon <= 0.01:
                weighted = self.on(self.use(latest) > 0, weighted)
            if (trial := solve(weighted, self.rough, latest.x)).ok:
                latest = trial
                found = latest if self.count(latest) <= self.count(found) else found
        sites = self.use(found) > 0
        order = np.flatnonzero(sites)[np.argsort(self.use(found)[sites])]
        cheap = self.on(sites).space.everything(self.on(sites).useful) is not None
        for site in order if cheap else order[:_MOST_TRIES]:
            if sites.sum() <= enough or not self.going():
                break
            sites[site] = False
            if (trial := within_cap(self.on(sites, capped), self.rough)).ok:
                found = trial
            else:
                sites[site] = True
        return self.settle(sites, found)

    def best_few(self, found: Candidate, most: int) -> Candidate:
        """A solution of small value on `most` sites: the better of two ways down to that number."""
        if not most:
            return self._cut_to(found, 0)
        latest = found
        for epsilon in _EPSILONS[1::2]:
            if not self.going():
                break
            tally = self.weights(latest, epsilon, linear=True) / most
            counted = replace(self.program, space=replace(self.program.space, tally=tally))
            trial = solve(counted, self.rough, thrifty=False, working_set=True)
            if trial.ok and not self.watch.expired:
                latest = trial
        ends = [self._shed(start, most) for start in (latest, found)]
        return min(ends, key=lambda end: end.value if end.ok else np.inf)

    def _shed(self, found: Candidate, most: int) -> Candidate:
        """Drop the least used sites, a part of the excess at a time."""
        while found.ok and (count := self.count(found)) > most:
            sites = self._most_used(found, most + (count - most) // 2)
            trial = solve(self.on(sites), self.rough, thrifty=False, working_set=True)
            found = trial if self.going() else self._cut_to(found, most)
        return self.settle(self.use(found) > 0, found) if found.ok else found

    def _most_used(self, found: Candidate, count: int) -> np.ndarray:
        sites = np.zeros(len(self.use(found)), bool)
        sites[np.argsort(-self.use(found))[:count]] = True
        return sites

    def _cut_to(self, found: Candidate, most: int) -> Candidate:
        """Move all the money to the most used sites, with no solve."""
        program = self.on(self._most_used(found, most))
        if program.space.least is None:
            return found.with_(code=FAILED)
        kept, money = found.x * (program.space.upper > 0), program.space.spending
        cut = assess(program, kept * (money(found.x).sum() / (money(kept).sum() or np.inf) or 1.0))
        return cut.with_(code=HEURISTIC if np.isfinite(cut.value) else FAILED)

    def topped_up(self, found: Candidate, most: int) -> Candidate:
        """Use any sites that `most` has to spare on those that the certificate values most."""
        spare, sites = most - self.count(found), self.use(found) > 0
        multipliers = (
            found.multipliers
            if found.multipliers is not None
            else certify(self.program, found).multipliers
        )
        if not spare or multipliers is None:
            return found
        gain = (multipliers @ self.program.system.effect) * self.program.useful
        gain = (gain / np.maximum(self.program.space.prices, _FREE)).reshape(self.stages, -1)
        sites[np.argsort(-gain.max(0) * ~sites)[:spare]] = True
        return self.settle(sites, found)
