"""From parameters to one-step predictions, for every kind of observation.

A record is read row by row. Each step predicts the next row from the current state, then corrects
the state by what was seen. Where nothing was seen the prediction stands, so gaps and unseen nodes
are rolled out. Arrays are ``(rows, nodes, outbreaks)``, and rates are per step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxspread._checks import Floats
from jaxspread.network import Network

# The largest chance of transmission in one step whose logarithm of escape is finite.
CERTAIN = 1 - 1e-12


class State(NamedTuple):
    infected: Floats
    removed: Floats


class Local(NamedTuple):
    """What one step of a node depends on, apart from its own state."""

    pressure: Floats
    recovery: Floats
    outside: Floats
    population: Floats


class Clock(NamedTuple):
    """What is in force during each step."""

    mixture: Floats
    covariates: Floats
    outside: Floats


class Mixtures(NamedTuple):
    """Sparse time averages: mixture ``row`` holds ``weight`` of ``snapshot``.

    ``pieces`` counts the entries of each mixture.
    """

    row: np.ndarray
    snapshot: np.ndarray
    weight: np.ndarray
    pieces: np.ndarray

    def of(self, rates: Floats) -> Floats:
        if len(rates) == 1:
            return rates
        parts = self.weight[:, None] * rates[self.snapshot]
        return jax.ops.segment_sum(parts, self.row, len(self.pieces))


class Model(eqx.Module):
    """A record and everything fixed about its model. Equal shapes share compiled code."""

    kind: str = eqx.field(static=True)
    family: str = eqx.field(static=True)
    immune: bool = eqx.field(static=True)
    layout: tuple[tuple[str, int], ...] = eqx.field(static=True)
    function: Callable[..., Any] | None = eqx.field(static=True)
    params: Any
    features: Any
    source: np.ndarray
    target: np.ndarray
    population: np.ndarray
    step: np.ndarray
    beta: np.ndarray
    delta: np.ndarray
    beta_groups: np.ndarray | None
    delta_groups: np.ndarray
    mixtures: Mixtures
    clock: Clock
    values: np.ndarray
    seen: np.ndarray
    scored: np.ndarray
    unknown_initial: np.ndarray

    def split(self, theta: Floats) -> dict[str, Floats]:
        """The parameter vector by name."""
        ends = np.cumsum([size for _, size in self.layout])
        return {
            name: theta[end - size : end]
            for (name, size), end in zip(self.layout, ends, strict=True)
        }

    def unflatten(self, flat: Floats) -> Any:
        """A vector in the structure of the user's `params`."""
        leaves, structure = jax.tree.flatten(self.params)
        ends = np.cumsum([leaf.size for leaf in leaves])
        pieces = [flat[e - a.size : e].reshape(a.shape) for a, e in zip(leaves, ends, strict=True)]
        return jax.tree.unflatten(structure, pieces)

    def rates(self, part: dict[str, Floats]) -> tuple[Floats, Floats]:
        """``beta`` and ``delta`` per unit of time, with a leading snapshot axis."""
        delta = self.delta * part["delta_factor"][self.delta_groups]
        if self.function is None:
            return self.beta * part["beta_factor"][self.beta_groups], delta
        beta = self.function(self.unflatten(part["params"]), self.features)
        # One rate per edge applies wherever the network has the edge.
        return jnp.where(self.beta > 0, beta, 0.0), delta

    def per_step(self, part: dict[str, Floats]) -> tuple[Floats, Floats]:
        beta, delta = (self.step * self.mixtures.of(rate) for rate in self.rates(part))
        return beta, delta

    def outside(self, part: dict[str, Floats], clock: Clock) -> Floats:
        """Infection from outside, per susceptible and step."""
        if "background_level" not in part:
            return clock.outside
        shape = jnp.concatenate([part["background_trend"], part["background_season"]])
        level = part["background_level"] / self.population.sum()
        return level * jnp.exp(clock.covariates @ shape)[..., None]

    def hazard(self, exposure: Floats) -> Floats:
        """What an edge adds to the pressure on its target."""
        return exposure if self.kind == "counts" else -jnp.log1p(-jnp.minimum(exposure, CERTAIN))

    def local(self, part: dict[str, Floats], tables: Any, state: State, clock: Clock) -> Local:
        beta, delta = (in_force(table, clock) for table in tables)
        hazard = self.hazard(beta[:, None] * state.infected[self.source])
        n = len(self.population)
        return Local(
            jax.ops.segment_sum(hazard, self.target, n),
            delta[:, None],
            jnp.broadcast_to(self.outside(part, clock), (n,))[:, None],
            self.population[:, None],
        )

    def advance(
        self, part: dict[str, Floats], state: State, local: Local, value: Floats, seen: Floats
    ) -> tuple[State, Floats]:
        """The state after a step that ends with `value`, and the mean predicted for it."""
        infected, removed = state
        susceptible = _within(1 - infected - removed)
        staying = (1 - local.recovery) * infected
        if self.immune:
            removed = removed + local.recovery * infected
        if self.kind == "counts":
            reported = part["reporting"] * local.population
            new = susceptible * (local.pressure + local.outside)
            infected = _within(staying + jnp.where(seen, value / reported, new))
            return State(infected, removed), reported * new
        caught = -jnp.expm1(-local.pressure - self.hazard(local.outside))
        mean = staying + susceptible * caught
        if self.kind == "states" and self.immune:
            healthy = _within(removed / jnp.maximum(1 - mean, 1 - CERTAIN))
            removed = jnp.where(seen, (1 - value) * healthy, removed)
        return State(self.corrected(part, mean, value, seen), removed), mean

    def corrected(
        self, part: dict[str, Floats], mean: Floats, value: Floats, seen: Floats
    ) -> Floats:
        """Noisy prevalence moves the state only part of the way to what was seen."""
        gain = part.get("gain", 1.0)
        return jnp.where(seen, (1 - gain) * mean + gain * value, mean)

    def first(self, part: dict[str, Floats]) -> tuple[State, Floats]:
        """The state at the first row, and that row's mean."""
        value = self.values[0]
        scale = part["reporting"] * self.population[:, None] if self.kind == "counts" else 1.0
        mean = jnp.ravel(value / scale).at[self.unknown_initial].set(part["initial"])
        mean = mean.reshape(value.shape)
        infected = _within(self.corrected(part, mean, value / scale, self.seen[0]))
        return State(infected, jnp.zeros_like(infected)), scale * mean

    def rollout(self, theta: Floats) -> tuple[State, Floats]:
        """The state at each row, and each row's mean given the rows before it."""
        part = self.split(theta)
        tables = self.per_step(part)

        @jax.checkpoint  # Keeps a gradient's memory at rows × nodes, not rows × edges.
        def step(state: State, row: Any) -> tuple[State, Any]:
            clock, value, seen = row
            local = self.local(part, tables, state, clock)
            state, mean = self.advance(part, state, local, value, seen)
            return state, (state, mean)

        first = self.first(part)
        _, later = jax.lax.scan(step, first[0], (self.clock, self.values[1:], self.seen[1:]))
        return jax.tree.map(lambda head, rest: jnp.concatenate([head[None], rest]), first, later)


