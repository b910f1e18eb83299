"""Thinning: draw firings from the whole network, whatever its state.

No draw depends on the one before, so they are made in vectors and each firing costs a few
instructions. It is the fastest method while a fair share of the network is infected.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxspread.dynamics.kernels.events import (
    EVER,
    INFECTED,
    REMOVED,
    STAMP,
    Entries,
    Moment,
    Run,
    cross,
    firing_rates,
    flags,
    run_events,
    transition,
)
from jaxspread.dynamics.kernels.job import Job, record, starts_infected
from jaxspread.dynamics.runs import State
from jaxspread.dynamics.sampling.alias import HEADROOM, alias_tables
from jaxspread.dynamics.sampling.draws import Words, below, exponential, gamma, uniform, words
from jaxspread.dynamics.sampling.loops import accumulate, get, lane_index, put, repeat, stored

_UNROLL = 8


class _Nodes(NamedTuple):
    """The word of each node in each lane, and one write that is still to be made."""

    words: Array
    place: Array
    word: Array


class Thinning(eqx.Module):
    """One alias table for each phase.

    Attributes:
        table: five numbers for each slot of each phase, side by side to share a cache line: the
            bits of the chance of its own firing rather than its alias, then the source and target
            of both. Those are equal for a recovery. A last pair is no event.
        wait: the mean time between firings in each phase.
    """

    table: Array
    wait: Array
    background: bool = eqx.field(static=True)
    tallies_changes: ClassVar[bool] = False
    block: ClassVar[int] = 256
    run = staticmethod(run_events)

    @classmethod
    def build(cls, job: Job, entries: Entries, rates: tuple) -> "Thinning":
        rate = firing_rates(job, entries, rates)
        phases, slots = rate.shape
        total = rate.sum(1) * HEADROOM
        share = rate / jnp.where(total > 0, total, 1)[:, None] * slots
        bounds = jnp.arange(phases + 1, dtype=jnp.int32) * slots
        keep, alias = alias_tables(share.ravel(), bounds, job.lanes)
        own = jnp.stack([entries.source, entries.target], axis=1)
        # No event is the recovery of node n + 1, which is never infected.
        other = jnp.where(alias[:, None] < 0, job.n + 1, get(own, alias % slots))
        bits = lax.bitcast_convert_type(keep, jnp.int32)[:, None]
        rows = jnp.concatenate([bits, jnp.tile(own, (phases, 1)), other], axis=1)
        table = jnp.pad(rows.ravel(), (0, 2), constant_values=job.n + 1)
        return cls(table, 1 / total, rates[2] is not None)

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
            infected, removed = starts_infected(seed, node, job.initial), jnp.bool_(False)
        else:
            infected, removed = (get(part, row) > 0 for part in given)
        infected &= wanted[..., None]
        words = stored(lambda: flags(infected, removed & wanted[..., None]), row.min())
        extra = jnp.broadcast_to(jnp.array([INFECTED, 0], words.dtype), (*row.shape, 2))
        words = (
            jnp.pad(extra, [(0, 0)] * row.ndim + [(job.n, 0)]).at[..., : job.n].set(words).ravel()
        )
        nodes = _Nodes(words, _first(job) + job.n + 1, jnp.zeros(row.shape, words.dtype))

        def price(node: Array, rate: tuple) -> tuple:
            infected = get(words, _first(job) + node) & INFECTED
            return accumulate(rate, infected * get(job.cost, node))

        rate = (jnp.zeros(row.shape, jnp.float32),) * 2
        rate = rate if job.cost is None else repeat(0, job.n, price, rate)
        count = _infected(job, words).reshape(row.shape)
        return Run(nodes, tally, count, rate, count)

    def cross(
        self, job: Job, seed: Words, segment: Array, slot: Array, wanted: Array, *carry: Any
    ) -> tuple[Run, tuple]:
        """Take runs through one segment. Only steps and costs need the time of each firing."""
        if job.stepped or job.cost is not None:
            return cross(job, seed, segment, slot, wanted, *carry)
        run, cost = carry
        phase = get(job.schedule.phase, segment)
        turns = jnp.arange(self.block, dtype=jnp.int32).reshape(-1, *(1,) * wanted.ndim)

        def block(carry: tuple) -> tuple:
            # A block lasts a sum of exponential waits, and its other firings lie evenly within.
            number, cells, left = carry
            keys = stored(lambda: words(seed, number), phase)
            word, span = words(keys, turns), gamma(words(keys, self.block), self.block)

            def last_block() -> Array:
                word = words(keys, turns)  # Again, so that other blocks need not store them.
                inside = (uniform(word[3], word[0]) * span < left[0]) & (turns > 0)
                return jnp.where(span < left[0], self.block, inside.sum(0, dtype=jnp.int32))

            full = jnp.full(wanted.shape, self.block, jnp.int32)
            count = lax.cond((span < left[0]).all(), lambda: full, last_block)
            places = jnp.where(turns < count, self._firings(word, phase), len(self.table) - 2)
            # Looked up ahead of the loop, where their cache misses overlap.
            source, target = self._ends(stored(lambda: places, phase))
            ends = [stored(partial(jnp.add, end, _first(job)), phase) for end in (source, target)]

            # Were this flag a constant, LLVM would turn the masking below into a branch.
            flag = jnp.minimum(count, INFECTED)
            healed = job.immune * jnp.int32(REMOVED) + ((1 << STAMP) - INFECTED)

            def fire(index: Array, cells: Array) -> Array:
                """`transition` with no step or change to report, in far fewer instructions."""
                for k in range(_UNROLL):
                    turn = (index.astype(jnp.uint32) * _UNROLL + k) % self.block
                    source, target = (get(end, turn) for end in ends)
                    old = get(cells, target)
                    acts = get(cells, source) & ~(old >> 1) & flag
                    # A recovery adds to a count above the flags. A count of its own, beside the
                    # words, would make XLA copy them at every turn.
                    new = jnp.where(source == target, old + healed, old | (INFECTED | EVER))
                    cells = put(cells, target, old ^ ((old ^ new) & -acts))
                return cells

            cells = repeat(0, (count.max() + _UNROLL - 1) // _UNROLL, fire, cells)
            return number + 1, cells, accumulate(left, -span)

        def unless_extinct(count: Array, left: tuple) -> tuple:
            return jnp.where(wanted & ((count > 0) | self.background), left[0], -1), left[1]

        def stretch(carry: tuple) -> tuple:
            stop = carry[0] + 8 + job.n // 16
            number, cells, left = lax.while_loop(
                lambda inner: (inner[0] < stop) & (inner[2][0] > 0).any(), block, carry[:3]
            )
            count = _infected(job, cells).reshape(wanted.shape)
            return number, cells, unless_extinct(count, left), count

        expected = get(job.schedule.length, segment) / get(self.wait, phase)
        left = unless_extinct(run.infected, (expected, jnp.zeros(wanted.shape, jnp.float32)))
        first = jnp.int32(0), put(*run.nodes), left, run.infected
        _, cells, _, count = lax.while_loop(lambda carry: (carry[2][0] > 0).any(), stretch, first)
        nodes = run.nodes._replace(words=cells)
        cases = count + _summed(job, cells, lambda word: word >> STAMP).reshape(wanted.shape)
        return run._replace(nodes=nodes, infected=count, cases=cases), cost

    def draw(self, job: Job, word: Words, phase: Array) -> list[Array]:
        wait, (source, target) = get(self.wait, phase), self._ends(self._firings(word, phase))
        gap = jnp.where(wait < jnp.inf, exponential(word[3], word[0]) * wait, wait)
        return [source, target, stored(lambda: (source == target).astype(jnp.int32), phase), gap]

    def _ends(self, place: Array) -> tuple[Array, Array]:
        place = place.astype(jnp.uint32)
        return get(self.table, place), get(self.table, place + 1)

    def _firings(self, word: Words, phase: Array) -> Array:
        """Where in the table each draw's source is."""
        slots = len(self.table) // 5 // len(self.wait)
        row, coin = stored(
            lambda: (
                5 * (phase * slots + below(word[1], slots, word[0])),
                uniform(word[2], word[0]),
            ),
            phase,
        )
        bits = stored(lambda: get(self.table, row.astype(jnp.uint32)), phase)
        return stored(
            lambda: row + 1 + 2 * (coin >= lax.bitcast_convert_type(bits, jnp.float32)), phase
        )

    def fire(self, job: Job, run: Run, draw: list[Array], at: Moment) -> tuple:
        source, target, recovery, gap = draw
        words, first = put(*run.nodes), _first(job)
        before = get(words, first + source), get(words, first + target)
        word, change = transition(job, *before, recovery, at)
        return run._replace(nodes=_Nodes(words, first + target, word)), target, change, gap

    def observe(self, job: Job, run: Run, slot: Array) -> Run:
        nodes = run.nodes._replace(words=put(*run.nodes))
        words = nodes.words.reshape(job.lanes, -1)[:, : job.n]
        tally = record(run.tally, slot, words & INFECTED, words & EVER != 0)
        return run._replace(nodes=nodes, tally=tally)

    def state(self, job: Job, run: Run) -> State:
        words = run.nodes.words.reshape(job.lanes, -1)[:, : job.n]
        return State(words & INFECTED, words & REMOVED != 0)


def _infected(job: Job, words: Array) -> Array:
    """How many are infected in each lane."""
    return _summed(job, words, lambda word: word & INFECTED)


def _summed(job: Job, words: Array, part: Callable[[Array], Array]) -> Array:
    """The sum of a part of each lane's words, in short pieces as `fused` needs."""
    rows = words.reshape(job.lanes, -1)
    width = min(job.n, 512)

    def piece(index: Array, sums: Array) -> Array:
        start = jnp.minimum(index * width, job.n - width)
        fresh = jnp.arange(width, dtype=jnp.int32) >= index * width - start
        return sums + part(lax.dynamic_slice_in_dim(rows, start, width, axis=1)) * fresh

    sums = repeat(0, -(-job.n // width), piece, jnp.zeros((job.lanes, width), jnp.int32))
    return sums.sum(1, dtype=jnp.int32)


def _first(job: Job) -> Array:
    """Where each lane's words begin."""
    return lane_index(job.lanes) * (job.n + 2)
