"""Mean-field and linear rollouts."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxspread._checks import Floats, is_traced, one_of
from jaxspread._precision import fresh
from jaxspread.dynamics.arguments import SHARE_ROUNDING, beginning, without_ways_in
from jaxspread.dynamics.compartments import Compartments, as_compartments
from jaxspread.dynamics.schedule import (
    Schedule,
    checked_network,
    checked_times,
    fixed,
    make_schedule,
    phase_limits,
    phase_rates,
    require,
    step_limits,
    within_step,
)
from jaxspread.network import Network
from jaxspread.network.labels import per_node
from jaxspread.network.operators import Operators, add_at, operators, take

FORMS = ("ode", "euler", "product", "linear")


class _Rule(NamedTuple):
    """What is fixed at compile time.

    The rows of a state are the infectious phases and the latent ones; then the removed share, if
    `removed`; and the cases, if `counted`. `model` counts time in steps, if there are any.
    `longest` is the most steps in a segment, if that is known.
    """

    form: str
    model: Compartments
    stepped: bool
    removed: bool
    counted: bool
    longest: int | None
    tolerance: float


def mean_field(
    net: Network,
    initial: object,
    times: ArrayLike | Sequence[float],
    model: str | Compartments = "sis",
    step: float | None = None,
    *,
    form: str | None = None,
    start: float = 0.0,
    removed: object = None,
    immune: object = None,
    exposed: object = 0.0,
    return_removed: bool = False,
    return_cases: bool = False,
) -> Array | tuple[Array, ...]:
    """The probability that each node is infectious, were neighbours independent.

    With ``s`` the susceptible share, ``f = background + sum(beta[e] x[source[e]])`` over the edges
    into a node, and ``h`` the step, the forms are::

        "ode"      dx/dt = s f - delta x                  (adaptive steps; the default)
        "euler"    x' = x + h (s f - delta x)             (the default with a step)
        "product"  x' = s (1 - (1 - h background) prod(1 - h beta x)) + (1 - h delta) x
        "linear"   the first or the second with s = 1: the model that risk is computed on

    Other compartments add their phases to these, so their shapes must be whole numbers. This is
    the N-intertwined approximation of Van Mieghem, Omic and Kooij (2009).

    For SIS the mean of `simulate` lies below the mean field, and that below the linear model.
    All forms work under jit, vmap and grad.

    Args:
        net: the network.
        initial: the probability that each node is infectious at `start`; a scalar or ``(n,)``.
        times: when to report, in order. With a step, the state after the steps completed by then.
        model: ``"sis"``, ``"sir"`` or any `Compartments`.
        step: the length of a step. By default time is continuous.
        form: one of the forms above.
        start: the time at which `initial` holds, which matters where rates change in time.
        removed: the probability that each node is removed at `start`, where recovery removes.
        immune: the same as `simulate` takes it: for any model, and giving way to `initial`.
        exposed: the probability that each node is in the latent period at `start`.
        return_removed: whether to return the removed share too.
        return_cases: whether to return each node's infections so far too, with the sources.

    Returns:
        An array of shape ``(len(times), n)``. Where the linear model overflows it is infinite.
        If more is asked for, a tuple of such arrays: infectious, then removed, then cases.

    >>> import jaxspread as js
    >>> net = js.Network([0], [1], beta=1.0, delta=1.0)
    >>> js.mean_field(net, [1, 0], [2.0], "sir", step=1.0).tolist()
    [[0.0, 0.0]]
    >>> js.mean_field(net, [1, 0], [2.0], js.Compartments(latent=1.0), step=1.0).tolist()
    [[0.0, 1.0]]
    """
    model = as_compartments(model, "The mean field")
    net = without_ways_in(checked_network(net))
    form = one_of("form", ("ode" if step is None else "euler") if form is None else form, FORMS)
    if form != "linear" and (form == "ode") != (step is None):
        need = "chooses its own steps: leave step out" if form == "ode" else "needs a step"
        raise ValueError(f"form {form!r} {need}.")
    if not model.removes and (removed is not None or return_removed):
        raise ValueError('Nobody is removed under SIS: use model="sir", or leave removed out.')
    if form == "linear" and (removed is not None or immune is not None):
        name = "removed" if immune is None else "immune"
        raise ValueError(f"The linear model takes every node as susceptible: leave {name} out.")
    if removed is not None and immune is not None:
        raise ValueError("removed and immune are two names for one share: give one of them.")
    begin = beginning(net, model, initial, "each", 0.0 if immune is None else immune, exposed)
    (latent, infectious), gone = model.phases("The mean field"), begin.immune
    first, waiting = (
        part if begin.stopped is None else part * (1 - begin.stopped)
        for part in (begin.initial, begin.exposed)
    )
    nobody, infected = np.zeros(net.n), first + waiting
    if removed is not None:
        gone = per_node("removed", removed, net, 0, 1, missing=0)
        excess = (infected + gone > 1 + SHARE_ROUNDING).any()
        gone = require(gone, excess, "initial + removed must be at most 1 at every node.")
    state = [first, *[nobody] * (infectious - 1)]
    state += [waiting, *[nobody] * (latent - 1)] if latent else []
    has_removed = model.removes or immune is not None
    state += [gone] * has_removed + [infected] * return_cases
    start = fixed("start", start)
    step = None if step is None else fixed("step", step, open_low=True)
    schedule = make_schedule(net, checked_times(times, start), step, start)
    rates = phase_rates(net, schedule)
    longest = None
    if step is not None:
        state = within_step(state, step, **_limits(net, model, rates, form))
        if not is_traced(schedule):
            schedule, longest = _even_out(schedule)

    dtype = jnp.result_type(float)
    arguments = state, rates, schedule, np.float64(step or 1.0), operators(net.graph)
    wide = dtype == jnp.float64 or not is_traced(arguments, jnp.zeros(()))
    tolerance = 1e-10 if dtype == jnp.float64 else 1e-8 if wide else 2e-6
    unit = step or 1.0
    model = dataclasses.replace(model, latent=model.latent / unit, immunity=model.immunity / unit)
    rule = _Rule(form, model, step is not None, has_removed, return_cases, longest, tolerance)
    with jax.enable_x64(wide):
        path = _roll(rule, *fresh(arguments)).astype(dtype)
    extras = [path[:, 1]] * return_removed + [path[:, -1]] * return_cases
    return (path[:, 0], *extras) if extras else path[:, 0]


def _limits(net: Network, model: Compartments, rates: tuple, form: str) -> dict[str, Floats]:
    """The rates that a step of `form` must not exceed."""
    beta, delta, background = rates
    if form == "product":
        return step_limits(net, model)
    if form == "linear":
        return phase_limits(delta, model)
    incoming: Any
    if is_traced(beta):
        incoming = jax.ops.segment_sum(beta.T, net.target, net.n).T
    else:
        incoming = np.stack([np.bincount(net.target, row, net.n) for row in np.asarray(beta)])
    return phase_limits(delta, model) | {
        "sum_of_rates_into_a_node": incoming + _or_zero(background)
    }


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
    """The infectious share and the rows after the phases, as (times, rows, nodes)."""
    dtype = jnp.result_type(float)
    first = jnp.stack(state).astype(dtype)
    rates = jax.tree.map(lambda rate: (rate * step).astype(dtype), rates)

    @partial(jax.checkpoint, prevent_cse=False)
    def cross(state: Array, length: Array, phase: Array) -> Array:
        beta, delta, background = jax.tree.map(lambda rows: rows[phase % len(rows)], rates)
        change = _change(rule, graph, beta, delta, _or_zero(background))
        if not rule.stepped:
            incoming = add_at(jnp.zeros_like(delta), graph.target, beta)
            fastest = (incoming + _exits(rule.model, delta).max(0) + _or_zero(background)).max()
            return _integrate(rule, change, state, length.astype(dtype), fastest)
        steps = length.astype(jnp.int32)
        if rule.longest is None:
            return lax.fori_loop(0, steps, lambda _, x: x + change(x), state)
        return lax.fori_loop(
            0, rule.longest, lambda k, x: jnp.where(k < steps, x + change(x), x), state
        )

    def reported(state: Array) -> Array:
        latent, infectious = rule.model.phases()
        return jnp.concatenate([state[:infectious].sum(0)[None], state[infectious + latent :]])

    def segment(carry: tuple, item: tuple) -> tuple[tuple, None]:
        state = cross(carry[0], *item[1:])
        return (state, carry[1].at[item[0]].set(reported(state))), None

    slot = jnp.searchsorted(schedule.stop, jnp.arange(len(schedule.phase)), side="right")
    path = jnp.zeros((len(schedule.stop), *reported(first).shape), dtype)
    path = lax.scan(segment, (first, path), (slot, schedule.length, schedule.phase))[0][1]
    if rule.form == "linear":
        return jnp.where(jnp.isnan(path), jnp.inf, _clip(path, None))
    shares = _clip(path[:, : 1 + rule.removed], 1.0)
    return jnp.concatenate([shares, _clip(path[:, 1 + rule.removed :], None)], axis=1)


def _clip(x: Array, high: float | None) -> Array:
    """Remove what rounding put outside [0, high], without touching the gradient."""
    return x + lax.stop_gradient(jnp.clip(x, 0, high) - x)


def _change(rule: _Rule, graph: Operators, beta: Array, delta: Array, background: Any) -> Any:
    """The function from a state to its rate of change, or to its change in one step."""
    weights = graph.incoming.weigh(beta)

    model, exits = rule.model, _exits(rule.model, delta)
    latent, infectious = model.phases()

    def change(state: Array) -> Array:
        x, leaving = state[:infectious].sum(0), exits * state[: len(exits)]
        if rule.form == "product":
            force = chance_of_infection(graph, beta, background, x)
        else:
            force = graph.incoming.apply(weights, x) + background
        taken = state[: len(state) - rule.counted].sum(0)
        infections = force if rule.form == "linear" else (1 - taken) * force
        # Each phase is fed by the one before; the first infectious one by the last latent one.
        entering = [leaving[-1] if latent else infections, *leaving[: infectious - 1]]
        entering += [infections, *leaving[infectious:-1]] if latent else []
        rows = [came - went for came, went in zip(entering, leaving, strict=True)]
        if rule.removed:
            gained = leaving[infectious - 1] if model.removes else jnp.zeros_like(x)
            rows.append(gained - state[len(exits)] / model.immunity if model.wanes else gained)
        return jnp.stack(rows + [infections] * rule.counted)

    return change


def _exits(model: Compartments, delta: Array) -> Array:
    """The rate of leaving each infectious phase, and then each latent one."""
    latent, infectious = model.phases()
    incubation = jnp.full_like(delta, latent / (model.latent or 1))
    return jnp.stack([delta * infectious] * infectious + [incubation] * latent)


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
    infected = sum(rule.model.phases())
    growth = change(state)[:infected].max().clip(0) * length / (1 + length * fastest)
    size = lax.stop_gradient(state[:infected].max() + growth)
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
