"""The frontier method: draw firings from a list of who is infected.

Its work follows the outbreak, not the network. Nodes are sorted into a few classes of like total
rate, each with its own list, so a hub costs no more to draw than a leaf and slows no other node.
A firing picks a class, one of its members, and a slot of that member's alias table.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxspread.dynamics.kernels.events import (
    EVER,
    INFECTED,
    LISTED,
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
from jaxspread.dynamics.sampling.alias import HEADROOM, alias_tables, group_sums
from jaxspread.dynamics.sampling.draws import Words, below, exponential, uniform
from jaxspread.dynamics.sampling.loops import accumulate, add, get, lane_index, put, repeat

CLASSES = 8  # The first is for nodes at which nothing fires.
_RECOVERY, _NOTHING = -1, -2


class _Write(NamedTuple):
    """An array, and one write to it that is still to be made."""

    array: Array
    place: Array
    value: Array


class _Nodes(NamedTuple):
    """A run's state.

    Attributes:
        words: each node's flags; in a population, the number infected.
        removed: in a population, the number removed.
        members: the lists of all classes. A population has an entry for each infected person.
        sizes: (CLASSES, lanes), the length of each list.
        chosen: the class of the next firing.
    """

    words: _Write
    removed: _Write | None
    members: _Write
    sizes: Array
    chosen: Array


class Frontier(eqx.Module):
    """One alias table for each node and phase.

    Attributes:
        slots: (phases, slots, 3): the bits of the chance to keep, own outcome and alias outcome.
        nodes: (n + 1, 3): a node's first slot, its number of slots, and its class.
        ceiling: for each class, the rate at which its members are drawn.
        offset: for each class, where its list begins.
        candidates: the nodes that may start infected, in the first `starters` places.
        capacity: the length of all lists together.
    """

    slots: Array
    nodes: Array
    ceiling: Array
    offset: Array
    candidates: Array
    starters: Array
    capacity: int = eqx.field(static=True)
    background: bool = eqx.field(static=True)
    tallies_changes: ClassVar[bool] = True
    block: ClassVar[int] = 32
    run = staticmethod(run_events)
    cross = staticmethod(cross)

    @classmethod
    def build(cls, job: Job, table: Entries, rates: tuple, capacity: int) -> "Frontier":
        rate = firing_rates(job, table, rates)
        phases, slots = rate.shape
        total = group_sums(rate, table.source, job.n + 1).max(0) * HEADROOM
        group = _classify(total)
        ceiling = jnp.zeros(CLASSES, jnp.float32).at[group].max(total)
        people = jnp.ones(job.n, jnp.int32) if job.population is None else job.population
        room = jnp.zeros(CLASSES, jnp.int32).at[group].add(jnp.append(people, 1))
        degree = jnp.diff(table.bounds)
        share = rate / get(jnp.where(total > 0, get(ceiling, group), 1), table.source)
        share *= get(degree, table.source)
        bounds = table.bounds[:-1] + slots * jnp.arange(phases, dtype=jnp.int32)[:, None]
        bounds = jnp.append(bounds.ravel(), phases * slots)
        keep, alias = alias_tables(share.ravel(), bounds, job.lanes)
        own = jnp.tile(jnp.where(table.recovery, _RECOVERY, table.target), phases)
        other = jnp.where(alias < 0, _NOTHING, get(own, jnp.maximum(alias, 0)))
        rows = jnp.stack([lax.bitcast_convert_type(keep, jnp.int32), own, other], axis=1)
        possible = jnp.ones(job.n, bool) if job.initial is None else job.initial > 0
        possible |= job.population is not None
        return cls(
            rows.reshape(phases, slots, 3),
            jnp.stack([table.bounds[:-1], degree, group], axis=1),
            ceiling,
            jnp.cumsum(room) - room,
            jnp.flatnonzero(possible, size=job.n).astype(jnp.int32),
            possible.sum(dtype=jnp.int32),
            capacity,
            rates[2] is not None,
        )

    def scratch(self, job: Job) -> Array:
        """The lists, with a place for the outside and one for idle writes. Runs reuse them."""
        return jnp.zeros(job.lanes * (self.capacity + 2), jnp.int32)

    def leftover(self, run: Run) -> Array:
        return run.nodes.members.array

    def totals(self, tally: Array) -> Array:
        """Without populations the tally holds changes, so that a run never visits all nodes."""
        return (
            tally
            if len(tally) == 4
            else lax.scan(_running, 0 * tally[:, 0], tally.swapaxes(0, 1))[1].swapaxes(0, 1)
        )

    def begin(
        self,
        job: Job,
        seed: Words,
        given: State | None,
        row: Array,
        wanted: Array,
        tally: Array,
        scratch: Array,
    ) -> Run:
        first, idle = self._first(job), self._idle(job)
        crowded = job.population is not None

        def enlist(node: Array, people: Array, members: Array, sizes: Array) -> tuple:
            group = get(self.nodes, (node, 2))
            end = self._list(job, group) + _entry(sizes, group)

            def one(k: Any, members: Array) -> Array:
                return put(members, jnp.where(k < people, end + k, idle), node)

            members = repeat(0, people.max(), one, members) if crowded else one(0, members)
            return members, _grow(sizes, group, people)

        def start(index: Array, carry: tuple) -> tuple:
            words, gone, members, sizes, tally, rate = carry
            node = get(self.candidates, index)
            state: Any
            if given is None:
                state = starts_infected(seed, node, get(job.initial, node)), False
            else:
                state = (get(part, (row, node)) for part in given)
            infected, removed = (jnp.where(wanted, part, 0).astype(jnp.int32) for part in state)
            if crowded:
                words, gone = put(words, first + node, infected), put(gone, first + node, removed)
            else:
                words = put(words, first + node, flags(infected, removed) | infected * LISTED)
                tally = add(tally, (0, 0, node), infected.sum())
                tally = add(tally, (1, 0, node), (infected + removed).sum())
            if job.cost is not None:
                rate = accumulate(rate, infected * get(job.cost, node))
            return words, gone, *enlist(node, infected, members, sizes), tally, rate

        none, zero = jnp.zeros(row.shape, jnp.int32), jnp.zeros(row.shape, jnp.float32)
        blank = put(jnp.zeros(job.lanes * (job.n + 1), jnp.int32), first + job.n, INFECTED)
        sizes = jnp.zeros((CLASSES, *row.shape), jnp.int32)
        carry = blank, blank if crowded else None, scratch, sizes, tally, (zero, zero)
        words, gone, members, sizes, tally, rate = repeat(0, self.starters, start, carry)
        count = sizes.sum(0, dtype=jnp.int32)
        if self.background:
            members, sizes = enlist(jnp.int32(job.n), none + 1, members, sizes)
        outside = first + job.n, none + INFECTED
        removed = _Write(gone, *outside) if crowded else None
        nodes = _Nodes(_Write(words, *outside), removed, _Write(members, idle, none), sizes, none)
        return Run(nodes, tally, count, rate, count)

    def draw(self, job: Job, word: Words, phase: Array) -> list[Array]:
        chances = [uniform(word[k], word[0]) for k in (3, 4, 5)[: 2 + (job.population is not None)]]
        return [word[1], word[2], exponential(word[6], word[0]), *chances]

    def fire(self, job: Job, run: Run, draw: list[Array], at: Moment) -> tuple:
        member_word, slot_word, wait, class_draw, coin = draw[:5]
        nodes, first, tally = run.nodes, self._first(job), run.tally
        words, members = put(*nodes.words), put(*nodes.members)

        size, head = _entry(nodes.sizes, nodes.chosen), self._list(job, nodes.chosen)
        position = head + below(member_word, size)
        node, last = get(members, position), get(members, head + jnp.maximum(size - 1, 0))
        slot = get(self.nodes, (node, 0)) + below(slot_word, get(self.nodes, (node, 1)))
        phase = jnp.full_like(slot, at.phase)
        keep = lax.bitcast_convert_type(get(self.slots, (phase, slot, 0)), jnp.float32)
        outcome = get(self.slots, (phase, slot, 1 + (coin >= keep).astype(jnp.int32)))
        recovery, live = outcome == _RECOVERY, at.live & (outcome != _NOTHING)
        target = jnp.where(outcome < 0, node, outcome)
        old, removed = get(words, first + target), None

        if nodes.removed is not None:
            gone = put(*nodes.removed)
            lost, people = get(gone, first + target), get(job.population, target % job.n)
            joins = live & ~recovery & (draw[5] * people < people - old - lost)
            leaves = live & recovery
            change = joins.astype(jnp.int32) - leaves
            word = old + change
            removed = _Write(gone, first + target, lost + (leaves & job.immune))
        elif at.step is None:
            word, change = transition(
                job, jnp.int32(INFECTED), old, recovery, at._replace(live=live)
            )
            joins, leaves = change > 0, change < 0
        else:
            # A node that recovers spreads until its step ends, so it leaves at a later draw.
            own = get(words, first + node)
            leaves = at.live & (own & INFECTED == 0) & (own >> STAMP != at.step)
            word, change = transition(job, own, old, recovery, at._replace(live=live))
            joins = (change > 0) & (old & LISTED == 0)
            word = jnp.where(leaves, own & ~LISTED, jnp.where(joins, word | LISTED, word))
            target = jnp.where(leaves, node, target)
        if removed is None:
            where = jnp.full_like(slot, at.slot), jnp.minimum(target, job.n - 1)
            tally = add(tally, (0, *where), change)
            tally = add(tally, (1, *where), (change > 0) & (old & EVER == 0))

        group = get(self.nodes, (target, 2))
        end = self._list(job, group) + _entry(nodes.sizes, group)
        place = jnp.where(leaves, position, jnp.where(joins, end, self._idle(job)))
        sizes = _grow(nodes.sizes, group, joins.astype(jnp.int32) - leaves)
        chosen, total = self._choose(sizes, class_draw)
        listing = _Write(members, place, jnp.where(leaves, last, target))
        nodes = _Nodes(_Write(words, first + target, word), removed, listing, sizes, chosen)
        gap = jnp.where(total > 0, wait / total, jnp.inf)
        return run._replace(nodes=nodes, tally=tally), target, change, gap

    def observe(self, job: Job, run: Run, slot: Array) -> Run:
        if job.population is None:
            return run
        words, removed = (write._replace(array=put(*write)) for write in run.nodes[:2])
        infected, gone = (_by_lane(job, write.array) for write in (words, removed))
        tally = record(run.tally, slot, infected, infected + gone)
        return run._replace(nodes=run.nodes._replace(words=words, removed=removed), tally=tally)

    def state(self, job: Job, run: Run) -> State:
        words = _by_lane(job, put(*run.nodes.words))
        if job.population is None:
            return State(words & INFECTED, words & REMOVED != 0)
        return State(words, _by_lane(job, run.nodes.removed.array))

    def _choose(self, sizes: Array, draw: Array) -> tuple[Array, Array]:
        """A class in proportion to its rate, and the total rate. Slow classes come first, where
        the draw is finest."""
        sums = [sizes[1] * self.ceiling[1]]
        for k in range(2, CLASSES):
            sums.append(sums[-1] + sizes[k] * self.ceiling[k])
        passed = ((part <= draw * sums[-1]).astype(jnp.int32) for part in sums[:-1])
        return sum(passed, jnp.int32(1)), sums[-1]

    def _first(self, job: Job) -> Array:
        return lane_index(job.lanes) * (job.n + 1)

    def _list(self, job: Job, group: Array) -> Array:
        return lane_index(job.lanes) * (self.capacity + 2) + get(self.offset, group)

    def _idle(self, job: Job) -> Array:
        return (lane_index(job.lanes) + 1) * (self.capacity + 2) - 1


def _classify(total: Array) -> Array:
    """Share the occupied half-octaves of `total` evenly among the classes, in rising order."""
    level = lax.bitcast_convert_type(total, jnp.int32) >> 22
    occupied = jnp.zeros(512, jnp.int32).at[level].max((total > 0).astype(jnp.int32))
    rank = jnp.cumsum(occupied) - occupied
    group = 1 + rank * (CLASSES - 1) // jnp.maximum(occupied.sum(dtype=jnp.int32), 1)
    return jnp.where(total > 0, get(group, level), 0)


def _running(total: Array, change: Array) -> tuple[Array, Array]:
    return total + change, total + change


def _entry(sizes: Array, group: Array) -> Array:
    """Each lane's size of its own `group`."""
    return get(sizes, (group, lane_index(sizes.shape[1])) if sizes.ndim == 2 else group)


def _grow(sizes: Array, group: Array, change: Array) -> Array:
    classes = jnp.arange(CLASSES, dtype=jnp.int32).reshape(-1, *(1,) * (sizes.ndim - 1))
    return sizes + jnp.where(classes == group, change, 0)


def _by_lane(job: Job, array: Array) -> Array:
    return array.reshape(job.lanes, -1)[:, : job.n]
