"""The reproduction number of a network or a plan."""

from typing import Any

import jax.numpy as jnp

from jaxspread._checks import Floats, guarded, is_traced
from jaxspread.allocation.plan import Plan
from jaxspread.network import Network
from jaxspread.network.labels import per_node
from jaxspread.risk import evaluate
from jaxspread.risk.objectives import GrowthRate


def reproduction_number(net: Network | Plan, immune: Any = 0.0) -> Floats:
    """By how much cases multiply in a generation: an outbreak can grow only if this is above 1.

    It is the spectral radius of the next-generation matrix (Diekmann, Heesterbeek and Metz 1990),
    to which an edge adds ``beta / delta`` of its source. A latent period and the shapes of periods
    do not change it. Where a node is one person it is an upper bound, since a neighbour can be
    infected only once at a time. It works under jit, vmap and grad.

    Args:
        net: a network, or a plan, whose network is then taken.
        immune: the share of each node that cannot be infected, such as ``fit.immune``.

    Returns:
        A scalar; or one for each snapshot, as if it lasted, if the network or plan has several.

    >>> ring = Network([0, 1], [1, 0], beta=[0.8, 0.2], delta=0.2)
    >>> print(f"{reproduction_number(ring):.2f} {reproduction_number(ring, immune=0.75):.2f}")
    2.00 0.50
    """
    net = net.network if isinstance(net, Plan) else net
    susceptible = 1 - per_node("immune", immune, net, 0, 1, missing=0)
    beta, delta = net.rates()
    recovery = delta[:, net.source]
    endless = ((recovery == 0) & (beta > 0)).any()
    message = "A node that spreads never recovers, so there is no reproduction number. Give delta."
    if is_traced(endless):
        beta = guarded(beta, endless, message)
    elif endless:
        raise ValueError(message)
    offspring = beta * susceptible[net.target] / (recovery + (recovery == 0))
    generation = net.replace(beta=0.0, delta=0.0, interval=None, periodic=False)
    numbers = [evaluate(generation.replace(beta=row), GrowthRate()) for row in offspring]
    return jnp.stack(numbers) if net.temporal else numbers[0]
