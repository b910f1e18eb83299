"""How probable a record is, given the mean predicted for each entry."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspread._checks import Floats
from jaxspread.learning.compiling import compiled
from jaxspread.learning.densities import TINY, censored, log_density
from jaxspread.learning.model import NO_CASES, Model, Row, Situation, held

# Noise below this share of the mean prevalence is rounding, and the fit is exact.
_LEAST_NOISE = 1e-7
# The parameters that shape the spread of an observation, in the order of the parameter vector.
SHAPES = ("noise_power", "overdispersion", "clustering")


class Evaluation(NamedTuple):
    """The negative log-likelihood at one point, with what scoring needs to go on from there.

    Attributes:
        mean, spread: each entry's distribution given the rows before it.
        slope, weight: the loss's derivative in each of the `responses`, and its information.
        shape_slope, shape_information: the same for the `SHAPES` that the model has.
        gradient: in all parameters. A plain model has None, and its gradient comes from `slope`.
    """

    loss: Floats
    states: Situation
    rows: Row
    mean: Floats
    spread: Floats
    slope: Floats
    weight: Floats
    shape_slope: Floats
    shape_information: Floats
    gradient: Floats


def _level(model: Model) -> Floats:
    return model.values.mean(where=model.scored) + 1e-30


def relative_level(model: Model, mean: Floats) -> Floats:
    """Prevalence noise is proportional to a fitted power of this: 0 absolute, 1 relative."""
    return mean / _level(model) + 1e-3


def noise_scale(model: Model, mean: Floats, power: Floats) -> Floats:
    """The likeliest noise at the mean prevalence."""
    residual = (model.values - mean) / relative_level(model, mean) ** power
    variance = jnp.where(model.scored, residual**2, 0).sum() / model.scored[1:].sum()
    return jnp.sqrt(jnp.maximum(variance, (_LEAST_NOISE * _level(model)) ** 2))


def noiseless(model: Model, mean: Floats) -> bool:
    """Whether `mean` gives a record of prevalence to within rounding."""
    return bool(
        np.std(model.values - mean, where=model.scored, mean=0.0) < _LEAST_NOISE * _level(model)
    )


def shape_of(model: Model, theta: Floats, mean: Floats) -> Floats:
    """What shapes each entry's spread: a count's dispersion, or the power of relative noise."""
    part = model.split(theta)
    shape = part["noise_power"] if model.family == "normal" else model.dispersion(part, mean)
    return jnp.broadcast_to(shape, mean.shape)


def _loss(model: Model, mean: Floats, shape: Floats) -> tuple[Floats, Floats]:
    spread = shape
    if model.family == "normal":
        spread = noise_scale(model, mean, shape) * relative_level(model, mean) ** shape
    density = log_density(model.family, model.values, mean, spread)
    if model.family == "normal":
        # The first state is free, so to match the first row is no evidence that noise is small.
        density = density.at[0].add(-log_density("normal", 0.0, 0.0, spread[0]))
    if model.censoring:
        below = censored(model.below, model.censoring, mean, spread)[0]
        density = jnp.where(model.below > 0, below, density)
    return -jnp.where(model.scored, density, 0).sum(), spread


def whole_loss(model: Model, theta: Floats) -> tuple[Floats, tuple[Situation, Row]]:
    """`loss`, with the rollout behind it."""
    states, rows = model.rollout(theta)
    value = _loss(model, rows.fitted, shape_of(model, theta, rows.mean))[0]
    return value + (0 if rows.evidence is None else rows.evidence.penalty.sum()), (states, rows)


def loss(model: Model, theta: Floats) -> Floats:
    """The negative log-likelihood, with any drift and shocks integrated out."""
    return whole_loss(model, theta)[0]


def responses(model: Model, theta: Floats) -> Floats:
    """What the parameters move: their Jacobian under `Evaluation.weight` gives the information.

    These are the predicted means. With a common factor, a move of all means together counts only
    as far as the factor could not explain it, and the factor's variance follows as one more node.
    """
    rows = model.rollout(theta)[1]
    if rows.variance is None:
        return rows.mean
    mean, fixed = rows.mean, jax.lax.stop_gradient(rows)
    shape = jax.lax.stop_gradient(shape_of(model, theta, fixed.mean))
    weight, loading = _weight(model, fixed.mean, shape), fixed.spread * fixed.power
    root = jnp.sqrt(1 + fixed.variance * (weight * loading**2).sum(1))
    explained = fixed.variance / (root * (root + 1)) * (weight * loading * mean).sum(1)
    mean = mean - loading * held(explained, model.alone)[:, None]
    return jnp.concatenate([mean, rows.variance[:, None]], 1)


def _weight(model: Model, mean: Floats, spread: Floats) -> Floats:
    if model.family == "normal":
        variance = spread**2
    elif model.family == "bernoulli":
        variance = mean * (1 - mean)
    else:
        variance = mean + spread * mean**2
    # An outcome that is certain says nothing, however the rates move it.
    return jnp.where(model.scored & (variance > TINY), 1 / variance, 0)


def _marginal(rows: Row, dispersion: Floats) -> tuple[Floats, Floats]:
    """The mean and dispersion of each count once its lognormal common factor is averaged over."""
    variance = rows.power**2 * rows.variance[:, None]
    spread = rows.spread * jnp.exp(variance / 2)
    mean = rows.mean - rows.spread + spread
    common = jnp.expm1(variance) * (spread / (mean + TINY)) ** 2
    return mean, dispersion + (1 + dispersion) * common + TINY


@compiled
def evaluate(model: Model, theta: Floats) -> Evaluation:
    if model.plain:
        (states, rows), gradient = model.rollout(theta), None
    else:
        (whole, (states, rows)), gradient = jax.value_and_grad(whole_loss, 1, has_aux=True)(
            model, theta
        )
    mean, shape = rows.mean, shape_of(model, theta, rows.mean)
    (value, spread), (slope, shape_slope) = jax.value_and_grad(_loss, (1, 2), has_aux=True)(
        model, rows.fitted, shape
    )
    # The outer product of the entries' scores estimates the information of the shapes.
    scores = jnp.stack(
        [shape_slope, shape_slope / (mean + NO_CASES)][: 1 + model.has("clustering")]
    )
    information = jnp.tensordot(scores, scores, ((1, 2, 3), (1, 2, 3)))
    if model.family == "normal":
        level, later = jnp.log(relative_level(model, mean[1:])), model.scored[1:]
        information = jnp.full((1, 1), 2 * later.sum() * level.var(where=later))
    elif model.family == "negative_binomial" and model.plain:
        # The curvature itself, unless it is lost to rounding or far from the optimum.
        curvature = jax.grad(jax.grad(lambda shift: _loss(model, mean, shape + shift)[0]))(0.0)
        trusted = (shape.min() > 1e-3) & (curvature > 0.1 * information)
        information = jnp.where(trusted, curvature, information)
    weight = _weight(model, mean, spread)
    if rows.evidence is not None:
        weight = jnp.concatenate([weight, 0.5 * rows.evidence.precision[:, None] ** 2], 1)
        mean, spread = _marginal(rows, spread)
    count = sum(map(model.has, SHAPES))
    shapes = scores.sum((1, 2, 3))[:count], information[:count, :count]
    value = value if model.plain else whole
    return Evaluation(value, states, rows, mean, spread, slope, weight, *shapes, gradient)
