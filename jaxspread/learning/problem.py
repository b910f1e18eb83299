"""Lay out a calibration: which parameters there are, where they start and what limits them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspread._checks import checked
from jaxspread.learning.model import CERTAIN, Clock, Mixtures, Model, mixtures_of
from jaxspread.learning.observations import Observations, outside_rates
from jaxspread.learning.settings import Settings
from jaxspread.network import Network


class Parameters(NamedTuple):
    """One entry per parameter. Equal limits fix it.

    `unit` is its typical size. `owner` is the one node that it acts on, or -1 if it is shared.
    `prior` is a standard deviation: of its logarithm where `logged`, else about `centre`.
    `ceiling` is where a factor makes an event certain within a step, whatever its bounds.
    """

    start: Any
    low: Any = 0.0
    high: Any = np.inf
    unit: Any = 1.0
    owner: Any = -1
    prior: Any = np.inf
    logged: Any = False
    centre: Any = 1.0
    ceiling: Any = np.inf


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    parameters: Parameters

    @property
    def free(self) -> np.ndarray:
        return self.parameters.low < self.parameters.high

    def mask(self, *names: str) -> np.ndarray:
        """Which entries of the parameter vector go by these names."""
        layout = self.model.layout
        return np.repeat([name in names for name, _ in layout], [size for _, size in layout])

    def holding(self, which: np.ndarray, theta: np.ndarray) -> "Problem":
        """The same problem with some parameters fixed at `theta`."""
        low = np.where(which, theta, self.parameters.low)
        high = np.where(which, theta, self.parameters.high)
        return replace(self, parameters=self.parameters._replace(low=low, high=high))

    def inside(self, theta: np.ndarray, margin: Any) -> np.ndarray:
        """The nearest point `margin` units, or a quarter of the range, off the limits."""
        low, high = self.parameters.low, self.parameters.high
        margin = np.minimum(margin * self.parameters.unit, (high - low) / 4)
        return np.clip(theta, low + margin, high - margin)

    def surprise(self, theta: Any, xp: Any = np) -> tuple[Any, Any]:
        """Each parameter's distance from its prior in standard deviations, and the derivative."""
        p = self.parameters
        positive = xp.where(p.logged, theta, 1.0)
        return xp.where(p.logged, xp.log(positive), theta - p.centre) / p.prior, 1 / (
            positive * p.prior
        )


def clock_of(
    net: Network, obs: Observations, settings: Settings, steps: np.ndarray
) -> tuple[Mixtures, Clock]:
    """What is in force during consecutive `steps`, counted from the first row."""
    mixtures, index = mixtures_of(net, obs.step, steps)
    if settings.background is None:
        return mixtures, Clock(index, np.zeros((len(steps), 0)), outside_rates(net, obs, steps))
    covariates = settings.background.covariates(steps, obs.rows)
    return mixtures, Clock(index, covariates, np.zeros((len(steps), 1)))


def build(net: Network, obs: Observations, settings: Settings) -> Problem:
    values = np.moveaxis(obs.records, 0, -1)
    seen = ~np.isnan(values)
    values = np.where(seen, values, 0.0)
    scored = seen.copy()
    scored[0] &= obs.kind == "prevalence"
    population = np.ones(net.n) if net.population is None else np.asarray(net.population, float)
    beta, delta = (np.atleast_2d(np.asarray(rate, float)) for rate in (net.beta, net.delta))
    delta_groups = settings.delta_groups

    blocks = {}
    if settings.beta_groups is not None:
        most = np.inf if obs.kind == "counts" else CERTAIN / obs.step
        limits = (settings.bounds, settings.prior, most)
        blocks["beta_factor"] = _factors("beta", beta, settings.beta_groups, net.target, *limits)
    else:
        blocks["params"] = _params(settings, net)
    if delta_groups is None:
        _check_step(delta, obs.step)
        delta_groups, blocks["delta_factor"] = np.zeros(net.n, int), Parameters([1.0], 1.0, 1.0)
    else:
        limits = (settings.delta_bounds, settings.delta_prior, 1 / obs.step)
        blocks["delta_factor"] = _factors("delta", delta, delta_groups, np.arange(net.n), *limits)
    blocks |= _background(obs, settings, population)
    unknown, blocks["initial"] = _initial(obs, values, seen, population)
    blocks |= _noise(settings)

    mixtures, clock = clock_of(net, obs, settings, np.arange(obs.rows - 1))
    model = Model(
        kind=obs.kind,
        family=settings.family,
        immune=settings.model == "sir",
        layout=tuple((name, len(block.start)) for name, block in blocks.items()),
        function=settings.rates,
        params=settings.params,
        features=settings.features,
        source=net.source,
        target=net.target,
        population=population,
        step=np.asarray(obs.step),
        beta=beta,
        delta=delta,
        beta_groups=settings.beta_groups,
        delta_groups=delta_groups,
        mixtures=mixtures,
        clock=clock,
        values=values,
        seen=seen,
        scored=scored,
        unknown_initial=unknown,
    )
    columns = zip(*(np.broadcast_arrays(*block) for block in blocks.values()), strict=True)
    return Problem(model, Parameters(*map(np.concatenate, columns)))


