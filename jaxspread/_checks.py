"""Argument checks that work on host values and on JAX tracers alike."""

import operator
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

# A float64 NumPy array when the value came from the host, else a JAX array or tracer.
Floats = Any


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """``jax.numpy`` if any leaf is traced, else ``numpy``, which keeps 64 bits."""
    return jnp if is_traced(*trees) else np


def as_floats(name: str, value: Any) -> Floats:
    """Return `value` as a float array: read-only float64 NumPy unless it is traced.

    Python, NumPy and JAX scalars all come out alike, so they share one compilation. An entry
    that is masked, or that pandas holds as missing, comes out as NaN.
    """
    if isinstance(value, jax.core.Tracer) or (isinstance(value, list | tuple) and _holds(value)):
        return jnp.asarray(value, dtype=jnp.result_type(float))
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError(f"got {value!r}")
        if getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M"):
            raise TypeError("dates and durations have no unit here; divide by the rates' own")
        array = np.array(_unmasked(value), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a real number or an array of them ({error}).") from None
    array.flags.writeable = False
    return array


def _unmasked(value: Any) -> Any:
    """`value` with NaN where it says that an entry is missing, which NumPy alone would ignore."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if hasattr(value, "isna") and hasattr(value, "to_numpy"):
        return np.where(np.asarray(value.isna()), np.nan, value.to_numpy())
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        return [_unmasked(part) for part in value]
    return value


def _holds(values: list | tuple) -> bool:
    """Whether a list holds a tracer, without flattening a long list of plain numbers."""
    return not set(map(type, values)) <= {float, int} and is_traced(values)


def checked(
    name: str,
    value: Any,
    low: float = 0.0,
    high: float = np.inf,
    *,
    open_low: bool = False,
    axes: Sequence[Sequence[Hashable]] = (),
) -> Floats:
    """Return `value` as floats, after checking that each entry is finite and in range.

    `axes` holds the labels along the last axes, by which a message then names an entry.
    """
    array = as_floats(name, value)
    xp = namespace(array)
    bad = ~xp.isfinite(array) | (array > high) | (array <= low if open_low else array < low)
    limits = ["finite"]
    if low > -np.inf:
        limits.append(f"{'above' if open_low else 'at least'} {low:g}")
    if high < np.inf:
        limits.append(f"at most {high:g}")
    rule = " and ".join(limits)
    if xp is jnp:
        return guarded(array, bad.any(), f"Every entry of {name} must be {rule}.")
    if bad.any():
        where = tuple(np.argwhere(bad)[0])
        plain = len(where) - len(axes)
        keys = [repr(axis[k]) for axis, k in zip(axes, where[plain:], strict=True)]
        entry = f"{name}[{', '.join([*map(str, where[:plain]), *keys])}]" if where else name
        masked = np.ma.isMaskedArray(value) and np.ma.getmaskarray(value)[where]
        found = "masked" if masked else f"{array[where]:g}"
        others = f" ({bad.sum()} entries are not)" if bad.sum() > 1 else ""
        raise ValueError(f"{entry} is {found}, but must be {rule}{others}.")
    return array


def guarded(tree: Any, bad: Any, message: str) -> Any:
    """The float arrays of `tree`, which raise `message` when they are computed if `bad` holds.

    The check rides on a zero of its own: one on the values would break ``jax.jacfwd``.
    """
    zero = eqx.error_if(jnp.zeros((), jnp.float32), bad, message)
    return jax.tree.map(lambda leaf: leaf + zero, tree)


def scalar(name: str, value: Any, *limits: float, open_low: bool = False) -> Floats:
    """Like `checked`, for a single number."""
    array = checked(name, value, *limits, open_low=open_low)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return array


def per_item(name: str, array: Floats, size: int, item: str, rows: str | None = None) -> Floats:
    """Spread a scalar over `size` items, or check that there is one entry for each.

    `rows` names what an optional leading axis counts.
    """
    if hasattr(array, "row_keys"):
        np.asarray(array)  # Values that still have their labels refuse to go by position.
    if array.ndim == 0:
        return namespace(array).broadcast_to(array, (size,))
    if array.shape == (size,) or (rows and array.shape[1:] == (size,) and len(array)):
        return array
    shapes = f"({size},)" + (f" or ({rows}, {size})" if rows else "")
    raise ValueError(
        f"{name} has shape {array.shape}, but needs one entry per {item}: "
        f"give a scalar or an array of shape {shapes}."
        + (f" A dict or a set names {item}s by label." if item in ("node", "edge") else "")
    )


def whole(name: str, value: Any, least: int = 0) -> int:
    """Return `value` as a Python int of at least `least`."""
    try:
        number = operator.index(value)
    except TypeError:
        number = least - 1
    if number < least or isinstance(value, bool):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return number


def one_of(name: str, value: str, options: Collection[str]) -> str:
    """Return `value` if it is among `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value
