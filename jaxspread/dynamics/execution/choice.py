"""Which Monte Carlo method is likely to be fastest, and roughly how long a run takes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxspread._checks import is_traced, one_of
from jaxspread.dynamics.compartments import Compartments, Front
from jaxspread.dynamics.execution.request import HOST_MEMORY, Request
from jaxspread.dynamics.schedule import Schedule
from jaxspread.network import Network

METHODS = ("frontier", "thinning", "sweep", "queue")

# Rough nanoseconds on one core: a firing, a firing, and an edge or node in one step.
_FRONTIER, _THINNING, _SWEEP = 40.0, 6.0, 0.4
# How many times slower a firing is in steps, and a thinned one whose time a cost or a step needs.
_STEPPED, _TIMED = 1.6, 2.8
_QUEUE = 0.4  # its time over the frontier's
_BINOMIAL = 60.0
_CORES = 2  # taken as fixed, so that a key gives the same runs on any machine
_LEAST_NODES = 64  # Below this the choice saves less than compiling a second method costs.
_CACHED_NODES = 20_000  # With more infected, the frontier's lookups wait on memory.
_BYTES_A_PERSON = 76
_PILOT_WORK = 2_000_000


class Choice(NamedTuple):
    method: str
    seconds: float


def allowed(request: Request) -> tuple[list[str], str]:
    """The methods that can do what is asked, and what that is in words."""
    model, stepped, crowded = (
        request.model,
        request.step is not None,
        request.population is not None,
    )
    options = {"frontier", "thinning", "queue"} | ({"sweep"} if stepped else set())
    what = ("a stepped" if stepped else "a continuous-time") + " model"
    if crowded:
        options &= {"sweep"} if stepped else {"frontier", "queue"}
        what += " of populations"
    if isinstance(model, Front) or not model.plain:
        options -= {"frontier", "thinning"}
        what += " other than exponential SIS and SIR"
    if request.record:
        options &= {"queue"}
        what += " with record=True"
    return [method for method in METHODS if method in options], what


def choose(method: str, request: Request, on_cpu: bool, alone: bool) -> Choice:
    """Check `method`, or choose one if it is ``"auto"``. `alone` leaves JAX's methods one core."""
    (options, what), stepped = allowed(request), request.step is not None
    if not options:
        raise ValueError(
            "Steps draw the cases of a population as one number, so there is no record of who "
            "infected whom. Leave step out, or record."
        )
    if one_of("method", method, ("auto", *METHODS)) not in ("auto", *options):
        raise ValueError(f"method {method!r} cannot simulate {what}: use {' or '.join(options)}.")
    # An accelerator waits for the host at each turn of a loop in JAX, and so at each event.
    if method == "auto" and not on_cpu:
        method = "sweep" if "sweep" in options else "queue"
    if method == "queue" or (method == "auto" and "queue" in options and "frontier" not in options):
        return Choice("queue", 0.0)

    net, begin, given = request.net, request.beginning, request.given
    # The queue's scratch space does not pay where whole states go in or out, nor in a tiny network.
    queue = not (stepped or request.keep_state or given or net.n < _LEAST_NODES)
    queue = queue and (net.population is None or is_traced(net.population) or _fits(request))
    default = "sweep" if stepped else "queue" if queue else "frontier"
    if is_traced(net.beta, net.delta, net.background, net.population, request.times, begin, given):
        return Choice(default if method == "auto" else method, 0.0)
    schedule, rates = request.in_segments()
    share = first_share(request)
    removes = isinstance(request.model, Compartments) and request.model.removes
    seconds = _estimates(net, rates, schedule, share, removes, stepped)
    timed = stepped or request.cost is not None
    seconds["frontier"] *= _STEPPED if stepped else 1
    seconds["thinning"] *= _TIMED if timed else 1
    if method == "auto":
        method = min((name for name in options if name != "queue"), key=seconds.__getitem__)
        # The queue always beats the frontier. Thinning is kept unless it has to time each firing,
        # or has one core under jit where the queue has them all.
        rival = seconds["thinning"] * (_CORES if alone else 1)
        sooner = (timed or alone) and seconds["frontier"] * _QUEUE < rival
        if net.n < _LEAST_NODES or (queue and (method == "frontier" or sooner)):
            method = default
    return Choice(method, seconds.get(method, 0.0))


def first_share(request: Request) -> np.ndarray:
    """The mean share of each node that starts infectious, as far as the first few runs show."""
    people, begin = 1 if request.population is None else request.population, request.beginning
    if request.given is not None:
        return np.asarray(request.given.infected[:64].mean(0) / people)
    assert begin is not None
    return np.asarray(
        begin.initial / (begin.initial.sum() * people) if begin.one else begin.initial
    )


def _fits(request: Request) -> bool:
    """Whether the queue could follow everyone within the memory allowed."""
    return _BYTES_A_PERSON * int(request.population.sum()) <= (request.memory or HOST_MEMORY)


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
