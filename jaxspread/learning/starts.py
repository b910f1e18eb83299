"""Where forecasts and runs start: draws of the parameters, each with its state at the last row."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspread._checks import Floats
from jaxspread.learning import likelihood
from jaxspread.learning.compiling import compiled
from jaxspread.learning.course import Pool
from jaxspread.learning.densities import TINY
from jaxspread.learning.drift import Drift
from jaxspread.learning.model import Model, Part, Situation
from jaxspread.learning.paths import reproduction
from jaxspread.learning.posterior import Posterior
from jaxspread.learning.problem import Problem

# The draws that are tried at a time, and the most numbers that they may hold in one array.
_TRIED, _MOST_NUMBERS = 128, 2**24
# A change of transmission in a row that records with no drift at all can seem to have.
_SLIGHT = 0.01


class Growth(NamedTuple):
    """What `damped` needs of each run.

    Attributes:
        level: that of the drift at which R is 1, in each outbreak.
        speed: the drift's usual change in a row.
        forgetting: the share of the way to its long-run level that it goes in a row.
    """

    level: Floats
    speed: Floats
    forgetting: Floats

    @classmethod
    def of(cls, model: Model, part: Part, pool: Pool, row: int) -> "Growth":
        """From the state at `row`. Growth that the season brings does not count."""
        clock = jax.tree.map(lambda array: array[jnp.where(row < 0, row, row - 1)], model.clock)
        usual = part | {"season": 0 * part["season"]} if "season" in part else part
        factor = model.log_factor(usual, clock)[:, None]
        number = reproduction(model, model.per_step(part), pool, clock, factor)[0]
        return cls(
            -jnp.log(number + TINY), jnp.exp(part["drift_size"]), 1 - Drift.of(part).keep[None]
        )

    def damped(self, drift: np.ndarray, damping: float) -> np.ndarray:
        """The drift's level and slope, ``(runs, outbreaks, 2)``, after one row's damping.

        Growth does not last: people respond to it, and the susceptible run out. So what log R has
        above 0 fades, and the faster the more that transmission has been seen to move. Nor is R
        drawn back to a long-run level above 1. A drift too slight to be real brings neither.
        """
        level, slope = np.moveaxis(drift, -1, 0)
        real = (damping > 0) * self.speed**2 / (self.speed**2 + _SLIGHT**2)
        excess, fading = np.maximum(level - self.level, 0), -np.expm1(-damping * real * self.speed)
        level = level - fading * excess + real * self.forgetting * np.minimum(self.level, 0)
        return np.stack([level, slope - fading * (excess > 0) * np.maximum(slope, 0)], -1)


class Starts(NamedTuple):
    """One entry for each draw. `growth` is None without a drift."""

    theta: Floats
    state: Situation
    growth: Growth | None

    def at(self, index: np.ndarray) -> "Starts":
        return jax.tree.map(lambda array: np.asarray(array)[index], self)


@compiled
def starts_at(model: Model, thetas: Floats, row: int) -> tuple[Starts, Any]:
    """The start of each of `thetas` at `row`, and its loss unless the model is plain."""

    def one(theta: Floats) -> tuple[Starts, Any]:
        loss, (states, _) = likelihood.whole_loss(model, theta)
        state, growth = jax.tree.map(lambda array: array[row], states), None
        if model.has("drift_size"):
            growth = Growth.of(model, model.split(theta), state.pool, row)
        return Starts(theta, state, growth), None if model.plain else loss

    return jax.vmap(one)(thetas)


def plausible(
    problem: Problem, posterior: Posterior, least: int, random: np.random.Generator, row: int = -1
) -> Starts:
    """At least so many draws from the normal approximation that the record does not contradict.

    Where the record is short or the model rich, that approximation has tails in which the true
    posterior has no weight, and a few draws from there would swamp a forecast. So a draw is kept
    with the chance of its importance weight, relative to the median weight and tempered by the
    spread that all weights share.
    """
    model, batches, kept = problem.model, [], 0
    size = int(np.clip(_MOST_NUMBERS // max(model.values.size, model.beta.size), 8, _TRIED))
    while kept < least:
        noise = random.standard_normal((size, len(posterior.value)))
        starts, loss = starts_at(model, posterior.from_noise(noise), row)
        prior = 0.5 * (problem.surprise(np.asarray(starts.theta))[0] ** 2).sum(1)
        expected = 0.5 * (noise[:, np.unique(posterior.root.indices)] ** 2).sum(1)
        excess = np.nan_to_num(np.asarray(loss) + prior - expected, nan=np.finfo(float).max)
        low, median = np.quantile(excess, [0.16, 0.5])
        keep = np.flatnonzero(
            excess - median <= max(median - low, 1) * random.exponential(size=size)
        )
        batches.append(starts.at(keep))
        kept += len(keep)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *batches)
