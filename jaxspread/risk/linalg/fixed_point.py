"""The linear systems behind every risk, made differentiable by their adjoints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspread.network.graph import Graph
from jaxspread.network.operators import Operators, add_at, on_device, take
from jaxspread.risk.linalg.elimination import Solver, factor
from jaxspread.risk.linalg.ordering import Ordering, ordering
from jaxspread.risk.linalg.series import Apply

# An adjoint is resolved down to this share of its largest source, not across the whole graph.
ADJOINT_FLOOR = 1e-40


class Tables(NamedTuple):
    """What a solve needs to know of a graph. Pass it to jit as an argument."""

    source: Array
    target: Array
    plan: Ordering | Operators


def tables(graph: Graph) -> Tables:
    """The tables of `graph`, built once."""

    def build() -> Tables:
        plan = ordering(graph)
        ends = plan[:2] if isinstance(plan, Operators) else on_device((graph.source, graph.target))
        return Tables(ends[0], ends[1], plan)

    return graph.cached("tables", build)


def normalised(graph: Tables, rates: Array, decay: Array) -> tuple[Array, Array, Array]:
    """Rewrite ``decay * x = b + sum(rates * x[target])`` as ``x = scale * b + T x``.

    Returns the weights and loops of ``T``, and the scale. A node with no decay gets a loop of
    gain 2, which makes anything that it collects infinite.
    """
    decays = decay > 0
    scale = 1 / jnp.where(decays, decay, 1.0)
    return rates * take(scale, graph.source), jnp.where(decays, 0.0, 2.0), scale


def resolve(graph: Tables, rates: Array, decay: Array, b: Array) -> tuple[Array, Array]:
    """The least non-negative ``x`` with ``decay * x = b + (rates * x[target] summed by source)``.

    Returns ``x``, with 0 where it is infinite, and the mask of those nodes.
    """
    weights, loops, scale = normalised(graph, rates, decay)
    solver = factor(graph.plan, lax.stop_gradient(weights), loops)

    def apply(x: Array) -> Array:
        return add_at(loops * x, graph.source, weights * take(x, graph.target))

    return fixed_point(apply, solver, scale * b)


def fixed_point(apply: Apply, solver: Solver, b: Array) -> tuple[Array, Array]:
    """Solve ``x = b + apply(x)`` by `solver`, and differentiate it through `apply`.

    Returns ``x``, with 0 where it is infinite, and the mask of those nodes. An infinite derivative,
    as of a zero cost in a part where spread never ends, is given as 0.
    """

    def signed(right: Array, transpose: bool) -> Array:
        b = right[0]
        options = {"floor": ADJOINT_FLOOR * jnp.abs(b).max() + 1e-260} if transpose else {}
        sides = jnp.maximum(jnp.stack([b, -b]), 0.0)
        parts = lax.map(lambda side: solver(side, transpose, **options).value, sides)
        infinite = jnp.isinf(parts).any(0)
        return jnp.stack([jnp.where(infinite, 0.0, parts[0] - parts[1]), right[1] + infinite])

    # The mask is a second unknown, since JAX cannot take jacfwd of a solve's auxiliary output.
    x, infinite = lax.custom_linear_solve(
        lambda x: jnp.stack([x[0] - apply(x[0]), x[1]]),
        jnp.stack([b, jnp.zeros_like(b)]),
        lambda _, right: signed(right, False),
        lambda _, right: signed(right, True),
    )
    return x, infinite > 0
