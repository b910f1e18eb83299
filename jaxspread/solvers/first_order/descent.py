"""Minimise the largest of some convex, decreasing functions over a `Region`, with a certificate.

The inner method is a spectral projected gradient: Barzilai-Borwein steps, with a line search that
tolerates a rise. Four slower things move between steps, each once the inner error is the lesser:

- the weights of the functions, by the exponential method of multipliers;
- the multipliers of joint limits, by the augmented Lagrangian;
- a continuation parameter, such as a stronger discount, that keeps them finite and falls to 0;
- under a cap, the total budget, which rises with the proven least spending.

Every evaluation bounds the optimum from below by its tangent. Rough ones only steer: the search
ends when a precise evaluation of an allowed decision is within the tolerance of a precise bound.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspread._checks import Floats
from jaxspread._precision import inner
from jaxspread.solvers.first_order.region import TINY, Prices, Region
from jaxspread.solvers.first_order.state import (
    PRECISE,
    Answer,
    ConvexOracle,
    DescentState,
    Errors,
    Goal,
    Merit,
    OracleReply,
    StepLength,
    Visit,
)

Tree = TypeVar("Tree")

_ROUGHEST = 1e-3  # The relative accuracy of the roughest evaluation.
ENDLESS = 100.0  # A bound this far above both 0 and the eased value counts as infinite.

# The temperature of the smoothed maximum: its start, its factor at each update, and its floor.
_TEMPERATURE, _COOLING, _COLDEST = 0.3, 0.87, 1e-5
_REMEMBERED = 6  # A step must beat the worst of this many before it.
_MOST_FAILURES = 60
_SLACKEST = 1e-200  # The least weight of a quadratic penalty, which is divided by.
_LONGEST, _SHRINK = 1e4, 1e-3  # The longest step, and the most that one fit may shorten it.
_STALE = 25  # Steps after which the multipliers of joint limits are renewed in any case.


def descend(
    oracle: ConvexOracle,
    region: Region,
    cap: Array | None,
    goal: Goal,
    state: DescentState | None = None,
) -> tuple[Answer, DescentState]:
    """The least objective over `region` or, given `cap`, the least spending that keeps under it.

    Args:
        state: where an earlier call ended, to go on from there. One of no steps is a new start.
    """
    region, most = region.bounded()
    floor = (0.05 * goal.tol if cap is None else PRECISE) / jnp.where(most > 0, most, 1.0)
    first = start(oracle, region, floor)
    if state is not None:
        first = _choose(state.steps > 0, state._replace(solved=first.solved), first)

    def advance(state: DescentState) -> DescentState:
        allowed = region if cap is None else region.with_total(state.total)
        state, accepted, ok = _try(oracle, allowed, state)
        point, merit = state.point, state.merit
        joint_charge = merit.charge(allowed, point.x)
        trial, prices = allowed.step(
            point.x, point.found.gain, joint_charge, state.pace.length, state.prices, floor,
            jnp.maximum(state.accuracy / 1000, PRECISE),
        )  # fmt: skip
        errors = _certify(allowed, point, merit, joint_charge, prices)
        state = state._replace(trial=trial, prices=prices)
        return _steer(oracle, allowed, state, errors, accepted, ok, cap, most, goal.enough)

    def searching(state: DescentState) -> Array:
        hopeful = (state.steps < goal.max_steps) & (state.failures < _MOST_FAILURES)
        return hopeful & ~state.solved & ~state.infeasible

    end = lax.while_loop(searching, advance, first)
    x, values = end.point.x, end.point.found.values
    weights, joint_multipliers = end.merit.weights(values), end.merit.joint_at(region, x)
    outcome = end.point.continuation, values, end.gap, end.solved, end.infeasible
    return Answer(x, *outcome, weights, end.prices, joint_multipliers, floor, end.steps), end


def start(oracle: ConvexOracle, region: Region, floor: Array) -> DescentState:
    x, flat = jnp.zeros_like(region.upper), jnp.zeros(oracle.count)
    real, no, none = jnp.float64, jnp.zeros((), bool), jnp.int32(0)
    joint_multipliers = None if region.joint is None else region.joint.load(x)
    stiffness = None if joint_multipliers is None else joint_multipliers + _SLACKEST
    return DescentState(
        point=Visit(
            x, real(jnp.inf), OracleReply(flat, x, real(1), real(1), oracle.memory, no, real(0))
        ),
        trial=x,
        continuation=real(0),
        fresh=~no,
        merit=Merit(
            flat.reshape(oracle.groups, -1),
            real(_TEMPERATURE if oracle.count > oracle.groups else 1),
            joint_multipliers,
            stiffness,
        ),
        history=jnp.zeros(_REMEMBERED),
        pace=StepLength(real(0.3), jnp.full(3, jnp.inf, real), real(0.5)),
        prices=Prices(jnp.full(len(x), floor), floor),
        total=real(0),
        needed=real(0),
        proven=real(0),
        accuracy=real(_ROUGHEST),
        stride=real(0.5),
        margin=real(0.95),
        age=jnp.int32(_STALE - 2),
        failures=none,
        steps=none,
        gap=real(jnp.inf),
        solved=no,
        infeasible=no,
    )


def _try(
    oracle: ConvexOracle, region: Region, state: DescentState
) -> tuple[DescentState, Array, Array]:
    """Evaluate the trial, and move there if it is good enough."""
    old, merit = state.point, state.merit
    effort = 1 << jnp.minimum(state.failures + 2 * (state.accuracy <= PRECISE), 7)
    found = oracle(
        state.trial, state.continuation, merit.weights, old.found.memory, state.accuracy, effort
    )
    new = Visit(state.trial, state.continuation, found)
    height = merit.at(region, new.x, found.values)
    noise = 2 * state.accuracy * old.found.noise
    accepted = found.ok & (state.fresh | (height <= state.history.max() + noise))
    history = jnp.where(state.fresh, height, jnp.append(state.history[1:], height))
    pace = _choose(state.fresh, state.pace, _learn(region, state, new))
    slower = state.pace._replace(length=state.pace.length / jnp.where(state.fresh, 1, 4))
    state = state._replace(
        point=_choose(accepted, new, old),
        history=jnp.where(accepted, history, state.history),
        pace=_choose(accepted, pace, slower),
        failures=state.failures + ~found.ok,
        steps=state.steps + 1,
    )
    return state, accepted, found.ok


def _learn(region: Region, state: DescentState, new: Visit) -> StepLength:
    """Fit the step length to the curvature met between the last point and `new`."""
    old, pace, value = state.point, state.pace, state.prices.rows[:, None]
    before, after = (
        state.merit.charge(region, p.x) + value * region.marginal(p.x) for p in (old, new)
    )
    move, turn = new.x - old.x, old.found.gain - new.found.gain + (after - before)
    scale = jnp.maximum(new.found.gain, after) + TINY
    curvature = (move * turn).sum()
    long = (move * move * scale).sum() / curvature
    short = curvature / jnp.where(move != 0, turn * (turn / scale), 0.0).sum()
    recent = jnp.append(pace.short[1:], short)
    careful = short < pace.threshold * long
    length = jnp.clip(jnp.where(careful, recent.min(), long), _SHRINK * pace.length, _LONGEST)
    fitted = StepLength(length, recent, pace.threshold * jnp.where(careful, 0.9, 1.1))
    unbent = pace._replace(length=jnp.minimum(pace.length * jnp.where(move.any(), 2, 1), _LONGEST))
    return _choose((curvature > 0) & jnp.isfinite(length), fitted, unbent)


def _certify(
    region: Region, point: Visit, merit: Merit, joint_charge: Floats, prices: Prices
) -> Errors:
    x, (values, gain, leverage, *_) = point.x, point.found
    best, factor = region.most_gain(gain - joint_charge, prices, x)
    untaken = best - ((gain - joint_charge) * x).sum()
    mean = inner(merit.weights(values), values) + merit.entropy(values)
    lower = mean - point.found.slack - untaken + leverage * point.continuation
    upper, unsettled = merit.objective(values), jnp.zeros(())
    if region.joint is not None:
        slack = merit.joint_at(region, x) * (region.joint.room - region.joint.load(x))
        loss = (gain * (x - region.repair(x))).sum()
        lower, upper, unsettled = lower - slack.sum(), upper + loss, jnp.abs(slack).sum() + loss
    spent = region.spending(x).sum()
    parts = untaken, merit.objective(values) - mean, unsettled
    stake = jnp.abs(best) + (gain * x).sum()
    return Errors(upper, lower, *parts, spent, factor * prices.total, stake)


def _steer(
    oracle: ConvexOracle,
    region: Region,
    state: DescentState,
    errors: Errors,
    accepted: Array,
    ok: Array,
    cap: Array | None,
    most: Array,
    tol: Array,
) -> DescentState:
    """Stop, or decide what the next evaluation is for."""
    point, leverage = state.point, jnp.maximum(state.point.found.leverage, 1.0)
    begun, true = point.found.ok, accepted & (point.continuation == 0)
    distance = jnp.abs(errors.inner) + errors.weights + errors.joint_multipliers
    gap = jnp.maximum(-jnp.expm1(errors.lower - errors.upper), 0.0)
    total, needed, proven = state.total, state.needed, state.proven
    precise = state.fresh & (state.accuracy <= PRECISE)
    lowest, out_of_reach = errors.lower, jnp.zeros((), bool)
    if cap is not None:
        # The least value is convex in the budget, so each bound proves some spending needed, and
        # to allow just more than that is Newton's method from below.
        doubt = 5 * state.accuracy * point.found.noise * (1 + errors.stake)
        shown = total + (errors.lower - doubt - cap) / errors.total_price
        needed = jnp.where(accepted, jnp.fmax(needed, shown), needed)
        proven = jnp.where(accepted & precise, jnp.fmax(proven, shown), proven)
        lowest -= errors.total_price * (most - total)
        out_of_reach = (lowest - doubt > cap) & (total >= most)
        # A rough bound counts only at its own point, where a precise evaluation can then test it.
        least = jnp.where(precise, proven, jnp.fmax(proven, shown))
        excess = jnp.where(errors.spent > least, 1 - least / errors.spent, 0.0)
        gap = jnp.where(out_of_reach, gap, jnp.where(errors.upper <= cap, excess, jnp.inf))
        total = jnp.minimum(needed * (1 + tol / 2), most)
    finished = true & precise & (gap <= tol)
    endless = (
        accepted & (point.continuation > 0) & (lowest > ENDLESS + jnp.maximum(errors.upper, 0))
    )
    margin = state.margin * jnp.where(precise, 0.8, 1.0)
    verify = true & ~precise & (gap <= margin * tol)

    easing = state.continuation < point.continuation
    stride = state.stride * jnp.where(easing & begun, jnp.where(ok, 1.5, 0.3), 1.0)
    ease = (
        begun & (point.continuation > 0) & (errors.inner < 1 + 0.1 * leverage * point.continuation)
    )
    continuation = jnp.where(
        ease, jnp.maximum(point.continuation - stride / leverage, 0.0), point.continuation
    )

    adjust = accepted & ~verify & ~finished & ~state.fresh
    reweigh = (
        adjust
        & true
        & (jnp.abs(errors.inner) + errors.joint_multipliers < errors.weights)
        & (oracle.count > oracle.groups)
    )
    update_joint = adjust & ((errors.inner < errors.joint_multipliers) | (state.age >= _STALE))
    update_joint &= region.joint is not None
    merit = _renewed(region, state, reweigh, update_joint)
    fresh = ~begun | verify | ease | reweigh | update_joint
    trial = jnp.where(fresh, point.x, state.trial)
    accuracy = jnp.clip(
        0.03 * merit.temperature * jnp.minimum(distance, 1) / point.found.noise,
        2 * PRECISE,
        _ROUGHEST,
    )
    cooling = merit.temperature / state.merit.temperature
    return state._replace(
        trial=jnp.where(verify, region.repair(point.x), trial),
        continuation=jnp.where(begun, continuation, oracle.safe_continuation),
        fresh=fresh,
        merit=merit,
        pace=state.pace._replace(length=state.pace.length * cooling),
        total=total,
        needed=needed,
        proven=proven,
        accuracy=jnp.where(verify, PRECISE, jnp.where(begun, accuracy, state.accuracy)),
        stride=jnp.minimum(stride, 2.0),
        margin=margin,
        age=jnp.where(update_joint, 0, state.age + 1),
        gap=jnp.where(true, gap, state.gap),
        solved=finished & ~out_of_reach,
        infeasible=endless | (finished & out_of_reach),
    )


def _renewed(region: Region, state: DescentState, reweigh: Array, update_joint: Array) -> Merit:
    """The merit whose multipliers are those that the old one implies at the point."""
    merit, point = state.merit, state.point
    logs = jax.nn.log_softmax(merit.logs(point.found.values))
    cooler = merit._replace(
        log_weights=jnp.maximum(logs, -6 - jnp.log(logs.shape[1])),  # So that any can come back.
        temperature=jnp.maximum(merit.temperature * _COOLING, _COLDEST),
    )
    merit = _choose(reweigh, cooler, merit)
    if region.joint is None:
        return merit
    stake = jnp.maximum(point.found.gain, state.prices.rows[:, None] * region.price)
    crowd = region.joint.load(jnp.ones_like(stake))
    stiffness = 3 * region.joint.load(stake) / jnp.where(crowd > 0, crowd, 1.0) ** 2 + _SLACKEST
    # A limit that is broken hides the gain behind it, so stiffness falls only slowly.
    stiffness = jnp.maximum(stiffness / jnp.sqrt(merit.temperature), 0.7 * merit.stiffness)
    stiffer = merit._replace(joint_multipliers=merit.joint_at(region, point.x), stiffness=stiffness)
    return _choose(update_joint, stiffer, merit)


def _choose(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
