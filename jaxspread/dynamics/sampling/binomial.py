"""Binomial draws that hold in 32-bit floats for a billion trials and for tiny probabilities.

``jax.random.binomial`` loses both to rounding, unless 64-bit floats are enabled.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspread.dynamics.sampling.draws import Words, uniform, words

_SMALL_MEAN = 10.0
_STIRLING = np.array(
    [
        math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + (k + 1) - 0.5 * math.log(2 * math.pi)
        for k in range(3)
    ],
    np.float32,
)


def binomial(seed: Words, trials: Array, chance: Array) -> Array:
    """How many of `trials` succeed. `seed` has one entry for each draw."""
    flipped = chance > 0.5
    p = jnp.where(flipped, 1 - chance, chance).clip(0)
    small = ~(trials.astype(jnp.float32) * p >= _SMALL_MEAN)
    few = _invert(uniform(seed[1], seed[2]), jnp.where(small, trials, 0), p)
    count = _reject(seed, trials, p, jnp.where(small, few, -1))
    return jnp.where(flipped, trials - count, count)


def _invert(u: Array, trials: Array, p: Array) -> Array:
    """Walk up the upper tail until it falls to `u`."""
    n = trials.astype(jnp.float32)
    none = n * jnp.log1p(-p)

    def walk(carry: tuple) -> tuple:
        k, mass, left, count = carry
        mass = mass * (n - k) / (k + 1) * (p / (1 - p))
        # Rounding can leave a little of the tail over; stop once no mass is left to meet it.
        left = jnp.where((left > 0) & (k + 1 < n) & (mass > 1e-9), left - mass, 0)
        return k + 1, mass, left, count + (carry[2] > 0)

    first = jnp.float32(0), jnp.exp(none), -jnp.expm1(none) - u, jnp.zeros(u.shape, jnp.int32)
    return lax.while_loop(lambda carry: (carry[2] > 0).any(), walk, first)[3]


def _reject(seed: Words, trials: Array, p: Array, count: Array) -> Array:
    """Fill the negative entries of `count` by Hörmann's transformed rejection (BTRS, 1993).

    The test is written in the distance from the mode, which avoids its large cancelling terms.
    """

    def attempt(carry: tuple) -> tuple:
        turn, count = carry
        n = trials.astype(jnp.float32)
        spread = jnp.sqrt(n * p * (1 - p))
        b = 1.15 + 2.53 * spread
        a = -0.0873 + 0.0248 * b + 0.01 * p
        mode = jnp.floor((n + 1) * p)
        word = words(seed, turn)
        u, v = uniform(word[1], word[3]) - 0.5, uniform(word[2], word[3])
        edge = 0.5 - jnp.abs(u)
        d = jnp.floor((2 * a / edge + b) * u + (n * p - mode + 0.5))
        k = mode + d
        height = (
            d * jnp.log(p / (1 - p) * (n - mode + 1) / (mode + 1))
            - (k + 0.5) * jnp.log1p(d / (mode + 1))
            - (n - k + 0.5) * jnp.log1p(-d / (n - mode + 1))
            + (_stirling(mode) + _stirling(n - mode) - _stirling(k) - _stirling(n - k))
        )
        hat = (2.83 + 5.1 / b) * spread / (a / edge**2 + b)
        accepted = (count < 0) & (k >= 0) & (k <= n) & (jnp.log(v * hat) <= height)
        return turn + 1, jnp.where(accepted, mode.astype(jnp.int32) + d.astype(jnp.int32), count)

    return lax.while_loop(lambda carry: (carry[1] < 0).any(), attempt, (jnp.int32(0), count))[1]


def _stirling(k: Array) -> Array:
    """What Stirling's formula misses of log k!."""
    inverse = 1 / (k + 1)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    for index, exact in enumerate(_STIRLING):
        series = jnp.where(k == index, exact, series)
    return series
