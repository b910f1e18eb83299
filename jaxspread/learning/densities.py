"""The distributions of an observation about its predicted mean."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxspread._checks import Floats

# Keeps logarithms, and the squares of reciprocals, finite.
TINY = 1e-100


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


def censored(limit: Floats, most: int, mean: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
    """The log probability that a count is below `limit`, and its mean if it is.

    No limit is above `most`. A `dispersion` of 0 is the Poisson distribution.
    """
    mean, dispersion, limit = (a[..., None] for a in jnp.broadcast_arrays(mean, dispersion, limit))
    count, dispersion = np.arange(float(most)), dispersion + TINY
    # Each count's probability is that of the one before, times this ratio.
    ratio = (mean + TINY) * (1 + dispersion * count[:-1]) / (count[1:] * (1 + dispersion * mean))
    logs = jnp.concatenate([-jnp.log1p(dispersion * mean) / dispersion, jnp.log(ratio)], -1)
    logs = jnp.where(count < jnp.maximum(limit, 1), logs.cumsum(-1), -jnp.inf)
    return jax.nn.logsumexp(logs, -1), (jax.nn.softmax(logs) * count).sum(-1)


def sample(family: str, random: np.random.Generator, mean: Floats, spread: Floats) -> np.ndarray:
    if family == "normal":
        return np.clip(random.normal(mean, spread), 0, 1)
    if family == "bernoulli":
        return (random.random(mean.shape) < mean).astype(float)
    if family == "negative_binomial":
        mean = random.gamma(1 / spread, spread * mean)
    return np.asarray(random.poisson(mean), float)
