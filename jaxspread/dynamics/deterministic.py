"""Mean-field and linear rollouts."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspread._checks import Floats, checked, is_traced, one_of, per_item
from jaxspread._precision import fresh
from jaxspread.dynamics.schedule import (
    MODELS,
    Schedule,
    checked_network,
    checked_times,
    fixed,
    make_schedule,
    phase_rates,
    require,
    step_limits,
    within_step,
)
from jaxspread.network import Network
from jaxspread.network.operators import Operators, add_at, operators, take

FORMS = ("ode", "euler", "product", "linear")


class _Rule(NamedTuple):
    """What is fixed at compile time. `longest` is the most steps in a segment, if known."""

    form: str
    immune: bool
    stepped: bool
    longest: int | None
    tolerance: float


def mean_field(
    net: Network,
    initial: Any,
    times: Any,
    model: str = "sis",
    step: float | None = None,
    *,
    form: str | None = None,
    start: float = 0.0,
    removed: Any = None,
    return_removed: bool = False,
) -> Any:
    """The probability that each node is infected, were neighbours independent.

    With ``s`` the susceptible share, ``f = background + sum(beta[e] x[source[e]])`` over the edges
    into a node, and ``h`` the step, the forms are::

        "ode"      dx/dt = s f - delta x                  (adaptive steps; the default)
        "euler"    x' = x + h (s f - delta x)             (the default with a step)
        "product"  x' = s (1 - (1 - h background) prod(1 - h beta x)) + (1 - h delta) x
        "linear"   the first or the second with s = 1: the model that risk is computed on

    For SIS the mean of `simulate` lies below the mean field, and that below the linear model.
    All forms work under jit, vmap and grad.

    Args:
        initial: the probability that each node is infected at `start`; a scalar or ``(n,)``.
        times: when to report, in order. With a step, the state after the steps completed by then.
        model: after recovery a node is susceptible again (``"sis"``) or removed (``"sir"``).
        start: the time at which `initial` holds, which matters where rates change in time.
        removed: for SIR, the probability that each node is removed at `start`.
        return_removed: for SIR, return the pair (infected, removed).

    Returns:
        An array of shape ``(len(times), n)``. Where the linear model overflows it is infinite.
    """
    n = checked_network(net).n
    immune = one_of("model", model, MODELS) == "sir"
    form = one_of("form", ("ode" if step is None else "euler") if form is None else form, FORMS)
    if form != "linear" and (form == "ode") != (step is None):
        need = "chooses its own steps: leave step out" if form == "ode" else "needs a step"
        raise ValueError(f"form {form!r} {need}.")
    if not immune and (removed is not None or return_removed):
        raise ValueError('Nobody is removed under SIS: use model="sir", or leave removed out.')
    if form == "linear" and removed is not None:
        raise ValueError("The linear model takes every node as susceptible: leave removed out.")
    state = [per_item("initial", checked("initial", initial, 0, 1), n, "node")]
    if immune:
        gone = checked("removed", 0.0 if removed is None else removed, 0, 1)
        state.append(per_item("removed", gone, n, "node"))
        excess = (state[0] + state[1] > 1 + 1e-6).any()
        state = require(state, excess, "initial + removed must be at most 1 at every node.")
    start = fixed("start", start)
    step = None if step is None else fixed("step", step, open_low=True)
    schedule = make_schedule(net, checked_times(times, start), step, start)
    rates = phase_rates(net, schedule)
    longest = None
    if step is not None:
        state = within_step(state, step, **_limits(net, rates, form))
        if not is_traced(schedule):
            schedule, longest = _even_out(schedule)

    dtype = jnp.result_type(float)
    arguments = state, rates, schedule, np.float64(step or 1.0), operators(net.graph)
    wide = dtype == jnp.float64 or not is_traced(arguments, jnp.zeros(()))
    tolerance = 1e-10 if dtype == jnp.float64 else 1e-8 if wide else 2e-6
    rule = _Rule(form, immune, step is not None, longest, tolerance)
    with jax.enable_x64(wide):
        path = _roll(rule, *fresh(arguments)).astype(dtype)
    return (path[:, 0], path[:, 1]) if return_removed else path[:, 0]


def _limits(net: Network, rates: tuple, form: str) -> dict[str, Floats]:
    """The rates that a step of `form` must not exceed."""
    beta, delta, background = rates
    if form == "product":
        return step_limits(net)
    if form == "linear":
        return {"delta": delta}
    incoming: Any
    if is_traced(beta):
        incoming = jax.ops.segment_sum(beta.T, net.target, net.n).T
    else:
        incoming = np.stack([np.bincount(net.target, row, net.n) for row in np.asarray(beta)])
    return {"delta": delta, "sum_of_rates_into_a_node": incoming + _or_zero(background)}


def _or_zero(background: Any) -> Any:
    return 0.0 if background is None else background


def _even_out(schedule: Schedule) -> tuple[Schedule, int]:
    """Split long segments, so that loops of one fixed length, which grad needs, waste little.

    A gradient stores one state per segment and per step of one segment: about the square root of
    the number of steps.
    """
    length = schedule.length.astype(np.int64)
    total = max(int(length.sum()), 1)
    longest = int(np.ceil(min(total / max(int(np.count_nonzero(length)), 1), total**0.5)))
    pieces = np.maximum(-(-length // longest), 1)
    owner = np.repeat(np.arange(len(length)), pieces)
    before = (np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner]) * longest
    split = schedule._replace(
        begin=schedule.begin[owner] + before,
        length=np.minimum(schedule.length[owner] - before, longest),
        phase=schedule.phase[owner],
        stop=np.cumsum(pieces)[schedule.stop - 1].astype(np.int32),
    )
    return split, longest


@partial(jax.jit, static_argnums=0)
def _roll(
    rule: _Rule, state: list, rates: tuple, schedule: Schedule, step: Array, graph: Operators
) -> Array:
    """The state at each output time, as (times, infected and removed, nodes)."""
    dtype = jnp.result_type(float)
    first = jnp.stack(state).astype(dtype)
    rates = jax.tree.map(lambda rate: (rate * step).astype(dtype), rates)

    @partial(jax.checkpoint, prevent_cse=False)
    def cross(state: Array, length: Array, phase: Array) -> Array:
        beta, delta, background = jax.tree.map(lambda rows: rows[phase % len(rows)], rates)
        change = _change(rule, graph, beta, delta, _or_zero(background))
        if not rule.stepped:
            incoming = add_at(jnp.zeros_like(delta), graph.target, beta)
            fastest = (incoming + delta + _or_zero(background)).max()
            return _integrate(rule, change, state, length.astype(dtype), fastest)
        steps = length.astype(jnp.int32)
        if rule.longest is None:
            return lax.fori_loop(0, steps, lambda _, x: x + change(x), state)
        return lax.fori_loop(
            0, rule.longest, lambda k, x: jnp.where(k < steps, x + change(x), x), state
        )

    def segment(carry: tuple, item: tuple) -> tuple[tuple, None]:
        state = cross(carry[0], *item[1:])
        return (state, carry[1].at[item[0]].set(state)), None

    slot = jnp.searchsorted(schedule.stop, jnp.arange(len(schedule.phase)), side="right")
    path = jnp.zeros((len(schedule.stop), *first.shape), dtype)
    path = lax.scan(segment, (first, path), (slot, schedule.length, schedule.phase))[0][1]
    if rule.form == "linear":
        return jnp.where(jnp.isnan(path), jnp.inf, _clip(path, None))
    return _clip(path, 1.0)


def _clip(x: Array, high: float | None) -> Array:
    """Remove what rounding put outside [0, high], without touching the gradient."""
    return x + lax.stop_gradient(jnp.clip(x, 0, high) - x)


def _change(rule: _Rule, graph: Operators, beta: Array, delta: Array, background: Any) -> Any:
    """The function from a state to its rate of change, or to its change in one step."""
    weights = graph.incoming.weigh(beta)

    def change(state: Array) -> Array:
        x = state[0]
        if rule.form == "product":
            force = chance_of_infection(graph, beta, background, x)
        else:
            force = graph.incoming.apply(weights, x) + background
        infections = force if rule.form == "linear" else (1 - state.sum(0)) * force
        return jnp.stack([infections - delta * x, delta * x][: len(state)])

    return change


def chance_of_infection(graph: Operators, beta: Array, background: Any, x: Array) -> Array:
    """``1 - (1 - background) prod(1 - beta x)`` over each node's incoming edges.

    It keeps tiny chances, and has a finite gradient at certain ones.
    """

    def log_escape(chance: Array) -> Array:
        chance = jnp.where(chance > 1, 1, chance)
        return jnp.log1p(-chance * (1 - jnp.finfo(x.dtype).epsneg))

    outside = log_escape(jnp.zeros_like(x) + background)
    total = add_at(outside, graph.target, log_escape(beta * take(x, graph.source)))
    return jnp.where(total < -1, 1 - jnp.exp(total), -jnp.expm1(total))


def _integrate(rule: _Rule, change: Any, state: Array, length: Array, fastest: Array) -> Array:
    """Follow the differential equation for `length`. The result is NaN if it overflows."""
    import diffrax

    # Errors are judged at the worst node and against the size of the outbreak, however small.
    growth = change(state)[0].max().clip(0) * length / (1 + length * fastest)
    size = lax.stop_gradient(state[0].max() + growth)
    limits = jnp.finfo(state.dtype)
    overflow = diffrax.Event(lambda t, y, args, **_: ~(y.max() < float(limits.max) ** 0.8))
    controller = diffrax.PIDController(
        rtol=rule.tolerance,
        atol=1e-3 * rule.tolerance * jnp.where(size > 1e-20, jnp.minimum(size, 1), 1e-20),
        norm=lambda error: jnp.abs(error).max(),
        # With no outbreak there is no error to shorten the steps, but a gradient still needs them.
        dtmax=lax.stop_gradient(jnp.where(size > 1e-20, 1, 1 / (1 + 2 * length * fastest))),
        dtmin=float(limits.eps),
        force_dtmin=False,
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, _: length * change(x)),
        diffrax.Tsit5(),
        t0=0.0,
        t1=1.0,
        dt0=None,  # diffrax would check a traced one by a host callback.
        y0=state,
        stepsize_controller=controller,
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=16),
        event=overflow if rule.form == "linear" else None,
        max_steps=None,
        throw=False,
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)
