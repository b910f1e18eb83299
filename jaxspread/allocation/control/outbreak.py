"""The outbreak under control: its true risk under a plan, and its course from step to step."""

from collections.abc import Iterator
from itertools import count

import jax
import numpy as np
import scipy.sparse as sp

from jaxspread._keys import random_key
from jaxspread.allocation.control.horizon import Horizon
from jaxspread.dynamics.arguments import people
from jaxspread.risk.timeline import STEP_ROUNDING

# The true risk leaves out cost that is proven to be below this share of it.
TRUNCATION = 1e-6
# A true risk below this share of its bound is not resolved further.
_NEGLIGIBLE = 1e-9
# A step that begins within this share of a row of the background belongs to that row.
_ON_TIME = 1e-9
# Stands in for an infinite impact, as on true rates outside the set that was planned for.
UNBOUNDED = 1e200


class MeanField:
    """Euler steps on the host, where rates that change at every step cost nothing to lay out."""

    def __init__(self, horizon: Horizon, model: str) -> None:
        net = horizon.net
        self._horizon, self._sir = horizon, model == "sir"
        self._order = np.argsort(net.target, kind="stable")
        starts = np.searchsorted(net.target[self._order], np.arange(net.n + 1))
        parts = np.ones(len(self._order)), net.source[self._order], starts
        self._matrix = sp.csr_array(parts, shape=(net.n, net.n))

    def check_step(self) -> None:
        """Refuse a step at which the force of infection could pass 1."""
        net, step = self._horizon.net, self._horizon.clock.step
        inflow = np.max([np.bincount(net.target, beta, net.n) for beta in net.rates()[0]], 0)
        if net.background is not None:
            inflow = inflow + np.atleast_2d(net.background).max(0)
        if step * inflow.max() > 1 + STEP_ROUNDING:
            raise ValueError(
                f"step {step:g} is too long for the mean field: node "
                f"{net.graph.name(int(inflow.argmax()))} is infected at rates that add up to "
                f"{inflow.max():g}. The longest step that works is {1 / inflow.max():.6g}; use "
                "steps_per_stage to keep the stages as long."
            )

    def course(
        self,
        now: int,
        schedule: np.ndarray,
        x: np.ndarray,
        removed: np.ndarray,
        background: bool = False,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The infected and removed shares after each step from `now`, with `schedule` in force."""
        horizon, matrix, before = self._horizon, self._matrix, None
        clock, temporal = horizon.clock, horizon.net.temporal
        h, last = clock.step, len(schedule) - 1
        for later in count():
            stage = min(later // clock.steps_per_stage, last)
            snapshot = horizon.snapshot(now + later) if temporal else 0
            if (stage, snapshot) != before:
                before = stage, snapshot
                beta, delta = horizon.rates(schedule[stage], snapshot)
                matrix.data, recover, stay = h * beta[self._order], h * delta, 1 - h * delta
            force = matrix @ x
            if background:
                force += h * _background(horizon, now + later)
            susceptible = 1 - x
            if self._sir:
                susceptible, removed = np.maximum(susceptible - removed, 0), removed + recover * x
            x = stay * x + susceptible * np.minimum(force, 1.0)
            yield x, removed

    def risk(
        self,
        schedule: np.ndarray,
        x: np.ndarray,
        removed: np.ndarray,
        cost: np.ndarray,
        impact: np.ndarray,
    ) -> float:
        """Discounted cost from `x` on, given the most `impact` that each node can ever have."""
        clock = self._horizon.clock
        end = None if clock.tail else clock.stages * clock.steps_per_stage
        discount, weight = float(self._horizon.recurrence.discount), 1.0
        everything = cost.sum() / (1 - discount) if discount < 1 else np.inf
        total, negligible = float(cost @ x), _NEGLIGIBLE * min(float(impact @ x), everything)
        if end is None and discount >= 1 and impact.max() >= UNBOUNDED:
            return np.nan  # Nothing bounds what is still to come.
        course = self.course(self._horizon.now, schedule, x, removed)
        for steps, (infected, _) in enumerate(course, 1):
            weight *= discount
            total += weight * float(cost @ infected)
            if steps == end:
                break
            if end is None and steps % 4 == 0:
                rest = weight * min(impact @ infected, everything)
                if rest <= TRUNCATION * max(total, negligible):
                    break
        return total


class StochasticRun:
    """One run of the stepped Monte Carlo.

    It is drawn on the host: `simulate` lays out tables for each new set of rates, which for one
    step of one run takes several times as long as planning that step.
    """

    def __init__(
        self, horizon: Horizon, model: str, initial: np.ndarray, key: jax.Array | int
    ) -> None:
        self._horizon, self._sir = horizon, model == "sir"
        self._random = np.random.default_rng(np.asarray(jax.random.key_data(random_key(key))))
        size = people(horizon.net)
        self._size = np.ones(horizon.net.n, int) if size is None else size
        self._infected = self._random.binomial(self._size, initial)
        self._removed = 0 * self._infected

    @property
    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """The infected and the removed share of each node."""
        return self._infected / self._size, self._removed / self._size

    def advance(self, now: int, in_force: np.ndarray) -> None:
        """Run the stage that begins at step `now`."""
        horizon, net, h = self._horizon, self._horizon.net, self._horizon.clock.step
        for step in range(now, now + horizon.clock.steps_per_stage):
            beta, delta = horizon.rates(in_force, horizon.snapshot(step))
            chances = h * beta * self.shares[0][net.source], h * _background(horizon, step)
            with np.errstate(divide="ignore"):
                edges, outside = (np.log1p(-np.minimum(chance, 1)) for chance in chances)
            caught = -np.expm1(np.bincount(net.target, edges, net.n) + outside)
            cases = self._random.binomial(self._size - self._infected - self._removed, caught)
            ended = self._random.binomial(self._infected, np.minimum(h * delta, 1))
            self._infected = self._infected + cases - ended
            self._removed = self._removed + ended * self._sir


def _background(horizon: Horizon, step: int) -> np.ndarray | float:
    net = horizon.net
    if net.background is None:
        return 0.0
    rows = np.atleast_2d(net.background)
    row = step * horizon.clock.step / (net.background_interval or np.inf)
    return rows[int(row + _ON_TIME) % len(rows)]
