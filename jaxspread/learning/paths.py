"""Transmission over a record given all of its rows, with errors by the delta method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspread._checks import Floats
from jaxspread.learning.clock import Forcing, in_force
from jaxspread.learning.compiling import compiled
from jaxspread.learning.course import Pool
from jaxspread.learning.densities import TINY
from jaxspread.learning.drift import Drift
from jaxspread.learning.model import NO_CASES, Model
from jaxspread.learning.posterior import Posterior

# Past this many parameters, as many random directions give the errors to within about 3%.
_MOST_DIRECTIONS = 512
# The directions in one pass, and the most numbers that a pass may hold in one array.
_CHUNK, _MOST_NUMBERS = 32, 2**23
# A relative move below this is rounding.
_STILL = 1e-8


class Paths(NamedTuple):
    """Reproduction numbers at each row, and the rates at the last.

    Attributes:
        overall: ``(rows, outbreaks)``, the mean of `by_node` over those who are then recovering.
        by_node: ``(rows, nodes, outbreaks)``, the cases that one case at a node would cause.
        beta: ``(snapshots, edges)``, with the factors of the last row of the first outbreak.
    """

    overall: Floats
    by_node: Floats
    beta: Floats


def reproduction(
    model: Model, tables: tuple[Floats, Floats], pool: Pool, clock: Forcing, log_factor: Floats
) -> tuple[Floats, Floats]:
    """The overall reproduction number of one step, and each node's."""
    # Prevalence and states count nodes, whatever their populations.
    people = model.population[:, None] ** int(model.kind == "counts")
    beta, recovery = (in_force(table, clock)[:, None] for table in tables)
    recovery = recovery + TINY
    reached = beta * (jnp.exp(log_factor) * pool.susceptible * people)[model.target]
    caused = jax.ops.segment_sum(reached, model.source, len(people)) / people
    # Where nobody is infectious, the nodes count by their populations.
    weight = (model.course.transmitting(pool) + NO_CASES / people.sum()) * people
    return (weight * caused).sum(0) / (weight * recovery).sum(0), caused / recovery


def _paths(model: Model, theta: Floats) -> tuple[Paths, Floats]:
    """`Paths`, and the variance of the drift at each row."""
    part, (states, rows) = model.split(theta), model.rollout(theta)
    drift = variance = jnp.zeros((len(model.values), model.values.shape[2]))
    if states.belief is not None:
        later = jax.tree.map(lambda array: array[1:], rows.evidence)
        drift, variance = Drift.of(part).smoothed(states.belief, later)
    tables = model.per_step(part)

    def numbers(row: tuple[Pool, Forcing, Floats]) -> tuple[Floats, Floats]:
        pool, clock, level = row
        return reproduction(
            model, tables, pool, clock, model.log_factor(part, clock)[:, None] + level
        )

    # A row's cases come of the pool at the row before. The first row borrows from the second.
    before = np.maximum(np.arange(len(model.values)) - 1, 0)
    pools, clocks = jax.tree.map(lambda array: array[before], (states.pool, model.clock))
    overall, by_node = jax.lax.map(numbers, (pools, clocks, drift))
    last = model.log_factor(part, jax.tree.map(lambda array: array[-1], clocks)) + drift[-1, 0]
    return Paths(overall, by_node, model.rates(part)[0] * jnp.exp(last)[model.target]), variance


@compiled
def _moved(model: Model, theta: Floats, directions: Floats) -> tuple[Paths, Floats, Paths]:
    """`_paths`, and the sum of the squares of their derivatives along `directions`."""

    def along(direction: Floats) -> tuple:
        return jax.jvp(lambda point: _paths(model, point), (theta,), (direction,), has_aux=True)

    paths, slopes, variance = jax.vmap(along, out_axes=(None, 0, None))(directions)
    return paths, variance, jax.tree.map(lambda slope: (slope**2).sum(0), slopes)


def paths_of(model: Model, posterior: Posterior) -> tuple[Paths, Paths]:
    """The paths at the estimate, and their standard errors: infinite where nothing is known."""
    root, random = posterior.root, np.random.default_rng(0)
    used = np.unique(root.indices)
    count = min(len(used), _MOST_DIRECTIONS)
    size = int(np.clip(_MOST_NUMBERS // max(model.values.size, model.beta.size), 1, _CHUNK))

    def squares(directions: np.ndarray) -> tuple[Paths, np.ndarray, Paths]:
        padded = np.zeros((size, len(posterior.value)))
        padded[: len(directions)] = directions
        return jax.tree.map(np.asarray, _moved(model, posterior.value, padded))

    unknown = np.isinf(posterior.error) * random.uniform(1, 2, (1, len(posterior.value)))
    paths, drift, blind = squares(unknown)
    total = Paths(
        drift * paths.overall**2, drift[:, None] * paths.by_node**2, drift[-1, 0] * paths.beta**2
    )
    for first in range(0, count, size):
        if count == len(used):
            directions = root[:, used[first : first + size]].T.toarray()
        else:
            signs = random.choice([-1.0, 1.0], (root.shape[1], min(size, count - first)))
            directions = (root @ signs).T / np.sqrt(count)
        total = Paths(*map(np.add, total, squares(directions)[2]))
    errors = (
        np.where(np.sqrt(unseen) > _STILL * (value + TINY), np.inf, np.sqrt(variance))
        for value, unseen, variance in zip(paths, blind, total, strict=True)
    )
    return paths, Paths(*errors)


def log_interval(value: Floats, error: Floats, deviations: float) -> tuple[Floats, Floats]:
    """Limits that are even about the logarithm of `value` while that keeps them the narrower."""
    reach = deviations * error
    near = reach < value
    ratio = np.exp(np.where(near, reach, 0) / np.where(near, value, 1))
    high = np.where(near, value * ratio, value + (np.e - 1) * reach)
    return np.where(near, value / ratio, 0.0), high
