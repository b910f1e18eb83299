"""Random keys and seeds, in whichever form they are given."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxspread._checks import is_traced, whole


def random_key(key: Any) -> Array:
    """One typed key, from a key of either style or from a seed."""
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape:
            raise ValueError(f"key must be one key, not {shape} of them; use jax.vmap for a batch.")
        return key
    if dtype == np.uint32 and len(shape) == 1:
        return jax.random.wrap_key_data(key)
    if is_traced(key) and not shape and np.issubdtype(key.dtype, np.integer):
        return jax.random.key(key)
    try:
        seed = whole("key", key)
    except ValueError:
        seed = 2**64
    if seed >= 2**64:
        raise ValueError(
            f"key must be a jax.random.key or a seed from 0 to 2**64 - 1, not {key!r}."
        )
    words = jax.device_put(np.array(divmod(seed, 2**32), np.uint32))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def seed_of(key: object) -> int:
    """64 bits that stand for a key. A seed and the JAX key made from it give the same ones."""
    if isinstance(key, int) and not isinstance(key, bool) and 0 <= key < 2**64:
        data = np.array(divmod(key, 2**32))
    elif isinstance(key, np.ndarray) and key.dtype == np.uint32 and key.ndim == 1:
        data = key  # The data of a key, in a callback, where JAX must not be called.
    else:
        data = np.asarray(jax.random.key_data(random_key(key)))
    return seed_of_words(data)


def seed_of_words(data: np.ndarray) -> int:
    """`seed_of` for the data of a key. Hashing keeps the runs of neighbouring seeds apart."""
    return int.from_bytes(hashlib.sha256(data.astype("<u4").tobytes()).digest()[:8], "little")
