"""The interface of what a plan should make small."""

import equinox as eqx
from jax import Array

from jaxspread._checks import Floats
from jaxspread._repr import call_repr
from jaxspread.network import Network
from jaxspread.network.labels import join
from jaxspread.risk.limits import discount_limit
from jaxspread.risk.linear_model import solve_recurrence
from jaxspread.risk.recurrence import Recurrence
from jaxspread.risk.timeline import Clock


class Objective(eqx.Module):
    """A pytree that gives a network a value. A subclass defines `recurrence`, or else `value`.

    A recurrence earns it a value, every convex method, the certificate and gradients.
    """

    def recurrence(self, net: Network) -> Recurrence | None:
        """The linear equations behind the value, if there are any. It must trace."""
        return None

    def check(self, net: Network) -> None:
        """Refuse a network on which this has no meaning."""
        if (recurrence := self.recurrence(net)) is not None:
            recurrence.check(net, type(self).__name__)

    def value(self, net: Network, key: Array | int | None = None, runs: int | None = None) -> Array:
        """What `evaluate` returns. `key` and `runs` are None unless the user gave them."""
        if key is not None or runs is not None:
            raise ValueError(
                f"key and runs have no effect on {type(self).__name__}, which is computed exactly. "
                "Leave them out."
            )
        return solve_recurrence(net, self.linear(net, "evaluate"), by_node=False)

    def clock(self, net: Network) -> Clock | None:
        """When money is spent, if there are stages."""
        return None if (recurrence := self.recurrence(net)) is None else recurrence.clock

    def node_values(self, net: Network) -> tuple[Floats, Floats]:
        """Cost and outbreak probability, each with one entry per node of `net`."""
        return self.linear(net, "A value by node").node_values(net)

    def least_discount(self, net: Network) -> float:
        """What `least_discount` returns."""
        return discount_limit(net, self.linear(net, "least_discount"))

    def linear(self, net: Network, purpose: str) -> Recurrence:
        """`recurrence`, for a `purpose` that cannot do without one."""
        if (recurrence := self.recurrence(net)) is None:
            raise TypeError(
                f"{purpose} needs the linear model, which {type(self).__name__} does not use. "
                "Give a Risk or a StagedRisk."
            )
        return recurrence

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls) and "__repr__" not in vars(cls):
            cls.__repr__ = call_repr  # type: ignore[method-assign, assignment]


def check_fits(net: Network, objective: Objective) -> Objective:
    """`objective` with its labelled values in the order of `net`, if it has a meaning there."""
    if not isinstance(net, Network):
        raise TypeError(f"net must be a Network, not {type(net).__name__}.")
    if not isinstance(objective, Objective):
        raise TypeError(
            f"objective must be a Risk, StagedRisk, GrowthRate or ExpectedCost, not {objective!r}."
        )
    objective = join(net, objective)
    objective.check(net)
    return objective


def node_values(net: Network, objective: Objective) -> tuple[Floats, Floats]:
    """The objective's cost and outbreak probability, each with one entry per node of `net`."""
    return join(net, objective).node_values(net)