def _by_group(pick: np.ufunc, groups: np.ndarray, values: Any, empty: float) -> np.ndarray:
    result = np.full(groups.max(initial=-1) + 1, empty)
    pick.at(result, groups, values)
    return result


def _factors(
    name: str,
    base: np.ndarray,
    groups: np.ndarray,
    nodes: np.ndarray,
    bounds: np.ndarray | None,
    prior: np.ndarray | None,
    most: float,
) -> Parameters:
    """One factor per group, limited so that each of its rates keeps its bounds."""
    floor, top = (0.0, np.inf) if bounds is None else bounds
    largest, smallest = base.max(0), np.where(base > 0, base, np.inf).min(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        highest = np.where(largest > 0, np.minimum(top, most) / largest, np.inf)
        ceiling = _by_group(np.minimum, groups, most / largest, np.inf)
    low = _by_group(np.maximum, groups, floor / smallest, 0.0)
    high = _by_group(np.minimum, groups, highest, np.inf)
    if (clash := np.flatnonzero(low > high * (1 + 1e-9))).size:
        raise ValueError(
            f"No factor on {name} keeps every rate of group {clash[0]} within its bounds and at "
            f"most {most:g}, the limit for this step. Widen the bounds, or split the group."
        )
    absent = np.bincount(groups, largest) == 0
    low, high = np.where(absent, 1.0, np.minimum(low, high)), np.where(absent, 1.0, high)
    first = _by_group(np.minimum, groups, nodes, np.inf)
    owner = np.where(first == _by_group(np.maximum, groups, nodes, -1.0), first, -1).astype(int)
    unit = np.where(high > 0, np.clip(1.0, low, high), 1.0)
    factors = Parameters(np.ones(len(low)), low, high, unit, owner, ceiling=ceiling)
    if prior is None:
        return factors
    return factors._replace(prior=_by_group(np.minimum, groups, prior, np.inf), logged=high > 0)


def _params(settings: Settings, net: Network) -> Parameters:
    if settings.rates is None:
        raise ValueError(
            "This fit was made with a rate function, which a file cannot hold. Its network, "
            "estimates, uncertainty and bands are all here; for anything else, calibrate again."
        )
    beta = checked("rates(params, features)", settings.rates(settings.params, settings.features))
    edges = len(net.source)
    if beta.shape not in ((), (edges,), (net.snapshots, edges)):
        raise ValueError(
            f"rates(params, features) has shape {beta.shape}, but needs one rate per edge: "
            f"({edges},), or ({net.snapshots}, {edges}) with one row per snapshot."
        )
    start = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(settings.params)])
    low, high = (-np.inf, np.inf) if settings.bounds is None else settings.bounds
    prior = np.inf if settings.prior is None else settings.prior
    return Parameters(start, low, high, prior=prior, centre=start)


def _check_step(delta: np.ndarray, step: float) -> None:
    if step * delta.max() > 1 + 1e-6:
        raise ValueError(
            f"The recovery rate {delta.max():g} allows a step of at most {1 / delta.max():g}, but "
            f"the observations are {step:g} apart. Lower delta to {1 / step:g}, or fit it."
        )


def _background(
    obs: Observations, settings: Settings, population: np.ndarray
) -> dict[str, Parameters]:
    background = settings.background
    if background is None:
        return {}
    cases = np.nanmean(obs.values) * (len(population) if obs.kind == "counts" else population.sum())
    level = (0.2 if obs.kind == "counts" else 0.02) * cases or 1.0
    owner = np.arange(len(population)) if background.per == "node" else np.array([-1])
    waves = 0 if background.period is None else 2 * background.harmonics
    return {
        "background_level": Parameters(np.full(len(owner), level), unit=level, owner=owner),
        "background_trend": Parameters(np.zeros(int(background.trend)), -np.inf, unit=1 / obs.rows),
        "background_season": Parameters(np.zeros(waves), -np.inf),
    }


def _initial(
    obs: Observations, values: np.ndarray, seen: np.ndarray, population: np.ndarray
) -> tuple[np.ndarray, Parameters]:
    """The entries of the first state that the first row leaves open, as infected fractions."""
    fraction = values / population[:, None] if obs.kind == "counts" else values
    unknown = np.flatnonzero(~seen[0] | (obs.kind == "prevalence"))
    earliest = np.take_along_axis(fraction, seen.argmax(0)[None], 0)[0]
    start = np.where(seen.any(0), earliest, earliest[seen.any(0)].mean()).ravel()[unknown]
    unit = fraction[seen].mean() or 1.0
    return unknown, Parameters(start, 0.0, 1.0, unit, unknown // values.shape[2])


def _noise(settings: Settings) -> dict[str, Parameters]:
    if settings.family == "normal":
        return {"gain": Parameters([0.5], 0.0, 1.0), "noise_power": Parameters([0.5], 0.0, 1.0)}
    if settings.family == "bernoulli":
        return {}
    known = settings.reporting
    blocks = {"reporting": Parameters([known or 0.5], known or 1e-6, known or 1.0)}
    if settings.family == "negative_binomial":
        blocks["overdispersion"] = Parameters([0.5], 1e-6)
    return blocks
