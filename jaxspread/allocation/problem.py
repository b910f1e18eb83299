"""An allocation problem as the user posed it, and what it asks of a method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np

from jaxspread._checks import Floats, as_floats, checked, is_traced, per_item, scalar
from jaxspread.allocation.convex.program import Program
from jaxspread.allocation.convex.terms import build_system, growth_shift
from jaxspread.allocation.convex.watch import Watch
from jaxspread.allocation.resources.limits import Limits, limit_rows
from jaxspread.allocation.resources.prevention import Prevention
from jaxspread.allocation.resources.resolve import decision_space
from jaxspread.allocation.resources.resources import Resources
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.allocation.uncertainty import Draws, Uncertainty, reference_network
from jaxspread.network import Network
from jaxspread.network.labels import join
from jaxspread.risk.objective import Objective, check_fits
from jaxspread.risk.recurrence import Recurrence
from jaxspread.risk.timeline import Clock

LIMITS = ("budget", "total_budget", "risk_cap")


class Feature(Enum):
    """What a problem may ask of a method, in the words of messages and of the manual's table."""

    RISK = "Risk or StagedRisk"
    GROWTH = "GrowthRate"
    SIMULATION = "a simulated objective"
    ONE_WORST_CASE = "uncertain rates with one worst case"
    DRAWS = "the worst or the mean of several Draws"
    MANY_CASES = "a coherent set whose worst case depends on the plan"
    FEW_SITES = "sparsify or max_sites"
    LIMITS = "limits of your own"
    PREVENTION = "prevention"
    SHARES = "whole sites or doses"
    TRACING = "jit, vmap or grad"
    GRADIENTS = "gradients of a plan"
    SMOOTHING = "smoothing"


