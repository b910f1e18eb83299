"""Minimise the largest of some convex, decreasing functions over a `Region`, with a certificate.

The inner method is a spectral projected gradient: Barzilai-Borwein steps, with a line search that
tolerates a rise. Four slower things move between steps, each once the inner error is the lesser:

- the weights of the functions, by the exponential method of multipliers;
- the multipliers of joint limits, by the augmented Lagrangian;
- a continuation parameter, such as a stronger discount, that keeps them finite and falls to 0;
- under a cap, the total budget, which rises with the proven least spending.

Every evaluation bounds the optimum from below by its tangent. The search ends only when a precise
evaluation of an allowed decision is within the tolerance of its own bound or, under a cap, of the
best bound on spending, less an allowance for that bound's rough evaluation.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspread._checks import Floats
from jaxspread._precision import inner
from jaxspread.solvers.first_order.region import TINY, Prices, Region

Tree = TypeVar("Tree")

# The relative accuracy of an evaluation that a certificate rests on, and of the roughest one.
PRECISE, _ROUGHEST = 1e-12, 1e-3
ENDLESS = 100.0  # A bound this far above both 0 and the eased value counts as infinite.

# The temperature of the smoothed maximum: its start, its factor at each update, and its floor.
_TEMPERATURE, _COOLING, _COLDEST = 0.3, 0.87, 1e-5
_REMEMBERED = 6  # A step must beat the worst of this many before it.
_MOST_FAILURES = 60
_SLACKEST = 1e-200  # The least weight of a quadratic penalty, which is divided by.
_LONGEST, _SHRINK = 1e4, 1e-3  # The longest step, and the most that one fit may shorten it.
_STALE = 25  # Steps after which the multipliers of joint limits are renewed in any case.


class OracleReply(NamedTuple):
    """The functions at a point, and the downward slopes of their weighted sum.

    Attributes:
        gain, leverage: the slopes in the decisions and in the continuation.
        noise: how many times the accuracy that was asked for `values` may be off by.
        memory: what makes an evaluation nearby quick.
        ok: False if the functions are infinite here, or were not settled with the given effort.
    """

    values: Array
    gain: Array
    leverage: Array
    noise: Array
    memory: tuple[Array, ...]
    ok: Array


class Oracle(Protocol):
    """Functions that are jointly convex, and decreasing, in the decisions and a continuation."""

    count: int
    memory: tuple[Array, ...]  # For the first evaluation.
    safe_continuation: Array  # With it the functions are finite when nothing is bought.

    def __call__(
        self,
        x: Array,
        continuation: Array,
        weigh: Callable[[Array], Array],
        memory: tuple[Array, ...],
        accuracy: Array,
        effort: Array,
    ) -> OracleReply: ...


class Answer(NamedTuple):
    """Where the search ended. Unless `solved` or `infeasible`, only `gap` and `steps` mean much.

    Attributes:
        values: the functions at `x` and `continuation`, which is 0 unless none was found finite.
        gap: proven, and relative to the exponential of the largest value. Under a cap that can be
            met it is an estimate, relative to the spending.
        weights, prices, joint_multipliers: those of the functions, budgets and joint limits.
        floor: the price of a budget that does not bind.
    """

    x: Array
    continuation: Array
    values: Array
    gap: Array
    solved: Array
    infeasible: Array
    weights: Array
    prices: Prices
    joint_multipliers: Floats
    floor: Array
    steps: Array


class _Point(NamedTuple):
    x: Array
    continuation: Array
    found: OracleReply


class _Merit(NamedTuple):
    """The smooth function that the inner method lowers."""

    log_weights: Array
    temperature: Array
    joint_multipliers: Floats
    stiffness: Floats

    def weights(self, values: Array) -> Array:
        return jax.nn.softmax(self.log_weights + values / self.temperature)

    def joint_at(self, region: Region, x: Array) -> Floats:
        if region.joint is None:
            return None
        excess = region.joint.load(x) - region.joint.room
        return jnp.maximum(self.joint_multipliers + self.stiffness * excess, 0.0)

    def charge(self, region: Region, x: Array) -> Floats:
        return 0.0 if region.joint is None else region.joint.charge(self.joint_at(region, x), x)

    def at(self, region: Region, x: Array, values: Array) -> Array:
        merit = self.temperature * jax.nn.logsumexp(self.log_weights + values / self.temperature)
        if region.joint is None:
            return merit
        joint_multipliers = self.joint_at(region, x)
        return (
            merit
            + (
                (joint_multipliers - self.joint_multipliers)
                * (joint_multipliers + self.joint_multipliers)
                / self.stiffness
            ).sum()
            / 2
        )


class _Pace(NamedTuple):
    """The step length, by the adaptive rule of Bonettini, Zanella and Zanni."""

    length: Array
    short: Array  # The latest short steps.
    threshold: Array


class _Errors(NamedTuple):
    """The certificate at a point, and the parts of its gap that each mechanism can remove."""

    upper: Array
    lower: Array
    inner: Array
    weights: Array
    joint_multipliers: Array
    spent: Array
    total_price: Array
    stake: Array  # The size of the terms through which an error in the gain enters `lower`.


class _State(NamedTuple):
    point: _Point
    trial: Array
    continuation: Array
    fresh: Array  # The trial is not a step, but the point under a new merit or accuracy.
    merit: _Merit
    history: Array
    pace: _Pace
    prices: Prices
    total: Array
    needed: Array  # Under a cap, the most spending that has been proven necessary.
    accuracy: Array
    stride: Array  # How far the continuation is lowered, in units of 1 / leverage.
    margin: Array  # The share of the tolerance at which a precise evaluation is tried.
    age: Array
    failures: Array
    steps: Array
    gap: Array
    solved: Array
    infeasible: Array


def descend(
    oracle: Oracle, region: Region, cap: Array | None, tol: Array, max_steps: Array
) -> Answer:
    """Least largest value over `region` or, given `cap`, least spending with no value above it."""
    region, most = region.bounded()
    floor = (0.05 * tol if cap is None else PRECISE) / jnp.where(most > 0, most, 1.0)

    def advance(state: _State) -> _State:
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
        return _steer(oracle, allowed, state, errors, accepted, ok, cap, most, tol)

    def searching(state: _State) -> Array:
        hopeful = (state.steps < max_steps) & (state.failures < _MOST_FAILURES)
        return hopeful & ~state.solved & ~state.infeasible

    end = lax.while_loop(searching, advance, _start(oracle, region, floor))
    x, values = end.point.x, end.point.found.values
    weights, joint_multipliers = end.merit.weights(values), end.merit.joint_at(region, x)
    outcome = end.point.continuation, values, end.gap, end.solved, end.infeasible
    return Answer(x, *outcome, weights, end.prices, joint_multipliers, floor, end.steps)


def _start(oracle: Oracle, region: Region, floor: Array) -> _State:
    x, flat = jnp.zeros_like(region.upper), jnp.zeros(oracle.count)
    real, no, none = jnp.float64, jnp.zeros((), bool), jnp.int32(0)
    joint_multipliers = None if region.joint is None else region.joint.load(x)
    stiffness = None if joint_multipliers is None else joint_multipliers + _SLACKEST
    return _State(
        point=_Point(x, real(jnp.inf), OracleReply(flat, x, real(1), real(1), oracle.memory, no)),
        trial=x,
        continuation=real(0),
        fresh=~no,
        merit=_Merit(
            flat, real(_TEMPERATURE if oracle.count > 1 else 1), joint_multipliers, stiffness
        ),
        history=jnp.zeros(_REMEMBERED),
        pace=_Pace(real(0.3), jnp.full(3, jnp.inf, real), real(0.5)),
        prices=Prices(jnp.full(len(x), floor), floor),
        total=real(0),
        needed=real(0),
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


def _try(oracle: Oracle, region: Region, state: _State) -> tuple[_State, Array, Array]:
    """Evaluate the trial, and move there if it is good enough."""
    old, merit = state.point, state.merit
    effort = 1 << jnp.minimum(state.failures + 2 * (state.accuracy <= PRECISE), 7)
    found = oracle(
        state.trial, state.continuation, merit.weights, old.found.memory, state.accuracy, effort
    )
    new = _Point(state.trial, state.continuation, found)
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


def _learn(region: Region, state: _State, new: _Point) -> _Pace:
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
    fitted = _Pace(length, recent, pace.threshold * jnp.where(careful, 0.9, 1.1))
    unbent = pace._replace(length=jnp.minimum(pace.length * jnp.where(move.any(), 2, 1), _LONGEST))
    return _choose((curvature > 0) & jnp.isfinite(length), fitted, unbent)


def _certify(
    region: Region, point: _Point, merit: _Merit, joint_charge: Floats, prices: Prices
) -> _Errors:
    x, (values, gain, leverage, *_) = point.x, point.found
    best, factor = region.most_gain(gain - joint_charge, prices, x)
    untaken = best - ((gain - joint_charge) * x).sum()
    mean = inner(merit.weights(values), values)
    lower = mean - untaken + leverage * point.continuation
    upper, unsettled = values.max(), jnp.zeros(())
    if region.joint is not None:
        slack = merit.joint_at(region, x) * (region.joint.room - region.joint.load(x))
        loss = (gain * (x - region.repair(x))).sum()
        lower, upper, unsettled = lower - slack.sum(), upper + loss, jnp.abs(slack).sum() + loss
    spent = region.spending(x).sum()
    parts = untaken, values.max() - mean, unsettled
    stake = jnp.abs(best) + (gain * x).sum()
    return _Errors(upper, lower, *parts, spent, factor * prices.total, stake)


def _steer(
    oracle: Oracle,
    region: Region,
    state: _State,
    errors: _Errors,
    accepted: Array,
    ok: Array,
    cap: Array | None,
    most: Array,
    tol: Array,
) -> _State:
    """Stop, or decide what the next evaluation is for."""
    point, leverage = state.point, jnp.maximum(state.point.found.leverage, 1.0)
    begun, true = point.found.ok, accepted & (point.continuation == 0)
    distance = jnp.abs(errors.inner) + errors.weights + errors.joint_multipliers
    gap = jnp.maximum(-jnp.expm1(errors.lower - errors.upper), 0.0)
    total, needed = state.total, state.needed
    lowest, out_of_reach = errors.lower, jnp.zeros((), bool)
    if cap is not None:
        # The least value is convex in the budget, so each bound proves some spending needed, and
        # to allow just more than that is Newton's method from below.
        doubt = 5 * state.accuracy * point.found.noise * (1 + errors.stake)
        proven = total + (errors.lower - doubt - cap) / errors.total_price
        needed = jnp.where(accepted, jnp.fmax(needed, proven), needed)
        lowest -= errors.total_price * (most - total)
        out_of_reach = (lowest - doubt > cap) & (total >= most)
        excess = jnp.where(errors.spent > needed, 1 - needed / errors.spent, 0.0)
        gap = jnp.where(out_of_reach, gap, jnp.where(errors.upper <= cap, excess, jnp.inf))
        total = jnp.minimum(needed * (1 + tol / 2), most)
    precise = state.fresh & (state.accuracy <= PRECISE)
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
        & (oracle.count > 1)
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
        accuracy=jnp.where(verify, PRECISE, jnp.where(begun, accuracy, state.accuracy)),
        stride=jnp.minimum(stride, 2.0),
        margin=margin,
        age=jnp.where(update_joint, 0, state.age + 1),
        gap=jnp.where(true, gap, state.gap),
        solved=finished & ~out_of_reach,
        infeasible=endless | (finished & out_of_reach),
    )


def _renewed(region: Region, state: _State, reweigh: Array, update_joint: Array) -> _Merit:
    """The merit whose multipliers are those that the old one implies at the point."""
    merit, point = state.merit, state.point
    logs = jax.nn.log_softmax(merit.log_weights + point.found.values / merit.temperature)
    cooler = merit._replace(
        log_weights=jnp.maximum(logs, -6 - jnp.log(len(logs))),  # So that any can come back.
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
