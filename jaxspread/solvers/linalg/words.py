"""Floats cross a JAX callback as 32-bit words, a pair for a double.

JAX would otherwise round host values in 32-bit mode, and any double where 64 bits were enabled for
the caller's thread alone.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, DTypeLike


def to_words(value: Array) -> Array:
    words = lax.bitcast_convert_type(value, jnp.uint32)
    return words if value.dtype.itemsize == 8 else words[..., None]


def traced_floats(words: Array) -> Array:
    if words.shape[-1] == 2:
        return lax.bitcast_convert_type(words, jnp.float64)
    return lax.bitcast_convert_type(words[..., 0], jnp.float32)


def host_words(value: ArrayLike, dtype: DTypeLike = np.float64) -> np.ndarray:
    return np.array(value, dtype, order="C")[..., None].view(np.uint32)


def from_words(words: ArrayLike) -> np.ndarray:
    """The doubles on the host."""
    words = np.ascontiguousarray(words)
    return words.view(np.float64 if words.shape[-1] == 2 else np.float32)[..., 0].astype(float)
