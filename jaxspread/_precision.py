"""Run a function in 64 bits, whatever precision the user has set."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxspread._checks import is_traced


def in_double(function: Callable[..., Any], *values: Any) -> Any:
    """Return ``function(*values)``, computed in 64 bits and rounded to the user's precision.

    `values` and the result are pytrees of floats. Host values lose no digits on the way in.
    """
    if jax.enable_x64.value:
        return function(*_cast(values, jnp.float64))
    leaves, structure = jax.tree.flatten(values)
    places = [k for k, leaf in enumerate(leaves) if is_traced(leaf)]

    def rounded(*traced: Any) -> Any:
        given = dict(zip(places, traced, strict=True))
        whole = jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)])
        with jax.enable_x64(True):
            return _cast(function(*_cast(whole, jnp.float64)), jnp.float32)

    if not places:
        return rounded()

    # JAX differentiates and transposes a function after it has been traced, and so outside any
    # context entered while tracing. Rules of our own enter the context again.
    def rule(primals: Any, tangents: Any) -> Any:
        with jax.enable_x64(True):
            result, linear = jax.linearize(rounded, *primals)
            return result, _pretransposed(linear, tangents, result)

    wide = jax.custom_jvp(rounded)
    wide.defjvp(rule)
    return wide(*_cast([leaves[k] for k in places], jnp.float32))


def fresh(tree: Any) -> Any:
    """`tree` with new views of its NumPy arrays, to take into a 64-bit context.

    JAX remembers the precision at which it first traced an array, by the array's identity. One that
    the user has closed over in 32 bits would otherwise be rounded here, or refused.
    """
    return jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, tree)


def inner(a: Any, b: Any) -> Any:
    """A dot product within `in_double`. ``a @ b`` names its type, which vmap would narrow."""
    return lax.dot(a.ravel(), b.ravel())


def _pretransposed(linear: Callable[..., Any], tangents: tuple, like: Any) -> Any:
    """``linear(*tangents)``, with its transpose traced now.

    It is posed as the triangular system ``x = tangents, y - linear(*x) = 0``, since a linear solve
    is the public operation that carries its own transpose and can be batched.
    """

    # JAX transposes a solve only if all of its right side is linear, so that is one flat array.
    right, split = ravel_pytree((tuple(tangents), jax.tree.map(jnp.zeros_like, like)))

    def through(flat: Any, combine: Callable[[Any, Any], Any]) -> Any:
        x, y = split(flat)
        return ravel_pytree((x, jax.tree.map(combine, y, linear(*x))))[0]

    def backward(_: Any, flat: Any) -> Any:
        x, y = split(flat)
        return ravel_pytree((jax.tree.map(jnp.add, x, jax.linear_transpose(linear, *x)(y)), y))[0]

    solved = lax.custom_linear_solve(
        lambda flat: through(flat, jnp.subtract), right, lambda _, b: through(b, jnp.add), backward
    )
    return split(solved)[1]


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), fresh(tree))
