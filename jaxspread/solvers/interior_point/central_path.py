"""Move an interior point along the central path, and differentiate it where it stops."""

from typing import NamedTuple

import numpy as np

from jaxspread.solvers.geometric_program import GeometricProgram, Iterate
from jaxspread.solvers.interior_point.newton import NewtonSystem

# For derivatives no slack is factored as less than this, or rounding would swamp flat directions.
LEAST_SLACK = 1e-7
# A direction whose curvature is below about this share of the forces on it counts as flat.
FLAT = 1e-6
# As shares of the objective: the least complementarity that is aimed for; the error at which the
# path has been followed to rounding; and the error below which one idle step is enough to stop.
_LEAST_TARGET, _SOLVED, _NEARLY_SOLVED = 1e-14, 2e-12, 1e-10
# A step factors no slack as less than the first, and damps the diagonal by the second.
_STEP_SLACK, _DAMPING = 1e-12, 1e-15
# No multiplier or slack falls to less than this share of itself in one step.
_FALL = 1e-3
# Refinement ends when a correction is the first share of the answer; the search for flat
# directions, when what they resist is the second share of the seed.
_REFINED, _NO_FLAT = 1e-8, 1e-12


class Change(NamedTuple):
    """How an iterate moves as the costs ``c`` move along a seed.

    By symmetry these are also the gradients of ``seed @ z`` in ``c``, in ``g`` and in ``-hi``.
    """

    z: np.ndarray
    multipliers: np.ndarray
    upper: np.ndarray


