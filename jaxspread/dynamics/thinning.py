"""Thinning: draw firings from the whole network, whatever its state.

No draw depends on the one before, so they are made in vectors and each firing costs a few
instructions. It is the fastest method while a fair share of the network is infected.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxspread.dynamics.alias import HEADROOM, alias_tables
from jaxspread.dynamics.draws import Words, below, exponential, uniform
from jaxspread.dynamics.events import (
    EVER,
    INFECTED,
    REMOVED,
    Entries,
    Moment,
    Run,
    firing_rates,
    flags,
    run_events,
    transition,
)
from jaxspread.dynamics.job import Job, record, starts_infected
from jaxspread.dynamics.loops import accumulate, get, lane_index, put, repeat
from jaxspread.dynamics.runs import State


class _Nodes(NamedTuple):
    """The word of each node in each lane, and one write that is still to be made."""

    words: Array
    place: Array
    word: Array


class Thinning(eqx.Module):
    """One alias table for each phase.

    Attributes:
        keep: (phases, slots), the chance that a slot gives its own firing rather than its alias.
        ends: (phases, slots, 2, 2), source and target of both. They are equal for a recovery.
        wait: the mean time between firings in each phase.
    """

    keep: Array
    ends: Array
    wait: Array
    background: bool = eqx.field(static=True)
    block: ClassVar[int] = 128
    run = staticmethod(run_events)

    @classmethod
    def build(cls, job: Job, table: Entries, rates: tuple) -> "Thinning":
        rate = firing_rates(job, table, rates)
        phases, slots = rate.shape
        total = rate.sum(1) * HEADROOM
        share = rate / jnp.where(total > 0, total, 1)[:, None] * slots
        bounds = jnp.arange(phases + 1, dtype=jnp.int32) * slots
        keep, alias = alias_tables(share.ravel(), bounds, min(job.lanes, phases))
        own = jnp.stack([table.source, table.target], axis=1)
        # No event is the recovery of node n + 1, which is never infected.
        other = jnp.where(alias[:, None] < 0, job.n + 1, get(own, alias % slots))
        ends = jnp.stack([jnp.tile(own, (phases, 1)), other], axis=1)
        ends = ends.reshape(phases, slots, 2, 2)
        return cls(keep.reshape(phases, slots), ends, 1 / total, rates[2] is not None)

    def scratch(self, job: Job) -> None:
        return None

    def leftover(self, run: Run) -> None:
        return None

    def totals(self, tally: Array) -> Array:
        return tally

    def begin(
        self,
        job: Job,
        seed: Words,
        given: State | None,
        row: Array,
        wanted: Array,
        tally: Array,
        scratch: None,
    ) -> Run:
        if given is None:
            node, seed = jnp.arange(job.n, dtype=jnp.int32), [word[..., None] for word in seed]
            infected, removed = starts_infected(seed, node, job.initial), False
        else:
            infected, removed = (get(part, row) > 0 for part in given)
        infected &= wanted[..., None]
        words = flags(job, infected, removed & wanted[..., None])
        extra = jnp.broadcast_to(jnp.array([INFECTED, 0], words.dtype), (*row.shape, 2))
        words = jnp.concatenate([words, extra], axis=-1).ravel()
        nodes = _Nodes(words, _first(job) + job.n + 1, jnp.zeros(row.shape, words.dtype))

        def count(node: Array, carry: tuple) -> tuple:
            one = (get(words, _first(job) + node) & INFECTED).astype(jnp.int32)
            if job.cost is None:
                return carry[0] + one, carry[1]
            return carry[0] + one, accumulate(carry[1], one * get(job.cost, node))

        zero = jnp.zeros(row.shape, jnp.float32)
        return Run(nodes, tally, *repeat(0, job.n, count, (0 * row, (zero, zero))))

    def draw(self, job: Job, word: Words, phase: Array) -> list[Array]:
        slot = below(word[1], self.keep.shape[1], word[0])
        row = jnp.full_like(slot, phase)
        side = (uniform(word[2], word[0]) >= get(self.keep, (row, slot))).astype(jnp.int32)
        source, target = (get(self.ends, (row, slot, side, end)) for end in (0, 1))
        wait = get(self.wait, phase)
        return [
            source,
            target,
            jnp.where(wait < jnp.inf, exponential(word[3], word[0]) * wait, wait),
        ]

    def fire(self, job: Job, run: Run, draw: list[Array], at: Moment) -> tuple:
        source, target, gap = draw
        words, first = put(*run.nodes), _first(job)
        before = get(words, first + source), get(words, first + target)
        word, change = transition(job, *before, source == target, at)
        return run._replace(nodes=_Nodes(words, first + target, word)), target, change, gap

    def observe(self, job: Job, run: Run, slot: Array) -> Run:
        nodes = run.nodes._replace(words=put(*run.nodes))
        words = nodes.words.reshape(job.lanes, -1)[:, : job.n]
        tally = record(run.tally, slot, words & INFECTED, words & EVER != 0)
        return run._replace(nodes=nodes, tally=tally)

    def state(self, job: Job, run: Run) -> State:
        words = run.nodes.words.reshape(job.lanes, -1)[:, : job.n]
        return State(words & INFECTED, words & REMOVED != 0)


def _first(job: Job) -> Array:
    """Where each lane's words begin."""
    return lane_index(job.lanes) * (job.n + 2)
