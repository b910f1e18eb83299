"""What a fitted model expects one row ahead: bands, and scores on rows that it has not seen."""

from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxspread.learning import likelihood
from jaxspread.learning.densities import log_density
from jaxspread.learning.observations import Observations
from jaxspread.learning.problem import build
from jaxspread.learning.search import refits
from jaxspread.learning.settings import Settings
from jaxspread.network import Network


class Band(NamedTuple):
    """A prediction and the limits within which an observation should fall."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __repr__(self) -> str:
        return f"Band(mean, low and high of shape {self.mean.shape})"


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
    """Refit before every `every`-th of `rows`."""
    whole = build(guess, obs, settings).model
    blocks = np.split(rows, np.arange(every, len(rows), every))
    means, spreads, converged = [], [], True
    optima = refits(guess, obs, settings, [block[0] for block in blocks])
    for block, optimum in zip(blocks, optima, strict=True):
        theta, converged = optimum.information.theta, converged and optimum.converged
        model = optimum.information.problem.model
        # Noise is still judged on the earlier rows alone, but the drift follows every row seen.
        scored = whole.scored if model.filtered else model.scored
        record = whole.values, whole.seen, whole.below, scored
        model = eqx.tree_at(lambda m: (m.values, m.seen, m.below, m.scored), model, record)
        point = likelihood.evaluate(model, theta)
        means.append(np.asarray(point.mean)[block])
        spreads.append(np.asarray(point.spread)[block])
    mean, spread = (obs.shaped(np.concatenate(parts)) for parts in (means, spreads))
    observed, family = obs.values[..., rows, :], settings.predictive
    density = log_density(family, np.nan_to_num(observed), mean, spread)
    log_score = np.where(np.isnan(observed), np.nan, -np.asarray(density))
    predicted = band(family, mean, spread, level)
    return Scores(rows, observed, *predicted, log_score, bool(converged))
