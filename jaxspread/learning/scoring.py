"""The default optimiser: Fisher scoring, damped and kept within the limits."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse.linalg

from jaxspread.learning.information import Information, by_secant, for_steps, information
from jaxspread.learning.likelihood import Evaluation, evaluate
from jaxspread.learning.problem import Problem

# Up to this many parameters, a step factors the whole information.
_DENSE = 800
# A step goes this far towards a limit: on it, an observed infection could be impossible.
_REACH = 0.99
_LEAST_DAMPING, _MOST_DAMPING = 1e-14, 1e10
# Once a step gains less log-likelihood than this, secant updates stand in for new Jacobians,
# up to so many in a row.
_NEAR, _MOST_SECANTS = 3.0, 60


class Optimum(NamedTuple):
    """Where a search ended. `shortfall` estimates the log-likelihood still to be gained."""

    information: Information
    steps: int
    shortfall: float

    @property
    def converged(self) -> bool:
        return self.shortfall < 1e-2 * _allowance(self.information.problem)


def _allowance(problem: Problem) -> float:
    return max(1.0, np.count_nonzero(problem.free) / 100)


def objective(problem: Problem, theta: np.ndarray) -> tuple[float, Evaluation]:
    """The negative log posterior, infinite where the model breaks down."""
    point = jax.tree.map(np.asarray, evaluate(problem.model, theta))
    value = point.loss + 0.5 * (problem.surprise(theta)[0] ** 2).sum()
    return float(value) if np.isfinite(value) else np.inf, point


def judged(problem: Problem, theta: np.ndarray, steps: int) -> Optimum:
    """Measure how near the optimum another optimiser came."""
    info = information(problem, theta, objective(problem, theta)[1], _DENSE)
    return Optimum(info, steps, _shortfall(info))


def score(problem: Problem, theta: np.ndarray, max_steps: int, tol: float = 1e-6) -> Optimum:
    """Maximise the posterior from `theta`, until a step promises less than `tol`."""
    tol *= _allowance(problem) ** 1.5
    value, point = objective(problem, theta)
    info = for_steps(problem, theta, point, _DENSE)
    damping, growth, steps, secants = 1e-3, 2.0, 0, 0
    while steps < max_steps and damping < _MOST_DAMPING:
        step, promised = _step(info, damping)
        if 0 <= promised < tol and (damping <= _LEAST_DAMPING or growth > 2):
            break
        steps += 1
        trial, point = objective(problem, theta + step) if promised > 0 else (np.inf, point)
        if trial < value:
            quality = (value - trial) / promised
            damping *= 1e-3 if promised < tol else max(0.1, 1 - (2 * quality - 1) ** 3)
            damping, growth = max(damping, _LEAST_DAMPING), 2.0
            near = value - trial < _NEAR * _allowance(problem) and secants < _MOST_SECANTS
            theta, value = theta + step, trial
            updated = by_secant(info, theta, point) if near else None
            info = updated or for_steps(problem, theta, point, _DENSE)
            secants = secants + 1 if updated else 0
        else:
            damping, growth = max(damping * growth, 1e-10), growth * 4
    return Optimum(info, steps, _shortfall(info))


def _shortfall(info: Information) -> float:
    promises = [_step(info, damping)[1] for damping in (1e-4, 1.0)]
    return max(promises) if np.isfinite(promises).all() else np.inf


def _step(info: Information, damping: float) -> tuple[np.ndarray, float]:
    """A damped step within the limits, and the gain that the quadratic model promises."""
    problem, theta, limits = info.problem, info.theta, info.problem.parameters
    surprise, slope = problem.surprise(theta)
    gradient, prior = info.gradient + problem.free * surprise * slope, slope**2
    down, up = _REACH * (limits.low - theta), _REACH * (limits.high - theta)
    room = np.where(gradient > 0, -down, up)
    moving = problem.free & (room > 1e-14 * limits.unit)
    extra = prior + damping * _stiffness(info)

    # Parameters that would pass a limit are pinned short of it, and the rest solved again.
    step = np.zeros(len(theta))
    for rounds_left in reversed(range(6)):
        solve = info.matrix.solver(moving, extra)
        pinned = ~moving * step
        step = pinned - solve(gradient + info.matrix.times(pinned))
        passing = moving & ((step < down) | (step > up))
        if not passing.any() or not rounds_left:
            break
        step, moving = np.clip(step, down, up), moving & ~passing
    if not info.exact:
        shape = (len(theta),) * 2
        whole = scipy.sparse.linalg.LinearOperator(
            shape, lambda v: moving * (info.times(v) + extra * v), dtype=float
        )
        guide = scipy.sparse.linalg.LinearOperator(shape, solve, dtype=float)
        right = -(moving * (gradient + info.times(pinned)))
        step = pinned + scipy.sparse.linalg.cg(whole, right, rtol=0.03, maxiter=25, M=guide)[0]
    step = np.clip(step, down, up)
    return step, float(-step @ (gradient + 0.5 * (info.times(step) + prior * step)))


def _stiffness(info: Information) -> np.ndarray:
    """The diagonal, raised for parameters whose bearing on the data it understates."""
    unit = info.problem.parameters.unit
    diagonal = info.matrix.diagonal() * unit**2
    typical = np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
    return np.maximum(diagonal, (1e-6 if info.exact else 1e-2) * typical) / unit**2
