"""Derivatives of a fit in its data, by implicit differentiation.

At the optimum the gradient ``g(theta, data)`` of the log posterior is zero, so the estimate moves
by ``-H⁻¹ ∂g/∂data``, where H is the Hessian (Blondel et al. 2022, "Efficient and modular implicit
differentiation"). The search itself is never differentiated.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspread._checks import Floats, is_traced
from jaxspread._precision import fresh, in_double
from jaxspread.learning.fit import Fit
from jaxspread.learning.likelihood import evaluate, loss
from jaxspread.learning.model import Model
from jaxspread.learning.networks import background_of, shares_at_end
from jaxspread.learning.observations import Observations, settled
from jaxspread.learning.problem import Problem
from jaxspread.network import Network

_MOST_PARAMETERS, _CHUNK = 3_000, 32
# A parameter within this many of its units of a limit stays on it.
_AT_LIMIT = 1e-5
# With the Hessian's diagonal scaled to one, a curvature below this is a direction left unfitted.
_FLAT = 1e-10


def untraced(net: Network, obs: Observations, features: Any) -> tuple[Network, Observations, Any]:
    """The arguments of a fit at the values where ``jax.grad`` is taking its derivative."""
    if is_traced(net.population, net.background):
        raise ValueError(
            "A fit is differentiated in its observations, its guessed rates and its features, "
            "not in populations or a background."
        )
    if is_traced(net):
        net = net.replace(beta=settled(net.beta), delta=settled(net.delta))
    if is_traced(obs.values):
        obs = Observations(settled(obs.values), obs.kind, obs.step, obs.times, obs.below)
    return net, obs, settled(features)


def differentiable(
    fit: Fit, problem: Problem, net: Network, obs: Observations, features: Any
) -> Fit:
    """`fit`, with the derivatives of its point estimates in whichever arguments are traced."""
    given = {"values": obs.values, "beta": net.beta, "delta": net.delta, "features": features}
    given = {name: value for name, value in given.items() if is_traced(value)}
    if not given:
        return fit
    if fit.settings.generation is not None:
        given.pop("delta", None)
    if not fit.converged:
        raise ValueError("The fit did not converge, so it has no derivative. Allow more steps.")
    best, limits = fit.posterior.value, problem.parameters
    if len(best) > _MOST_PARAMETERS:
        raise ValueError(
            f"A fit of {len(best):,} parameters is past the limit of {_MOST_PARAMETERS:,} for "
            "derivatives. Share rates through per=."
        )
    low, high = (np.abs(best - end) < _AT_LIMIT * limits.unit for end in (limits.low, limits.high))
    with jax.enable_x64(True):
        inverse = _inverse_hessian(problem, best, problem.free & ~low & ~high)

    def results(given: dict[str, Floats]) -> dict[str, Floats]:
        model, point = _with(fresh(problem.model), given), jnp.asarray(fresh(best))
        for name in ("beta", "delta"):
            if name in given and model.has(f"{name}_factor"):
                point = _held_at_bounds(problem, model, name, point, low, high)
        gradient = _gradient(model, point)
        theta = point - (fresh(inverse) * (gradient - jax.lax.stop_gradient(gradient))).sum(1)
        found, part = evaluate(model, theta), model.split(theta)
        beta, delta = model.rates(part)
        if model.varying:
            factor = model.log_factor(part, jax.tree.map(lambda array: array[-1], model.clock))
            drift = 0.0 if found.states.belief is None else found.states.belief.mean[-1, 0, 0]
            beta = beta * jnp.exp(factor + drift)[model.target]
        shares = jnp.stack(shares_at_end(model, found.states))
        rates = {"beta": beta.reshape(fit.network.beta.shape), "delta": delta}
        return rates | {"theta": theta, "shares": shares, "loss": found.loss, "mean": found.mean}

    found = in_double(results, given)
    posterior, obs = replace(fit.posterior, value=found["theta"]), fit.observations
    delta = found["delta"].reshape(fit.guess.delta.shape)
    network = fit.guess.replace(beta=jnp.maximum(found["beta"], 0), delta=delta)
    if fit.settings.background is not None:
        network = background_of(network, obs, fit.settings.background, posterior, 0)
    expected: Floats = jnp.moveaxis(found["mean"], -1, 0).reshape(fit.expected.shape)
    shares: Floats = jnp.moveaxis(found["shares"], -1, 1).reshape(3, *fit.state.shape)
    return replace(
        fit,
        network=network,
        posterior=posterior,
        log_likelihood=-found["loss"],
        expected=expected,
        state=shares[1],
        shares=(shares[0], shares[2]),
    )


def _with(model: Model, given: dict[str, Floats]) -> Model:
    """`model` with the traced arguments in place of their values."""
    changes: dict[str, Floats] = {}
    if "values" in given:
        values = jnp.moveaxis(given["values"].reshape(-1, *model.values.shape[:2]), 0, -1)
        changes["values"] = jnp.where(model.seen & (model.below == 0), values, model.values)
    for name in {"beta", "delta"} & set(given):
        # A recovery rate of 0 was given a start of its own, which does not follow the guess.
        fixed = getattr(model, name)
        changes[name] = fixed + (given[name] - jax.lax.stop_gradient(given[name]))
    if "features" in given:
        changes["features"] = given["features"]
    return replace(model, **changes)


def _held_at_bounds(
    problem: Problem, model: Model, name: str, theta: Floats, low: np.ndarray, high: np.ndarray
) -> Floats:
    """Bounds are on rates, so a factor on its bound moves against the guess that sets it."""
    where = np.flatnonzero(problem.mask(f"{name}_factor"))
    if name == "delta" and not problem.free[where].any():
        return theta
    base, groups = getattr(model, name), getattr(model, f"{name}_groups")
    largest = jax.ops.segment_max(base.max(0), groups, len(where))
    smallest = jax.ops.segment_min(jnp.where(base > 0, base, jnp.inf).min(0), groups, len(where))
    binding = jnp.where(high[where], largest, jnp.where(low[where], smallest, 1.0))
    binding = jnp.where((binding > 0) & (binding < jnp.inf), binding, 1.0)
    return theta.at[where].multiply(jax.lax.stop_gradient(binding) / binding)


_gradient = jax.jit(jax.grad(loss, 1))


@jax.jit
def _curvatures(model: Model, theta: Floats, directions: Floats) -> Floats:
    def along(direction: Floats) -> Floats:
        return jax.jvp(lambda point: _gradient(model, point), (theta,), (direction,))[1]

    return jax.vmap(along)(directions)


def _inverse_hessian(problem: Problem, theta: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """The inverse of the log posterior's Hessian in the `moving` parameters, and 0 elsewhere."""
    which, size = np.flatnonzero(moving), min(_CHUNK, len(theta))
    directions = np.zeros((-(-len(which) // size) * size, len(theta)))
    directions[np.arange(len(which)), which] = 1.0
    hessian = np.zeros_like(directions)
    for first in range(0, len(which), size):
        chunk = slice(first, first + size)
        hessian[chunk] = _curvatures(problem.model, theta, directions[chunk])
    surprise, slope = problem.surprise(theta)
    # A prior on a logarithm bends as well as slopes.
    bend = np.where(problem.parameters.logged, surprise * slope / np.where(theta, theta, 1), 0)
    hessian = hessian[: len(which), which] + np.diag((slope**2 - bend)[which])
    scale = np.abs(hessian.diagonal())
    scale = np.outer(*[np.where(scale > 0, scale, np.inf) ** -0.5] * 2)
    inverse = np.zeros((len(theta), len(theta)))
    inverse[np.ix_(which, which)] = scale * np.linalg.pinv(scale * hessian, _FLAT, hermitian=True)
    return inverse
