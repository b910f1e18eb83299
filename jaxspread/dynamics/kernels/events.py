"""The loop over events that the thinning and frontier methods share.

Each edge and each recovery fires as a Poisson process, and a firing that finds the wrong states
does nothing. That is the continuous-time chain exactly. The stepped chain is the same with rates
``-log(1 - step * rate)``, if each firing sees the states as they were when its step began.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspread.dynamics.kernels.job import Chunk, Job, empty_chunk
from jaxspread.dynamics.runs import State
from jaxspread.dynamics.sampling.draws import WORDS, Words, words
from jaxspread.dynamics.sampling.loops import accumulate, fused, get, lane_index, put, repeat
from jaxspread.dynamics.schedule import CERTAIN
from jaxspread.network.graph import Graph
from jaxspread.network.operators import on_device

# A node's state is a word of flags. With steps, the bits above hold the step of its last change.
INFECTED, REMOVED, EVER, LISTED, STAMP = 1, 2, 4, 8, 4


class Entries(NamedTuple):
    """All that can fire, sorted by source: edges, recoveries, and infections from outside.

    Node ``n`` is the outside, which is always infected. `order` gives each entry's place among
    the rates, in that sequence, and `bounds` where the entries of each source begin.
    """

    source: Array
    target: Array
    recovery: Array
    order: Array
    bounds: Array


class Run(NamedTuple):
    """A batch of runs under way. `rate` is the cost per unit time, with its rounding error."""

    nodes: Any
    tally: Array
    infected: Array
    rate: tuple[Array, Array]
    cases: Array


class Moment(NamedTuple):
    """Where a run stands when something fires. `step` counts from 1, and is None without steps."""

    live: Array
    step: Array | None
    phase: Array
    slot: Array


def entries(graph: Graph, background: bool) -> Entries:
    def build() -> Entries:
        nodes, edges = np.arange(graph.n, dtype=np.int32), len(graph.source)
        reached = nodes[: graph.n * background]
        source = np.concatenate([graph.source, nodes, np.full_like(reached, graph.n)])
        target = np.concatenate([graph.target, nodes, reached])
        order = np.argsort(source, kind="stable").astype(np.int32)
        recovery = (order >= edges) & (order < edges + graph.n)
        sizes = np.bincount(source, minlength=graph.n + 1)
        bounds = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
        return Entries(*on_device((source[order], target[order], recovery, order, bounds)))

    return graph.cached(("entries", background), build)


def hazard(chance: Array) -> Array:
    """The rate of a Poisson process that fires within one step with probability `chance`."""
    return jnp.minimum(-jnp.log1p(-jnp.minimum(chance, 1)), CERTAIN)


def firing_rates(job: Job, table: Entries, rates: tuple) -> Array:
    """The rate of each entry in each phase, per infected node or person at its source."""
    phases = len(job.schedule.snapshot)
    parts = [jnp.broadcast_to(r, (phases, r.shape[1])) for r in rates if r is not None]
    rate = get(jnp.concatenate(parts, axis=1), (slice(None), table.order))
    if job.population is not None:
        people = jnp.append(job.population, 1).astype(jnp.float32)
        return rate * (get(people, table.target) / get(people, table.source))
    rate = jnp.where((table.source == table.target) & ~table.recovery, 0, rate)
    return hazard(rate) if job.stepped else rate


def flags(infected: Array, removed: Any) -> Array:
    word = infected * (INFECTED | EVER) | removed * (REMOVED | EVER)
    return word.astype(jnp.int32)


def transition(
    job: Job, source: Array, target: Array, recovery: Array, at: Moment
) -> tuple[Array, Array]:
    """The target's word after a firing, and the change in the number infected."""
    # Bit operations rather than choices, which become branches that a CPU cannot predict.
    active = source & at.live.astype(jnp.int32)
    if at.step is not None:
        active = (source ^ (source >> STAMP == at.step)) & (at.live & (target >> STAMP != at.step))
    heals = active & recovery.astype(jnp.int32)
    catches = active & ~(recovery.astype(jnp.int32) | target | target >> 1)
    new = target ^ heals * (INFECTED + job.immune.astype(jnp.int32) * REMOVED)
    new |= catches * (INFECTED | EVER)
    if at.step is not None:
        new += (heals | catches) * (at.step - (target >> STAMP)) << STAMP
    return new, catches.astype(jnp.int32) - heals.astype(jnp.int32)


