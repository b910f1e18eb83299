"""Loops over single events that compile to tight machine code.

A kernel is written once for a batch of lanes, one run in each. On an accelerator the batch is wide
and every operation is a vector. On a CPU it has shape ``()``: the operations are scalar, and
`fused` has XLA compile the whole nest of loops as one function.

XLA copies an array, at every turn of a loop, if it cannot order a read before a write. So a kernel
carries its write over to the top of the next turn, and reads only after it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def fused(function: Callable[..., Any], lanes: int, *arguments: Any) -> Any:
    """Call ``function(0, *arguments)``, as one compiled routine if there is one lane.

    XLA's CPU back end otherwise dispatches each operation of a loop apart, at a hundred times the
    cost. The attributes are those it gives to small loops itself; they do not change the result.

    Such a routine cannot hold a sort, a long sum, or a scatter to several places. Nor may it ignore
    an argument, so the 0 is computed from all of them, and `function` must start its loop there.
    XLA would fold an argument that is a constant into the routine, and then abort on finding it
    ignored, so a barrier hides which are constants.
    """
    if lanes > 1:
        return function(0, *arguments)

    def routine(*arguments: Any) -> Any:
        firsts = (leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(arguments))
        never = jnp.sin(sum(first.astype(jnp.float32) for first in firsts)) > 2
        return function(never.astype(jnp.int32), *arguments)

    result = jax.jit(routine)(*lax.optimization_barrier(arguments))
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def lane_index(lanes: int) -> Array:
    return jnp.arange(lanes, dtype=jnp.int32) if lanes > 1 else jnp.int32(0)


def repeat(first: Any, stop: Any, body: Callable[[Array, Any], Any], carry: Any) -> Any:
    """``fori_loop`` with a 32-bit counter, whatever precision JAX is set to."""
    return lax.while_loop(
        lambda item: item[0] < stop,
        lambda item: (item[0] + 1, body(*item)),
        (jnp.asarray(first, jnp.int32), carry),
    )[1]


def stored(compute: Callable[[], Any], index: Array) -> Any:
    """``compute()``, written to memory in one vector pass. `index` is any traced number from 0 up.

    XLA would otherwise repeat the work, one element at a time, inside each gather that uses it.
    It cannot do so across a loop, and cannot tell that this one makes one turn.
    """
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(compute))
    return repeat(0, jnp.minimum(index + 1, 1), lambda *_: compute(), blank)


def _place(array: Array, index: Any) -> list[Array] | None:
    """`index` if it names one entry: unsigned, which spares a check at every use."""
    parts = index if isinstance(index, tuple) else (index,)
    if len(parts) != array.ndim or any(isinstance(p, slice) or jnp.ndim(p) for p in parts):
        return None
    return [jnp.asarray(part).astype(jnp.uint32) for part in parts]


def get(array: Array, index: Any) -> Array:
    if place := _place(array, index):
        return lax.dynamic_slice(array, place, (1,) * array.ndim).reshape(())
    return array.at[index].get(**_UNCHECKED)


def put(array: Array, index: Any, value: Any) -> Array:
    value = jnp.asarray(value, array.dtype)
    if place := _place(array, index):
        return lax.dynamic_update_slice(array, value.reshape((1,) * array.ndim), place)
    return array.at[index].set(value, **_UNCHECKED)


def add(array: Array, index: Any, value: Any) -> Array:
    return array.at[index].add(jnp.asarray(value, array.dtype), **_UNCHECKED)


def accumulate(total: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
    """Add to a sum that is kept as a float and its rounding error (Knuth's two-sum)."""
    high, low = total
    term = term + low
    new = high + term
    taken = new - high
    return new, (high - (new - taken)) + (term - taken)
