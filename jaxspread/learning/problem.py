"""Lay out a calibration: the model of a record, and the vector of its parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxspread.learning.blocks import (
    RECOVERY_SPREAD,
    RESTRICTED,
    Parameters,
    background_blocks,
    earlier_blocks,
    factor_block,
    generation_rows,
    initial_block,
    noise_blocks,
    params_block,
    transmission_blocks,
)
from jaxspread.learning.clock import clock_of
from jaxspread.learning.course import Course
from jaxspread.learning.densities import TINY
from jaxspread.learning.model import CERTAIN, Model
from jaxspread.learning.observations import Observations
from jaxspread.learning.settings import Settings
from jaxspread.network import Network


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

    def possible(self, mean: np.ndarray) -> "Problem":
        """The same problem, without the entries that these predicted means rule out."""
        model = self.model
        impossible = (mean <= TINY) & (model.values > 0) & (model.below == 0)
        if model.kind == "states":
            impossible |= (mean >= 1) & (model.values == 0) & (model.delta.max(0) == 0)[:, None]
        scored = model.scored & ~impossible
        if not scored.any():
            raise ValueError(
                "No rates on these edges could give any of the observations: every case lacks an "
                "infected neighbour. Check the edges, or pass background=Background()."
            )
        return replace(self, model=replace(model, scored=scored))

    def inside(self, theta: np.ndarray, margin: Any) -> np.ndarray:
        """The nearest point `margin` units, or a quarter of the range, off the limits."""
        low, high = self.parameters.low, self.parameters.high
        margin = np.minimum(margin * self.parameters.unit, (high - low) / 4)
        return np.clip(theta, low + margin, high - margin)

    def surprise(self, theta: Any, xp: Any = np) -> tuple[Any, Any]:
        """Each parameter's distance from its prior in standard deviations, and the derivative."""
        p = self.parameters
        positive = xp.where(p.logged, theta, 1.0)
        centre = p.centre - p.lean * np.where(p.lean, p.prior, 0.0) ** 2
        distance = xp.where(p.logged, xp.log(positive), theta - centre)
        return distance / p.prior, 1 / (positive * p.prior)


def build(net: Network, obs: Observations, settings: Settings) -> Problem:
    values = np.moveaxis(obs.records, 0, -1)
    seen = ~np.isnan(values)
    values = np.where(seen, values, 0.0)
    below: np.ndarray = np.zeros((obs.rows, 1, 1), int)
    if obs.below is not None:
        below = np.moveaxis(obs.below.reshape(obs.records.shape), 0, -1).astype(int)
        seen, values = seen | (below > 0), np.where(below > 0, (below - 1) / 2, values)
    scored = seen.copy()
    scored[0] &= obs.kind == "prevalence"
    population = np.ones(net.n) if net.population is None else np.asarray(net.population, float)
    beta, delta = (np.atleast_2d(np.asarray(rate, float)) for rate in (net.beta, net.delta))
    delta_groups, course = settings.delta_groups, Course.of(settings, obs.step)
    fastest = course.substeps / (course.infectious * obs.step)

    blocks = {}
    if settings.beta_groups is not None:
        most = np.inf if obs.kind == "counts" else CERTAIN / obs.step
        limits = (settings.bounds, settings.prior, most)
        blocks["beta_factor"] = factor_block(
            "beta", beta, settings.beta_groups, net.target, *limits
        )
    else:
        blocks["params"] = params_block(settings, net)
    if delta_groups is None:
        delta_groups, blocks["delta_factor"] = np.zeros(net.n, int), Parameters([1.0], 1.0, 1.0)
    else:
        prior = settings.delta_prior
        if prior is None and settings.drift:
            prior = np.full(net.n, RECOVERY_SPREAD)
        limits = (settings.delta_bounds, prior, fastest)
        blocks["delta_factor"] = factor_block(
            "delta", delta, delta_groups, np.arange(net.n), *limits
        )
    blocks |= background_blocks(obs, settings, population)
    unknown, blocks["initial"] = initial_block(obs, values, seen, population)
    blocks |= noise_blocks(settings)
    # The stages that one case a row fills. No record tells of a stay longer than itself.
    stay = 1 / np.maximum(course.leaving(obs.step * delta[0][:, None]), 1 / obs.rows)
    steady = np.broadcast_to(stay / course.substeps, (course.size, net.n, 1))
    generation = generation_rows(course, steady)
    blocks |= earlier_blocks(obs, settings, course, generation, values, seen)
    blocks |= transmission_blocks(settings, net.n, generation)

    for name, lean in zip(RESTRICTED, settings.leans, strict=False):
        if name in blocks:
            blocks[name] = blocks[name]._replace(lean=lean)

    mixtures, clock = clock_of(net, obs, settings, np.arange(obs.rows - 1))
    model = Model(
        kind=obs.kind,
        family=settings.family,
        censoring=0 if obs.below is None else -(-max(int(below.max()), 1) // 16) * 16,
        course=course,
        layout=tuple((name, len(block.start)) for name, block in blocks.items()),
        function=settings.rates,
        params=settings.params,
        features=settings.features,
        source=net.source,
        target=net.target,
        population=population,
        immune=np.zeros(net.n) if settings.immune is None else settings.immune,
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
        below=below,
        unknown_initial=unknown,
        steady=steady,
        alone=np.asarray(False),
    )
    columns = zip(*(np.broadcast_arrays(*block) for block in blocks.values()), strict=True)
    return Problem(model, Parameters(*map(np.concatenate, columns)))