def run_events(
    job: Job, seeds: Array, given: State | None, count: Array, tally: Array
) -> tuple[Chunk, Array]:
    """Simulate the first `count` runs of a chunk, and add them to `tally`."""

    def chunk(
        start: Array, job: Job, seeds: Array, given: Any, count: Array, tally: Array
    ) -> tuple:
        kernel, stop = job.kernel, job.schedule.stop

        def batch(index: Array, carry: tuple) -> tuple:
            out, tally, scratch = carry
            row = index * job.lanes + lane_index(job.lanes)
            seed, wanted = [get(seeds, (row, k)) for k in range(WORDS)], row < count
            run = kernel.begin(job, seed, given, row, wanted, tally, scratch)
            zero = jnp.zeros(row.shape, jnp.float32)

            def output(slot: Array, carry: tuple) -> tuple:
                def segment(index: Array, carry: tuple) -> tuple:
                    return kernel.cross(job, words(seed, index), index, slot, wanted, *carry)

                first = jnp.where(slot > 0, get(stop, jnp.maximum(slot - 1, 0)), 0)
                run, cost = repeat(first, get(stop, slot), segment, carry[:2])
                counts = (
                    put(carry[2], (row, slot), run.infected),
                    put(carry[3], (row, slot), run.cases),
                )
                return kernel.observe(job, run, slot), cost, *counts

            cost = (run.rate[0] if job.stepped else zero), zero
            first = run, cost, out.infected, out.cases
            run, cost, infected, cases = repeat(0, len(stop), output, first)
            out = out._replace(infected=infected, cases=cases)
            if out.cost is not None:
                out = out._replace(cost=put(out.cost, row, cost[0]))
            if out.state is not None:
                last = (part.reshape(*row.shape, job.n) for part in kernel.state(job, run))
                out = out._replace(state=State(*map(put, out.state, (row, row), last)))
            return out, run.tally, kernel.leftover(run)

        first = empty_chunk(job, len(seeds)), tally, kernel.scratch(job)
        return repeat(start, -(-count // job.lanes), batch, first)[:2]

    return fused(chunk, job.lanes, job, seeds, given, count, tally)


def cross(
    job: Job, seed: Words, segment: Array, slot: Array, wanted: Array, run: Run, cost: tuple
) -> tuple[Run, tuple]:
    """Take a batch of runs through one segment, a block of random draws at a time.

    The next firing is at ``past + time``. `past` moves on after each block, so `time` stays small
    and a float32 resolves the gaps between any number of firings. `recovered` is the step of the
    latest recovery.
    """
    kernel, shape = job.kernel, wanted.shape
    begin, length, phase = (get(column, segment) for column in job.schedule[:3])
    turns = jnp.arange(kernel.block, dtype=jnp.int32).reshape(-1, *(1,) * len(shape))

    def step_at(past: Array, time: Array) -> Array | None:
        return (begin + past + jnp.floor(time)).astype(jnp.int32) + 1 if job.stepped else None

    def unless_extinct(run: Run, past: Array, time: Array, recovered: Array) -> Array:
        alive = (run.infected > 0) | kernel.background
        if job.stepped:  # A node that recovers still spreads until its step ends.
            alive |= step_at(past, time) == recovered
        return jnp.where(wanted & alive, time, jnp.inf)

    def block(carry: tuple) -> tuple:
        number, run, cost, past, since, recovered = carry
        draws = kernel.draw(job, words(words(seed, number), turns), phase)
        left = length - past

        def fire(carry: tuple) -> tuple:
            turn, run, time, log, recovered = carry
            waiting = time < left
            # The first turn of a segment only draws the wait for the first firing.
            at = Moment(waiting & ((turn > 0) | (number > 0)), step_at(past, time), phase, slot)
            run, node, change, gap = kernel.fire(job, run, [get(d, turn) for d in draws], at)
            run = run._replace(infected=run.infected + change, cases=run.cases + (change > 0))
            recovered = recovered if at.step is None else jnp.where(change < 0, at.step, recovered)
            time = jnp.where(waiting, time + gap, time)
            if job.cost is not None:
                price = get(job.cost, jnp.minimum(node, job.n - 1))
                run = run._replace(rate=accumulate(run.rate, change * price))
                log = put(log[0], turn, run.rate[0]), put(log[1], turn + 1, time)
            return turn + 1, run, time, log, recovered

        log = None
        if job.cost is not None:
            rates = jnp.zeros((kernel.block, *shape), jnp.float32)
            log = rates, jnp.broadcast_to(since, (kernel.block + 1, *shape))
        _, run, time, log, recovered = lax.while_loop(
            lambda carry: (carry[0] < kernel.block) & (carry[2] < left).any(),
            fire,
            (jnp.int32(0), run, since, log, recovered),
        )
        if log is not None:
            cost = accumulate(cost, _area(job, begin + past, log[0], jnp.minimum(log[1], left)))
        moved = jnp.where(time < left, past + (jnp.floor(time) if job.stepped else time), past)
        time = unless_extinct(run, moved, time - (moved - past), recovered)
        return number + 1, run, cost, moved, time, recovered

    zero, never = jnp.zeros(shape, jnp.float32), jnp.zeros(shape, jnp.int32)
    first = jnp.int32(0), run, cost, zero, unless_extinct(run, zero, zero, never), never
    return lax.while_loop(lambda carry: (carry[4] < length - carry[3]).any(), block, first)[1:3]


def _area(job: Job, origin: Array, rates: Array, times: Array) -> Array:
    """The discounted cost of paying ``rates[i]`` from ``times[i]`` to ``times[i + 1]``.

    With steps, a change during one step is first paid for at the next.
    """

    def mean_discount(span: Any) -> Array:
        exponent = job.decay * span
        return jnp.where(exponent > 1e-7, -jnp.expm1(-exponent) / exponent, 1)

    times = jnp.floor(times) if job.stepped else times
    span = jnp.maximum(times[1:] - times[:-1], 0)
    weight = span * mean_discount(span) * jnp.exp(-job.decay * (origin + times[:-1] + job.stepped))
    area = (jnp.maximum(rates, 0) * weight).sum(0)
    return area / mean_discount(1) if job.stepped else area
