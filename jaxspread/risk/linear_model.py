"""A recurrence solved in JAX: the impact of an outbreak at each node, and the value."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspread._checks import is_traced
from jaxspread._precision import in_double
from jaxspread.network import Network
from jaxspread.network.graph import Graph
from jaxspread.network.operators import Operators, operators
from jaxspread.risk.linalg.fixed_point import Tables, resolve, tables
from jaxspread.risk.linalg.perron import cyclic_edges, growth_rate, leading_vector
from jaxspread.risk.linalg.stepped import staged_impact
from jaxspread.risk.recurrence import Recurrence
from jaxspread.risk.timeline import step_rates

# A traced rate may have been rounded to 32 bits, which moves a probability of 1 by up to this.
TRACED_ROUNDING = 1e-6


class StepLayout(NamedTuple):
    """What a solve needs to know of the graph and of time. Pass it to jit as an argument.

    Attributes:
        products: the graph's operators, in discrete time.
        elimination: its tables, where one step repeats for ever.
        opening, loop: the rows of the rates for the steps that come once, and for those that
            then repeat.
    """

    products: Operators | None
    elimination: Tables | None
    opening: np.ndarray
    loop: np.ndarray

    @classmethod
    def of(
        cls, graph: Graph, recurrence: Recurrence, opening: np.ndarray, loop: np.ndarray
    ) -> "StepLayout":
        products = None if recurrence.clock is None else operators(graph)
        return cls(products, tables(graph) if len(loop) == 1 else None, opening, loop)


@jax.jit
def solve_impact(
    layout: StepLayout, recurrence: Recurrence, beta: Array, delta: Array
) -> tuple[Array, Array]:
    """The impact under rows of rates, with 0 where it is infinite, and the mask of those nodes."""
    steps, cost = recurrence.coefficients(beta, delta), recurrence.cost + jnp.zeros_like(delta[0])
    if recurrence.clock is None:
        assert layout.elimination is not None
        return resolve(layout.elimination, steps.spread[0], steps.leak[0], cost)
    fastest = jnp.maximum(beta.max(initial=0.0), delta.max())
    too_long = recurrence.clock.step * fastest > 1 + TRACED_ROUNDING
    # Rounding may take what stays below 0.
    stay = steps.stay - jax.lax.stop_gradient(jnp.minimum(steps.stay, 0.0))
    p, infinite = staged_impact(*layout, steps.spread, stay, cost)
    return jnp.where(too_long, jnp.nan, p), infinite & ~too_long


def solve_recurrence(net: Network, recurrence: Recurrence, by_node: bool) -> Array:
    """The value of `recurrence` on `net` or, if `by_node`, the impact."""
    if recurrence.growth:
        function: Callable[..., Array] = leading_vector if by_node else growth_rate
        graph, cyclic = tables(net.graph), cyclic_edges(net.graph)
        steps = recurrence.coefficients(net.beta.reshape(-1), net.delta.reshape(-1))
        return _settled(in_double(partial(function, graph, cyclic), steps.spread, steps.leak))
    timeline = recurrence.timeline(net)
    layout = StepLayout.of(net.graph, recurrence, *timeline.split(timeline.snapshot))
    summary = "by node" if by_node else recurrence.aggregate

    def solve(recurrence: Recurrence, *rates: Array) -> Array:
        return _summed_up(summary, *solve_impact(layout, recurrence, *rates), recurrence.outbreak)

    return _settled(in_double(solve, recurrence, *step_rates(net, timeline)))


@partial(jax.jit, static_argnums=0)
def _summed_up(summary: str, p: Array, infinite: Array, outbreak: Array) -> Array:
    if summary == "by node":
        return jnp.where(infinite, jnp.inf, p)
    value = (outbreak * p).max() if summary == "max" else (outbreak * p).sum()
    return jnp.where((infinite & (outbreak > 0)).any(), jnp.inf, value)


def _settled(value: Array) -> Array:
    if not is_traced(value) and np.isnan(value).any():
        raise RuntimeError(
            "The iteration did not settle: spread on this network is too close to the limit at "
            "which risk becomes infinite, or its rates span too many decades. Use a stronger "
            "discount."
        )
    return value
