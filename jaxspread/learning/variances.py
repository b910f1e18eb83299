"""Estimates of variances that allow for all else that is fitted.

Maximum likelihood makes variances too small, as rates and pools take up part of the noise, and
intervals are then too narrow. These estimates maximise the likelihood with the other parameters
integrated out by Laplace's method, which is restricted maximum likelihood (REML).
"""

from dataclasses import replace

import numpy as np

from jaxspread.learning.blocks import REGIONAL, RESTRICTED
from jaxspread.learning.densities import TINY
from jaxspread.learning.information import Information, information
from jaxspread.learning.likelihood import SHAPES
from jaxspread.learning.problem import Problem
from jaxspread.learning.scoring import objective, score
from jaxspread.learning.settings import Settings

# The estimates are settled once a round moves each spread by less than this share, and each slope
# by less than this much log-likelihood for a unit of its parameter; or after so many rounds.
_SETTLED, _SLOPE_SETTLED, _MOST_ROUNDS = 0.1, 0.25, 8
# At the least spread regions are as good as alike, and at the most unrelated.
_LEAST_SPREAD, _MOST_SPREAD = 0.005, 3.0
# Up to this many parameters the whole information is used, and beyond it that of each node.
_DENSE = 64
# The step of a finite difference, and the log-likelihood to which a round's search is taken.
_STEP, _ROUGH = 0.02, 1e-2
# The least share of the way to a new slope that a round goes.
_LEAST_SHARE = 0.1
# A gain is taken to be below 1 if it is so by this many standard errors.
_EVIDENT = 2.0
_VARIANCES: tuple[str, ...] = (*SHAPES, "gain", "shock_gain", "shock_size")
_VARIANCES += ("drift_size", "drift_memory", "drift_smoothness")


def wanted(problem: Problem) -> bool:
    """Whether `problem` has variances to estimate in this way."""
    restricted = problem.mask(*RESTRICTED) & problem.free
    return problem.model.kind == "counts" and (problem.model.has(*REGIONAL) or restricted.any())


def settle(problem: Problem, theta: np.ndarray, max_steps: int) -> tuple[Problem, np.ndarray, int]:
    """`problem` with the priors that hold these estimates, a point near its optimum, and steps."""
    steps, before = 0, None
    for _ in range(_MOST_ROUNDS):
        optimum = score(problem, theta, max_steps, tol=_ROUGH)
        theta, steps, old = optimum.information.theta, steps + optimum.steps, problem.parameters
        info = information(problem, theta, optimum.information.point, _DENSE)
        inside = problem.free & (problem.inside(theta, 1e-3) == theta) & ~problem.mask(*_VARIANCES)
        miss, share = _slopes(info, inside) - old.lean, np.ones(len(theta))
        if before is not None:
            # Taking the new slope whole overshoots, so go as far as the secant says.
            closed = before[1] - miss
            np.divide(old.lean - before[0], closed, share, where=closed != 0)
        before = old.lean, miss
        lean = old.lean + np.clip(share, _LEAST_SHARE, 1) * miss
        new = old._replace(prior=_spreads(info, inside), lean=lean)
        problem = replace(problem, parameters=new)
        if np.allclose(new.prior, old.prior, _SETTLED, 0) and np.allclose(
            new.lean, old.lean, _SETTLED, _SLOPE_SETTLED
        ):
            break
    return _no_drift(_whole_gain(problem, info), theta), theta, steps


def _whole_gain(problem: Problem, info: Information) -> Problem:
    """`problem` with a gain that leans to 1, unless the record shows it to be less.

    Where it is 1 an estimate can only fall short, and intervals with it.
    """
    gain, limits = problem.mask("gain") & problem.free, problem.parameters
    if not gain.any():
        return problem
    known = problem.surprise(info.theta)[1] ** 2
    inside = problem.free & (problem.inside(info.theta, 1e-3) == info.theta) | gain
    error = np.sqrt(
        info.matrix.solver(inside, known + 1e-8 * info.matrix.diagonal())(1.0 * gain)[gain]
    )
    if 1 - info.theta[gain] > _EVIDENT * error or info.theta[gain] < 0.5:
        return problem
    lean = limits.lean - gain * 2 * _EVIDENT / error
    return replace(problem, parameters=limits._replace(lean=lean))


def _no_drift(problem: Problem, theta: np.ndarray) -> Problem:
    """`problem` with a drift that leans to 0, if the record makes it less than its prior does.

    Where there is none an estimate can only be too large, and intervals with it.
    """
    limits = problem.parameters
    slight = problem.mask("drift_size") & (theta < limits.centre)
    return replace(problem, parameters=limits._replace(lean=limits.lean + slight / limits.prior))


def kept(settings: Settings, problem: Problem) -> Settings:
    """`settings` with the estimates of `problem`, from which `build` makes it again."""
    limits = problem.parameters
    spreads = (limits.prior[problem.mask(name)] for name in REGIONAL)
    return replace(
        settings,
        regional=tuple(float(each[0]) for each in spreads if len(each)),
        leans=tuple(float(limits.lean[problem.mask(name)].sum()) for name in RESTRICTED),
    )


def _spreads(info: Information, inside: np.ndarray) -> np.ndarray:
    """The priors, with the spreads of regional levels updated as by Wood and Fasiolo (2017)."""
    problem, theta = info.problem, info.theta
    prior = problem.parameters.prior.copy()
    if problem.model.has(*REGIONAL):
        root = info.matrix.inverse_root(inside, problem.surprise(theta)[1] ** 2)[0]
        variance = root.power(2).sum(1)
        for levels in map(problem.mask, filter(problem.model.has, REGIONAL)):
            freedom = max((1 - variance[levels] / prior[levels] ** 2).sum(), TINY)
            found = np.sqrt((theta[levels] ** 2).sum() / freedom)
            prior[levels] = np.clip(found, _LEAST_SPREAD, _MOST_SPREAD)
    return prior


def _slopes(info: Information, inside: np.ndarray) -> np.ndarray:
    """The slope of half the log determinant of the others' information, in each variance."""
    problem, theta = info.problem, info.theta
    # The small ridge keeps a direction that nothing is known of from counting.
    prior = problem.surprise(theta)[1] ** 2 + 1e-8 * info.matrix.diagonal()
    here, slopes = info.matrix.log_determinant(inside, prior), np.zeros(len(theta))
    for index in np.flatnonzero(problem.mask(*RESTRICTED) & problem.free):
        step = _STEP if theta[index] + _STEP < problem.parameters.high[index] else -_STEP
        moved = theta + step * (np.arange(len(theta)) == index)
        there = information(problem, moved, objective(problem, moved)[1], _DENSE)
        slopes[index] = (there.matrix.log_determinant(inside, prior) - here) / (2 * step)
    return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
