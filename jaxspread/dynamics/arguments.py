"""Checks of the arguments that stochastic runs take."""

import math
from typing import Any

import equinox as eqx
import numpy as np

from jaxspread._checks import Floats, is_traced, namespace, one_of, scalar, whole
from jaxspread.dynamics.compartments import Front, Model
from jaxspread.dynamics.runs import LatentState, State
from jaxspread.dynamics.schedule import require
from jaxspread.network import Network
from jaxspread.network.labels import per_node

SHARE_ROUNDING = 1e-6  # Shares that sum to 1 may have been computed in float32.
_FADED = 1e-8  # a discount below the resolution of float32
_DEFAULT_RUNS = 1000
_MOST_PEOPLE = 2**31 - 3


class Beginning(eqx.Module):
    """The disjoint shares of each node that start infectious, latent and immune.

    With `one`, the first two are weights, by which each run draws its only source. A `known`
    source starts an outbreak even if its node is closed. `stopped` marks the nodes where the
    network's own closures stop sources, and is None if it has none.
    """

    initial: Floats
    exposed: Floats
    immune: Floats
    known: Floats
    stopped: Floats | None
    one: bool = eqx.field(static=True)


def beginning(
    net: Network,
    model: Model,
    initial: object,
    sources: str,
    immune: object,
    exposed: object,
    name: str = "initial",
) -> Beginning:
    """Check how runs begin. Where the shares exceed 1, it is the immune share that gives way."""
    one = one_of("sources", sources, ("each", "one")) == "one"
    first = per_node(name, initial, net, 0, math.inf if one else 1, missing=0)
    latent = per_node("exposed", exposed, net, 0, 1, missing=0)
    spared = per_node("immune", immune, net, 0, 1, missing=0)
    if isinstance(model, Front) or not model.latent:
        advice = "Nobody is exposed without a latent period: use Compartments(latent=...)."
        first = require(first, latent.any(), advice)
    if not one:
        if is_traced(latent) or latent.any():
            advice = f"{name} + exposed must be at most 1 at every node."
            first = require(first, (first + latent > 1 + SHARE_ROUNDING).any(), advice)
        if is_traced(spared) or spared.any():
            room = namespace(first, latent).maximum(1 - first - latent, 0)
            spared = namespace(room, spared).where(spared > room, room, spared)
    # Sources are known if they are certain, or are the people of a population who are ill now.
    infected, xp = first + latent, namespace(first, latent)
    known = infected >= 1 if net.population is None else infected > 0
    known = (infected > 0) & (xp.count_nonzero(infected) == 1) if one else known
    stopped = None if net.closed is None else net.closed * ~known
    return Beginning(first, latent, spared, known, stopped, one)


def without_ways_in(net: Network) -> Network:
    """`net` with no rate into a node that is closed."""
    if net.closed is None:
        return net
    left = 1 - net.closed
    background = None if net.background is None else net.background * left
    return net.replace(beta=net.beta * left[net.target], background=background)


def check_model(net: Network, model: Model) -> None:
    if isinstance(model, Front) and net.population is not None:
        raise ValueError(
            "A Front reaches whole nodes, so it has no meaning for populations. Use Compartments, "
            "or net.replace(population=None)."
        )


def last_time(until: float, discount_rate: float) -> float:
    """When runs end: at `until`, or once the discount has left nothing to count."""
    return min(until, -math.log(_FADED) / discount_rate) if discount_rate > 0 else until


def check_ending(
    net: Network, model: Model, until: float, discount_rate: float, per_time: bool
) -> None:
    """Refuse runs that cannot end, where that is plain beforehand."""
    if not until >= 0 or not 0 <= discount_rate < math.inf:
        raise ValueError(
            f"until and discount_rate must be at least 0, not {until}, {discount_rate}."
        )
    if until < math.inf or discount_rate > 0:
        return
    remedy = "Give a time limit as until, or a discount_rate."
    if isinstance(model, Front) and per_time:
        raise ValueError(f"What a Front reaches stays infected, so its time has no end. {remedy}")
    if net.background is not None and (is_traced(net.background) or np.any(net.background)):
        raise ValueError(f"The network's background starts outbreaks for ever. {remedy}")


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


def count_runs(runs: int | None) -> int:
    return _DEFAULT_RUNS if runs is None else whole("runs", runs, 1)


def given_state(
    net: Network, model: Model, state: State | LatentState, runs: int | None, population: Any
) -> State | LatentState:
    """Check the state that runs go on from, and give it a row for each run."""
    if isinstance(model, Front) or model.infectious_shape != 1 or model.latent_shape != 1:
        raise ValueError(
            "A state does not say how far each period or crossing has gone, so runs can go on from "
            "one only where periods are exponential. Ask the first call for the later times too."
        )
    if isinstance(state, LatentState) and not model.latent:
        raise ValueError("The state has exposed people, but the model has no latent period.")
    runs = None if runs is None else whole("runs", runs, 1)
    xp = namespace(state, population)
    parts = [xp.atleast_2d(xp.asarray(part)) for part in state]
    if model.latent and len(parts) == 2:
        parts.append(xp.zeros_like(parts[0]))
    shapes, rows = [part.shape for part in parts], len(parts[0])
    if set(shapes) != {(rows, net.n)} or not rows:
        listed = " and ".join(map(str, shapes))
        raise ValueError(f"The state has shapes {listed}, but needs (runs, {net.n}).")
    if runs is not None and rows not in (1, runs):
        raise ValueError(f"runs is {runs}, but the state has {rows}: leave runs out.")
    left, bad = 1 if population is None else population, xp.zeros((), bool)
    for part in parts:
        bad |= ((part < 0) | (part > left) | (part % 1 != 0)).any()
        left = left - part.astype(part.dtype if part.dtype.kind == "f" else np.int32)
    advice = "A state needs whole numbers infected and removed, no more together than a node holds."
    kind = np.int8 if population is None else np.int32
    parts = require(parts, bad, advice)
    whole_parts = (xp.broadcast_to(part.astype(kind), (runs or rows, net.n)) for part in parts)
    return (LatentState if model.latent else State)(*whole_parts)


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
    cost = per_node("cost", cost, net)
    if net.population is not None:
        cost = cost / net.population
    if discount is None:
        rate = scalar("discount_rate", 0.0 if discount_rate is None else discount_rate)
        return cost * (step or 1.0), rate * (step or 1.0)
    if step is None:
        raise ValueError("discount is a factor per step: give step, or use discount_rate.")
    factor = scalar("discount", discount, 0, 1, open_low=True)
    return cost, -namespace(factor).log(factor)
