"""Forecasts from earlier origins, each by a fit to earlier rows alone, against what came."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxspread.learning.calendar import days_apart, row_of
from jaxspread.learning.clock import WEEK, clock_of
from jaxspread.learning.covariance import posterior_of, precision
from jaxspread.learning.forecasting import forecast
from jaxspread.learning.observations import Observations
from jaxspread.learning.search import refits
from jaxspread.learning.settings import Settings
from jaxspread.network import Network

if TYPE_CHECKING:
    import pandas as pd

# The 23 quantiles that the forecast hubs ask for.
QUANTILES = np.round([0.01, 0.025, *np.arange(0.05, 0.96, 0.05), 0.975, 0.99], 3)
_MOST_ORIGINS, _LEAST_ROWS = 8, 6
# A 95% band that holds less than this share is reported. Few origins give a noisy share.
_POOR_COVERAGE = 0.8


def quantiles(samples: np.ndarray) -> np.ndarray:
    """The `QUANTILES` of runs on the first axis. They are whole numbers if the runs are."""
    return np.quantile(samples, QUANTILES, 0, method="inverted_cdf")


def interval_score(predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The weighted interval score of `QUANTILES` on the first axis (Bracher et al. 2021).

    It is twice the mean quantile loss, and so the absolute error of a forecast with no spread.
    """
    error, level = observed - predicted, QUANTILES.reshape(-1, *[1] * np.ndim(observed))
    return 2 * np.maximum(level * error, (level - 1) * error).mean(0)


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts from several origins. Lower scores are better, and their unit is the record's.

    The arrays are ``(origins, steps, nodes + 1)``, with the total of the nodes seen last, and NaN
    where nothing was seen.

    Attributes:
        origins: how many rows each fit could use.
        observed: what came.
        median, low, high: the forecast and its 95% band.
        scores: its weighted interval score.
        last_value_scores: that of the last value, or for daily rows the last week's mean.
        baseline_scores: that of the same value with a spread like the forecast hubs' baseline's,
            from how far the record has moved over as many rows before.
        period: the rows in a line of `table`: 7 for daily rows, and otherwise 1.
        converged: whether every fit converged.
    """

    origins: np.ndarray
    observed: np.ndarray
    median: np.ndarray
    low: np.ndarray
    high: np.ndarray
    scores: np.ndarray
    last_value_scores: np.ndarray
    baseline_scores: np.ndarray
    period: int
    converged: bool

    def summary(self, steps: slice = slice(None)) -> dict[str, float]:
        """The mean scores and the coverage of the 95% band, by node and of the total."""
        inside = (self.low <= self.observed) & (self.observed <= self.high)
        columns = {
            "score": self.scores,
            "last_value": self.last_value_scores,
            "baseline": self.baseline_scores,
            "coverage": inside,
        }
        known, result = ~np.isnan(self.scores + self.last_value_scores)[:, steps], {}
        for prefix, nodes in (("", slice(-1)), ("total_", slice(-1, None))):
            for name, values in columns.items():
                picked = values[:, steps, nodes][known[..., nodes]]
                result[prefix + name] = float(picked.mean()) if picked.size else np.nan
        return result

    def table(self) -> "pd.DataFrame":
        """`summary` for each horizon, by the week if rows are daily, and for all together."""
        import pandas as pd

        steps, rows = self.scores.shape[1], {}
        for first in range(0, steps, self.period):
            last = min(first + self.period, steps)
            name = str(last) if last == first + 1 else f"{first + 1} to {last}"
            rows[name] = self.summary(slice(first, last))
        frame = pd.DataFrame.from_dict(rows | {"all": self.summary()}, orient="index")
        return frame.dropna(how="all").rename_axis("ahead")

    @property
    def notes(self) -> tuple[str, ...]:
        """Where the forecasts cannot be trusted, in sentences."""
        found, notes = self.summary(), []
        for prefix, what in (("", "by node"), ("total_", "of the total")):
            score, simple = found[prefix + "score"], found[prefix + "last_value"]
            if score > simple:
                notes.append(
                    f"In the backtest, forecasts {what} were worse than the last value: their "
                    f"weighted interval score is {score:.3g} against {simple:.3g}. Do not rely on "
                    "them. Try a drift, a season, or another generation time."
                )
            if (covered := found[prefix + "coverage"]) < _POOR_COVERAGE:
                notes.append(
                    f"In the backtest, the 95% bands {what} held only {covered:.0%} of what came."
                )
        return (*notes, *["Some fits of the backtest did not converge."] * (not self.converged))

    def __repr__(self) -> str:
        title = f"Backtest({len(self.origins)} origins, {self.scores.shape[1]} rows ahead)"
        return "\n".join([title, self.table().to_string(float_format="{:.3g}".format), *self.notes])


def period_of(obs: Observations, settings: Settings) -> int:
    """The rows that are taken together: a week's if they are days, and otherwise 1."""
    return WEEK if settings.weekday or days_apart(obs) == 1 else 1


