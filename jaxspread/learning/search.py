"""From the caller's guess to the likeliest parameters."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxspread.learning import variances
from jaxspread.learning.likelihood import noiseless
from jaxspread.learning.observations import Observations
from jaxspread.learning.optimizers import optimize
from jaxspread.learning.problem import Problem, build
from jaxspread.learning.scoring import Optimum, judged, objective, score
from jaxspread.learning.settings import Settings
from jaxspread.network import Network

# How many standard deviations of chance a starting pool must gain to be kept.
_POOL_EVIDENCE = 3.0


def search(
    problem: Problem, max_steps: int, optimizer: Any = None, warm: np.ndarray | None = None
) -> Optimum:
    """Fit `problem`. Entries that no rates could explain are left out of its likelihood."""
    theta = problem.inside(problem.parameters.start, 0.05)
    if problem.model.kind != "prevalence":
        problem = problem.possible(objective(problem, theta)[1].rows.mean)
    steps = 0
    if warm is not None:
        theta = problem.inside(warm, 1e-4)
    elif problem.model.kind == "prevalence" and optimizer is None:
        # Taking the data as exact gives a regression with no false optimum to start from.
        seen = problem.mask("initial")
        seen[seen] = problem.model.seen[0].ravel()
        exact = np.where(seen, problem.parameters.start, theta)
        exact[problem.mask("gain")], exact[problem.mask("noise_power")] = 1.0, 0.0
        noise = problem.mask("gain", "noise_power")
        regression = problem.holding(seen | noise, exact)
        first = score(regression, _rescaled(regression, exact), max_steps // 2, tol=1e-2)
        theta, steps = first.information.theta.copy(), first.steps
        if noiseless(problem.model, first.information.point.mean):
            problem = problem.holding(noise, theta)
        else:
            # Data with next to no noise stay taken as exact, which keeps the nodes apart.
            noisy = np.where(noise, 0.5, theta)
            theta = min(theta, noisy, key=lambda t: objective(problem, t)[0] - (t is noisy))
    else:
        theta = _rescaled(problem, theta)
    if variances.wanted(problem):
        problem, theta, steps = variances.settle(problem, theta, max_steps)
    if optimizer is not None:
        return judged(problem, *optimize(problem, theta, optimizer, max_steps))
    optimum = score(problem, theta, max_steps - steps * (problem.model.kind == "prevalence"))
    return optimum._replace(steps=steps + optimum.steps)


def fitted(
    guess: Network, obs: Observations, settings: Settings, optimizer: Any
) -> tuple[Optimum, Settings]:
    """The optimum, and `settings` with what the search decided: the start and the spreads."""
    pooled = replace(settings, start="fit") if settings.start == "auto" else settings
    problem = build(guess, obs, pooled)
    if settings.start != "auto" or not problem.model.plain or not problem.model.has("earlier"):
        optimum = search(problem, settings.max_steps, optimizer)
        return optimum, variances.kept(pooled, optimum.information.problem)
    # A record that starts with its outbreak has no earlier cases, and is fitted better without.
    earlier = problem.mask("earlier")
    without = search(problem.holding(earlier, 0 * earlier), settings.max_steps, optimizer)
    start = np.where(earlier, problem.parameters.start / 2, without.information.theta)
    free = search(problem, settings.max_steps, warm=start)
    # With no pool, twice the gain is a sum of terms that are each 0 or chi-squared, evenly.
    count = (earlier & problem.free).sum()
    chance = count / 2 + _POOL_EVIDENCE * np.sqrt(1.25 * count)
    explained = free.information.problem.model.scored.sum()
    if explained == without.information.problem.model.scored.sum() and (
        2 * (without.information.point.loss - free.information.point.loss) <= chance
    ):
        return without, replace(settings, start="none")
    return free if optimizer is None else search(problem, settings.max_steps, optimizer), pooled


def refits(
    guess: Network, obs: Observations, settings: Settings, origins: Iterable[int]
) -> Iterator[Optimum]:
    """Fit the rows before each origin. Later rows stay, unseen, so that nothing recompiles."""
    theta = None
    for origin in origins:
        problem = build(guess, obs.before(origin), replace(settings, leans=()))
        optimum = search(problem, settings.max_steps, warm=theta)
        theta = optimum.information.theta
        settings = variances.kept(settings, optimum.information.problem)
        yield optimum


def _rescaled(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """Bring the guessed rates to the right order of magnitude: they may be mere weights."""
    model, factors = problem.model, problem.mask("beta_factor")
    incoming = model.step * np.bincount(model.target, model.beta.mean(0), 1)
    if not factors.any() or not incoming.any():
        return theta
    scales = np.append(1.0, np.geomspace(1, 1e-2, 5) / incoming[incoming > 0].mean())
    margins = 0.05 * np.minimum(scales, 1.0)
    trials = [
        np.where(factors, problem.inside(np.full(len(theta), scale), margin), theta)
        for scale, margin in zip(scales, margins, strict=True)
    ]
    return min(trials, key=lambda trial: objective(problem, trial)[0])
