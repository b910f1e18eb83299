"""Spending that makes outbreaks less likely to start."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxspread._checks import is_traced
from jaxspread._repr import call_repr
from jaxspread.network import Network
from jaxspread.network.labels import per_node


@dataclass(frozen=True, eq=False, repr=False)
class Prevention:
    """What it costs to lower each node's outbreak probability, for `allocate`'s `prevention`.

    ``w`` units multiply the probability by ``exp(-w)``. They are priced by the resources' cost
    model, and paid from the same budget: with stages, from the first. Somers and Manchester's
    papers on stages and on temporal networks name this extension.

    Args:
        outbreak_min: the least that a probability can be brought to. A node that is at or below it
            is left alone, so 1 rules a node out.
        price: the cost of one unit; like `outbreak_min`, a scalar or one for each node.

    >>> from jaxspread import Resources, Risk, allocate
    >>> net, risk = Network([0], [1], beta=1.0, delta=0.5), Risk([0, 1], [0.5, 0], 0.5)
    >>> plan = allocate(net, risk, Resources(1e-3), 1.0, prevention=Prevention(0.01, price=0.5))
    >>> plan.prevented.spend.round(4).tolist()
    [1.0, 0.0]
    """

    outbreak_min: ArrayLike
    price: ArrayLike = 1.0

    def __repr__(self) -> str:
        return call_repr(self)

    def _sites(self, net: Network, outbreak: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each node, the most log reduction and its price."""
        least = per_node("outbreak_min", self.outbreak_min, net, 0, 1, open_low=True)
        price = per_node("price", self.price, net)
        if is_traced(least, price):
            raise ValueError("A Prevention cannot be traced: build it from plain numbers.")
        return np.log(np.maximum(outbreak / least, 1.0)), price