def _split(
    newton: NewtonSystem, multipliers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The multipliers of the form's terms, of its lower bounds and of its upper bounds."""
    terms = len(multipliers) - len(newton.lower) - len(newton.upper)
    lower, upper = np.zeros((2, newton.F.shape[1]))
    lower[newton.lower], upper[newton.upper] = np.split(multipliers[terms:], [len(newton.lower)])
    return multipliers[:terms], lower, upper


def follow(
    form: GeometricProgram, iterate: Iterate, target: np.ndarray | float = 0.0, scale: float = 1.0
) -> Iterate:
    """The point near `iterate` at which each complementarity product equals its `target`.

    A target of 0 gives the optimum, to about the rounding of the residuals. The result's `gap` is
    its distance from those conditions.

    Args:
        iterate: one of `InteriorPoint`.
        scale: the size of the objective.
    """
    newton, multipliers, slack = iterate.point
    z, reach, curved = iterate.z, np.minimum(form.hi - form.lo, 1.0), newton.curved_terms
    target = np.maximum(target, _LEAST_TARGET * scale / len(multipliers)) + np.zeros(
        len(multipliers)
    )
    best, idle = iterate._replace(gap=np.inf), 0
    for step in range(200):
        dual, primal = form.c + newton.Ft @ multipliers, slack + newton.F @ z + newton.g
        row, part = newton.row[curved], multipliers[curved]
        primal[curved] -= np.log(part / np.bincount(row, part)[row])
        residual = np.abs(multipliers * primal).sum() + np.abs(dual * reach).sum()
        error = float(residual + np.abs(multipliers * slack - target).sum())
        idle = 0 if error < 0.8 * best.gap else idle + 1
        if error < best.gap:
            point = newton, multipliers, slack
            best = Iterate(z, *_split(newton, multipliers), error, iterate.steps + step, point)
        if error < _SOLVED * scale or idle > (1 if best.gap < _NEARLY_SOLVED * scale else 12):
            break
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                dz, multipliers, slack = _step(
                    newton, multipliers, slack, dual, primal, residual, target
                )
        except (FloatingPointError, RuntimeError, ValueError):
            break
        z = z + dz
    return best


def _step(
    newton: NewtonSystem,
    multipliers: np.ndarray,
    slack: np.ndarray,
    dual: np.ndarray,
    primal: np.ndarray,
    residual: float,
    target: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A predictor and a corrector. Products fall together, and each stops at its target."""
    product = multipliers * slack
    newton.factor(multipliers, np.maximum(slack, _STEP_SLACK), _DAMPING)

    def towards(aim: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        # Relative changes, and a step that all but a few of them can take.
        dz, dmultipliers = newton.solve(dual, primal + slack * (aim - 1), 1)
        of_multipliers = dmultipliers / multipliers
        of_slack = aim - 1 - of_multipliers
        worst = np.partition(np.minimum(of_multipliers, of_slack), len(multipliers) // 200)[
            len(multipliers) // 200
        ]
        return dz, of_multipliers, of_slack, 0.999 / max(-float(worst), 0.999)

    _, of_multipliers, of_slack, length = towards(np.minimum(target / product, 10))
    excess = np.maximum(product - target, 0).sum()
    level = min(max((1 - length) ** 2, _FALL) * excess + 0.01 * residual, 0.5 * excess) / len(
        multipliers
    )
    aim = np.minimum(np.maximum(target, level) / product, 10)
    dz, of_multipliers, of_slack, length = towards(
        aim - (aim < 1) * length**2 * of_multipliers * of_slack
    )
    floor = np.clip(0.5 * aim, _FALL, 0.1)
    multipliers = multipliers * np.maximum(1 + length * of_multipliers, floor)
    return length * dz, multipliers, slack * np.maximum(1 + length * of_slack, floor)


class Adjoint:
    """Derivatives of an iterate of `InteriorPoint`, from the solver's own Newton system.

    Its pattern and ordering are kept; the numbers are factored once more, at the iterate itself.
    """

    def __init__(self, form: GeometricProgram, iterate: Iterate) -> None:
        self.newton, self.multipliers, self.slack = newton, multipliers, slack = iterate.point
        # Raising the multipliers of idle lower bounds gives every flat direction some curvature.
        forces = np.abs(form.c) + multipliers @ abs(newton.F)
        lower = slice(len(form.g), len(form.g) + len(newton.lower))
        raised = multipliers.copy()
        raised[lower] = np.maximum(multipliers[lower], FLAT * forces[newton.lower] * slack[lower])
        self._kept = multipliers / raised
        newton.factor(raised, np.maximum(slack, LEAST_SLACK), _DAMPING / 10)

    def __call__(self, seed: np.ndarray) -> Change:
        """Where the optimum is not unique, the part of `seed` that would choose is left out."""
        size = np.abs(seed).max()
        for _ in range(6):
            dz, dmultipliers, flat = self._refined(seed)
            if np.abs(flat).max() <= _NO_FLAT * size:
                break
            seed = seed - flat
        multipliers, _, upper = _split(self.newton, dmultipliers)
        return Change(dz, multipliers, upper)

    def _refined(self, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Solve with the eased factors, and refine against the true conditions while that helps.

        The third result is the part of `seed` that only the raised multipliers resist.
        """
        newton, multipliers, curved = self.newton, self.multipliers, self.newton.curved_terms
        row = newton.row[curved]
        totals = np.bincount(row, multipliers[curved])[row]
        dz, dmultipliers, unmet, h = (
            np.zeros(len(seed)),
            np.zeros(len(multipliers)),
            seed,
            np.zeros(len(multipliers)),
        )
        before = np.inf
        for attempt in range(40):
            step, push = newton.solve(unmet, h)
            resisted, push = push * (self._kept - 1), push * self._kept
            dz, dmultipliers = dz + step, dmultipliers + push
            unmet = seed + newton.Ft @ dmultipliers
            h = newton.F @ dz - (newton.curved + self.slack) * dmultipliers / multipliers
            h[curved] += np.bincount(row, dmultipliers[curved])[row] / totals
            moved = np.abs(push).max() + np.abs(step).max()
            done = moved <= _REFINED * (np.abs(dmultipliers).max() + np.abs(dz).max())
            if done or (attempt > 2 and moved > 0.9 * before):
                break
            before = moved
        return dz, dmultipliers, newton.Ft @ resisted
