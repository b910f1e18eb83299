"""What Monte Carlo returns."""

from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jaxspread._checks import is_traced

if TYPE_CHECKING:
    import pandas as pd


class State(NamedTuple):
    """How many are infected and removed at each node of each run, as (runs, n) integers."""

    infected: Any
    removed: Any


class LatentState(NamedTuple):
    """The `State` of a model with a latent period. `infected` counts the infectious alone."""

    infected: Any
    removed: Any
    exposed: Any


class Infections(NamedTuple):
    """The columns of `Runs.line_list`."""

    run: np.ndarray
    time: np.ndarray
    source: np.ndarray
    target: np.ndarray
    onset: np.ndarray
    recovery: np.ndarray


class Runs(eqx.Module):
    """The outcome of independent stochastic runs.

    Attributes:
        times: ``(times,)``, when the runs were observed.
        infected: ``(runs, times)``, how many nodes were infectious; people, if nodes hold many.
        probability: ``(times, n)``, the share of runs in which each node was infectious; or the
            mean share of its people who were.
        ever: ``(times, n)``, the same for having been infected at any moment so far. The last row
            is the burn probability. Those who start immune do not count. None in populations
            where people can be infected twice, since they are not told apart.
        cost: ``(runs,)``, each run's discounted cost, if `simulate` was given one.
        state: each run's last state, if kept. Pass it as `initial` to go on from there.
        method: how the runs were computed.
        cases: ``(runs, times)``, the infections so far, with the sources. Someone infected twice
            counts twice. These are floats for stepped populations with reinfection, where they
            can pass 2**31.
        exposed: ``(runs, times)``, how many were in the latent period, if the model has one.
        infections: what `events` and `line_list` are made from, with ``record=True``.

    >>> import jaxspread as js
    >>> net = js.Network([0, 1], [1, 2], beta=1.0, delta=1.0)
    >>> runs = js.simulate(net, [1, 0, 0], key=0, times=[2.0], model=js.Front(0), record=True)
    >>> runs.events.head(3).to_numpy().tolist()
    [[0.0, 0.0, -1.0, 0.0], [0.0, 1.0, 0.0, 1.0], [0.0, 2.0, 1.0, 2.0]]
    """

    times: Array
    infected: Array
    probability: Array
    ever: Array | None
    cost: Array | None
    state: State | LatentState | None
    method: str = eqx.field(static=True)
    cases: Array | None = None
    exposed: Array | None = None
    infections: Infections | None = None

    @property
    def events(self) -> "pd.DataFrame":
        """Who infected whom: a row of `run`, `time`, `source` and `target` for each infection.

        Rows are in order of run and time, and nodes are given by index. `source` is -1 for those
        who start infected and for infections from the background.
        """
        return self.line_list[["run", "time", "source", "target"]]

    @property
    def line_list(self) -> "pd.DataFrame":
        """`events` with each case's `onset` and `recovery`; infinite if after the last time."""
        import pandas as pd

        if self.infections is None:
            raise ValueError("These runs were not recorded: pass record=True to simulate.")
        return pd.DataFrame(self.infections._asdict())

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
        if self.cases is not None:
            parts.append(f"{np.asarray(self.cases)[:, -1].mean():,.4g} cases")
        if self.cost is not None:
            parts.append(f"cost {float(self.mean_cost):.4g} ± {float(self.cost_error):.2g}")
        return f"Runs({', '.join(parts)})"
