"""The impact of an outbreak at each node, and the value of an objective."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspread._checks import is_traced
from jaxspread._precision import in_double
from jaxspread.network import Network
from jaxspread.network.operators import operators
from jaxspread.risk.growth import cyclic_edges, growth_rate, leading_vector
from jaxspread.risk.linear import resolve, tables
from jaxspread.risk.objectives import (
    GrowthRate,
    Objective,
    Risk,
    StagedRisk,
    check_fits,
    node_values,
)
from jaxspread.risk.staged import staged_impact
from jaxspread.risk.timeline import step_rates, unroll


def impact(net: Network, objective: Objective) -> Array:
    """The discounted cost of an outbreak that starts at each node: ``p`` in the papers.

    It is ``inf`` at exactly those nodes from which spread outruns the discount and meets a cost.
    For `GrowthRate` it is the leading eigenvector: the long-run size of an outbreak from each node,
    relative to the largest.

    The work is done in 64 bits and rounded to JAX's precision. It runs under jit, vmap and grad;
    where a plain call would raise, a traced one gives NaN.

    >>> net = Network([0], [1], beta=2.0, delta=0.5)
    >>> impact(net, Risk(cost=[0, 1], outbreak=1, discount_rate=1.5)).tolist()
    [0.5, 0.5]
    """
    check_fits(net, objective)
    if isinstance(objective, GrowthRate):
        return _settled(_of_rates(leading_vector, net))
    return _settled(_of_impact(_with_infinities, net, objective))


def evaluate(net: Network, objective: Objective) -> Array:
    """The value of `objective` on `net`: the risk, or the growth rate.

    Risk is ``inf`` if an outbreak can start at a node of infinite `impact`; `least_discount` then
    says which discount would do. The gradient of an infinite risk is 0.
    """
    check_fits(net, objective)
    if isinstance(objective, GrowthRate):
        return _settled(_of_rates(growth_rate, net))
    return _settled(_of_impact(_worst if objective.aggregate == "max" else _total, net, objective))


def _of_rates(function: Callable[..., Array], net: Network) -> Array:
    graph, cyclic = tables(net.graph), cyclic_edges(net.graph)
    rates = net.beta.reshape(-1), net.delta.reshape(-1)
    return in_double(lambda beta, delta: function(graph, cyclic, beta, delta), *rates)


def _of_impact(summary: Callable[..., Array], net: Network, objective: Risk | StagedRisk) -> Array:
    cost, outbreak = node_values(net, objective)
    if isinstance(objective, Risk):
        graph = tables(net.graph)
        values = net.beta.reshape(-1), net.delta.reshape(-1), cost, objective.discount_rate

        def solve(*values: Array) -> tuple[Array, Array]:
            return _continuous(graph, *values)
    else:
        timeline = unroll(net, objective)
        steps = np.split(timeline.snapshot.astype(np.int32), [_loop_start(timeline)])
        layout = operators(net.graph), tables(net.graph) if len(steps[1]) == 1 else None, *steps
        values = *step_rates(net, timeline), cost, objective.discount
        step = objective.step

        def solve(*values: Array) -> tuple[Array, Array]:
            return _stepped(layout, step, *values)

    return in_double(lambda outbreak, *rest: summary(*solve(*rest), outbreak), outbreak, *values)


def _loop_start(timeline: Any) -> int:
    return len(timeline.snapshot) if timeline.loop is None else timeline.loop


@jax.jit
def _continuous(graph: Any, beta: Array, delta: Array, cost: Array, rate: Array) -> Any:
    return resolve(graph, beta, rate + delta, cost)


@jax.jit
def _stepped(
    layout: Any, step: Any, beta: Array, delta: Array, cost: Array, discount: Array
) -> Any:
    too_long = step * jnp.maximum(beta.max(initial=0.0), delta.max()) > 1 + 1e-6
    stay = 1 - step * delta
    stay -= jax.lax.stop_gradient(jnp.minimum(stay, 0.0))  # Rounding may take it below 0.
    p, infinite = staged_impact(*layout, discount * step * beta, discount * stay, cost)
    return jnp.where(too_long, jnp.nan, p), infinite & ~too_long


@jax.jit
def _with_infinities(p: Array, infinite: Array, outbreak: Array) -> Array:
    return jnp.where(infinite, jnp.inf, p)


@jax.jit
def _worst(p: Array, infinite: Array, outbreak: Array) -> Array:
    return jnp.where((infinite & (outbreak > 0)).any(), jnp.inf, (outbreak * p).max())


@jax.jit
def _total(p: Array, infinite: Array, outbreak: Array) -> Array:
    return jnp.where((infinite & (outbreak > 0)).any(), jnp.inf, (outbreak * p).sum())


def _settled(value: Array) -> Array:
    if not is_traced(value) and np.isnan(value).any():
        raise RuntimeError(
            "The iteration did not settle: spread on this network is too close to the limit at "
            "which risk becomes infinite, or its rates span too many decades. Use a stronger "
            "discount."
        )
    return value
