"""Stages, snapshots and the tail, unrolled into one list of steps."""

from typing import NamedTuple

import numpy as np

from jaxspread._checks import Floats, namespace
from jaxspread.network import Network
from jaxspread.risk.objectives import StagedRisk

MOST_ENTRIES = 2_000_000_000


class Timeline(NamedTuple):
    """The steps ``p[k] = cost + discount * p[k + 1] @ A[k]`` of a staged risk.

    Attributes:
        snapshot: for each step, its row of `step_rates`.
        stage: for each step, its stage. Steps that follow the last stage have ``stages``.
        loop: the step that follows the last one, or None where ``p = cost`` follows it.
        envelope: the snapshots whose worst rates make the extra row of `step_rates`, if any.
    """

    snapshot: np.ndarray
    stage: np.ndarray
    loop: int | None
    envelope: np.ndarray


def steps_per_snapshot(net: Network, objective: StagedRisk) -> int:
    """How many steps a snapshot of `net` lasts."""
    if net.interval is None or not net.temporal:
        return objective.steps_per_stage
    ratio = net.interval / objective.step
    if round(ratio) < 1 or abs(ratio - round(ratio)) > 1e-6 * ratio:
        raise ValueError(
            f"A snapshot lasts {net.interval:g}, which is not a whole number of steps of "
            f"{objective.step:g}. Use step={net.interval / np.ceil(ratio):.12g}."
        )
    return round(ratio)


def unroll(net: Network, objective: StagedRisk, settled: bool = True) -> Timeline:
    """Lay out the steps of `objective` on `net`.

    A tail must bound all that follows the last stage. Where the network has entered its cycle by
    then, the steps close over one period, which is exact. Otherwise they close on one step with
    each edge's largest and each node's smallest later rate.

    Args:
        settled: whether spending acts after the last stage as it does during it. If so, the last
            step of that stage can begin the loop.
    """
    length = steps_per_snapshot(net, objective)
    horizon = objective.stages * objective.steps_per_stage
    first_cyclic = (net.snapshots - net.cycle) * length
    period = net.cycle * length if net.cycle > 1 else 1
    envelope = np.zeros(0, int)
    if not objective.tail:
        loop, steps = None, horizon
    elif horizon >= first_cyclic:
        loop = horizon - 1 if settled and horizon > first_cyclic else horizon
        steps = loop + period
    else:
        loop, steps = horizon, horizon + 1
        envelope = np.arange(horizon // length, net.snapshots)
    if steps * (net.n + len(net.source) + 100) > MOST_ENTRIES:
        raise ValueError(
            f"{steps:,} steps on this network are past the limit on memory: steps times nodes and "
            f"edges may be {MOST_ENTRIES:,}. Use fewer stages, or a longer step."
        )
    step = np.arange(steps)
    snapshot = net.snapshot_index(step // length)
    if envelope.size:
        snapshot[-1] = net.snapshots
    stage = np.minimum(step // objective.steps_per_stage, objective.stages)
    return Timeline(snapshot, stage, loop, envelope)


def step_rates(net: Network, timeline: Timeline) -> tuple[Floats, Floats]:
    """The tables of `beta` and `delta` whose rows ``timeline.snapshot`` picks."""
    beta, delta = net.rates()
    if not timeline.envelope.size:
        return beta, delta
    xp, later = namespace(beta, delta), slice(timeline.envelope[0], None)
    return (
        xp.concatenate([beta, beta[later].max(0, keepdims=True)]),
        xp.concatenate([delta, delta[later].min(0, keepdims=True)]),
    )
