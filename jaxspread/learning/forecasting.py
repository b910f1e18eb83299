"""The rows after a record: runs of their observations, and draws of their rates."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxspread._checks import Floats
from jaxspread.learning import likelihood
from jaxspread.learning.clock import Forcing, Mixtures
from jaxspread.learning.densities import TINY, sample
from jaxspread.learning.drift import Drift
from jaxspread.learning.model import Entry, Model, Row, Situation
from jaxspread.learning.posterior import Posterior
from jaxspread.learning.problem import Problem
from jaxspread.learning.starts import Starts, plausible, starts_at

_MOST_SAMPLES = 2.5e8
# The most numbers in one array of a batch of runs.
_BATCH = 2**24
# Runs share at least this many draws of the parameters, each with a future of its own.
_SHARED = 80


class Forecast(NamedTuple):
    """A `Band` for rows to come, with the runs behind it on the first axis of `samples`."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    samples: np.ndarray

    def __repr__(self) -> str:
        return (
            f"Forecast(mean, low and high of shape {self.mean.shape}, {len(self.samples):,} runs)"
        )


def forecast(
    problem: Problem,
    posterior: Posterior,
    future: tuple[Mixtures, Forcing],
    runs: int,
    random: np.random.Generator,
    damping: float,
    last: int = -1,
) -> np.ndarray:
    """Runs of the rows after row `last`, each with its own parameters and its own chance.

    The result is ``(runs, outbreaks, steps, nodes)``. A run draws a row from its prediction, and
    then takes that row as seen. So its drift wanders as far as the record's could have.
    """
    model, (mixtures, clock) = problem.model, future
    steps = len(clock.mixture)
    if runs * steps * model.values[0].size > _MOST_SAMPLES:
        raise ValueError(
            f"{runs:,} runs of {steps:,} steps on {len(model.population):,} nodes pass the limit "
            f"of {_MOST_SAMPLES:,.0f} values. Ask for fewer runs or steps."
        )
    ahead = eqx.tree_at(lambda m: m.mixtures, model, mixtures)
    # A plain model rolls the record out for every run. Others do so for fewer, and share them.
    held = model.values.size if model.plain else model.values[0].size * model.course.size
    work = max(held, model.beta.size * model.values.shape[2], 1)
    size = -(-runs // -(-runs * work // _BATCH))
    samples = np.empty((-(-runs // size), size, steps, *model.values.shape[1:]))
    scale = _noise(model, posterior.value) if model.family == "normal" else None
    shared = (
        None if model.plain else plausible(problem, posterior, min(runs, _SHARED), random, last)
    )
    for number, batch in enumerate(samples):
        if shared is None:
            thetas, state, growth = starts_at(model, posterior.sample(size, random), last)[0]
        else:
            thetas, state, growth = shared.at((number * size + np.arange(size)) % len(shared.theta))
        for k in range(steps):
            now = jax.tree.map(lambda column, k=k: column[k], clock)
            if growth is not None and state.belief is not None:
                mean = growth.damped(np.asarray(state.belief.mean), damping)
                state = state._replace(belief=state.belief._replace(mean=mean))
            unseen = np.zeros_like(batch[:, k])
            predicted = _step(ahead, thetas, state, now, unseen, False, scale)[1:]
            row, spread, most = jax.tree.map(np.asarray, predicted)
            mean = row.mean
            if row.variance is not None:
                common = random.normal(0, np.sqrt(row.variance))[:, None]
                mean = mean + row.spread * np.expm1(row.power * common)
            if model.kind == "counts":
                mean = np.clip(mean, 0, most)
            batch[:, k] = sample(model.family, random, mean, spread)
            state = _step(ahead, thetas, state, now, batch[:, k], True, scale)[0]
    return np.moveaxis(samples.reshape(-1, *samples.shape[2:])[:runs], -1, 1)


@jax.jit
def _noise(model: Model, theta: Floats) -> tuple[Floats, Floats]:
    """The fitted noise of a prevalence, and its power."""
    power = model.split(theta)["noise_power"]
    return likelihood.noise_scale(model, model.rollout(theta)[1].mean, power), power


@jax.jit
def _step(
    model: Model,
    thetas: Floats,
    states: Situation,
    clock: Forcing,
    values: Floats,
    seen: Any,
    noise: Any,
) -> tuple[Situation, Row, Floats, Floats]:
    """Each run's next state, the prediction and its spread, and the most cases there can be."""

    def one(
        theta: Floats, state: Situation, value: Floats
    ) -> tuple[Situation, Row, Floats, Floats]:
        part = model.split(theta)
        most = state.pool.susceptible * model.population[:, None] * part.get("reporting", 1.0)
        entry = Entry(value, seen, seen, jnp.zeros((1, 1), int))
        state, row = model.advance(part, model.per_step(part), state, clock, entry)
        if model.family == "normal":
            spread = noise[0] * likelihood.relative_level(model, row.mean) ** noise[1]
        else:
            spread = likelihood.shape_of(model, theta, row.mean)
        return state, row, spread, most * model.weekday(part, clock.weekday)

    return jax.vmap(one)(thetas, states, values)


def factors(
    model: Model,
    starts: Starts,
    clock: Forcing,
    random: np.random.Generator | None,
    cases: np.ndarray,
    damping: float,
) -> np.ndarray:
    """Factors on the transmission into each node: ``(draws, 1 + steps, nodes)``.

    The first is that of the last row of the first outbreak; the others are those of the steps of
    `clock`. Without `random` the drift takes its expected path. With it, each draw has a path and
    shocks of its own, and the overdispersion of a row with these expected `cases`.
    """
    (thetas, (_, beliefs), growth), steps = starts, len(clock.mixture)
    clock = jax.tree.map(lambda old, new: np.concatenate([old[-1:], new]), model.clock, clock)
    logs, drift, dispersion = jax.tree.map(np.array, _ingredients(model, thetas, clock, cases))
    if beliefs is not None:
        noise = np.zeros((4, len(thetas), steps + 1))
        noise = noise if random is None else random.standard_normal(noise.shape)
        values, vectors = np.linalg.eigh(beliefs.covariance[:, 0])
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        level, slope = beliefs.mean[:, 0].T + np.einsum("dij,jd->id", root, noise[:2, :, 0])
        logs[:, 0] += level[:, None]
        for k in range(1, steps + 1):
            if growth is not None:
                level, slope = growth.damped(np.stack([level, slope], -1)[:, None], damping)[:, 0].T
            slope = drift.smooth * slope + np.sqrt(drift.noise) * noise[2, :, k]
            level = drift.keep * level + slope
            logs[:, k] += (level + np.sqrt(drift.shock) * noise[3, :, k])[:, None]
    result = np.exp(logs)
    if random is not None and model.family == "negative_binomial":
        dispersion = np.broadcast_to(dispersion[:, None], result[:, 1:].shape) + TINY
        result[:, 1:] *= random.gamma(1 / dispersion, dispersion)
    return result


@jax.jit
def _ingredients(
    model: Model, thetas: Floats, clock: Forcing, cases: Floats
) -> tuple[Floats, Drift, Floats]:
    """What `factors` draws from. Noise that is only in the reporting is left out."""

    def one(theta: Floats) -> tuple[Floats, Drift, Floats]:
        part = model.split(theta)
        logs = jax.vmap(lambda now: model.log_factor(part, now))(clock)
        drift = Drift.of(part)
        drift = drift._replace(shock=drift.shock * jnp.squeeze(part.get("shock_gain", 1.0)) ** 2)
        return logs, drift, part.get("gain", 1.0) * model.dispersion(part, cases)

    return jax.vmap(one)(thetas)
