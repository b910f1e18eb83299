"""Impact in discrete time: a loop of steps that repeats for ever, and the steps that lead to it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspread.network.operators import Operators
from jaxspread.risk.linalg.fixed_point import Tables, fixed_point, resolve
from jaxspread.risk.linalg.series import HUGE, Sum, sum_series


@jax.jit
def staged_impact(
    products: Operators,
    graph: Tables | None,
    opening: Array,
    loop: Array,
    spread: Array,
    stay: Array,
    cost: Array,
) -> tuple[Array, Array]:
    """The first of ``p[k] = cost + stay[k] * p[k + 1] + (spread[k] * p[k + 1][target] by source)``.

    Args:
        graph: needed for a loop of one step.
        opening, loop: the rows of `spread` and `stay` for the steps that come once, and for those
            that then repeat. With no loop, ``p = cost`` follows the opening.

    Returns:
        The impact, with 0 where it is infinite, and the mask of those nodes.
    """
    if len(loop) == 0:
        p, infinite = cost, jnp.zeros(cost.shape, bool)
    elif graph is not None:
        p, infinite = resolve(graph, spread[loop[0]], 1 - stay[loop[0]], cost)
    else:
        p, infinite = _periodic(products, spread[loop], stay[loop], cost)

    @jax.checkpoint
    def back(later: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        table = products.outgoing.weigh(spread[row])

        def step(x: Array) -> Array:
            return stay[row] * x + products.outgoing.apply(table, x)

        p = cost + step(later[0])
        infinite = (step(later[1].astype(p.dtype)) > 0) | (p >= HUGE)
        return (jnp.where(infinite, 0.0, p), infinite), None

    return lax.scan(back, (p, infinite), opening, reverse=True)[0]


def _periodic(products: Operators, spread: Array, stay: Array, cost: Array) -> tuple[Array, Array]:
    """Close the steps over one period, whose operator is applied but never formed."""

    def period(spread: Array, stay: Array, transpose: bool, limit: bool) -> Any:
        pattern = products.incoming if transpose else products.outgoing
        steps = jax.vmap(pattern.weigh)(spread), stay

        def apply(x: Array, gain: Any = 0.0) -> Array:
            def step(x: Array, rates: Any) -> tuple[Array, None]:
                x = gain + rates[1] * x + pattern.apply(rates[0], x)
                return jnp.clip(x, -HUGE, HUGE) if limit else x, None

            return lax.scan(step, x, steps, reverse=not transpose)[0]

        return apply

    fixed = lax.stop_gradient((spread, stay))

    def solver(b: Array, transpose: bool, **options: Any) -> Sum:
        return sum_series(period(*fixed, transpose, limit=True), b, **options)

    collected = period(spread, stay, False, limit=True)(jnp.zeros_like(cost), cost)
    return fixed_point(period(spread, stay, False, limit=False), solver, collected)
