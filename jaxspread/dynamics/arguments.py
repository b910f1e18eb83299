"""Checks of the arguments that only `simulate` takes."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxspread._checks import Floats, checked, is_traced, namespace, per_item, scalar, whole
from jaxspread.dynamics.runs import State
from jaxspread.dynamics.schedule import require
from jaxspread.network import Network

_DEFAULT_RUNS = 1000
_MOST_PEOPLE = 2**31 - 3


def random_key(key: Any) -> Array:
    """One typed key, from a key of either style or from a seed."""
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape:
            raise ValueError(f"key must be one key, not {shape} of them; use jax.vmap for a batch.")
        return key
    if dtype == np.uint32 and len(shape) == 1:
        return jax.random.wrap_key_data(key)
    if is_traced(key) and not shape and np.issubdtype(key.dtype, np.integer):
        return jax.random.key(key)
    try:
        seed = whole("key", key)
    except ValueError:
        seed = 2**64
    if seed >= 2**64:
        raise ValueError(
            f"key must be a jax.random.key or a seed from 0 to 2**64 - 1, not {key!r}."
        )
    words = jax.device_put(np.array(divmod(seed, 2**32), np.uint32))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def people(net: Network) -> Any:
    """The population of each node as integers, or None."""
    if net.population is None:
        return None
    size = net.population if is_traced(net.population) else np.asarray(net.population, float)
    broken = size != size.round()
    which = "An entry of population"
    if not is_traced(size):
        which = f"population[{broken.argmax()}], {size[broken.argmax()]:g},"
    size = require(
        size, broken.any(), f"{which} is not a whole number. Runs count people: round it."
    )
    advice = f"The populations sum to more than {_MOST_PEOPLE:,}: use mean_field at that size."
    return require(size, size.sum() > _MOST_PEOPLE, advice).astype(np.int32)


def capacity(net: Network) -> int:
    """How many can be infected at once."""
    if net.population is None:
        return net.n
    if is_traced(net.population):
        raise ValueError(
            "In continuous time the populations fix how much memory a run takes, so they cannot be "
            "traced. Give a step, or close over the network and replace only its rates."
        )
    return int(np.asarray(net.population, float).sum())


def initial_state(
    net: Network, initial: Any, runs: int | None, population: Any
) -> tuple[Floats | None, State | None, int]:
    """Each node's chance of being infected or each run's state, and the number of runs."""
    runs = None if runs is None else whole("runs", runs, 1)
    if not isinstance(initial, State):
        chance = per_item("initial", checked("initial", initial, 0, 1), net.n, "node")
        return chance, None, runs or _DEFAULT_RUNS
    xp = namespace(initial, population)
    infected, removed = (xp.atleast_2d(xp.asarray(part)) for part in initial)
    rows = len(infected)
    if infected.shape != removed.shape or infected.shape[1:] != (net.n,) or not rows:
        raise ValueError(
            f"The state has shapes {infected.shape} and {removed.shape}, but needs (runs, {net.n})."
        )
    if runs is not None and rows not in (1, runs):
        raise ValueError(f"runs is {runs}, but the state has {rows}: leave runs out.")
    size = 1 if population is None else population
    bad = (infected < 0) | (removed < 0) | (infected > size) | (removed > size - infected)
    bad |= (infected % 1 != 0) | (removed % 1 != 0)
    advice = "A state needs whole numbers infected and removed, no more together than a node holds."
    kind = np.int8 if population is None else np.int32
    parts = require((infected, removed), bad.any(), advice)
    shape = runs or rows, net.n
    return None, State(*(xp.broadcast_to(part.astype(kind), shape) for part in parts)), shape[0]


def mean_share(state: State, population: Any) -> Floats:
    """The share infected at each node, over the first few runs."""
    return state.infected[:64].mean(0) / (1 if population is None else population)


def pricing(
    net: Network, cost: Any, discount_rate: Any, discount: Any, step: float | None
) -> tuple[Floats | None, Floats]:
    """The cost of each node or person, and the discount rate, both per step if there are steps."""
    if discount is not None and discount_rate is not None:
        raise ValueError("Give discount_rate, per unit time, or discount, per step; not both.")
    if cost is None:
        if discount is not None or discount_rate is not None:
            raise ValueError("There is no cost to discount: pass cost, or leave the discount out.")
        return None, np.zeros(())
    cost = per_item("cost", checked("cost", cost), net.n, "node")
    if net.population is not None:
        cost = cost / net.population
    if discount is None:
        rate = scalar("discount_rate", 0.0 if discount_rate is None else discount_rate)
        return cost * (step or 1.0), rate * (step or 1.0)
    if step is None:
        raise ValueError("discount is a factor per step: give step, or use discount_rate.")
    factor = scalar("discount", discount, 0, 1, open_low=True)
    return cost, -namespace(factor).log(factor)
