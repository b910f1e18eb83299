"""Fit with an optax optimiser or a jaxopt solver, in coordinates that have no limits."""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxspread._checks import Floats
from jaxspread.learning.likelihood import loss
from jaxspread.learning.problem import Problem

# An optax optimiser stops where no slope of the log-likelihood is steeper than this.
_FLAT = 1e-5


def is_optax(optimizer: Any) -> bool:
    return hasattr(optimizer, "init") and hasattr(optimizer, "update")


def optimize(
    problem: Problem, start: np.ndarray, optimizer: Any, max_steps: int
) -> tuple[np.ndarray, int]:
    """Return the parameters that `optimizer` finds, and how many steps it took."""
    limits = problem.parameters
    below, above = np.isfinite(limits.low), np.isfinite(limits.high)
    both = below & above
    anchor = np.where(below, limits.low, np.where(above, limits.high, 0.0))
    scale = np.where(both, limits.high - anchor, np.where(above, -limits.unit, limits.unit))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(problem.free, (start - anchor) / scale, 0.5)
        first = np.select([both, below | above], [scipy.special.logit(ratio), np.log(ratio)], ratio)

    def bounded(z: Floats) -> Floats:
        one_sided = jnp.exp(jnp.where(below ^ above, z, 0.0))
        return anchor + scale * jnp.select([both, below | above], [jax.nn.sigmoid(z), one_sided], z)

    def total(z: Floats) -> Floats:
        theta = bounded(z)
        prior = 0.5 * (problem.surprise(theta, jnp)[0] ** 2).sum()
        return loss(problem.model, theta) + prior

    if is_optax(optimizer):
        # Learning rates are made for a mean loss.
        count = problem.model.scored.sum()
        found, steps = _optax(
            optimizer, lambda z: total(z) / count, first, max_steps, _FLAT / count
        )
    else:
        found, state = _jaxopt(optimizer, jax.jit(total)).run(jnp.asarray(first))
        steps = getattr(state, "iter_num", 0)
    theta = np.asarray(jax.jit(bounded)(found))
    if not np.isfinite(theta).all():
        raise ValueError("The optimizer diverged. Shorten its steps, or leave optimizer out.")
    return np.clip(theta, limits.low, limits.high), int(steps)


def _optax(
    optimizer: Any, function: Any, first: np.ndarray, steps: int, flat: float
) -> tuple[Floats, Floats]:
    """The best point that the optimiser visits, and the steps that it takes."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def going(carry: Any) -> Floats:
        *_, taken, slope = carry
        return (taken < steps) & (slope > flat)

    def step(carry: Any) -> Any:
        z, state, best, least, taken, _ = carry
        value, grad = jax.value_and_grad(function)(z)
        update, state = optimizer.update(grad, state, z, value=value, grad=grad, value_fn=function)
        best, least = jnp.where(value < least, z, best), jnp.fmin(value, least)
        return z + update, state, best, least, taken + 1, jnp.abs(grad).max()

    def run(z: Floats) -> tuple[Floats, Floats]:
        start = z, optimizer.init(z), z, jnp.inf, -1, jnp.inf
        _, _, best, _, taken, _ = jax.lax.while_loop(going, step, start)
        return best, taken

    return jax.jit(run)(first)


def _jaxopt(optimizer: Any, function: Any) -> Any:
    if callable(optimizer) and "fun" in inspect.signature(optimizer).parameters:
        return optimizer(fun=function)
    if hasattr(optimizer, "run") and hasattr(optimizer, "fun"):
        return dataclasses.replace(optimizer, fun=function)
    raise ValueError(
        "optimizer must be an optax optimiser, such as optax.adam(0.05), or a jaxopt solver, "
        f"such as jaxopt.LBFGS; not {optimizer!r}."
    )
