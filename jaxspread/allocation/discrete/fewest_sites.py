"""Plans with few sites, by reweighted l1 and pruning. This is a heuristic.

A site counts once, however many stages spend there. Gaps stay measured against the best plan with
any number of sites, so they bound what sparseness has cost.
"""

from dataclasses import replace

import numpy as np

from jaxspread._checks import scalar, whole
from jaxspread.allocation.convex.optimum import solve, within_cap
from jaxspread.allocation.convex.program import Candidate, Program, assess, certify
from jaxspread.allocation.plan import FAILED, HEURISTIC, OPTIMAL
from jaxspread.allocation.solution import relative_gap
from jaxspread.solvers.geometric_program import ConicSolver

# The epsilon of each round of weights 1 / (use + epsilon), as a share of the mean use. While it is
# large, unused sites can still come in.
_EPSILONS = (1.0, 0.3, 0.3, 0.1, 0.1, 0.03, 0.01, 0.01, 1e-3, 1e-3)
# Where each try at dropping a site needs a solve of its own, only this many are made.
_MOST_TRIES = 40
# The accuracy of the solves that only choose sites.
_ROUGH = 1e-4
# Stands in for a price of 0 in a ratio.
_FREE = 1e-200


def solve_sparse(
    program: Program, solver: ConicSolver, sparsify: bool | float, max_sites: int | None
) -> Candidate:
    """A solution of `program` with few sites, or with at most `max_sites`."""
    if sparsify is not True and sparsify and program.cap is not None:
        raise ValueError("A risk_cap leaves no risk to give up: pass sparsify=True.")
    slack = 0.01 if sparsify is True else float(scalar("sparsify", sparsify or 0.0))
    most = None if max_sites is None else whole("max_sites", max_sites)
    best = found = solve(program, solver, working_set=True)
    if not best.ok:
        return best
    search = _Search(program, solver)
    if sparsify and search.count(found):
        found = search.fewest(found, program.cap or best.value * (1 + slack), 0)
    if most is not None and search.count(found) > most:
        if program.cap is None:
            found = search.best_few(best, most)
        else:
            found = search.fewest(best, program.cap, most)
        if not found.ok or search.count(found) > most:
            return found.with_(code=FAILED, message=_none_found(program, most, search.count(found)))
        found = search.topped_up(found, most)
    gap = relative_gap(program.size(best) * (1 - best.gap), program.size(found))
    return found.with_(gap=gap, code=OPTIMAL if gap <= solver.tol else HEURISTIC)


def _none_found(program: Program, most: int, count: int) -> str:
    aim = "makes the risk finite" if program.cap is None else "meets risk_cap"
    fewest = f"; the fewest found is {count}" if count > most else ""
    return (
        f"The search found no plan with at most {most} sites that {aim}{fewest}. Raise max_sites."
    )


class _Search:
    def __init__(self, program: Program, solver: ConicSolver) -> None:
        self.program, self.solver = program, solver
        self.stages = program.space.shape[0]
        self.rough = solver.at(max(solver.tol, _ROUGH))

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
        found = solve(self.on(sites), self.solver, working_set=True)
        return found if found.ok else fallback

    def fewest(self, found: Candidate, cap: float, enough: int) -> Candidate:
        """A solution of value within `cap` on as few sites as can be found, down to `enough`."""
        capped, latest = replace(self.program, cap=cap), found
        for epsilon in _EPSILONS:
            if self.count(found) <= enough:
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
            if sites.sum() <= enough:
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
            idle = assess(self.program, 0 * found.x)
            return idle.with_(code=HEURISTIC if np.isfinite(idle.value) else FAILED)
        latest = found
        for epsilon in _EPSILONS[1::2]:
            tally = self.weights(latest, epsilon, linear=True) / most
            counted = replace(self.program, space=replace(self.program.space, tally=tally))
            if (trial := solve(counted, self.rough, thrifty=False, working_set=True)).ok:
                latest = trial
        ends = [self._shed(start, most) for start in (latest, found)]
        return min(ends, key=lambda end: end.value if end.ok else np.inf)

    def _shed(self, found: Candidate, most: int) -> Candidate:
        """Drop the least used sites, a part of the excess at a time."""
        while found.ok and (count := self.count(found)) > most:
            sites = np.zeros(len(self.use(found)), bool)
            sites[np.argsort(-self.use(found))[: most + (count - most) // 2]] = True
            found = solve(self.on(sites), self.rough, thrifty=False, working_set=True)
        return self.settle(self.use(found) > 0, found) if found.ok else found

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
