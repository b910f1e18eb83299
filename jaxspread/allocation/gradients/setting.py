"""A problem split into what is fixed at compile time and arrays by name, to cross a callback."""

from dataclasses import dataclass

import numpy as np

from jaxspread._checks import Floats, checked
from jaxspread.allocation.problem import LIMITS, AllocationProblem
from jaxspread.allocation.resources.cost_models import CostModel
from jaxspread.allocation.resources.groups import Groups
from jaxspread.allocation.resources.resources import Resources
from jaxspread.network import Network
from jaxspread.network.graph import Graph
from jaxspread.risk.recurrence import Recurrence
from jaxspread.risk.timeline import Clock
from jaxspread.solvers.geometric_program import ConicSolver

Arguments = dict[str, Floats]

_OF_NETWORK = ("beta", "delta")
_OF_RECURRENCE = ("cost", "outbreak", "discount", "transmission")
_OF_RESOURCES = ("beta_min", "delta_max", "delta_ceiling", "edge_price", "node_price")
_MASKS = ("edges", "nodes")


@dataclass(frozen=True)
class CallbackSetting:
    """All but the arrays. It compares by value, so equal settings share compiled code.

    Attributes:
        shape: that of a decision.
    """

    graph: Graph
    interval: float | None
    periodic: bool | int
    aggregate: str
    clock: Clock | None
    model: str | CostModel
    groups: Groups | None
    effect: tuple[float, ...]
    shape: tuple[int, int]
    solver: ConicSolver
    smoothing: float
    throw: bool

    def join(self, arguments: Arguments) -> AllocationProblem:
        """The problem for these host arrays, whose values are checked."""

        def pick(*names: str) -> Arguments:
            return {name: arguments[name] for name in names if name in arguments}

        timing = {"interval": self.interval, "periodic": self.periodic}
        net = Network(self.graph, None, **pick(*_OF_NETWORK), **timing)  # type: ignore[arg-type]
        values = {
            name: checked(name, value, 0, 1 if name == "outbreak" else np.inf)
            for name, value in pick(*_OF_RECURRENCE, "group_price").items()
        }
        group_price = values.pop("group_price", None)
        recurrence = Recurrence(self.aggregate, **values, clock=self.clock)
        recurrence.check(net, "The objective")
        means = pick(*_OF_RESOURCES, *_MASKS)
        resources = Resources(**means, model=self.model, groups=self.groups, effect=self.effect)
        parts = net, None, recurrence, self.clock, resources
        return AllocationProblem(*parts, group_price=group_price, throw=self.throw, **pick(*LIMITS))


def split(problem: AllocationProblem, solver: ConicSolver) -> tuple[CallbackSetting, Arguments]:
    """The setting, and every array that the plan depends on."""
    net, recurrence, resources = problem.net, problem.linear, problem.resources
    holders = (
        (net, _OF_NETWORK),
        (recurrence, _OF_RECURRENCE),
        (resources, _OF_RESOURCES + _MASKS),
        (problem, (*LIMITS, "group_price")),
    )
    arguments = {name: getattr(holder, name) for holder, names in holders for name in names}
    fixed = net.graph, net.interval, net.periodic, recurrence.aggregate, recurrence.clock
    means = resources.model, resources.groups, resources.effect, problem.sites.shape
    setting = CallbackSetting(*fixed, *means, solver, problem.smoothing, problem.throw)
    return setting, {name: value for name, value in arguments.items() if value is not None}


def sum_to(shape: tuple[int, ...], gradient: np.ndarray) -> np.ndarray:
    """The gradient for an argument of `shape`, from that for the array it was broadcast to."""
    gradient = np.asarray(gradient, float)
    gradient = gradient.sum(tuple(range(gradient.ndim - len(shape))))
    spread = tuple(k for k, size in enumerate(shape) if size == 1)
    return gradient.sum(spread, keepdims=True).reshape(shape)
