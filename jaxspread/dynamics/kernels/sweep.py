"""The sweep method: update every node at every step.

It serves populations, whose draws are binomial, and steps in which most edges would fire anyway.
States are (n, lanes), so that one look-up of an edge serves a whole row of runs.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxspread.dynamics.deterministic import chance_of_infection
from jaxspread.dynamics.kernels.events import hazard
from jaxspread.dynamics.kernels.job import Chunk, Job, empty_chunk, record, starts_infected
from jaxspread.dynamics.runs import State
from jaxspread.dynamics.sampling.binomial import binomial
from jaxspread.dynamics.sampling.draws import Words, uniform, words
from jaxspread.dynamics.sampling.loops import accumulate, get, put, repeat
from jaxspread.network.operators import Operators


class Sweep(eqx.Module):
    """The edges, and the probabilities per step of `beta`, `delta` and `background` by phase."""

    graph: Operators
    rates: tuple

    @classmethod
    def build(cls, job: Job, graph: Operators, rates: tuple) -> "Sweep":
        return cls(graph, rates)

    def totals(self, tally: Array) -> Array:
        return tally

    def run(
        self, job: Job, seeds: Array, given: State | None, count: Array, tally: Array
    ) -> tuple[Chunk, Array]:
        """Simulate the first `count` runs of a chunk, and add them to `tally`."""
        schedule, node = job.schedule, jnp.arange(job.n, dtype=jnp.int32)[:, None]

        def price(infected: Array, step: Any) -> Array:
            if job.cost is None:
                return jnp.zeros(job.lanes, jnp.float32)
            return (infected * job.cost[:, None]).sum(0) * jnp.exp(-job.decay * step)

        def batch(index: Array, carry: tuple) -> tuple:
            out, tally = carry
            row = index * job.lanes + jnp.arange(job.lanes, dtype=jnp.int32)
            seed, wanted = list(get(seeds, row).T), row < count
            if given is None:
                infected = starts_infected(seed, node, job.initial[:, None]).astype(jnp.int8)
                removed = jnp.zeros_like(infected)
            else:
                infected, removed = (get(part, row).T for part in given)

            def segment(index: Array, carry: tuple) -> tuple:
                begin, length, phase = (get(column, index) for column in schedule[:3])
                advance = self._step(job, phase)

                def step(k: Array, carry: tuple) -> tuple:
                    state = advance(words(words(seed, k), node), *carry[0])
                    return state, accumulate(carry[1], price(state[0], k + 1))

                return repeat(begin, (begin + length).astype(jnp.int32), step, carry)

            def output(slot: Array, carry: tuple) -> tuple:
                first = jnp.where(slot > 0, schedule.stop[slot - 1], 0)
                state, cost = repeat(first, schedule.stop[slot], segment, carry[:2])
                tally = record(carry[2], slot, (state[0] * wanted).T, (state[2] * wanted).T)
                totals = put(carry[3], (row, slot), state[0].sum(0, dtype=jnp.int32))
                return state, cost, tally, totals

            cost = price(infected, 0), jnp.zeros(job.lanes, jnp.float32)
            first = (infected, removed, infected + removed), cost, tally, out.infected
            state, cost, tally, totals = repeat(0, len(schedule.stop), output, first)
            last: Any = None, None
            if out.state is not None:
                last = (
                    put(rows, row, part.T) for rows, part in zip(out.state, state[:2], strict=True)
                )
            costs = None if out.cost is None else put(out.cost, row, cost[0])
            return Chunk(totals, costs, out.state and State(*last)), tally

        return repeat(0, -(-count // job.lanes), batch, (empty_chunk(job, len(seeds)), tally))

    def _step(self, job: Job, phase: Array) -> Any:
        """The function that takes (infected, removed, ever infected) through one step."""
        beta, delta, background = jax.tree.map(lambda rows: rows[phase % len(rows)], self.rates)
        outside = jnp.zeros(job.n, jnp.float32) if background is None else background
        weights = self.graph.incoming.weigh(hazard(beta))

        def by_lane(function: Any, x: Array) -> Array:
            return jax.vmap(function, in_axes=1, out_axes=1)(x)

        def nodes(word: Words, infected: Array, removed: Array, ever: Array) -> tuple:
            force = by_lane(
                lambda x: self.graph.incoming.apply(weights, x), infected.astype(beta.dtype)
            )
            chance = -jnp.expm1(-force - hazard(outside)[:, None])
            chance = jnp.where(infected > 0, delta[:, None], jnp.where(removed > 0, 0, chance))
            after = infected ^ (uniform(word[1], word[0]) < chance)
            return after, removed | (infected & ~after & job.immune), ever | after

        def people(word: Words, infected: Array, removed: Array, ever: Array) -> tuple:
            size = job.population[:, None]
            share = infected.astype(jnp.float32) / size
            chance = by_lane(lambda x: chance_of_infection(self.graph, beta, outside, x), share)
            trials = jnp.stack([size - infected - removed, infected])
            chances = jnp.stack([chance, jnp.broadcast_to(delta[:, None], chance.shape)])
            cases, healed = binomial(words(word, jnp.arange(2)[:, None, None]), trials, chances)
            infected, removed = infected + cases - healed, removed + healed * job.immune
            return infected, removed, infected + removed

        return nodes if job.population is None else people
