"""How probable a record is, given the mean predicted for each entry."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxspread._checks import Floats
from jaxspread.learning.model import Model, State

# Keeps logarithms, and the squares of reciprocals, finite.
TINY = 1e-100
# Noise below this share of the mean prevalence is rounding, and the fit is exact.
_LEAST_NOISE = 1e-7
# The parameter that shapes each family's spread.
SHAPE = {"negative_binomial": "overdispersion", "normal": "noise_power"}


class Evaluation(NamedTuple):
    """The negative log-likelihood at one point, with what scoring needs to go on from there."""

    loss: Floats
    states: State
    mean: Floats
    spread: Floats
    slope: Floats
    weight: Floats
    shape_slope: Floats
    shape_information: Floats


@partial(jax.jit, static_argnums=0)
def log_density(family: str, value: Floats, mean: Floats, spread: Floats) -> Floats:
    """`spread` is a standard deviation, or the ψ in a count's variance ``mean + ψ mean²``."""
    if family == "normal":
        return -0.5 * ((value - mean) / spread) ** 2 - jnp.log(spread * np.sqrt(2 * np.pi))
    if family == "bernoulli":
        return jnp.log(jnp.maximum(jnp.where(value > 0, mean, 1 - mean), 0) + TINY)
    shared = value * jnp.log(mean + TINY) - gammaln(value + 1)
    if family == "poisson":
        return shared - mean
    size = 1 / spread
    ways = gammaln(value + size) - gammaln(size) + value * jnp.log(spread)
    return shared + ways - (value + size) * jnp.log1p(spread * mean)


def sample(family: str, random: np.random.Generator, mean: Floats, spread: Floats) -> np.ndarray:
    if family == "normal":
        return np.clip(random.normal(mean, spread), 0, 1)
    if family == "bernoulli":
        return (random.random(mean.shape) < mean).astype(float)
    if family == "negative_binomial":
        mean = random.gamma(1 / spread, spread * mean)
    return np.asarray(random.poisson(mean), float)


def _level(model: Model) -> Floats:
    return model.values.mean(where=model.scored) + 1e-30


def relative_level(model: Model, mean: Floats) -> Floats:
    """Prevalence noise is proportional to a fitted power of this: 0 absolute, 1 relative."""
    return mean / _level(model) + 1e-3


def noise_scale(model: Model, mean: Floats, power: Floats) -> Floats:
    """The likeliest noise at the mean prevalence. Being optimal, it passes on no gradient."""
    residual = (model.values - mean) / relative_level(model, mean) ** power
    squares = jnp.where(model.scored, jax.lax.stop_gradient(residual) ** 2, 0).sum()
    return jnp.maximum(jnp.sqrt(squares / model.scored[1:].sum()), _LEAST_NOISE * _level(model))


def noiseless(model: Model, mean: Floats) -> bool:
    """Whether `mean` gives a record of prevalence to within rounding."""
    return bool(
        np.std(model.values - mean, where=model.scored, mean=0.0) < _LEAST_NOISE * _level(model)
    )


def shape_of(model: Model, theta: Floats) -> Floats:
    return model.split(theta)[SHAPE[model.family]] if model.family in SHAPE else jnp.zeros(1)


def _loss(model: Model, mean: Floats, shape: Floats) -> tuple[Floats, Floats]:
    spread = shape
    if model.family == "normal":
        spread = noise_scale(model, mean, shape) * relative_level(model, mean) ** shape
    density = log_density(model.family, model.values, mean, spread)
    if model.family == "normal":
        # The first state is free, so to match the first row is no evidence that noise is small.
        density = density.at[0].add(-log_density("normal", 0.0, 0.0, spread[0]))
    return -jnp.where(model.scored, density, 0).sum(), spread


def loss(model: Model, theta: Floats) -> Floats:
    """The negative log-likelihood."""
    return _loss(model, model.rollout(theta)[1], shape_of(model, theta))[0]


@jax.jit
def evaluate(model: Model, theta: Floats) -> Evaluation:
    states, mean = model.rollout(theta)
    shape = jnp.broadcast_to(shape_of(model, theta), mean.shape)
    (value, spread), (slope, shape_slope) = jax.value_and_grad(_loss, (1, 2), has_aux=True)(
        model, mean, shape
    )
    information = (shape_slope**2).sum()
    if model.family == "normal":
        variance = spread**2
        level, later = jnp.log(relative_level(model, mean[1:])), model.scored[1:]
        information = 2 * later.sum() * level.var(where=later)
    elif model.family == "bernoulli":
        variance = mean * (1 - mean)
    else:
        variance = mean + spread * mean**2
    if model.family == "negative_binomial":
        # The curvature itself, unless it is lost to rounding or far from the optimum.
        curvature = jax.grad(jax.grad(lambda shift: _loss(model, mean, shape + shift)[0]))(0.0)
        trusted = (shape.min() > 1e-3) & (curvature > 0.1 * information)
        information = jnp.where(trusted, curvature, information)
    # An outcome that is certain says nothing, however the rates move it.
    weight = jnp.where(model.scored & (variance > TINY), 1 / variance, 0)
    return Evaluation(value, states, mean, spread, slope, weight, shape_slope.sum(), information)
