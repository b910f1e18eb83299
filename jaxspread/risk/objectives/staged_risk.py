"""Discounted risk in discrete time."""

import equinox as eqx
from numpy.typing import ArrayLike

from jaxspread._checks import Floats, is_traced, one_of, scalar, whole
from jaxspread.network import Network
from jaxspread.network.labels import labelled
from jaxspread.risk.objective import Objective
from jaxspread.risk.recurrence import Recurrence
from jaxspread.risk.timeline import Clock


class StagedRisk(Objective):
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

    >>> from jaxspread import evaluate
    >>> risk = StagedRisk([0, 1], [1, 0], step=0.5, discount=0.5, stages=1, tail=False)
    >>> float(evaluate(Network([0], [1], beta=1.0, delta=0.0), risk))
    0.25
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
        cost: ArrayLike,
        outbreak: ArrayLike,
        step: float = 0.036,
        discount: ArrayLike = 0.9,
        stages: int = 4,
        tail: bool = True,
        aggregate: str = "max",
        *,
        steps_per_stage: int = 1,
    ) -> None:
        if is_traced(step):
            raise ValueError("step fixes the layout of the stages, so it cannot be traced.")
        self.cost = labelled("cost", cost, "node")
        self.outbreak = labelled("outbreak", outbreak, "node", 0, 1, missing=0)
        self.discount = scalar("discount", discount, 0, 1, open_low=True)
        self.step = float(scalar("step", step, open_low=True))
        self.stages = whole("stages", stages, 1)
        self.tail = bool(tail)
        self.aggregate = one_of("aggregate", aggregate, ("max", "total"))
        self.steps_per_stage = whole("steps_per_stage", steps_per_stage, 1)

    def clock(self, net: Network) -> Clock:
        return Clock(self.step, self.stages, self.tail, self.steps_per_stage)

    def recurrence(self, net: Network) -> Recurrence:
        clock = self.clock(net)
        return Recurrence(self.aggregate, self.cost, self.outbreak, self.discount, clock=clock)
