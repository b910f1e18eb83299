"""What every Monte Carlo kernel is given, and what it gives back."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxspread.dynamics.arguments import Beginning
from jaxspread.dynamics.compartments import Compartments
from jaxspread.dynamics.runs import LatentState, State
from jaxspread.dynamics.sampling.draws import Words, uniform, words
from jaxspread.dynamics.schedule import Schedule

_LIMB = 20  # People summed over runs outgrow 32 bits, so such a sum is kept in two parts.


class Job(eqx.Module):
    """One call of `simulate` in 32-bit arrays. With steps, the unit of time is one step.

    Attributes:
        kernel: the method, holding its tables.
        initial: each node's chance of being infected at first; None if states are given.
        population: None where each node is one individual.
        cost: per node, or per person where there are populations; None if it is not counted.
        decay: the discount rate.
        immune: whether recovery removes.
        start: how runs begin, if that takes more than `initial`.
        model: None for SIS and SIR, which share their compiled code.
        lanes: how many runs advance together.
    """

    kernel: Any
    schedule: Schedule
    initial: Any
    population: Any
    cost: Any
    decay: Array
    immune: Any
    start: Beginning | None
    model: Compartments | None = eqx.field(static=True)
    n: int = eqx.field(static=True)
    stepped: bool = eqx.field(static=True)
    keep_state: bool = eqx.field(static=True)
    lanes: int = eqx.field(static=True)


class Chunk(NamedTuple):
    """The results of a chunk of runs, one row each.

    `cases` is counted modulo 2**32. Only stepped populations can pass that, `laps` times.
    """

    infected: Array
    cost: Array | None
    state: State | LatentState | None
    cases: Array
    laps: Array | None
    exposed: Array | None


def empty_chunk(job: Job, size: int) -> Chunk:
    nobody = jnp.zeros((size, job.n), jnp.int8 if job.population is None else jnp.int32)
    counts = jnp.zeros((size, len(job.schedule.stop)), jnp.int32)
    latent = job.model is not None and job.model.latent > 0
    state = LatentState(nobody, nobody, nobody) if latent else State(nobody, nobody)
    return Chunk(
        counts,
        None if job.cost is None else jnp.zeros(size, jnp.float32),
        state if job.keep_state else None,
        counts,
        counts if job.stepped and job.population is not None else None,
        counts if latent else None,
    )


def first_words(seed: Words, node: Array) -> Words:
    """The random words behind a node's initial state; the same for every method."""
    return words(words(seed, -1), node)


def starts_infected(seed: Words, node: Array, chance: Array) -> Array:
    return uniform(*first_words(seed, node)[1:3]) < chance


def tally_shape(job: Job) -> tuple[int, int, int]:
    """A tally sums infected and ever infected over runs, in integers, so order does not matter."""
    return 2 if job.population is None else 4, len(job.schedule.stop), job.n


def record(tally: Array, slot: Array, infected: Array, ever: Array) -> Array:
    """Add (lanes, n) counts to the tally of output time `slot`."""
    parts = [infected.astype(jnp.int32), ever.astype(jnp.int32)]
    if len(tally) == 4:
        parts = [part & (2**_LIMB - 1) for part in parts] + [part >> _LIMB for part in parts]
    for row, part in enumerate(parts):
        tally = tally.at[row, slot].add(part.sum(0, dtype=jnp.int32), mode="promise_in_bounds")
    return tally if len(tally) == 2 else tally.at[:, slot].set(_carry(tally[:, slot]))


def discount_immune(job: Job, tally: Array, immune: Array) -> Array:
    """Take those who started immune, as (runs, n) counts, out of the tally of ever infected."""
    once = record(jnp.zeros_like(tally[:, :1]), jnp.int32(0), jnp.zeros_like(immune), immune)
    if len(tally) == 4:
        return _carry(tally - once)
    return tally.at[:, :1].add(-once) if job.kernel.tallies_changes else tally - once


def _carry(tally: Array) -> Array:
    return jnp.concatenate([tally[:2] & (2**_LIMB - 1), tally[2:] + (tally[:2] >> _LIMB)])


def shares(job: Job, tally: Array, runs: Array) -> Array:
    """Turn the tally of all `runs` into the infected and the ever infected shares."""
    total = job.kernel.totals(tally)
    if job.population is None:
        # XLA multiplies by 1 / runs, which can miss 1 by a rounding.
        return jnp.where(total == runs, 1, total.astype(float) / runs)
    total = _carry(total).astype(float)
    return jnp.minimum((total[2:] * 2**_LIMB + total[:2]) / runs / job.population, 1)
