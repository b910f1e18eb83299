"""What a fitted model expects: bands, forecasts, and scores on rows that it has not seen."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxspread._checks import Floats
from jaxspread.learning import likelihood
from jaxspread.learning.model import Clock, Model, State
from jaxspread.learning.observations import Observations
from jaxspread.learning.posterior import Posterior
from jaxspread.learning.problem import build, clock_of
from jaxspread.learning.search import search
from jaxspread.learning.settings import Settings
from jaxspread.network import Network

_MOST_SAMPLES = 2.5e8


class Band(NamedTuple):
    """A prediction and the limits within which an observation should fall."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __repr__(self) -> str:
        return f"Band(mean, low and high of shape {self.mean.shape})"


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


@dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """One-step forecasts of `rows`, each made from earlier rows alone.

    Attributes:
        log_score: the negative log probability, or density, of each observation; NaN if unseen.
        converged: whether every fit behind them converged.
    """

    rows: np.ndarray
    observed: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    log_score: np.ndarray
    converged: bool

    @property
    def score(self) -> float:
        """The mean log score. Lower is better."""
        return float(np.nanmean(self.log_score))

    @property
    def absolute_error(self) -> float:
        """The mean distance between an observation and its predicted mean."""
        return float(np.nanmean(np.abs(self.observed - self.mean)))

    @property
    def coverage(self) -> float:
        """The share of observations within their bands."""
        inside = (self.low <= self.observed) & (self.observed <= self.high)
        return float(inside[~np.isnan(self.observed)].mean())

    def __repr__(self) -> str:
        return (
            f"Scores(rows {self.rows[0]} to {self.rows[-1]}: log score {self.score:.4g}, absolute "
            f"error {self.absolute_error:.4g}, {self.coverage:.0%} within their bands"
            f"{', not converged' * (not self.converged)})"
        )


def band(family: str, mean: np.ndarray, spread: np.ndarray, level: float) -> Band:
    from scipy import stats

    if family == "normal":
        law = stats.norm(mean, spread)
    elif family == "bernoulli":
        law = stats.bernoulli(np.clip(mean, 0, 1))
    elif family == "poisson":
        law = stats.poisson(mean)
    else:
        law = stats.nbinom(1 / spread, 1 / (1 + spread * mean))
    most = 1 if family in ("normal", "bernoulli") else np.inf
    return Band(mean, *(np.clip(law.ppf((1 + side * level) / 2), 0, most) for side in (-1, 1)))


def rolling(
    guess: Network,
    obs: Observations,
    settings: Settings,
    rows: np.ndarray,
    every: int,
    level: float,
) -> Scores:
    """Refit before every `every`-th of `rows`. Later rows stay, unseen: nothing recompiles."""
    whole, theta = build(guess, obs, settings).model, None
    means, spreads, converged = [], [], True
    for block in np.split(rows, np.arange(every, len(rows), every)):
        optimum = search(
            build(guess, obs.before(block[0]), settings), settings.max_steps, warm=theta
        )
        theta, converged = optimum.information.theta, converged and optimum.converged
        # The noise is still judged on the earlier rows alone, which are the scored ones.
        model = optimum.information.problem.model
        model = eqx.tree_at(lambda m: (m.values, m.seen), model, (whole.values, whole.seen))
        point = likelihood.evaluate(model, theta)
        means.append(np.asarray(point.mean)[block])
        spreads.append(np.asarray(point.spread)[block])
    mean, spread = (obs.shaped(np.concatenate(parts)) for parts in (means, spreads))
    observed = obs.values[..., rows, :]
    density = likelihood.log_density(settings.family, np.nan_to_num(observed), mean, spread)
    log_score = np.where(np.isnan(observed), np.nan, -np.asarray(density))
    predicted = band(settings.family, mean, spread, level)
    return Scores(rows, observed, *predicted, log_score, bool(converged))


def forecast(
    guess: Network,
    obs: Observations,
    settings: Settings,
    posterior: Posterior,
    steps: int,
    runs: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Runs of the rows to come, each with its own parameters and its own chance."""
    model = build(guess, obs, settings).model
    if runs * steps * model.values[0].size > _MOST_SAMPLES:
        raise ValueError(
            f"{runs:,} runs of {steps:,} steps on {guess.n:,} nodes pass the limit of "
            f"{_MOST_SAMPLES:,.0f} values. Ask for fewer runs or steps."
        )
    mixtures, clock = clock_of(guess, obs, settings, obs.rows - 1 + np.arange(steps))
    ahead = eqx.tree_at(lambda m: m.mixtures, model, mixtures)
    work = max(model.values.size, model.beta.size * model.values.shape[2], 1)
    size = -(-runs // -(-runs * work // 2**24))
    samples = np.empty((-(-runs // size), size, steps, *model.values.shape[1:]))
    for batch in samples:
        thetas = posterior.sample(size, random)
        state, scale = _last(model, thetas, posterior.value)
        for k in range(steps):
            now = jax.tree.map(lambda column, k=k: column[k], clock)
            unseen = np.zeros_like(batch[:, k])
            _, mean, spread = _step(ahead, thetas, state, now, unseen, False, scale)
            batch[:, k] = likelihood.sample(
                model.family, random, np.asarray(mean), np.asarray(spread)
            )
            state = _step(ahead, thetas, state, now, batch[:, k], True, scale)[0]
    samples = np.moveaxis(samples.reshape(-1, *samples.shape[2:])[:runs], -1, 1)
    return samples if obs.values.ndim == 3 else samples[:, 0]


@jax.jit
def _last(model: Model, thetas: Floats, fitted: Floats) -> tuple[State, Floats]:
    """Each run's state at the last row, and the fitted noise of a prevalence."""
    states = jax.vmap(lambda theta: jax.tree.map(lambda a: a[-1], model.rollout(theta)[0]))(thetas)
    power = likelihood.shape_of(model, fitted)
    return states, (likelihood.noise_scale(model, model.rollout(fitted)[1], power), power)


@jax.jit
def _step(
    model: Model, thetas: Floats, states: State, clock: Clock, values: Floats, seen: Any, noise: Any
) -> tuple[State, Floats, Floats]:
    def one(theta: Floats, state: State, value: Floats) -> tuple[State, Floats, Floats]:
        part = model.split(theta)
        local = model.local(part, model.per_step(part), state, clock)
        state, mean = model.advance(part, state, local, value, seen)
        if model.family == "normal":
            return state, mean, noise[0] * likelihood.relative_level(model, mean) ** noise[1]
        return state, mean, likelihood.shape_of(model, theta) + 0 * mean

    return jax.vmap(one)(thetas, states, values)
