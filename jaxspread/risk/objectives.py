"""What a plan should make small."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxspread._checks import Floats, checked, is_traced, one_of, per_item, scalar, whole
from jaxspread._repr import call_repr
from jaxspread.network import Network

AGGREGATES = ("max", "total")


class Risk(eqx.Module):
    """Outbreak probability times the discounted cost of what follows, in continuous time.

    The impact ``p`` of an outbreak at node ``j`` solves
    ``(discount_rate + delta[j]) p[j] = cost[j] + sum(beta[e] p[target[e]])`` over the edges out of
    ``j`` (Somers and Manchester, sparse resource allocation). It is that of the linear model, so it
    bounds the expected cost of SIS and SIR.

    Args:
        cost: cost per unit time of each infected node; a scalar or ``(n,)``.
        outbreak: probability that an outbreak starts at each node; a scalar or ``(n,)``.
        discount_rate: per unit time. Risk is finite when it exceeds the growth rate.
        aggregate: ``"max"`` or ``"total"`` of ``outbreak * p``.
    """

    cost: Floats
    outbreak: Floats
    discount_rate: Floats
    aggregate: str = eqx.field(static=True)

    def __init__(
        self, cost: Any, outbreak: Any, discount_rate: Any = 3.5, aggregate: str = "max"
    ) -> None:
        self.cost = checked("cost", cost)
        self.outbreak = checked("outbreak", outbreak, 0, 1)
        self.discount_rate = scalar("discount_rate", discount_rate)
        self.aggregate = one_of("aggregate", aggregate, AGGREGATES)

    def __repr__(self) -> str:
        return call_repr(self)


class StagedRisk(eqx.Module):
    """Risk in discrete time, where spending and the network may change from stage to stage.

    Impact follows ``p[k] = cost + discount * p[k + 1] @ A[k]`` with ``A = I + step (B - delta)``,
    and bounds ``sum(discount**k * cost @ x[k])`` from ``k = 0`` (Somers and Manchester, multi-stage
    and temporal allocation).

    Args:
        cost: cost per step of each infected node; a scalar or ``(n,)``.
        outbreak: probability that an outbreak starts at each node; a scalar or ``(n,)``.
        step: the length of a step.
        discount: the factor on cost per step.
        stages: how many times money is spent.
        tail: whether cost goes on after the last stage. Without a tail it ends one step later.
        aggregate: ``"max"`` or ``"total"`` of ``outbreak * p[0]``.
        steps_per_stage: how many steps a stage lasts.
    """

    cost: Floats
    outbreak: Floats
    discount: Floats
    step: float = eqx.field(static=True)
    stages: int = eqx.field(static=True)
    tail: bool = eqx.field(static=True)
    aggregate: str = eqx.field(static=True)
    steps_per_stage: int = eqx.field(static=True)

    def __init__(
        self,
        cost: Any,
        outbreak: Any,
        step: float = 0.036,
        discount: Any = 0.9,
        stages: int = 4,
        tail: bool = True,
        aggregate: str = "max",
        *,
        steps_per_stage: int = 1,
    ) -> None:
        if is_traced(step):
            raise ValueError("step fixes the layout of the stages, so it cannot be traced.")
        self.cost = checked("cost", cost)
        self.outbreak = checked("outbreak", outbreak, 0, 1)
        self.discount = scalar("discount", discount, 0, 1, open_low=True)
        self.step = float(scalar("step", step, open_low=True))
        self.stages = whole("stages", stages, 1)
        self.tail = bool(tail)
        self.aggregate = one_of("aggregate", aggregate, AGGREGATES)
        self.steps_per_stage = whole("steps_per_stage", steps_per_stage, 1)

    def __repr__(self) -> str:
        return call_repr(self)


class GrowthRate(eqx.Module):
    """The largest real eigenvalue of ``B - diag(delta)``. Every outbreak dies out below 0.

    Han et al.'s spectral radius is one plus this.
    """


Objective = Risk | StagedRisk | GrowthRate


def node_values(net: Network, objective: Risk | StagedRisk) -> tuple[Floats, Floats]:
    """Cost and outbreak probability, each with one entry per node of `net`."""
    return (
        per_item("cost", objective.cost, net.n, "node"),
        per_item("outbreak", objective.outbreak, net.n, "node"),
    )


def check_fits(net: Network, objective: Objective) -> None:
    """Refuse an objective that has no meaning on `net`."""
    if not isinstance(net, Network):
        raise TypeError(f"net must be a Network, not {type(net).__name__}.")
    if not isinstance(objective, Objective):
        raise TypeError(f"objective must be a Risk, StagedRisk or GrowthRate, not {objective!r}.")
    if not isinstance(objective, GrowthRate):
        node_values(net, objective)
    if isinstance(objective, StagedRisk):
        check_step(net, objective.step)
    elif net.temporal:
        raise ValueError(
            f"{type(objective).__name__} needs a static network, and this one has {net.snapshots} "
            "snapshots. Use StagedRisk, or net.average()."
        )


def check_step(net: Network, step: float) -> None:
    """Refuse a step for which a recovery or an infection would have probability above 1.

    Traced rates are not checked here.
    """
    rates = [rate for rate in (net.beta, net.delta) if not is_traced(rate)]
    fastest = max((float(np.max(rate, initial=0)) for rate in rates), default=0)
    if step * fastest > 1 + 1e-12:
        raise ValueError(
            f"step {step:g} is too long for the fastest rate, {fastest:g}. The longest step that "
            f"works is {1 / fastest:.6g}; use steps_per_stage to keep the stages as long."
        )
