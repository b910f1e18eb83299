"""Which Monte Carlo method is likely to be fastest, and roughly how long a run takes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxspread._checks import Floats, is_traced, one_of
from jaxspread.dynamics.schedule import Schedule
from jaxspread.network import Network

METHODS = ("frontier", "thinning", "sweep")

# Rough nanoseconds on one core: a firing, a firing, and an edge or node in one step.
_FRONTIER, _THINNING, _SWEEP = 40.0, 6.0, 0.4
# How many times slower a firing is in steps, and a thinned one whose time a cost or a step needs.
_STEPPED, _TIMED = 1.6, 2.8
_BINOMIAL = 60.0
_LEAST_NODES = 64  # Below this the choice saves less than compiling a second method costs.
_CACHED_NODES = 20_000  # With more infected, the frontier's lookups wait on memory.
_PILOT_WORK = 2_000_000


class Choice(NamedTuple):
    method: str
    seconds: float


def allowed(net: Network, stepped: bool) -> tuple[str, ...]:
    """The methods that can simulate this model, the one for all weathers first."""
    if net.population is not None:
        return ("sweep",) if stepped else ("frontier",)
    return METHODS if stepped else METHODS[:2]


def choose(
    method: str,
    net: Network,
    rates: tuple,
    schedule: Schedule,
    initial: Floats,
    immune: bool,
    stepped: bool,
    on_cpu: bool,
    priced: bool = False,
) -> Choice:
    """Check `method`, or choose one if it is ``"auto"``. With steps, `rates` are per step."""
    options = allowed(net, stepped)
    if one_of("method", method, ("auto", *METHODS)) not in ("auto", *options):
        model = ("a stepped" if stepped else "a continuous-time") + " model"
        model += "" if net.population is None else " of populations"
        raise ValueError(f"method {method!r} cannot simulate {model}: use {' or '.join(options)}.")
    default = "sweep" if stepped else "frontier"
    if is_traced(rates, schedule, initial, net.population):
        return Choice(default if method == "auto" else method, 0.0)
    seconds = _estimates(net, rates, schedule, np.asarray(initial), immune, stepped)
    seconds["frontier"] *= _STEPPED if stepped else 1
    seconds["thinning"] *= _TIMED if stepped or priced else 1
    if method == "auto":
        method = min(options, key=seconds.__getitem__)
        # Accelerators pay per launch, not per firing, and build one large alias table slowly.
        if not on_cpu or net.n < _LEAST_NODES:
            method = default
    return Choice(method, seconds[method])


def _estimates(
    net: Network, rates: tuple, schedule: Schedule, initial: np.ndarray, immune: bool, stepped: bool
) -> dict[str, float]:
    horizon = float(schedule.length.sum())
    weight = np.bincount(schedule.phase, schedule.length) / max(horizon, 1e-300)
    if stepped and net.population is None:
        rates = tuple(r if r is None else -np.log1p(-np.minimum(r, 1 - 1e-16)) for r in rates)
    beta, delta, background = (
        np.zeros(net.n) if r is None else r[0] if len(r) == 1 else weight @ r for r in rates
    )
    people = np.ones(net.n) if net.population is None else np.asarray(net.population)
    peak = np.bincount(net.source, rates[0].max(0) * people[net.target], net.n)
    peak = peak + rates[1].max(0) * people
    exposure = _time_infected(net, beta, delta, background, initial, horizon, immune)
    outputs, segments = len(schedule.stop), len(schedule.length)
    everywhere = horizon * (beta.sum() + delta.sum() + background.sum())
    nearby = peak @ exposure + horizon * background @ people + initial @ people
    per_step = len(beta) + 3.0 * net.n
    if net.population is not None:
        per_step = 5 * len(beta) + _BINOMIAL / _SWEEP * net.n
    crowding = 1.5 if exposure.sum() > _CACHED_NODES * horizon else 1.0
    nanoseconds = {
        "frontier": _FRONTIER * (crowding * nearby + 4 * segments)
        + 5 * np.count_nonzero(initial)
        + net.n / 50,
        "thinning": _THINNING * (everywhere + 96 * segments) + net.n * (1 + outputs / 4),
        "sweep": _SWEEP * (per_step * horizon + net.n * outputs),
    }
    return {method: 1e-9 * time for method, time in nanoseconds.items()}


def _time_infected(
    net: Network,
    beta: np.ndarray,
    delta: np.ndarray,
    background: np.ndarray,
    x: np.ndarray,
    horizon: float,
    immune: bool,
) -> np.ndarray:
    """How long each node is infected, from a few long but stable steps of the mean field."""
    spread = sp.coo_array((beta, (net.target, net.source)), (net.n, net.n))
    steps = int(np.clip(_PILOT_WORK // (len(beta) + 10 * net.n), 4, 48))
    length, susceptible, total = horizon / steps, 1 - x, np.zeros(net.n)

    def lasting(rate: np.ndarray) -> np.ndarray:
        rate = np.maximum(rate, 1e-100)
        return -np.expm1(-rate * length) / rate

    for _ in range(steps):
        if immune:
            time = x * lasting(delta)
            cases = -susceptible * np.expm1(-(spread @ time) - background * length)
            x, susceptible = x - delta * time + cases, susceptible - cases
        else:
            force = spread @ x + background
            x = x + (force * (1 - x) - delta * x) * lasting(force + delta)
            time = x * length
        total += time
    return total
