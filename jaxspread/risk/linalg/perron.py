"""The growth rate: the least discount rate at which every impact is finite.

Noda's inverse iteration lowers an upper bound, quadratically near the end, and a solve that
diverges raises a lower bound. The eigenvector is kept as logarithms and scaled into the rates,
since on a long windy map it spans more decades than a float.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspread._precision import inner
from jaxspread.network.graph import Graph
from jaxspread.network.operators import add_at, on_device, take
from jaxspread.risk.linalg.elimination import factor
from jaxspread.risk.linalg.fixed_point import ADJOINT_FLOOR, Tables, fixed_point, normalised

_TOLERANCE = 1e-12
_MARGIN = 1e-9  # How far above the growth rate the eigenvectors are refined.
_MOST_SOLVES = 1000


class _Bracket(NamedTuple):
    low: Array
    high: Array
    log_vector: Array
    depth: Array  # How far down the bracket the next solve is tried, from 0 to 1.
    drop: Array
    solves: Array


def cyclic_edges(graph: Graph) -> Array:
    """The mask of edges within a strong component. No other edge affects the growth rate."""

    def build() -> Array:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        ends = graph.source, graph.target
        matrix = coo_array((np.ones(len(graph.source), bool), ends), (graph.n, graph.n))
        _, component = connected_components(matrix, connection="strong")
        return on_device(component[graph.source] == component[graph.target])

    return graph.cached("cyclic edges", build)


@jax.jit
def growth_rate(graph: Tables, cyclic: Array, beta: Array, delta: Array) -> Array:
    """The largest real eigenvalue of ``B - diag(delta)``, or NaN if it was not settled."""
    return _rate(graph, jnp.where(cyclic, beta, 0.0), delta)[0]


@jax.jit
def leading_vector(graph: Tables, cyclic: Array, beta: Array, delta: Array) -> Array:
    """The long-run size of an outbreak from each node, relative to the largest."""
    rate = growth_rate(graph, cyclic, beta, delta)
    _, log_vector = _search(graph, *lax.stop_gradient((beta, delta)))
    start = jnp.ones_like(delta)
    vector = jnp.exp(log_vector) * _refine(graph, beta, delta, rate, log_vector, start, False)
    return vector / vector.max()


@jax.custom_jvp
def _rate(graph: Tables, beta: Array, delta: Array) -> tuple[Array, Array]:
    return _search(graph, beta, delta)


@_rate.defjvp
def _rate_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    graph, beta, delta = primals
    rate, log_vector = _rate(graph, beta, delta)
    system = graph, beta, delta, rate, log_vector
    right = _refine(*system, jnp.ones_like(delta), False)
    left = _refine(*system, jnp.exp(2 * log_vector), True)
    left = left / inner(left, right)
    by_edge = take(left, graph.source) * take(right, graph.target) * _ratio(graph, log_vector, 60)
    change = inner(by_edge, tangents[1]) - inner(left * right, tangents[2])
    return (rate, log_vector), (change, jnp.zeros_like(log_vector))


def _ratio(graph: Tables, log_vector: Array, most: float = 700) -> Array:
    difference = take(log_vector, graph.target) - take(log_vector, graph.source)
    return jnp.exp(jnp.minimum(difference, most))


def _size(beta: Array, delta: Array, rate: Array) -> Array:
    """The scale against which the growth rate is accurate."""
    size = jnp.abs(rate) + delta.max() + 1e-3 * beta.max(initial=0.0)
    return lax.stop_gradient(jnp.where(size > 0, size, 1.0))


def _search(graph: Tables, beta: Array, delta: Array) -> tuple[Array, Array]:
    """The growth rate, and the logarithm of a vector that proves it an upper bound."""

    def bounds(log_vector: Array) -> tuple[Array, Array]:
        rows = add_at(-delta, graph.source, beta * _ratio(graph, log_vector))
        return rows.min(), rows.max()

    def open_(state: _Bracket) -> Array:
        return state.high - state.low > _TOLERANCE * _size(beta, delta, state.high)

    def narrow(state: _Bracket) -> _Bracket:
        # Just under the upper bound, a solve either closes the bracket or is Noda's step.
        least = 0.9 * _TOLERANCE * _size(beta, delta, state.high)
        width = state.high - state.low
        shift = state.high - jnp.where(state.depth > 0, state.depth * width, least)
        rates = beta * _ratio(graph, state.log_vector)
        weights, loops, scale = normalised(graph, rates, shift + delta)
        x, diverges = factor(graph.plan, weights, loops)(scale / scale.max(), slack=0.05)
        finite = jnp.isfinite(x).all()
        log_vector = state.log_vector + jnp.log(jnp.where(finite, x, 1.0))
        log_vector -= log_vector.max()
        low, high = bounds(log_vector)
        low = jnp.maximum(jnp.maximum(state.low, low), jnp.where(diverges, shift, -jnp.inf))
        high = jnp.where(finite, jnp.minimum(high, shift), state.high)
        drop = jnp.where(finite, shift - high, state.drop)
        # Bisect while Noda's steps shrink slowly; after an overflow, try less deep.
        slow = finite & (drop > 0.3 * state.drop)
        depth = jnp.where(slow, jnp.clip(2 * state.depth, 4 * drop / (high - low), 0.5), 0.0)
        depth = jnp.where(finite, depth, jnp.where(diverges, 0.0, (state.high - shift) / width / 4))
        count = jnp.where(jnp.isnan(x).any(), _MOST_SOLVES, state.solves + 1)
        return _Bracket(low, high, log_vector, depth, drop, count)

    flat = jnp.zeros_like(delta)
    low, high = bounds(flat)
    low = jnp.maximum(low, -delta.min())
    start = _Bracket(low, high, flat, jnp.zeros(()), high - low, jnp.int32(0))
    end = lax.while_loop(lambda s: open_(s) & (s.solves < _MOST_SOLVES), narrow, start)
    # Where no cycle grows faster than a lone node, the lower bound is exact.
    rate = jnp.where(end.low == -delta.min(), end.low, end.high)
    return jnp.where(open_(end) | jnp.isnan(end.high), jnp.nan, rate), end.log_vector


def _refine(
    graph: Tables,
    beta: Array,
    delta: Array,
    rate: Array,
    log_vector: Array,
    start: Array,
    transpose: bool,
) -> Array:
    """A leading eigenvector of the scaled rates, by differentiable inverse iteration."""
    decay = rate + _MARGIN * _size(beta, delta, rate) + delta
    weights, loops, scale = normalised(graph, beta * _ratio(graph, log_vector), decay)
    solve = factor(graph.plan, lax.stop_gradient(weights), loops)
    row, column = (graph.target, graph.source) if transpose else (graph.source, graph.target)

    def solver(b: Array, flip: bool, **_: Array) -> tuple[Array, Array]:
        return solve(b, flip != transpose, floor=ADJOINT_FLOOR * b.max() + 1e-260)

    def apply(x: Array) -> Array:
        return add_at(jnp.zeros_like(x), row, weights * take(x, column))

    def step(_: int, x: Array) -> Array:
        x, infinite = fixed_point(apply, solver, x if transpose else scale * x)  # type: ignore[arg-type]
        x = jnp.where(infinite, jnp.nan, scale * x if transpose else x)
        return x / x.max()

    return lax.fori_loop(0, 2, step, start)