def in_force(table: Floats, clock: Clock) -> Floats:
    return table[0] if len(table) == 1 else table[clock.mixture]


def _within(fraction: Floats) -> Floats:
    """Clip to [0, 1]. Unlike `jnp.clip`, this keeps the whole derivative at either end."""
    return jnp.where(fraction < 0, 0.0, jnp.where(fraction > 1, 1.0, fraction))


def mixtures_of(net: Network, step: float, steps: np.ndarray) -> tuple[Mixtures, np.ndarray]:
    """The distinct mixtures of snapshots that consecutive `steps` span, and each step's own."""
    length = step / net.interval if net.temporal and net.interval is not None else 1.0
    edges = np.round(np.append(steps, steps[-1] + 1) * length, 9)
    cuts = np.union1d(edges, np.arange(np.ceil(edges[0]), edges[-1]))
    snapshot = net.snapshot_index(cuts[:-1].astype(int))
    if len(cuts) == len(edges):
        used, index = np.unique(snapshot, return_inverse=True)
        ones = np.ones(len(used))
        return Mixtures(np.arange(len(used)), used, ones, ones), index
    row = np.searchsorted(edges, cuts[:-1], side="right") - 1
    return Mixtures(row, snapshot, np.diff(cuts) / length, np.bincount(row)), np.arange(len(steps))
