"""Discounted risk in continuous time."""

import equinox as eqx
from numpy.typing import ArrayLike

from jaxspread._checks import Floats, one_of, scalar
from jaxspread.dynamics.compartments import Compartments, as_compartments
from jaxspread.network import Network
from jaxspread.network.labels import labelled
from jaxspread.risk.limits import discount_limit
from jaxspread.risk.objective import Objective
from jaxspread.risk.recurrence import Recurrence


class Risk(Objective):
    """Outbreak probability times the discounted cost of what follows, in continuous time.

    The impact ``p`` of an outbreak at node ``j`` solves
    ``(discount_rate + delta[j]) p[j] = cost[j] + sum(beta[e] p[target[e]])`` over the edges out of
    ``j`` (Somers and Manchester, "Sparse resource allocation for control of spreading processes via
    convex optimization"). It is that of the linear model, so it bounds the expected cost of SIS and
    SIR.

    Args:
        cost: cost per unit time of each infectious node; a scalar or ``(n,)``.
        outbreak: probability that an outbreak starts at each node; a scalar or ``(n,)``.
        discount_rate: per unit time. Risk is finite when it exceeds the growth rate.
        aggregate: ``"max"`` or ``"total"`` of ``outbreak * p``.
        model: a `Compartments` with a latent period, which delays every transmission and so
            discounts it. A source is infectious at once. Immunity does not enter the linear model.

    >>> from jaxspread import evaluate
    >>> net = Network([0], [1], beta=2.0, delta=0.5)
    >>> float(evaluate(net, Risk(cost=[0, 1], outbreak=[1, 0], discount_rate=1.5)))
    0.5
    """

    cost: Floats
    outbreak: Floats
    discount_rate: Floats
    aggregate: str = eqx.field(static=True)
    model: Compartments | None = eqx.field(static=True)

    def __init__(
        self,
        cost: ArrayLike,
        outbreak: ArrayLike,
        discount_rate: ArrayLike = 3.5,
        aggregate: str = "max",
        *,
        model: Compartments | str | None = None,
    ) -> None:
        self.cost = labelled("cost", cost, "node")
        self.outbreak = labelled("outbreak", outbreak, "node", 0, 1, missing=0)
        self.discount_rate = scalar("discount_rate", discount_rate)
        self.aggregate = one_of("aggregate", aggregate, ("max", "total"))
        self.model = None if model is None else as_compartments(model, "Risk")
        if self.model is not None and self.model.infectious_shape != 1:
            raise ValueError(
                "Risk needs an exponential infectious period, but infectious_shape is "
                f"{self.model.infectious_shape:g}. Leave it at 1, or use ExpectedCost."
            )

    def recurrence(self, net: Network) -> Recurrence:
        rate = self.discount_rate
        return Recurrence(self.aggregate, self.cost, self.outbreak, rate, self._delayed(rate))

    def least_discount(self, net: Network) -> float:
        recurrence = self.recurrence(net)
        if self.model is None or not self.model.latent:
            return discount_limit(net, recurrence)
        from scipy.optimize import brentq

        def excess(rate: float) -> float:
            trial = eqx.tree_at(lambda r: r.transmission, recurrence, self._delayed(rate))
            return discount_limit(net, trial) - rate

        # The delay can only slow growth, so the root lies below the rate without it.
        undelayed = excess(0.0)
        return brentq(excess, 0.0, undelayed, rtol=1e-9) if undelayed > 0 else undelayed

    def _delayed(self, rate: Floats) -> Floats:
        """The mean discount over a latent period.

        The linear model has an exposed and an infectious state at each node. The impact of the
        first is this factor times that of the second, which eliminates it.
        """
        if self.model is None or not self.model.latent:
            return 1.0
        return (1 + rate * self.model.latent / self.model.latent_shape) ** -self.model.latent_shape
