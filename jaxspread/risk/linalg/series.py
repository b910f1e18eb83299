"""The sum ``b + T b + T T b + ...`` for a non-negative operator that is only ever applied.

Plain sweeps rise to the sum from below, and give each node its scale. BiCGSTAB, scaled by them,
finishes the job where they are slow. Every node ends in one of two proofs: its equation holds to
rounding with a non-negative vector, or it reaches a vector ``v >= 0`` with ``T v >= v``, and is
infinite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspread._precision import inner

Apply = Callable[[Array], Array]

TINY = 1e-270  # A positive value stays above this, so underflow never hides a path.
HUGE = 1e290  # A value that reaches this is infinite.
CRITICAL = 1e-13  # A gain this close to 1 cannot be told from 1.

_ROUNDING = 2e-15
_FIRST_SWEEPS = 24
_ROUNDS = 14


class Sum(NamedTuple):
    """The sum, with ``inf`` where it diverges or overflows and NaN if it was not settled."""

    value: Array
    diverges: Array  # Whether some infinity is proven, rather than an overflow.


class _Round(NamedTuple):
    number: Array
    low: Array
    guess: Array
    infinite: Array
    diverges: Array
    done: Array


def sum_series(apply: Apply, b: Array, floor: Any = TINY, slack: Any = None) -> Sum:
    """The least ``x`` in ``[0, inf]`` with ``x = b + apply(x)``, accurate entry by entry.

    Args:
        floor: entries below this are resolved only to this size.
        slack: for a rough sum. Accept a residual of this share of `b`, which must be positive,
            and stop at the first infinity.
    """
    allowed = 0.0 if slack is None else slack * b

    def effort(state: _Round) -> _Round:
        quota = _FIRST_SWEEPS << state.number
        # Long sums, as at hubs, may not reach the first tolerance.
        tolerance = 5 * _ROUNDING * (1 << jnp.minimum(state.number, 8))

        def spread(x: Array) -> Array:
            return jnp.where(state.infinite, 0.0, apply(x))

        own = jnp.where(state.infinite, 0.0, b)

        def sweep(x: Array) -> Array:
            new = own + spread(x)
            return jnp.minimum(jnp.where(new > 0, new + TINY, 0.0), HUGE)

        low = lax.fori_loop(0, quota, lambda _, x: sweep(x), state.low)
        overflowed = low >= HUGE
        guess, error = _accelerate(
            spread,
            own + jnp.where(low > 0, TINY, 0.0),
            jnp.maximum(low, floor),
            jnp.stack(
                [low, jnp.where(state.guess < 0, state.guess, jnp.maximum(state.guess, low))]
            ),
            allowed,
            tolerance,
            jnp.where(overflowed.any(), 0, 2 * quota),
        )
        solved = (error <= tolerance) & ~overflowed.any()
        if floor is TINY:
            solved &= ~((low == 0) & (spread(low) > 0)).any()
        negative = guess < -floor
        # Errors are relative to the sweeps, so anything far below them would pass for a solution.
        positive = solved & ~negative.any() & (guess + floor >= low / 2).all()
        # The negative part of a solution grows under T; so, in time, do the terms of the series.
        witnesses = jnp.stack(
            [
                jnp.where(positive, jnp.maximum(guess, 0.0), jnp.where(negative, -guess, 0.0)),
                jnp.where(positive | overflowed, 0.0, low - state.low),
            ]
        )
        passes = jnp.where(positive, 4, quota)
        growing = lax.map(lambda v: _growing(spread, v, passes), witnesses).any(0)
        found = growing | overflowed
        infinite = state.infinite | found
        done = positive & ~found.any()
        if slack is None:
            infinite = reaching(apply, infinite, found.any())
        else:
            done |= found.any()
        low = jnp.where(infinite, 0.0, low)
        guess = jnp.where(infinite | ~jnp.isfinite(guess), 0.0, guess)
        return _Round(state.number + 1, low, guess, infinite, state.diverges | growing.any(), done)

    no = jnp.zeros((), bool)
    start = _Round(jnp.int32(0), b, b, jnp.zeros(b.shape, bool), no, ~(b > 0).any())
    valid = ~jnp.isnan(apply(b + 1)).any()
    end = lax.while_loop(lambda s: ~s.done & valid & (s.number < _ROUNDS), effort, start)
    value = jnp.where(end.infinite, jnp.inf, jnp.maximum(end.guess, 0.0))
    return Sum(jnp.where(end.done & valid, value, jnp.nan), end.diverges)


def reaching(apply: Apply, marked: Array, needed: Any = True) -> Array:
    """The nodes that are marked or have a path of positive weight to one that is."""

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        wider = state[0] | (apply(state[0].astype(jnp.float64)) > 0)
        return wider, (wider != state[0]).any()

    return lax.while_loop(lambda state: state[1], widen, (marked, jnp.asarray(needed)))[0]


def _growing(apply: Apply, v: Array, passes: Array) -> Array:
    """The largest part of the support of `v` on which ``T v >= v``; nothing if not found soon."""

    def prune(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v, _, count = state
        kept = jnp.where(apply(v) >= v * (1 - CRITICAL), v, 0.0)
        return kept, (kept != v).any() & (kept > 0).any(), count + 1

    v = jnp.where((v > 0) & (v < HUGE), v, 0.0)
    start = (v, (v > 0).any(), jnp.int32(0))
    v, changing, _ = lax.while_loop(lambda s: s[1] & (s[2] < passes), prune, start)
    return (v > 0) & ~changing


def _accelerate(
    apply: Apply,
    b: Array,
    scale: Array,
    starts: Array,
    allowed: Any,
    tolerance: Array,
    quota: Array,
) -> tuple[Array, Array]:
    """Improve the better of `starts`. Return it with its largest relative residual."""

    def measure(x: Array) -> tuple[Array, Array]:
        residual = b + apply(x) - x
        error = jnp.max((jnp.abs(residual) - allowed) / jnp.maximum(jnp.abs(x), scale))
        return residual, jnp.where(jnp.isnan(error), jnp.inf, error)

    def restart(state: tuple) -> tuple:
        x, residual, error, used = state
        size = jnp.maximum(jnp.abs(x), scale)
        aim = jnp.maximum(_ROUNDING, allowed / size / 2)
        new, steps = bicgstab(apply, x, residual, size, aim, quota - used)
        new_residual, new_error = measure(new)
        keep = jnp.isfinite(new_error)
        return (
            jnp.where(keep, new, x),
            jnp.where(keep, new_residual, residual),
            jnp.where(keep, new_error, error),
            used + steps + 4,
        )

    residuals, errors = lax.map(measure, starts)
    best = (errors[1] < errors[0]).astype(jnp.int32)  # argmin fails to lower in 32-bit JAX.
    # While sweeps still double some entry, they have not found its scale.
    used = jnp.where(errors[0] > 1, quota, 0)
    start = (starts[best], residuals[best], errors[best], used)
    x, _, error, _ = lax.while_loop(lambda s: (s[2] > tolerance) & (s[3] < quota), restart, start)
    return x, error


def bicgstab(
    apply: Apply, x: Array, residual: Array, size: Array, aim: Any, quota: Any
) -> tuple[Array, Array]:
    """Improve `x`, whose residual in ``x = b + apply(x)`` is given, until it is ``aim * size``.

    Returns the new `x` and the number of steps, each of two products.
    """
    inverse = 1 / size

    def operator(d: Array) -> Array:
        return d - apply(d * size) * inverse

    def ratio(top: Array, bottom: Array) -> Array:
        return jnp.where(bottom == 0, 0.0, top / bottom)

    def step(state: tuple) -> tuple:
        y, r, direction, rho, _, count = state
        v = operator(direction)
        alpha = ratio(rho, inner(shadow, v))
        s = r - alpha * v
        t = operator(s)
        omega = ratio(inner(t, s), inner(t, t))
        y, r = y + alpha * direction + omega * s, s - omega * t
        new_rho = inner(shadow, r)
        direction = r + ratio(new_rho * alpha, rho * omega) * (direction - omega * v)
        unmet = jnp.max(jnp.abs(r) - jnp.maximum(aim, _ROUNDING * jnp.abs(y))) > 0
        return y, r, direction, new_rho, unmet & (new_rho * omega * alpha != 0), count + 1

    r = residual * inverse
    # The residual alone is a poor shadow: on a directed graph it soon is orthogonal to the rest.
    shadow = r + jnp.max(jnp.abs(r)) * (1.5 + jnp.arange(len(x)) * 0.6180339887498949 % 1) / 8
    start = (x * inverse, r, r, inner(shadow, r), jnp.ones((), bool), jnp.int32(0))
    y, *_, count = lax.while_loop(lambda s: s[4] & (s[5] < quota), step, start)
    return y * size, count