@dataclass(frozen=True, eq=False)
class AllocationProblem:
    """The arguments of `allocate`, any of whose numbers may be traced. `pose` makes one.

    Attributes:
        objective: None where only the `recurrence` is known, as within a JAX callback.
        clock: when money is spent, if there are stages.
        group_price: prices in place of those of the resources' groups.
        differentiable: whether the solution must be accurate enough to differentiate.
        smoothing: as for `AllocationLayer`.
        deadline: the `time.monotonic` at which a method should return the best that it has.
        progress: what a method calls with how much it has done, and of what total.
    """

    net: Network
    objective: Objective | None
    recurrence: Recurrence | None
    clock: Clock | None
    resources: Resources
    budget: Floats | None = None
    total_budget: Floats | None = None
    risk_cap: Floats | None = None
    group_price: Floats | None = None
    uncertainty: Uncertainty | None = None
    sparsify: bool | float = False
    max_sites: int | None = None
    limits: Limits = ()
    prevention: Prevention | None = None
    differentiable: bool = False
    smoothing: float = 0.0
    throw: bool = True
    deadline: float | None = None
    progress: Callable[[int, int], None] = lambda done, total: None

    @property
    def linear(self) -> Recurrence:
        """The recurrence, for the methods that take no problem without one."""
        assert self.recurrence is not None
        return self.recurrence

    @property
    def stages(self) -> int:
        return 1 if self.clock is None else self.clock.stages

    @cached_property
    def traced(self) -> bool:
        limits = self.budget, self.total_budget, self.risk_cap, self.group_price
        return is_traced(self.net, self.objective, self.recurrence, self.resources, limits)

    @property
    def needs(self) -> frozenset[Feature]:
        recurrence, uncertainty = self.recurrence, self.uncertainty
        single = uncertainty is not None and uncertainty.has_one_worst(recurrence)
        drawn = isinstance(uncertainty, Draws)
        asked = {
            Feature.RISK: recurrence is not None and not recurrence.growth,
            Feature.GROWTH: recurrence is not None and recurrence.growth,
            Feature.SIMULATION: recurrence is None,
            Feature.ONE_WORST_CASE: single,
            Feature.DRAWS: drawn and not single,
            Feature.MANY_CASES: uncertainty is not None and not (single or drawn),
            Feature.FEW_SITES: bool(self.sparsify) or self.max_sites is not None,
            Feature.LIMITS: bool(self.limits),
            Feature.PREVENTION: self.prevention is not None,
            Feature.SHARES: self.resources.cost_model.shares,
            Feature.TRACING: self.traced and not self.differentiable,
            Feature.GRADIENTS: self.differentiable,
            Feature.SMOOTHING: self.smoothing > 0,
        }
        return frozenset(feature for feature, needed in asked.items() if needed)

    @cached_property
    def members(self) -> list[Network]:
        """The networks to plan for: the user's, or those that stand for the uncertainty."""
        if self.uncertainty is None:
            return [self.net]
        assert self.objective is not None
        return self.uncertainty.members(self.net, self.objective)

    @property
    def shares(self) -> np.ndarray:
        """The weight of each of `members` in a mean over them."""
        weights = self.uncertainty.weights if isinstance(self.uncertainty, Draws) else None
        weights = np.ones(len(self.members)) if weights is None else weights[weights > 0]
        return weights / weights.sum()

    @cached_property
    def sites(self) -> DecisionSpace:
        """What can be bought, with no budgets."""
        net, resources = self.net, self.resources
        if self.uncertainty is not None:
            net = reference_network(net, self.uncertainty.envelope(net), resources)
        return decision_space(net, resources, self.clock, self.group_price)

    @cached_property
    def space(self) -> DecisionSpace:
        """`sites` within the budgets, whose values are checked here."""
        sites = self.sites  # First, since it refuses more stages than a budget could be laid over.
        budget = None if self.budget is None else checked("budget", self.budget)
        total = None if self.total_budget is None else scalar("total_budget", self.total_budget)
        return replace(sites, budget=budget, total=total)

    @cached_property
    def cap(self) -> Floats | None:
        """`risk_cap`, checked."""
        least = -np.inf if Feature.GROWTH in self.needs else 0.0
        return None if self.risk_cap is None else scalar("risk_cap", self.risk_cap, least)[()]

    @cached_property
    def program(self) -> Program:
        """The geometric program of the first of `members`, on the host."""
        space = self.space.compact()
        if self.limits:
            space = replace(
                space, own=limit_rows(self.limits, self.net, space, self.resources.groups)
            )
        shift = growth_shift(self.members, space) if self.linear.growth else 0.0
        system = build_system(self.members[0], self.linear, space, shift)
        cap = None if self.cap is None else self.cap + shift
        return Program(system, space, cap, shift, watch=self.watch)

    @cached_property
    def watch(self) -> Watch:
        """`deadline` and `progress` together."""
        return Watch(self.deadline, self.progress)

    def within(
        self, budget: Floats = None, total_budget: Floats = None, risk_cap: Floats = None
    ) -> "AllocationProblem":
        """The problem with these limits. Traced values are left for a method to check."""
        if budget is None and total_budget is None and risk_cap is None:
            raise ValueError("Give a budget, a total_budget or a risk_cap.")
        if budget is not None:
            budget = as_floats("budget", budget) if is_traced(budget) else checked("budget", budget)
            budget = per_item("budget", budget, self.stages, "stage")
        total, cap = _one("total_budget", total_budget), _one("risk_cap", risk_cap)
        return replace(self, budget=budget, total_budget=total, risk_cap=cap)


def pose(
    net: Network, objective: Objective, resources: Resources, **options: object
) -> AllocationProblem:
    """Check the parts of a problem against each other. `within` then adds its limits."""
    objective = check_fits(net, objective)
    if not isinstance(resources, Resources):
        raise TypeError(f"resources must be a Resources, not {type(resources).__name__}.")
    if not isinstance(prevention := options.get("prevention"), Prevention | None):
        raise TypeError(f"prevention must be a Prevention, not {type(prevention).__name__}.")
    uncertainty = options.get("uncertainty")
    if hasattr(uncertainty, "draws") and objective.recurrence(net) is None:
        uncertainty = uncertainty.draws(aggregate="mean")  # A fit: each run takes one of its draws.
    if not isinstance(uncertainty, Uncertainty | None):
        raise TypeError(
            "uncertainty must be Intervals, a CoherentSet or Draws, such as fit.uncertainty(), "
            f"fit.draws() or coherent_set(...); not {type(uncertainty).__name__}."
        )
    resources, options["uncertainty"] = join(net, (resources, uncertainty))
    parts = net, objective, objective.recurrence(net), objective.clock(net), resources
    return AllocationProblem(*parts, **options)  # type: ignore[arg-type]


def _one(name: str, value: Floats | None) -> Floats | None:
    if value is not None:
        value = as_floats(name, value)
        scalar(name, np.zeros(value.shape))
    return value
