"""Random numbers for the kernels, as a hash of a run's seed and a counter.

Seeds come from JAX's generator, one per run, so a run does not depend on where or with which others
it is computed. Within a run, two rounds of a 32-bit mixer stand in for JAX's twenty of Threefry.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

WORDS = 7
Words = Sequence[Array]


def seeds(key: Array, runs: Array) -> Array:
    """The seed of each numbered run, as (runs, WORDS)."""
    return jax.vmap(lambda i: jax.random.bits(jax.random.fold_in(key, i), (WORDS,), jnp.uint32))(
        runs
    )


def words(seed: Words, counter: Any) -> list[Array]:
    """`WORDS` random words for each counter. They can seed a further level of counters."""
    inner = _mix(jnp.asarray(counter).astype(jnp.uint32) + seed[0])
    return [_mix(inner ^ word) for word in seed]


def _mix(z: Array) -> Array:
    """A bijection in which each input bit flips each output bit about half the time."""
    z = (z ^ (z >> 16)) * np.uint32(0x21F0AAAD)
    z = (z ^ (z >> 15)) * np.uint32(0x735A2D97)
    return z ^ (z >> 15)


def uniform(word: Array, spare: Array) -> Array:
    """A float32 in [0, 1) that resolves probabilities down to 1e-18, where JAX's stops at 1e-7.

    `spare` matters only when `word` is tiny, so the draws of one event can share it.
    """
    high, low = (word >> 1).astype(jnp.int32), (spare >> 1).astype(jnp.int32)
    value = high.astype(jnp.float32) * 2.0**-31 + low.astype(jnp.float32) * 2.0**-62
    return jnp.minimum(value, np.float32(1 - 2.0**-24))


def exponential(word: Array, spare: Array) -> Array:
    """A waiting time of mean 1. The series keeps short waits, and is cheaper than ``log1p``."""
    u = uniform(word, spare)
    return jnp.where(u < 2.0**-6, u * (1 + u * (1 / 2 + u * (1 / 3 + u / 4))), -jnp.log(1 - u))


def gamma(seed: Words, shape: int) -> Array:
    """The sum of `shape` waiting times of mean 1, by Marsaglia and Tsang's rejection."""
    d = shape - 1 / 3

    def attempt(carry: tuple) -> tuple:
        number, found = carry
        word = words(seed, number)
        angle = 2 * np.pi * uniform(word[2], word[0])
        x = jnp.sqrt(2 * exponential(word[1], word[0])) * jnp.cos(angle)
        v = (1 + x * (9 * d) ** -0.5) ** 3
        fits = -exponential(word[3], word[0]) < x * x / 2 + d * (1 - v + jnp.log(v))
        return number + 1, jnp.where((found == 0) & fits, d * v, found)

    first = jnp.int32(0), jnp.zeros(seed[0].shape, jnp.float32)
    return lax.while_loop(lambda carry: (carry[1] == 0).any(), attempt, first)[1]


def below(word: Array, size: Any, spare: Array | None = None) -> Array:
    """An index below `size`. With `spare`, all are equally likely even if `size` is near 2**31."""
    size = jnp.asarray(size).astype(jnp.uint32)
    index = _high_word(word, size)
    if spare is not None:
        rest = word * size
        fraction = (spare >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24
        index += rest + (fraction * size).astype(jnp.int32).astype(jnp.uint32) < rest
    return index.astype(jnp.int32)


def _high_word(a: Array, b: Array) -> Array:
    """The upper 32 bits of ``a * b``. ``lax.mulhi`` does not compile under ``shard_map``."""
    (a1, a0), (b1, b0) = ((word >> 16, word & 0xFFFF) for word in (a, b))
    middle = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (middle >> 16) + (a0 * b1 + (middle & 0xFFFF) >> 16)
