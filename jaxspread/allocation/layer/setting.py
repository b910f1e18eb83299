"""An allocation's arguments, split into what is fixed at compile time and arrays by name."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxspread._checks import checked
from jaxspread.allocation.groups import Groups
from jaxspread.allocation.resources import Resources
from jaxspread.network import Network
from jaxspread.network.graph import Graph
from jaxspread.risk.objectives import Objective, check_fits

Arguments = dict[str, Any]

OF_NETWORK = ("beta", "delta")
OF_OBJECTIVE = ("cost", "outbreak", "discount_rate", "discount")
OF_RESOURCES = (
    "beta_min",
    "delta_max",
    "delta_ceiling",
    "edge_price",
    "node_price",
    "edges",
    "nodes",
)
LIMITS = ("budget", "total_budget", "risk_cap")
_LAYOUT = ("step", "stages", "tail", "aggregate", "steps_per_stage")


def _fields(holder: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {
        name: getattr(holder, name) for name in names if getattr(holder, name, None) is not None
    }


def arguments_of(net: Network, objective: Objective, resources: Resources) -> Arguments:
    """Every array that a plan depends on, but for its budgets and cap."""
    found = _fields(net, OF_NETWORK) | _fields(objective, OF_OBJECTIVE)
    if resources.groups is not None:
        found["group_price"] = resources.groups.price
    return found | _fields(resources, OF_RESOURCES)


@dataclass(frozen=True)
class Setting:
    """The rest. It compares by value, so equal settings share compiled code."""

    graph: Graph
    interval: float | None
    periodic: bool | int
    kind: type
    layout: tuple[tuple[str, Any], ...]
    model: str
    groups: Groups | None
    effect: tuple[float, ...]
    solver: Any
    smoothing: float
    throw: bool

    @classmethod
    def of(
        cls, net: Network, objective: Objective, resources: Resources, *options: Any
    ) -> "Setting":
        """`options` are the solver, the smoothing and whether to throw."""
        layout = tuple(_fields(objective, _LAYOUT).items())
        return cls(
            net.graph,
            net.interval,
            net.periodic,
            type(objective),
            layout,
            resources.model,
            resources.groups,
            resources.effect,
            *options,
        )

    @property
    def stages(self) -> int:
        return dict(self.layout).get("stages", 1)

    def build(self, arguments: Arguments) -> tuple[Network, Objective, Resources]:
        """The arguments as the objects that `allocate` takes, with all their checks."""
        rates, goal, means = (
            {name: arguments[name] for name in names if name in arguments}
            for names in (OF_NETWORK, OF_OBJECTIVE, OF_RESOURCES)
        )
        net = Network(self.graph, None, **rates, interval=self.interval, periodic=self.periodic)
        objective = self.kind(**goal, **dict(self.layout))
        check_fits(net, objective)
        groups = copy.copy(self.groups)
        if groups is not None:
            groups.price = checked("group_price", arguments["group_price"])
        resources = Resources(**means, model=self.model, groups=groups, effect=self.effect)
        return net, objective, resources


def sum_to(shape: tuple[int, ...], gradient: np.ndarray) -> np.ndarray:
    """The gradient for an argument of `shape`, from that for the array it was broadcast to."""
    gradient = np.asarray(gradient, float)
    gradient = gradient.sum(tuple(range(gradient.ndim - len(shape))))
    spread = tuple(k for k, size in enumerate(shape) if size == 1)
    return gradient.sum(spread, keepdims=True).reshape(shape)
