"""Solve ``x = b + T x`` over ``[0, inf]``, by elimination and then iteration on what remains.

Elimination only adds and multiplies non-negative numbers, apart from the ``1 / (1 - gain)`` of
going round a loop, which is infinite from a gain of 1. So small entries keep their relative
accuracy, and exactly the nodes that reach a divergent loop with something to collect are infinite.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxspread.network.operators import Operators, add_at, take
from jaxspread.risk.linalg.ordering import Ordering
from jaxspread.risk.linalg.series import CRITICAL, HUGE, TINY, Apply, Sum, reaching, sum_series

Solver = Callable[..., Sum]

# Rounding must not turn a gain of exactly 1 into a finite answer.
_ROUND_UP = 1 + 2.0**-50


def factor(plan: Ordering | Operators, weights: Array, loops: Array) -> Solver:
    """Prepare for ``T x = loops * x + (weights * x[target] summed by source)``.

    Returns ``solve(b, transpose=False, **options)``, with the options of `sum_series`.
    """
    if isinstance(plan, Operators):
        return lambda b, transpose=False, **options: sum_series(
            _product(plan, weights, loops, transpose), b, **options
        )
    n = len(loops)

    def update(values: Array, chunk: Array) -> tuple[Array, None]:
        into, gain, out_of = (take(values, index) for index in chunk[1:])
        return add_at(values, chunk[0], _times(_times(into, _repeat(gain)), out_of)), None

    values = add_at(jnp.zeros(plan.blank.shape).at[:n].set(loops), plan.entry, weights)
    valid = ~jnp.isnan(values).any()
    values, _ = lax.scan(update, values, plan.updates)
    gains = values[: n + 1]
    repeats = _repeat(gains).at[plan.core_nodes].set(1.0)
    diverges = (jnp.isinf(repeats) & jnp.isfinite(gains)).any()

    def substitute(y: Array, chunks: Array, transpose: bool, reverse: bool) -> Array:
        def carry(y: Array, chunk: Array) -> tuple[Array, None]:
            row, column = (chunk[2], chunk[1]) if transpose else (chunk[1], chunk[2])
            reached = _times(take(repeats, column), take(y, column))
            return add_at(y, row, _times(take(values, chunk[0]), reached)), None

        return lax.scan(carry, y, chunks, reverse=reverse)[0]

    def solve(b: Array, transpose: bool = False, **options: Any) -> Sum:
        first, second = (plan.out_of, plan.into) if transpose else (plan.into, plan.out_of)
        y = substitute(jnp.append(b, 0.0), first, transpose, reverse=False)
        proven, settled = diverges, valid & ~jnp.isnan(b).any()
        if plan.core is not None:
            nodes = plan.core_nodes
            edges = take(values, plan.core_entries)
            part = _solve_core(
                plan.core, edges, take(gains, nodes), take(y, nodes), transpose, options
            )
            y = y.at[nodes].set(part.value)
            proven, settled = proven | part.diverges, settled & ~jnp.isnan(part.value).any()
        x = _times(repeats, substitute(y, second, transpose, reverse=True))[:n]
        return Sum(jnp.where(settled, x, jnp.nan), proven)

    return solve


def _product(products: Operators, weights: Array, loops: Array, transpose: bool) -> Apply:
    pattern = products.incoming if transpose else products.outgoing
    table = pattern.weigh(weights)
    return lambda x: loops * x + pattern.apply(table, x)


def _solve_core(
    core: Operators, weights: Array, loops: Array, b: Array, transpose: bool, options: dict
) -> Sum:
    """Iterate on the core. An infinite edge there makes its node infinite if it leads anywhere."""
    endless = weights >= HUGE
    loops = jnp.where(loops < HUGE, loops, 2.0)
    apply = _product(core, jnp.where(endless, 1.0, weights), loops, transpose)
    row, column = (core.target, core.source) if transpose else (core.source, core.target)
    leads = endless & take(reaching(apply, b > 0, endless.any()), column)
    b = jnp.minimum(add_at(b, row, jnp.where(leads, HUGE, 0.0)), HUGE)
    return sum_series(apply, b, **options)


def _repeat(gain: Array) -> Array:
    """The sum over any number of turns round a loop."""
    rest = 1 - gain * _ROUND_UP
    return jnp.where(rest > CRITICAL, 1 / rest, jnp.inf)


def _times(a: Array, b: Array) -> Array:
    """A product in which nothing times infinity is nothing, and which does not underflow."""
    return jnp.where((a > 0) & (b > 0), jnp.maximum(a * b, TINY), 0.0)
