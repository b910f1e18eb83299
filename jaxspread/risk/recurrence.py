"""The equations of the linear model, which every convex objective is an instance of."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxspread._checks import Floats, is_traced, one_of, per_item
from jaxspread.network import Network
from jaxspread.risk.timeline import ONE_STEP, Clock, Timeline, unroll


class Coefficients(NamedTuple):
    """One step of ``keep * p = cost + stay * later + (spread * later[target], summed by source)``.

    In continuous time ``later`` is ``p`` itself.
    """

    spread: Floats
    stay: Floats
    keep: Floats

    @property
    def leak(self) -> Floats:
        """What multiplies a node's own impact, where the step repeats for ever."""
        return self.keep - self.stay


class Recurrence(eqx.Module):
    """The impact ``p`` of an outbreak at each node, and how one value is made of it.

    Attributes:
        aggregate: the ``"max"`` or ``"total"`` of ``outbreak * p``; or ``"growth"``, the discount
            rate at which the equations become singular (their Perron root).
        cost: of each infected node, per unit time or per step.
        outbreak: the probability that an outbreak starts at each node.
        discount: a rate in continuous time; with a `clock`, the factor per step.
        transmission: a factor on every transmission rate.
        clock: the steps and stages of discrete time, or None for continuous time.
    """

    aggregate: str = eqx.field(static=True)
    cost: Floats = 0.0
    outbreak: Floats = 0.0
    discount: Floats = 0.0
    transmission: Floats = 1.0
    clock: Clock | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        one_of("aggregate", self.aggregate, ("max", "total", "growth"))
        if self.growth and self.clock is not None:
            raise ValueError("A growth rate is in continuous time, so it takes no clock.")

    @property
    def growth(self) -> bool:
        return self.aggregate == "growth"

    @property
    def gain(self) -> Floats:
        """What a rate is multiplied by in the equations."""
        return 1.0 if self.clock is None else self.discount * self.clock.step

    def coefficients(self, beta: Floats, delta: Floats) -> Coefficients:
        """The equations under these rates, which may be NumPy or JAX arrays, real or complex."""
        spread = self.gain * self.transmission * beta
        if self.clock is None:
            return Coefficients(spread, 0.0, delta if self.growth else self.discount + delta)
        return Coefficients(spread, self.discount * (1 - self.clock.step * delta), 1.0)

    def timeline(self, net: Network, settled: bool = True) -> Timeline:
        """The steps of the equations on `net`; see `unroll`."""
        return ONE_STEP if self.clock is None else unroll(net, self.clock, settled)

    def node_values(self, net: Network) -> tuple[Floats, Floats]:
        """Cost and outbreak probability, each with one entry per node of `net`."""
        cost, outbreak = (
            value if is_traced(value) else np.asarray(value, float)
            for value in (self.cost, self.outbreak)
        )
        return per_item("cost", cost, net.n, "node"), per_item("outbreak", outbreak, net.n, "node")

    def check(self, net: Network, name: str) -> None:
        """Refuse a network on which the objective called `name` has no meaning.

        Traced rates are not checked against the step here.
        """
        self.node_values(net)
        if self.clock is not None:
            rates = [rate for rate in (net.beta, net.delta) if not is_traced(rate)]
            fastest = max((float(np.max(rate, initial=0)) for rate in rates), default=0)
            remedy = "use steps_per_stage to keep the stages as long"
            self.clock.check_step(fastest, "the fastest rate,", remedy)
        elif net.temporal:
            raise ValueError(
                f"{name} needs a static network, and this one has {net.snapshots} snapshots. "
                "Use StagedRisk, or net.average()."
            )
