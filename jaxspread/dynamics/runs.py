"""What Monte Carlo returns."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jaxspread._checks import is_traced


class State(NamedTuple):
    """How many are infected and removed at each node of each run, as (runs, n) integers."""

    infected: Any
    removed: Any


class Runs(eqx.Module):
    """The outcome of independent stochastic runs.

    Attributes:
        times: ``(times,)``, when the runs were observed.
        infected: ``(runs, times)``, how many nodes were infected; people, if nodes hold many.
        probability: ``(times, n)``, the share of runs in which each node was infected; or the mean
            share of its people who were.
        ever: ``(times, n)``, the same for having been infected at any moment so far. The last row
            is the burn probability. None for SIS in populations, where people are not told apart.
        cost: ``(runs,)``, each run's discounted cost, if `simulate` was given one.
        state: each run's last state, if kept. Pass it as `initial` to go on from there.
        method: how the runs were computed.
    """

    times: Array
    infected: Array
    probability: Array
    ever: Array | None
    cost: Array | None
    state: State | None
    method: str = eqx.field(static=True)

    @property
    def mean_cost(self) -> Array:
        """The mean of `cost` over the runs."""
        return self._cost().mean(-1)

    @property
    def cost_error(self) -> Array:
        """The standard error of `mean_cost`. One run has none, and gives NaN."""
        cost = self._cost()
        scale = cost.max(-1, keepdims=True).clip(1e-30)  # Squares of large costs would overflow.
        return (cost / scale).std(-1, ddof=1) * scale[..., 0] / cost.shape[-1] ** 0.5

    def _cost(self) -> Array:
        if self.cost is None:
            raise ValueError("These runs have no cost: pass cost= to simulate.")
        return self.cost

    def __repr__(self) -> str:
        if np.ndim(self.infected) != 2 or is_traced(self):
            return f"Runs(infected of shape {np.shape(self.infected)})"
        last = np.asarray(self.infected)[:, -1]
        parts = [
            f"{len(last):,} runs on {self.probability.shape[-1]:,} nodes",
            f"{last.mean():,.4g} infected on average at time {np.asarray(self.times)[-1]:g}",
            f"none in {np.mean(last == 0):.1%} of runs",
        ]
        if self.cost is not None:
            parts.append(f"cost {float(self.mean_cost):.4g} ± {float(self.cost_error):.2g}")
        return f"Runs({', '.join(parts)})"
