"""What `calibrate` returns."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxspread._checks import checked, is_traced, whole
from jaxspread.allocation.uncertainty import Draws, Intervals, edges_named
from jaxspread.dynamics import Runs
from jaxspread.dynamics.compartments import Compartments
from jaxspread.learning import forecasting, onward, prediction
from jaxspread.learning.backtest import Backtest, backtest
from jaxspread.learning.calendar import names
from jaxspread.learning.clock import clock_of
from jaxspread.learning.course import Pool
from jaxspread.learning.forecasting import Forecast
from jaxspread.learning.model import Model, Situation, unflattened
from jaxspread.learning.networks import background_of, later, rates_of, shares_at_end
from jaxspread.learning.observations import Observations
from jaxspread.learning.paths import log_interval, paths_of
from jaxspread.learning.posterior import Estimate, Posterior, checked_level, deviations
from jaxspread.learning.prediction import Band, Scores
from jaxspread.learning.problem import Problem, build
from jaxspread.learning.settings import Settings
from jaxspread.learning.starts import Starts, plausible, starts_at
from jaxspread.learning.summary import summary
from jaxspread.network import Network
from jaxspread.solvers.linalg.threads import one_blas_thread

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Fitted rates, with how far to trust them. Errors come from the Fisher information.

    Attributes:
        network: the fitted rates, populations and background. Its time 0 is the first row. If
            transmission changes, the rates have the level of the last row.
        log_likelihood: of the record under them, without the prior.
        converged: whether there is next to no log-likelihood left to gain.
        notes: what was assumed, left out or not identified, in sentences.
        expected: each entry's mean given the rows before it, shaped like the observations.
        spread: its standard deviation for prevalence, or overdispersion for counts.
        state: the infectious fraction of each node at the last row. If the infectious period
            is not exponential, a case counts by the share of it that is left.
        beta_error, delta_error: standard errors, infinite where nothing is known.
        beta_identified, delta_identified: for each edge and node, whether the data alone give its
            rate to within its own size, or that of the usual rate, and rule out some of the
            possible ones. If not, do not trust its value.
        guess: the network whose rates the fitted factors multiply.
        shares: `exposed` and `immune`; None in a file from before they were kept.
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
    shares: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def model(self) -> str | Compartments:
        """The course of the disease, as ``model=`` takes it."""
        return self.settings.model

    @property
    def exposed(self) -> np.ndarray:
        """The fraction of each node that is infected and not yet infectious at the last row."""
        return np.zeros_like(self.state) if self.shares is None else self.shares[0]

    @property
    def immune(self) -> np.ndarray:
        """The fraction of each node that is immune at the last row."""
        if self.shares is not None:
            return self.shares[1]
        if self.model == "sis":
            return np.zeros_like(self.state)
        with jax.enable_x64(True):
            model = self._problem().model
            immune = shares_at_end(model, model.rollout(self.posterior.value)[0])[2]
        return self.observations.shaped(immune[None])[..., 0, :]

    def _problem(self) -> Problem:
        self._refuse_tracing()
        problem = build(self.guess, self.observations, self.settings)
        # What no rates could give was left out of the fit, and stays out.
        mean = np.moveaxis(self.expected.reshape(self.observations.records.shape), 0, -1)
        return (
            problem
            if problem.model.plain or self.settings.family == "normal"
            else problem.possible(mean)
        )

    def _refuse_tracing(self) -> None:
        if is_traced(self.posterior.value):
            raise ValueError(
                "Only a fit's network, onward, state, exposed, immune, expected, params and "
                "log_likelihood can be differentiated. Ask for anything else outside jax.grad."
            )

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
        return unflattened(self.settings.params, flat)

    def estimates(self, level: float = 0.95) -> dict[str, Estimate]:
        """Each kind of parameter that was fitted, with standard errors and intervals.

        Args:
            level: the probability of the intervals.

        Returns:
            An `Estimate` by name, such as ``"beta_factor"``, ``"change"`` or ``"drift_size"``.
        """
        self._refuse_tracing()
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

        Args:
            level: the probability of each interval.
            joint: whether all must hold together.

        Returns:
            `Intervals` about the rates of `network`.
        """
        self._refuse_tracing()
        posterior, settings, obs = self.posterior, self.settings, self.observations
        free = posterior.low < posterior.high
        spans = [posterior.where.get(f"{rate}_factor", slice(0)) for rate in ("beta", "delta")]
        count = sum(int(free[span].sum()) for span in spans)
        count += self.beta_error.size if settings.beta_groups is None or settings.regional else 0
        z = deviations(level, count if joint else 1)
        estimates = posterior.estimates(z)

        def scaled(name: str, base: np.ndarray, groups: np.ndarray) -> list[np.ndarray]:
            ends = estimates[name].low, estimates[name].high
            return [base * np.where(base > 0, end[groups], 0.0) for end in ends]

        if settings.varying or settings.beta_groups is None:
            low, high = log_interval(self.network.beta, self.beta_error, z)
            limits = [low, np.minimum(high, np.inf if obs.kind == "counts" else 1 / obs.step)]
        else:
            limits = scaled("beta_factor", self.guess.beta, settings.beta_groups)
        if settings.delta_groups is not None:
            limits += scaled("delta_factor", self.guess.delta, settings.delta_groups)
        return Intervals(*limits)

    def ahead(self, steps: int) -> Network:
        """`onward`, with a snapshot for each row to come: its season and its expected drift.

        Args:
            steps: how many rows. The rates of the last one persist.

        Returns:
            A network whose `interval` is the time between rows.
        """
        with jax.enable_x64(True):
            model = self._problem().model
            start = starts_at(model, self.posterior.value[None], -1)[0].at(np.arange(1))
            beta, delta = self._rates(model, start, whole("steps", steps, 1), None)
        step = self.observations.step
        return self.onward.replace(beta=beta[0], delta=delta[0], interval=step, periodic=False)

    def draws(
        self, count: int = 100, seed: int = 0, aggregate: str = "worst", steps: int | None = None
    ) -> Draws:
        """Networks drawn from the normal approximation, which keep the rates' correlations.

        A rate that nothing is known of is drawn evenly between its bounds.

        Args:
            count: how many.
            seed: the same seed gives the same draws.
            aggregate: whether a plan makes the ``"worst"`` draw small, or the ``"mean"`` of all.
            steps: without it, the draws are of the rates of `network`, and of where any drift
                stands. With it, they are of ``ahead(steps)``, and each is one future, with its own
                path of the drift, shared shocks and overdispersion.

        Returns:
            `Draws`, to give to `allocate`.
        """
        self._refuse_tracing()
        posterior, random = self.posterior, np.random.default_rng(whole("seed", seed))
        unbounded = np.isinf(self.beta_error)
        if self.settings.beta_groups is not None:
            unbounded &= np.isinf(self.uncertainty().beta_high)
        if (edges := np.flatnonzero(np.atleast_2d(unbounded).any(0))).size:
            raise ValueError(
                f"The data say nothing of the rate of {edges_named(self.network, edges)}, so it "
                "cannot be drawn. Calibrate with prior= or bounds=, or share rates through per=."
            )
        count, steps = whole("count", count, 1), None if steps is None else whole("steps", steps, 1)
        with jax.enable_x64(True):
            problem = self._problem()
            model = problem.model
            if model.plain:  # Its rates to come owe nothing to its state.
                starts = Starts(
                    posterior.sample(count, random), Situation(Pool(None, None), None), None
                )
            else:
                starts = plausible(problem, posterior, count, random).at(np.arange(count))
            even = np.isinf(posterior.error) & np.isfinite(posterior.high - posterior.low)
            ends = posterior.low[even], posterior.high[even]
            starts.theta[:, even] = random.uniform(*ends, (count, even.sum()))
            if steps is None and not model.varying:
                beta, delta = rates_of(self.guess, model, starts.theta)
            else:
                beta, delta = self._rates(model, starts, steps, random)
        return Draws(beta, None if self.settings.delta_groups is None else delta, aggregate)

    def _rates(
        self, model: Model, starts: Starts, steps: int | None, random: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`beta` and `delta` for each of `starts`: at the last row, or in each of `steps` more."""
        obs, damping = self.observations, self.settings.damping
        future = clock_of(self.guess, obs, self.settings, obs.rows - 1 + np.arange(steps or 1))
        cases = np.maximum(self.expected.reshape(obs.records.shape)[0, -1], 1)
        return onward.rates(self.guess, model, starts, future, steps, cases, random, damping)

    def simulate(
        self,
        *,
        key: int,
        runs: int,
        times: Any,
        plan: Any = None,
        **options: Any,
    ) -> Runs:
        """Monte Carlo runs that go on from the last row, each in a future of its own.

        They start from `state`, `exposed` and `immune`, follow `model`, and take their rates from
        `draws`. So they carry the uncertainty of the fit, the drift, shocks and overdispersion.

        Args:
            key: a seed. The same one gives the same futures with and without a plan.
            runs: how many.
            times: when to observe them, counted from the last row.
            plan: a plan made for `onward` or `ahead`, or its network.
            options: other arguments of `simulate`, such as `cost`, `step` or another `initial`.

        Returns:
            `Runs`, as from `simulate`.
        """
        obs, key, runs = self.observations, whole("key", key), whole("runs", runs, 1)
        if obs.values.ndim == 3 and "initial" not in options:
            raise ValueError("This fit has several outbreaks: give the state of one as initial.")
        if options.get("record"):
            raise ValueError("Events are recorded on one network: simulate fit.onward for them.")
        steps = max(int(np.ceil(checked("times", times).max(initial=0) / obs.step)), 1)
        ahead = self.ahead(steps)
        futures = self.draws(onward.futures_for(runs, steps, ahead), key, steps=steps)
        networks = onward.under_plan(futures, ahead, self.onward, getattr(plan, "network", plan))
        given = {"initial": self.state, "model": self.model, "times": times}
        if "initial" not in options:
            if self.settings.compartments.infectious_shape != 1:
                warnings.warn(onward.RESTARTED, stacklevel=2)
            shares = {"exposed": self.exposed, "immune": self.immune}
            given |= {name: share for name, share in shares.items() if share.any()}
        if ahead.population is not None and options.get("step") is None:
            # The fit's own step, cut further if a plan speeds recovery past it.
            step, stages = obs.step / self.settings.substeps, self.settings.compartments.phases()[1]
            fastest = stages * max(float(net.delta.max()) for net in networks)
            options["step"] = step / max(np.ceil(step * fastest - 1e-9), 1)
        return onward.runs_in(networks, key, runs, given | options)

    def reproduction(
        self, level: float = 0.95, by_node: bool = False, outbreak: int = 0
    ) -> "pd.DataFrame":
        """The reproduction number behind each row's cases, given the whole record.

        A node's is how many cases one case there would cause, anywhere, if rates and immunity
        stayed as they then were: the instantaneous number of Fraser (2007). The overall one is
        their mean over the cases of that time. It leaves out the background and passing shocks.

        Args:
            level: the probability of the intervals.
            by_node: whether to give each node's, indexed by time and node.
            outbreak: which record, if several were fitted.

        Returns:
            A DataFrame of ``value``, ``low`` and ``high``, with one row for each of the record's.
        """
        import pandas as pd

        obs, z = self.observations, deviations(level)
        if whole("outbreak", outbreak) >= len(obs.records):
            raise ValueError(f"outbreak is {outbreak}, but there are {len(obs.records)} records.")
        if not np.all(self.network.delta > 0):
            raise ValueError("Some nodes never recover, so they have no reproduction number.")
        with jax.enable_x64(True):
            found = paths_of(self._problem().model, self.posterior)
        value, error = ((p.by_node if by_node else p.overall)[..., outbreak].ravel() for p in found)
        index = pd.Index(names(obs) if obs.times else range(obs.rows), name="time")
        if by_node:
            nodes = pd.Index(self.network.labels or range(self.network.n), tupleize_cols=False)
            index = pd.MultiIndex.from_product([index, nodes], names=["time", "node"])
        low, high = log_interval(value, error, z)
        return pd.DataFrame({"value": value, "low": low, "high": high}, index)

    def bands(self, level: float = 0.95) -> Band:
        """Where each observation should have fallen, given the rows before it.

        Args:
            level: the probability of the band.

        Returns:
            The mean and the limits, each shaped like the observations.
        """
        self._refuse_tracing()
        family = self.settings.predictive
        return prediction.band(family, self.expected, self.spread, checked_level(level))

    def forecast(
        self, steps: int, level: float = 0.95, runs: int = 1_000, seed: int = 0
    ) -> Forecast:
        """The next rows, with the uncertainty of the parameters, the drift, shocks and chance.

        Args:
            steps: how many rows.
            level: the probability of the band.
            runs: how many futures to draw.
            seed: the same seed gives the same runs.

        Returns:
            A `Forecast`. For a total, add up its `samples`, ``(runs, steps, n)``, over the nodes.
        """
        level, random = checked_level(level), np.random.default_rng(whole("seed", seed))
        obs, steps, runs = self.observations, whole("steps", steps, 1), whole("runs", runs, 1)
        with jax.enable_x64(True):
            future = clock_of(self.guess, obs, self.settings, obs.rows - 1 + np.arange(steps))
            samples = forecasting.forecast(
                self._problem(), self.posterior, future, runs, random, self.settings.damping
            )
        samples = samples if obs.values.ndim == 3 else samples[:, 0]
        ends = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")
        return Forecast(samples.mean(0), ends[0], ends[1], samples)

    def backtest(
        self, steps: int, origins: Iterable[Any] | None = None, runs: int = 500, seed: int = 0
    ) -> Backtest:
        """Fit the same model to the rows before each origin, forecast, and score what came.

        It warns if the forecasts are worse than the last value, or their bands too narrow.

        Args:
            steps: how many rows ahead.
            origins: the first row to forecast each time, by number or date. By default up to eight,
                in the later half of the record.
            runs, seed: as in `forecast`.

        Returns:
            A `Backtest`, with the weighted interval score of Bracher et al. (2021).
        """
        self._refuse_tracing()
        steps, runs = whole("steps", steps, 1), whole("runs", runs, 1)
        random = np.random.default_rng(whole("seed", seed))
        with jax.enable_x64(True), one_blas_thread():
            record = self.guess, self.observations, self.settings
            result = backtest(*record, steps, origins, runs, random)
        for note in result.notes:
            warnings.warn(note, stacklevel=2)
        return result

    def rolling(
        self, start: int, stop: int | None = None, every: int = 1, level: float = 0.95
    ) -> Scores:
        """Forecast each row from `start` up to `stop` by a model fitted to earlier rows alone.

        Args:
            start, stop: rows count from 0, and from the end if negative.
            every: the model is fitted again, by the default optimiser, before every so many rows.
            level: the probability of the bands.

        Returns:
            `Scores`, with the mean log score as ``score``.
        """
        self._refuse_tracing()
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
        with jax.enable_x64(True), one_blas_thread():
            return prediction.rolling(self.guess, obs, self.settings, rows, *choices)

    def __repr__(self) -> str:
        if is_traced(self.posterior.value):
            return "Fit(traced)"
        state = "converged" if self.converged else "NOT converged"
        title = (
            f"Fit({self.observations.kind}, {self.settings.family.replace('_', ' ')}: "
            f"log-likelihood {self.log_likelihood:,.2f}, {state} in {self.steps:,} steps)"
        )
        return summary(title, self.estimates(), self.notes)
