"""Stages, snapshots and the tail, unrolled into one list of steps."""

from typing import NamedTuple

import numpy as np

from jaxspread._checks import Floats, namespace
from jaxspread.network import Network

MOST_ENTRIES = 2_000_000_000
# A probability may pass 1 by this much, since a step is often given as one over a rate.
STEP_ROUNDING = 1e-12


class Clock(NamedTuple):
    """Discrete time, with the fields that `StagedRisk` describes.

    Runs in continuous time have an `until`, at which they end. Steps then only lay out the stages.
    """

    step: float
    stages: int
    tail: bool = True
    steps_per_stage: int = 1
    until: float | None = None

    def check_step(self, rate: float, what: str, remedy: str) -> None:
        """Refuse a step in which an event of this `rate` would have a probability above 1."""
        if self.until is None and self.step * rate > 1 + STEP_ROUNDING:
            raise ValueError(
                f"step {self.step:g} is too long for {what} {rate:g}. The longest step that works "
                f"is {1 / rate:.6g}; {remedy}."
            )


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

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """A number for each step, as those of the steps that come once and of those that repeat."""
        return np.split(rows.astype(np.int32), [len(rows) if self.loop is None else self.loop])

    @property
    def following(self) -> np.ndarray:
        """For each step, the one whose impact it reads. With no loop the last reads one more."""
        steps = len(self.stage)
        return np.r_[1:steps, steps if self.loop is None else self.loop]


# Continuous time is one step that reads itself.
ONE_STEP = Timeline(np.zeros(1, int), np.zeros(1, int), 0, np.zeros(0, int))


def steps_per_snapshot(net: Network, clock: Clock) -> int:
    """How many steps a snapshot of `net` lasts."""
    if net.interval is None or not net.temporal:
        return clock.steps_per_stage
    ratio = net.interval / clock.step
    if round(ratio) < 1 or abs(ratio - round(ratio)) > 1e-6 * ratio:
        raise ValueError(
            f"A snapshot lasts {net.interval:g}, which is not a whole number of steps of "
            f"{clock.step:g}. Use step={net.interval / np.ceil(ratio):.12g}."
        )
    return round(ratio)


def unroll(net: Network, clock: Clock, settled: bool = True) -> Timeline:
    """Lay out the steps of `clock` on `net`.

    A tail must bound all that follows the last stage. Where the network has entered its cycle by
    then, the steps close over one period, which is exact. Otherwise they close on one step with
    each edge's largest and each node's smallest later rate.

    Args:
        settled: whether spending acts after the last stage as it does during it. If so, the last
            step of that stage can begin the loop.
    """
    length = steps_per_snapshot(net, clock)
    horizon = clock.stages * clock.steps_per_stage
    first_cyclic = (net.snapshots - net.cycle) * length
    period = net.cycle * length if net.cycle > 1 else 1
    envelope = np.zeros(0, int)
    if not clock.tail:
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
    stage = np.minimum(step // clock.steps_per_stage, clock.stages)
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
