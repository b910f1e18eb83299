"""The sweep method: update every node at every step.

It serves populations, whose draws are binomial, and steps in which most edges would fire anyway.
States are (n, lanes), so that one look-up of an edge serves a whole row of runs.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxspread.dynamics.compartments import Compartments
from jaxspread.dynamics.deterministic import chance_of_infection
from jaxspread.dynamics.kernels.events import hazard
from jaxspread.dynamics.kernels.job import Chunk, Job, empty_chunk, record, starts_infected
from jaxspread.dynamics.runs import LatentState, State
from jaxspread.dynamics.sampling.binomial import binomial
from jaxspread.dynamics.sampling.draws import Words, uniform, words
from jaxspread.dynamics.sampling.loops import accumulate, get, put, repeat
from jaxspread.network.operators import Operators


class _Nodes(NamedTuple):
    """How many are in each phase, as (n, lanes), and each lane's cases so far.

    `phases` lists the latent ones and then the infectious ones. `laps` counts the times that the
    unsigned `cases` has wrapped round.
    """

    phases: list[Array]
    removed: Array
    ever: Array
    cases: Array
    laps: Array


class Sweep(eqx.Module):
    """The edges, and the probabilities per step of `beta`, `delta` and `background` by phase."""

    graph: Operators
    rates: tuple
    tallies_changes: ClassVar[bool] = False

    @classmethod
    def build(cls, job: Job, graph: Operators, rates: tuple) -> "Sweep":
        return cls(graph, rates)

    def totals(self, tally: Array) -> Array:
        return tally

    def run(
        self, job: Job, seeds: Array, given: State | LatentState | None, count: Array, tally: Array
    ) -> tuple[Chunk, Array]:
        """Simulate the first `count` runs of a chunk, and add them to `tally`."""
        schedule, node = job.schedule, jnp.arange(job.n, dtype=jnp.int32)[:, None]
        latent, infectious = (job.model or Compartments()).phases()

        def price(nodes: _Nodes, step: Any) -> Array:
            if job.cost is None:
                return jnp.zeros(job.lanes, jnp.float32)
            infected = _total(nodes.phases[latent:])
            return (infected * job.cost[:, None]).sum(0) * jnp.exp(-job.decay * step)

        def batch(index: Array, carry: tuple) -> tuple:
            out, tally = carry
            row = index * job.lanes + jnp.arange(job.lanes, dtype=jnp.int32)
            seed, wanted = list(get(seeds, row).T), row < count
            if given is None:
                infected = starts_infected(seed, node, job.initial[:, None]).astype(jnp.int8)
                removed, exposed = jnp.zeros_like(infected), []
            else:
                infected, removed, *exposed = (get(part, row).T for part in given)
            nobody = jnp.zeros_like(infected)
            phases = [*exposed, *[nobody] * (latent - len(exposed))]
            phases += [infected, *[nobody] * (infectious - 1)]
            cases = _total(phases).sum(0, dtype=jnp.uint32)
            nodes = _Nodes(phases, removed, _total(phases) + removed, cases, jnp.zeros_like(row))

            def segment(index: Array, carry: tuple) -> tuple:
                begin, length, phase = (get(column, index) for column in schedule[:3])
                advance = self._step(job, phase)

                def step(k: Array, carry: tuple) -> tuple:
                    nodes = advance(words(words(seed, k), node), carry[0])
                    return nodes, accumulate(carry[1], price(nodes, k + 1))

                return repeat(begin, (begin + length).astype(jnp.int32), step, carry)

            def output(slot: Array, carry: tuple) -> tuple:
                first = jnp.where(slot > 0, schedule.stop[slot - 1], 0)
                nodes, cost = repeat(first, schedule.stop[slot], segment, carry[:2])
                infected, out = _total(nodes.phases[latent:]), carry[3]
                tally = record(carry[2], slot, (infected * wanted).T, (nodes.ever * wanted).T)
                counts = {"infected": infected.sum(0, dtype=jnp.int32), "cases": nodes.cases}
                if out.laps is not None:
                    counts["laps"] = nodes.laps
                if latent:
                    counts["exposed"] = _total(nodes.phases[:latent]).sum(0, dtype=jnp.int32)
                written = {
                    name: put(getattr(out, name), (row, slot), counts[name]) for name in counts
                }
                return nodes, cost, tally, out._replace(**written)

            cost = price(nodes, 0), jnp.zeros(job.lanes, jnp.float32)
            first = nodes, cost, tally, out._replace(state=None)
            nodes, cost, tally, done = repeat(0, len(schedule.stop), output, first)
            if out.state is not None:
                last = [_total(nodes.phases[latent:]), nodes.removed]
                last += [_total(nodes.phases[:latent])] if latent else []
                parts = (put(rows, row, part.T) for rows, part in zip(out.state, last, strict=True))
                done = done._replace(state=type(out.state)(*parts))
            costs = None if out.cost is None else put(out.cost, row, cost[0])
            return done._replace(cost=costs), tally

        return repeat(0, -(-count // job.lanes), batch, (empty_chunk(job, len(seeds)), tally))

    def _step(self, job: Job, phase: Array) -> Callable[[Words, _Nodes], _Nodes]:
        """The function that takes the nodes through one step. `job.model` counts time in steps."""
        beta, delta, background = jax.tree.map(lambda rows: rows[phase % len(rows)], self.rates)
        outside = jnp.zeros(job.n, jnp.float32) if background is None else background
        weights = self.graph.incoming.weigh(hazard(beta))
        model = job.model or Compartments()
        latent, infectious = model.phases()
        # The chance of leaving each phase, and then the immune compartment.
        exits = [jnp.float32(latent / (model.latent or 1))] * latent
        exits += [delta[:, None] * infectious] * infectious
        exits += [jnp.float32(1 / model.immunity)] if model.wanes else []

        def by_lane(function: Callable[[Array], Array], x: Array) -> Array:
            return jax.vmap(function, in_axes=1, out_axes=1)(x)

        def individuals(word: Words, counts: list[Array], infected: Array) -> list[Array]:
            force = by_lane(
                lambda x: self.graph.incoming.apply(weights, x), infected.astype(beta.dtype)
            )
            chances = [-jnp.expm1(-force - hazard(outside)[:, None]), *exits]
            # A node is in one compartment, so one draw serves them all.
            draw = uniform(word[1], word[0])
            return [held & (draw < chance) for held, chance in zip(counts, chances, strict=True)]

        def people(word: Words, counts: list[Array], infected: Array) -> list[Array]:
            share = infected.astype(jnp.float32) / job.population[:, None]
            chance = by_lane(lambda x: chance_of_infection(self.graph, beta, outside, x), share)
            chances = jnp.stack([chance, *(jnp.broadcast_to(p, chance.shape) for p in exits)])
            keys = words(word, jnp.arange(len(counts))[:, None, None])
            return list(binomial(keys, jnp.stack(counts), chances))

        def advance(word: Words, nodes: _Nodes) -> _Nodes:
            crowded = job.population is not None
            size = job.population[:, None] if crowded else 1
            counts = [size - _total(nodes.phases) - nodes.removed, *nodes.phases]
            counts += [nodes.removed] if model.wanes else []
            draw = people if crowded else individuals
            moved = draw(word, counts, _total(nodes.phases[latent:]))
            phases = [held + moved[k] - moved[k + 1] for k, held in enumerate(nodes.phases)]
            removed = nodes.removed + moved[len(phases)] * job.immune
            removed = removed - moved[-1] if model.wanes else removed
            ever = _total(phases) + removed if crowded else nodes.ever | moved[0]
            cases = nodes.cases + moved[0].sum(0, dtype=jnp.uint32)
            return _Nodes(phases, removed, ever, cases, nodes.laps + (cases < nodes.cases))

        return advance


def _total(counts: list[Array]) -> Array:
    return sum(counts[1:], counts[0])
