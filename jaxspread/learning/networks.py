"""From fitted parameters to rates that the rest of the library can use."""

from fractions import Fraction

import jax
import numpy as np

from jaxspread._checks import Floats, namespace
from jaxspread.learning.model import Model, Situation
from jaxspread.learning.observations import Observations
from jaxspread.learning.posterior import Posterior
from jaxspread.learning.settings import Background
from jaxspread.network import Network


@jax.jit
def _rates(model: Model, thetas: Floats) -> tuple[Floats, Floats]:
    return jax.vmap(lambda theta: model.rates(model.split(theta)))(thetas)


def rates_of(guess: Network, model: Model, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`beta` and `delta` for each row of `thetas`, shaped as in `guess` where they can be."""
    beta, delta = map(np.asarray, _rates(model, thetas))
    if guess.beta.ndim == 1 and beta.shape[1] == 1:
        beta = beta[:, 0]
    most = np.inf if model.kind == "counts" else 1 / model.step
    return np.clip(beta, 0, most), delta.reshape(len(thetas), *guess.delta.shape)


def shares_at_end(model: Model, states: Situation) -> tuple[Floats, Floats, Floats]:
    """The exposed, infectious and immune fractions at the last row, which add up to at most 1."""
    exposed, infectious, immune = model.course.compartments(
        jax.tree.map(lambda array: array[-1], states.pool)
    )
    xp = namespace(infectious)
    exposed = xp.minimum(exposed, 1 - xp.minimum(infectious, 1))
    infectious = xp.minimum(infectious, 1)
    return exposed, infectious, xp.clip(immune, 0, xp.maximum(1 - infectious - exposed, 0))


def background_of(
    net: Network, obs: Observations, background: Background, posterior: Posterior, first: int
) -> Network:
    """`net` with the fitted background, from row `first` of the record on.

    Its rows repeat, so they run to the end of the record and on to a whole number of seasons.
    """
    level, *shape = (
        posterior.value[posterior.where[f"background_{name}"]]
        for name in ("level", "trend", "season")
    )
    season = Fraction(background.period or 1).limit_denominator(28).numerator
    rows = -(-(obs.rows - first) // season) * season if background.trend else season
    covariates = background.covariates(first + np.arange(rows), obs.rows)
    people = net.n if net.population is None else net.population.sum()
    xp = namespace(level)
    if "regional_background" in posterior.where:
        level = level * xp.exp(posterior.value[posterior.where["regional_background"]])
    table = xp.exp(covariates @ xp.concatenate(shape))[:, None] * level / (people * obs.step)
    table = xp.broadcast_to(table, (rows, net.n))
    if rows == 1:
        return net.replace(background=table[0], background_interval=None)
    return net.replace(background=table, background_interval=obs.step)


def later(net: Network, time: float, step: float) -> Network:
    """The same network with its clock started at `time`."""
    if net.background is not None and net.background.ndim == 2:
        assert net.background_interval is not None
        net = net.replace(
            background=np.roll(net.background, -_whole(time, net.background_interval), 0)
        )
    if not net.temporal:
        return net
    gone = _whole(time, net.interval or step)
    index = net.snapshot_index(gone + np.arange(max(net.snapshots - gone, net.cycle)))
    beta, delta = (rate[index] if rate.ndim == 2 else rate for rate in (net.beta, net.delta))
    return net.replace(beta=beta, delta=delta)


def _whole(time: float, interval: float) -> int:
    count = time / interval
    if abs(count - round(count)) > 1e-6:
        raise ValueError(
            f"The record ends at time {time:g}, within one of the network's intervals of "
            f"{interval:g}, and a network cannot start there. Use fit.forecast."
        )
    return round(count)
