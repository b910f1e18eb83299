"""The states that a chunk of runs begin in, where a kernel does not draw them itself."""

import jax.numpy as jnp
from jax import Array

from jaxspread.dynamics.kernels.job import Job, first_words
from jaxspread.dynamics.runs import LatentState, State
from jaxspread.dynamics.sampling.binomial import binomial
from jaxspread.dynamics.sampling.draws import Words, exponential, uniform, words


def first_state(job: Job, seed: Array, count: Array) -> State | LatentState:
    """A state for each row of `seed`. Rows after the first `count` hold nobody."""
    word = first_words(list(seed.T[..., None]), jnp.arange(job.n, dtype=jnp.int32))
    wanted = jnp.arange(len(seed))[:, None] < count
    people = wanted * (jnp.ones(job.n, jnp.int8) if job.population is None else job.population)

    def draw(word: Words, among: Array, share: Array, of: Array | float) -> Array:
        """Each of `among` with probability `share` over `of`."""
        chance = jnp.minimum(share / jnp.maximum(of, jnp.finfo(jnp.float32).tiny), 1)
        if job.population is None:
            return among & (uniform(word[1], word[2]) < chance)
        return binomial(word, among, chance)

    if job.start is None:
        infected = binomial(word, people, job.initial)
        return State(infected, jnp.zeros_like(infected))
    initial, latent, immune = job.start.initial, job.start.exposed, job.start.immune
    if job.start.one:
        # The winner of a race of exponential times, which needs no long sum in 32 bits.
        weight = initial + latent
        race = jnp.where(weight > 0, exponential(word[3], word[4]) / weight, jnp.inf)
        source = jnp.minimum(people, jnp.arange(job.n) == race.argmin(1, keepdims=True))
        exposed = draw(words(word, 1), source, latent, weight)
        infected, left = source - exposed, 1.0
    else:
        infected = draw(word, people, initial, 1.0)
        exposed = draw(words(word, 1), people - infected, latent, 1 - initial)
        left = 1 - initial - latent
    removed = draw(words(word, 2), people - infected - exposed, immune, left)
    if job.start.stopped is not None:
        infected, exposed = (
            jnp.where(job.start.stopped > 0.5, 0, part) for part in (infected, exposed)
        )
    if job.model is not None and job.model.latent:
        return LatentState(infected, removed, exposed)
    return State(infected, removed)
