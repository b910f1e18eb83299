"""Move an interior point along the central path, and differentiate it where it stops."""

from typing import NamedTuple

import numpy as np

from jaxspread.solvers.newton import NewtonSystem
from jaxspread.solvers.normal_form import Iterate, NormalForm

# For derivatives no slack is factored as less than this, or rounding would swamp flat directions.
LEAST_SLACK = 1e-7
# A direction whose curvature is below about this share of the forces on it counts as flat.
FLAT = 1e-6


class Change(NamedTuple):
    """How an iterate moves as the costs ``c`` move along a seed.

    By symmetry these are also the gradients of ``seed @ z`` in ``c``, in ``g`` and in ``-hi``.
    """

    z: np.ndarray
    flow: np.ndarray
    upper: np.ndarray


def _split(newton: NewtonSystem, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The multipliers of the form's terms, of its lower bounds and of its upper bounds."""
    terms = len(flow) - len(newton.lower) - len(newton.upper)
    lower, upper = np.zeros((2, newton.F.shape[1]))
    lower[newton.lower], upper[newton.upper] = np.split(flow[terms:], [len(newton.lower)])
    return flow[:terms], lower, upper


def follow(
    form: NormalForm, iterate: Iterate, target: np.ndarray | float = 0.0, scale: float = 1.0
) -> Iterate:
    """The point near `iterate` at which each product of flow and slack equals its `target`.

    A target of 0 gives the optimum, to about the rounding of the residuals. The result's `gap` is
    its distance from those conditions.

    Args:
        iterate: one of `InteriorPoint`.
        scale: the size of the objective.
    """
    newton, flow, slack = iterate.point
    z, reach, curved = iterate.z, np.minimum(form.hi - form.lo, 1.0), newton.curved_terms
    target = np.maximum(target, 1e-14 * scale / len(flow)) + np.zeros(len(flow))
    best, idle = iterate._replace(gap=np.inf), 0
    for step in range(200):
        dual, primal = form.c + newton.Ft @ flow, slack + newton.F @ z + newton.g
        row, part = newton.row[curved], flow[curved]
        primal[curved] -= np.log(part / np.bincount(row, part)[row])
        residual = np.abs(flow * primal).sum() + np.abs(dual * reach).sum()
        error = float(residual + np.abs(flow * slack - target).sum())
        idle = 0 if error < 0.8 * best.gap else idle + 1
        if error < best.gap:
            point = newton, flow, slack
            best = Iterate(z, *_split(newton, flow), error, iterate.steps + step, point)
        if error < 2e-12 * scale or idle > (1 if best.gap < 1e-10 * scale else 12):
            break
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                dz, flow, slack = _step(newton, flow, slack, dual, primal, residual, target)
        except (FloatingPointError, RuntimeError, ValueError):
            break
        z = z + dz
    return best


def _step(
    newton: NewtonSystem,
    flow: np.ndarray,
    slack: np.ndarray,
    dual: np.ndarray,
    primal: np.ndarray,
    residual: float,
    target: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A predictor and a corrector. Products fall together, and each stops at its target."""
    product = flow * slack
    newton.factor(flow, np.maximum(slack, 1e-12), 1e-15)

    def towards(aim: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        # Relative changes of flow and slack, and a step that all but a few of them can take.
        dz, dflow = newton.solve(dual, primal + slack * (aim - 1), 1)
        of_flow = dflow / flow
        of_slack = aim - 1 - of_flow
        worst = np.partition(np.minimum(of_flow, of_slack), len(flow) // 200)[len(flow) // 200]
        return dz, of_flow, of_slack, 0.999 / max(-float(worst), 0.999)

    _, of_flow, of_slack, length = towards(np.minimum(target / product, 10))
    excess = np.maximum(product - target, 0).sum()
    level = min(max((1 - length) ** 2, 1e-3) * excess + 0.01 * residual, 0.5 * excess) / len(flow)
    aim = np.minimum(np.maximum(target, level) / product, 10)
    dz, of_flow, of_slack, length = towards(aim - (aim < 1) * length**2 * of_flow * of_slack)
    floor = np.clip(0.5 * aim, 1e-3, 0.1)
    flow = flow * np.maximum(1 + length * of_flow, floor)
    return length * dz, flow, slack * np.maximum(1 + length * of_slack, floor)


class Adjoint:
    """Derivatives of an iterate of `InteriorPoint`, from the solver's own Newton system.

    Its pattern and ordering are kept; the numbers are factored once more, at the iterate itself.
    """

    def __init__(self, form: NormalForm, iterate: Iterate) -> None:
        self.newton, self.flow, self.slack = newton, flow, slack = iterate.point
        # Raising the multipliers of idle lower bounds gives every flat direction some curvature.
        forces = np.abs(form.c) + flow @ abs(newton.F)
        lower = slice(len(form.g), len(form.g) + len(newton.lower))
        raised = flow.copy()
        raised[lower] = np.maximum(flow[lower], FLAT * forces[newton.lower] * slack[lower])
        self._kept = flow / raised
        newton.factor(raised, np.maximum(slack, LEAST_SLACK), 1e-16)

    def __call__(self, seed: np.ndarray) -> Change:
        """Where the optimum is not unique, the part of `seed` that would choose is left out."""
        size = np.abs(seed).max()
        for _ in range(6):
            dz, dflow, flat = self._refined(seed)
            if np.abs(flat).max() <= 1e-12 * size:
                break
            seed = seed - flat
        flow, _, upper = _split(self.newton, dflow)
        return Change(dz, flow, upper)

    def _refined(self, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Solve with the eased factors, and refine against the true conditions while that helps.

        The third result is the part of `seed` that only the raised multipliers resist.
        """
        newton, flow, curved = self.newton, self.flow, self.newton.curved_terms
        row = newton.row[curved]
        totals = np.bincount(row, flow[curved])[row]
        dz, dflow, unmet, h = np.zeros(len(seed)), np.zeros(len(flow)), seed, np.zeros(len(flow))
        before = np.inf
        for attempt in range(40):
            step, push = newton.solve(unmet, h)
            resisted, push = push * (self._kept - 1), push * self._kept
            dz, dflow = dz + step, dflow + push
            unmet = seed + newton.Ft @ dflow
            h = newton.F @ dz - (newton.curved + self.slack) * dflow / flow
            h[curved] += np.bincount(row, dflow[curved])[row] / totals
            moved = np.abs(push).max() + np.abs(step).max()
            done = moved <= 1e-8 * (np.abs(dflow).max() + np.abs(dz).max())
            if done or (attempt > 2 and moved > 0.9 * before):
                break
            before = moved
        return dz, dflow, newton.Ft @ resisted
