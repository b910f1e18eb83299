"""What `calibrate` returns."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxspread._checks import whole
from jaxspread.allocation.uncertainty import Draws, Intervals, edges_named
from jaxspread.learning import prediction
from jaxspread.learning.networks import background_of, later, rates_of
from jaxspread.learning.observations import Observations
from jaxspread.learning.posterior import Estimate, Posterior, checked_level, deviations
from jaxspread.learning.prediction import Band, Forecast, Scores
from jaxspread.learning.problem import build
from jaxspread.learning.settings import Settings
from jaxspread.learning.summary import summary
from jaxspread.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Fitted rates, with how far to trust them. Errors come from the Fisher information.

    Attributes:
        network: the fitted rates, populations and background. Its time 0 is the first row.
        log_likelihood: of the record under them, without the prior.
        converged: whether there is next to no log-likelihood left to gain.
        notes: what was assumed, left out or not identified, in sentences.
        expected: each entry's mean given the rows before it, shaped like the observations.
        spread: its standard deviation for prevalence, or overdispersion for counts.
        state: the infected fraction of each node at the last row.
        beta_error, delta_error: standard errors, infinite where nothing is known.
        beta_identified, delta_identified: for each edge and node, whether the data alone give its
            rate to within its own size, or that of the usual rate, and rule out some of the
            possible ones. If not, do not trust its value.
        guess: the network whose rates the fitted factors multiply.
    """

    network: Network
    log_likelihood: float
    converged: bool
    steps: int
    notes: tuple[str, ...]
    observations: Observations
    expected: np.ndarray
    spread: np.ndarray
    state: np.ndarray
    beta_error: np.ndarray
    delta_error: np.ndarray
    beta_identified: np.ndarray
    delta_identified: np.ndarray
    guess: Network
    settings: Settings
    posterior: Posterior

    @property
    def onward(self) -> Network:
        """The fitted network with its time 0 at the last row, to simulate from `state`."""
        obs, background = self.observations, self.settings.background
        net = self.network if background is None else self.network.replace(background=None)
        net = later(net, (obs.rows - 1) * obs.step, obs.step)
        if background is None:
            return net
        return background_of(net, obs, background, self.posterior, obs.rows - 1)

    @property
    def params(self) -> Any:
        """The fitted argument of a rate function; flat if the fit was loaded from a file."""
        if "params" not in self.posterior.where:
            return None
        flat = self.posterior.value[self.posterior.where["params"]]
        if self.settings.rates is None:
            return flat
        with jax.enable_x64(True):
            return build(self.guess, self.observations, self.settings).model.unflatten(flat)

    def estimates(self, level: float = 0.95) -> dict[str, Estimate]:
        """Each kind of parameter that was fitted, with standard errors and intervals."""
        posterior = self.posterior
        return {
            name: estimate
            for name, estimate in posterior.estimates(deviations(level)).items()
            if (posterior.low < posterior.high)[posterior.where[name]].any()
        }

    def uncertainty(self, level: float = 0.95, joint: bool = False) -> Intervals:
        """An interval for each rate, to give to `allocate`.

        Each holds its rate with probability `level`; if `joint`, all hold together with at least
        that. A rate that nothing is known of spans its bounds, which may be infinite.
        """
        posterior, settings, obs = self.posterior, self.settings, self.observations
        free = posterior.low < posterior.high
        spans = [posterior.where.get(f"{rate}_factor", slice(0)) for rate in ("beta", "delta")]
        count = sum(int(free[span].sum()) for span in spans)
        count += self.beta_error.size if settings.beta_groups is None else 0
        z = deviations(level, count if joint else 1)
        estimates = posterior.estimates(z)

        def scaled(name: str, base: np.ndarray, groups: np.ndarray) -> list[np.ndarray]:
            ends = estimates[name].low, estimates[name].high
            return [base * np.where(base > 0, end[groups], 0.0) for end in ends]

        if settings.beta_groups is None:
            beta, error = self.network.beta, self.beta_error
            most = np.inf if obs.kind == "counts" else 1 / obs.step
            # On the log scale while that is the narrower, so that limits stay positive.
            near = z * error < beta
            ratio = np.exp(z * np.where(near, error, 0) / np.where(near, beta, 1))
            high = np.where(near, beta * ratio, beta + (np.e - 1) * z * error)
            limits = [np.where(near, beta / ratio, 0.0), np.minimum(high, most)]
        else:
            limits = scaled("beta_factor", self.guess.beta, settings.beta_groups)
        if settings.delta_groups is not None:
            limits += scaled("delta_factor", self.guess.delta, settings.delta_groups)
        return Intervals(*limits)

    def draws(self, count: int = 100, seed: int = 0, aggregate: str = "worst") -> Draws:
        """Networks drawn from the normal approximation, which keep the rates' correlations.

        A rate that nothing is known of is drawn evenly between its bounds.
        """
        posterior, random = self.posterior, np.random.default_rng(whole("seed", seed))
        unbounded = np.isinf(self.beta_error)
        if self.settings.beta_groups is not None:
            unbounded &= np.isinf(self.uncertainty().beta_high)
        if (edges := np.flatnonzero(np.atleast_2d(unbounded).any(0))).size:
            raise ValueError(
                f"The data say nothing of the rate of {edges_named(self.network, edges)}, so it "
                "cannot be drawn. Calibrate with prior= or bounds=, or share rates through per=."
            )
        thetas = posterior.sample(whole("count", count, 1), random)
        even = np.isinf(posterior.error) & np.isfinite(posterior.high - posterior.low)
        thetas[:, even] = random.uniform(
            posterior.low[even], posterior.high[even], (count, even.sum())
        )
        with jax.enable_x64(True):
            model = build(self.guess, self.observations, self.settings).model
            beta, delta = rates_of(self.guess, model, thetas)
        return Draws(beta, None if self.settings.delta_groups is None else delta, aggregate)

    def bands(self, level: float = 0.95) -> Band:
        """Where each observation should have fallen, given the rows before it."""
        family = self.settings.family
        return prediction.band(family, self.expected, self.spread, checked_level(level))

    def forecast(
        self, steps: int, level: float = 0.95, runs: int = 1_000, seed: int = 0
    ) -> Forecast:
        """The next `steps` rows, with the uncertainty of both the parameters and chance."""
        level, random = checked_level(level), np.random.default_rng(whole("seed", seed))
        sizes = whole("steps", steps, 1), whole("runs", runs, 1)
        with jax.enable_x64(True):
            samples = prediction.forecast(
                self.guess, self.observations, self.settings, self.posterior, *sizes, random
            )
        ends = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")
        return Forecast(samples.mean(0), ends[0], ends[1], samples)

    def rolling(
        self, start: int, stop: int | None = None, every: int = 1, level: float = 0.95
    ) -> Scores:
        """Forecast each row from `start` up to `stop` by a model fitted to earlier rows alone.

        Rows count from 0, and from the end if negative. The model is fitted again, by the default
        optimiser, before every `every`-th row.
        """
        obs = self.observations
        ends = (
            whole("start", start, -obs.rows),
            None if stop is None else whole("stop", stop, -obs.rows),
        )
        rows = np.arange(obs.rows)[slice(*ends)]
        if (stop or 0) > obs.rows or np.isnan(obs.values[..., rows, :]).all():
            raise ValueError(
                f"start={start} and stop={stop} must span something seen in the {obs.rows} rows."
            )
        if np.isnan(obs.values[..., 1 : rows[0], :]).all():
            raise ValueError(f"start={start} leaves no step of the record to fit: start later.")
        choices = whole("every", every, 1), checked_level(level)
        with jax.enable_x64(True):
            return prediction.rolling(self.guess, obs, self.settings, rows, *choices)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        title = (
            f"Fit({self.observations.kind}, {self.settings.family.replace('_', ' ')}: "
            f"log-likelihood {self.log_likelihood:,.2f}, {state} in {self.steps:,} steps)"
        )
        return summary(title, self.estimates(), self.notes)
