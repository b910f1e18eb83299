"""The model of a fire. It stands here because a landscape names its own."""

from dataclasses import dataclass

import jax

from jaxspread._checks import is_traced, scalar

# Crossing times then spread over a factor of e**5 either way, and no front is left.
MOST_NOISE = 5.0


@jax.tree_util.register_static
@dataclass(frozen=True)
class Front:
    """A fire's front, which takes ``1 / beta`` to cross an edge, times lognormal noise.

    A node is reached by the quickest path (Finney 2002, "Fire growth using minimum travel time
    methods"), and counts as infected from then on, so `delta` plays no part. Where rates change in
    time, a crossing goes on at the new rate from the point that it has reached.

    Args:
        noise: the standard deviation of the logarithm of the factor on crossing times. Each node
            draws one factor in each run for all the edges out of it, with median 1. With 0, every
            run from one ignition is the same.

    >>> Front(noise=0.1)
    Front(noise=0.1)
    """

    noise: float = 0.25

    def __post_init__(self) -> None:
        if is_traced(self.noise):
            raise ValueError(
                "noise is part of the model and cannot be traced: pass a plain number."
            )
        object.__setattr__(self, "noise", float(scalar("noise", self.noise, 0.0, MOST_NOISE)))

    @property
    def name(self) -> str:
        """The name by which ``model=`` knows it."""
        return "front"
