"""From the caller's guess to the likeliest parameters."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from jaxspread.learning.likelihood import TINY, noiseless
from jaxspread.learning.optimizers import optimize
from jaxspread.learning.problem import Problem
from jaxspread.learning.scoring import Optimum, judged, objective, score


def search(
    problem: Problem, max_steps: int, optimizer: Any = None, warm: np.ndarray | None = None
) -> Optimum:
    """Fit `problem`. Entries that no rates could explain are left out of its likelihood."""
    theta = problem.inside(problem.parameters.start, 0.05)
    problem = _without_impossible(problem, theta)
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
    if optimizer is not None:
        return judged(problem, *optimize(problem, theta, optimizer, max_steps))
    optimum = score(problem, theta, max_steps - steps)
    return optimum._replace(steps=steps + optimum.steps)


def _without_impossible(problem: Problem, theta: np.ndarray) -> Problem:
    model = problem.model
    if model.kind == "prevalence":
        return problem
    mean = objective(problem, theta)[1].mean
    impossible = (mean <= TINY) & (model.values > 0)
    if model.kind == "states":
        impossible |= (mean >= 1) & (model.values == 0) & (model.delta.max(0) == 0)[:, None]
    scored = model.scored & ~impossible
    if not scored.any():
        raise ValueError(
            "No rates on these edges could give any of the observations: every case lacks an "
            "infected neighbour. Check the edges, or pass background=Background()."
        )
    return replace(problem, model=eqx.tree_at(lambda m: m.scored, model, scored))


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
