"""A primal-dual interior-point method for the geometric program."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import wrightomega

from jaxspread._checks import scalar, whole
from jaxspread.solvers.geometric_program import (
    LEAST_TOL,
    ConicSolver,
    GeometricProgram,
    Iterate,
    Start,
)
from jaxspread.solvers.interior_point.newton import NewtonSystem


@dataclass(frozen=True)
class InteriorPoint(ConicSolver):
    """The default solver: Mehrotra's method on the optimality conditions of the dual programme.

    Each exponential term has its own multiplier (Kortanek, Xu and Ye), so no exponential is ever
    evaluated and a start need not be feasible. It factors a sparse matrix at each step, on the CPU
    and in 64 bits.

    Args:
        tol: the relative gap that the certificate must show.
        max_steps: the most steps of one attempt.

    >>> InteriorPoint(tol=1e-4)
    InteriorPoint(tol=0.0001, max_steps=300)
    """

    remedies = ()
    path_following = differentiable = True

    tol: float = 1e-6
    max_steps: int = 300

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", float(scalar("tol", self.tol, LEAST_TOL, 0.5)))
        whole("max_steps", self.max_steps, 1)

    def at(self, tol: float) -> "InteriorPoint":
        return replace(self, tol=tol)

    def iterates(self, form: GeometricProgram, start: Start) -> Iterator[Iterate]:
        """Step clipping with restarts: after a stall, start again with fewer entries clipped."""
        newton, steps = NewtonSystem(form), 0
        attempts = [(start._replace(resume=None), *attempt) for attempt in _ATTEMPTS]
        if start.resume is not None:
            attempts[:0] = [(start, *attempt) for attempt in _ATTEMPTS[:2]]
        large = {"row_multipliers": start.row_multipliers * _LARGER, "gap": start.gap * _LARGER}
        attempts += [(start._replace(**large, resume=None), *attempt) for attempt in _ATTEMPTS[1:]]
        for first, clipped, held, patience in attempts:
            path, best, idle = _Path(form, newton, first, clipped, held), np.inf, 0
            for _ in range(self.max_steps):
                yield path.iterate(steps)
                best, idle = (path.error, 0) if path.error < 0.9 * best else (best, idle + 1)
                lost = idle > patience or (clipped and path.error > _DIVERGED * max(best, 1))
                if lost or path.gap < _CONVERGED or not path.advance():
                    break
                steps += 1


# Complementarity below this is lost in the rounding of the residuals.
_CONVERGED = 1e-17
# A clipped attempt whose error has grown by this factor does not come back.
_DIVERGED = 1e6
# Multipliers fall easily but hardly rise, and under a cap near the least value they are huge. The
# last attempts start them this many times larger.
_LARGER = 1e5
# Regularisations of the Newton system, tried in turn until it can be factored.
_DAMPINGS = (1e-14, 1e-10, 1e-6)
# Limits on a start that keep its logarithms finite; the first is a share of the barrier's weight.
_LEAST_SLACK, _MOST_MULTIPLIER = 1e-3, 1e100
# For each attempt:
# - The share of multipliers and slacks that are clipped where they would shorten a step.
#   Multipliers span many decades, and the smallest would otherwise hold back the rest.
# - The share of the worst violation that the gap is held above, at the cost of a few steps. A
#   broken row whose multiplier is next to 0 adds nothing to the residuals, yet it may bind.
# - How many steps may pass without progress.
_ATTEMPTS = ((0.04, 0.0, 6), (0.004, 1e-3, 12), (0.0, 0.0, 40))
# The share of the barrier that an upper bound on an otherwise free variable carries.
_CAP_WEIGHT = 0.04
# About this many entries are enough to tell which are among the worst.
_SAMPLE = 20_000


class _Path:
    """The current point, with its residuals. Complementarity products follow `weight`."""

    def __init__(
        self,
        form: GeometricProgram,
        newton: NewtonSystem,
        start: Start,
        clipped: float,
        held: float,
    ) -> None:
        self.form, self.newton, self.clipping = form, newton, clipped > 0
        self.held = held
        count = len(newton.g)
        self.stride = count // _SAMPLE | 1
        self.ignored = int(clipped * count / self.stride)
        self.z = start.z.copy()
        shares = np.zeros(count)
        shares[: len(form.g)] = start.weights[form.row] * (form.sizes == 1)[form.row]
        shares[count - len(newton.upper) :] = _CAP_WEIGHT * (form.lo[newton.upper] == -np.inf)
        weight = np.maximum(shares * count, 1.0)
        self.weight = weight / weight.sum()
        if start.resume is None:
            self.multipliers, self.slack = _centred(newton, start)
            self.multipliers *= weight
        else:
            self.z, (_, self.multipliers, self.slack) = start.resume.z, start.resume.point
        self.reach = np.minimum(form.hi - form.lo, 1.0)
        self._measure()

    def _measure(self, mend: bool = False) -> None:
        """With `mend`, first move each slack some way towards the value that leaves no residual."""
        newton, multipliers = self.newton, self.multipliers
        exact = -newton.g - newton.F @ self.z
        curved, row = newton.curved_terms, newton.curved_rows
        part = multipliers[curved]
        exact[curved] += np.log(part / np.bincount(row, part)[row])
        if mend:
            self.slack = np.clip(exact, 0.1 * self.slack, 10 * self.slack)
        self.primal, self.violation = self.slack - exact, min(-float(exact.min()), 1.0)
        self.dual = self.form.c + newton.Ft @ multipliers
        self.gap = float(multipliers @ self.slack)
        self.residual = float(multipliers @ np.abs(self.primal) + np.abs(self.dual) @ self.reach)
        self.error = self.gap + self.residual

    def iterate(self, steps: int) -> Iterate:
        newton, terms = self.newton, len(self.form.g)
        lower, upper = np.zeros((2, len(self.z)))
        lower[newton.lower], upper[newton.upper] = np.split(
            self.multipliers[terms:], [len(newton.lower)]
        )
        point = newton, self.multipliers, self.slack
        return Iterate(self.z, self.multipliers[:terms], lower, upper, self.error, steps, point)

    def advance(self) -> bool:
        """Take one step, or say that none can be found."""
        for damping in _DAMPINGS:
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    self.newton.factor(self.multipliers, self.slack, damping)
                    point = self._step()
            except (FloatingPointError, RuntimeError, ValueError):
                continue
            if all(np.isfinite(part).all() for part in point):
                self.z, self.multipliers, self.slack = point
                self._measure(mend=self.clipping)
                return True
        return False

    def _step(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Changes of multipliers and slack are relative to their values, and sum to `aim - 1`.
        multipliers, slack, solve, clipping = (
            self.multipliers,
            self.slack,
            self.newton.solve,
            self.clipping,
        )
        refine, most = (0, 0.3) if clipping else (1, 0.9)
        of_multipliers = solve(self.dual, self.primal - slack, refine)[1] / multipliers
        of_slack = -1 - of_multipliers
        forward, back = self._length(of_slack), self._length(of_multipliers)
        product = multipliers * slack
        left = product @ (
            np.maximum(1 + forward * of_slack, 0) * np.maximum(1 + back * of_multipliers, 0)
        )
        centring = (left / self.gap) ** 2 if clipping else max(left / self.gap, 0.1)
        # Complementarity that runs ahead of the residuals leaves the point stuck at the boundary.
        centring = min(max(centring, 0.02 * self.residual / self.gap), most)
        centring = max(centring, min(self.held * self.violation / self.gap, 1.0))
        aim = centring * self.gap * self.weight / product
        if clipping:
            aim = np.clip(
                aim - forward * back * of_multipliers * of_slack, -10, np.maximum(aim, 10)
            )
        dz, dmultipliers = solve(self.dual, self.primal + slack * (aim - 1), refine)
        of_multipliers = dmultipliers / multipliers
        of_slack = aim - 1 - of_multipliers
        floor = min(max(centring, 0.01), 0.25)
        forward, back = self._length(of_slack, 1 - floor), self._length(of_multipliers, 1 - floor)
        if not clipping:
            both = min(forward, back)
            return (
                self.z + both * dz,
                multipliers + both * dmultipliers,
                slack * (1 + both * of_slack),
            )
        # Where a multiplier is next to 0, nothing else keeps a clipped point from running away.
        slack = np.minimum(slack * np.maximum(1 + forward * of_slack, floor), slack + 5)
        multipliers = multipliers * np.maximum(1 + back * of_multipliers, floor)
        multipliers = np.maximum(multipliers, 0.003 * (multipliers @ slack) * self.weight / slack)
        return self.z + np.clip(forward * dz, -10, 10), multipliers, slack

    def _length(self, change: np.ndarray, fall: float = 1.0) -> float:
        """The longest step, up to 1, in which only ignored entries change by less than `-fall`."""
        ignored = self.ignored
        worst = np.partition(change[:: self.stride], ignored)[ignored] if ignored else change.min()
        return fall / max(-float(worst), fall)


def _centred(newton: NewtonSystem, start: Start) -> tuple[np.ndarray, np.ndarray]:
    """Multipliers and slacks with equal products, that fit `start` as well as they can."""
    exponent = newton.F @ start.z + newton.g
    mu = start.gap / len(exponent)
    total = np.full(newton.row[-1] + 1, np.inf)
    total[: len(start.row_multipliers)] = np.maximum(start.row_multipliers, mu)
    slack = np.maximum(-exponent, mu / total[newton.row])
    slack[slack <= 0] = 1.0
    curved, row = newton.curved_terms, newton.curved_rows
    for _ in range(3):
        # slack = log(share) - exponent, with share = mu / (slack * total).
        argument = np.log(mu / np.clip(total[row], mu, _MOST_MULTIPLIER)) - exponent[curved]
        slack[curved] = np.maximum(wrightomega(argument), _LEAST_SLACK * mu)
        total = np.bincount(row, mu / slack[curved])
    return mu / slack, slack