def default_origins(obs: Observations, steps: int, period: int) -> list[int]:
    """A few origins in the later half of the record, if it is long enough."""
    gap = period if period > 1 else steps
    origins = range(obs.rows - gap, max(obs.rows // 2, 2 * period, _LEAST_ROWS) - 1, -gap)
    return sorted(origins[:_MOST_ORIGINS])


def origins_of(
    obs: Observations, given: Iterable[Any] | None, steps: int, period: int
) -> list[int]:
    """The first row that each fit may not use."""
    if given is None:
        if not (origins := default_origins(obs, steps, period)):
            raise ValueError(f"A record of {obs.rows} rows is too short for a backtest.")
        return origins
    rows = [row_of("origins", origin, obs) for origin in given]
    origins = sorted({row + obs.rows * (row < 0) for row in rows})
    if not origins or origins[-1] >= obs.rows or origins[0] < 2:
        raise ValueError(f"origins must be rows from 2 to {obs.rows - 1}, not {rows}.")
    if np.isnan(obs.values[1 : origins[0]]).all():
        raise ValueError(f"The origin {origins[0]} leaves nothing to fit: start later.")
    return origins


def backtest(
    guess: Network,
    obs: Observations,
    settings: Settings,
    steps: int,
    given: Iterable[Any] | None,
    runs: int,
    random: np.random.Generator,
) -> Backtest:
    if obs.values.ndim == 3:
        raise ValueError("A backtest needs one outbreak's record. For several, use fit.rolling.")
    period = period_of(obs, settings)
    origins, results, converged = origins_of(obs, given, steps, period), [], True
    padded = np.pad(obs.values, ((0, steps), (0, 0)), constant_values=np.nan)
    for origin, optimum in zip(origins, refits(guess, obs, settings, origins), strict=True):
        problem, converged = optimum.information.problem, converged and optimum.converged
        posterior = posterior_of(problem, precision(optimum.information))
        ahead = min(steps, obs.rows - origin)
        future = clock_of(guess, obs, settings, origin - 1 + np.arange(steps), origin)
        future = future[0], jax.tree.map(lambda column, k=ahead: column[:k], future[1])
        samples = forecast(problem, posterior, future, runs, random, settings.damping, origin - 1)
        samples = np.pad(samples[:, 0], ((0, 0), (0, steps - ahead), (0, 0)))
        came = padded[origin : origin + steps]
        simple, moves = _last_value(obs.values[:origin], steps, period)
        seen = ~np.isnan(came + simple)
        observed, predicted = _with_total(came, seen), quantiles(_with_total(samples, seen))
        simple = _with_total(np.broadcast_to(simple, came.shape), seen)
        moves = _with_total(moves, seen)
        spread = np.stack([_symmetric(moves[:, k]) for k in range(steps)], 1)
        predicted = np.where(np.isnan(observed), np.nan, predicted)
        band = predicted[np.searchsorted(QUANTILES, [0.5, 0.025, 0.975])]
        score, baseline = (
            interval_score(q, observed) for q in (predicted, np.maximum(simple + spread, 0))
        )
        results.append((observed, *band, score, np.abs(observed - simple), baseline))
    observed, median, low, high, score, last, baseline = np.stack(results, 1)
    found = observed, median, low, high, score, last, baseline
    return Backtest(np.array(origins), *found, period, bool(converged))


def _with_total(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    total = np.where(seen.any(-1), np.where(seen, values, 0).sum(-1), np.nan)
    return np.concatenate([values, total[..., None]], -1)


def _last_value(past: np.ndarray, steps: int, period: int) -> tuple[np.ndarray, np.ndarray]:
    """The last value at each node, and its errors from each earlier row: (rows, steps, nodes)."""
    import pandas as pd

    level = pd.DataFrame(past).rolling(period, min_periods=1).mean().ffill().to_numpy()
    padded = np.pad(past, ((0, steps), (0, 0)), constant_values=np.nan)
    came = np.stack([padded[k : k + len(past)] for k in range(1, steps + 1)], 1)
    return level[-1], came - level[:, None]


def _symmetric(moves: np.ndarray) -> np.ndarray:
    """The `QUANTILES` of `moves` and their negatives together, down each column; 0 if none."""
    both = np.sort(np.concatenate([moves, -moves]), 0)  # NaN goes last.
    rank = QUANTILES[:, None] * np.maximum((~np.isnan(both)).sum(0) - 1, 0)
    return np.nan_to_num(np.take_along_axis(both, np.round(rank).astype(int), 0))
