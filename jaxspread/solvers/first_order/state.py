"""What the first-order search is given, what it carries between steps, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxspread._checks import Floats
from jaxspread.solvers.first_order.region import Prices, Region

# The relative accuracy of an evaluation that a certificate rests on.
PRECISE = 1e-12


class Goal(NamedTuple):
    """The gap that is aimed for, the step at which to pause, and a gap that is `enough` to stop."""

    tol: Floats
    max_steps: Floats
    enough: Floats


class OracleReply(NamedTuple):
    """The functions at a point, and the downward slopes of their weighted sum.

    Attributes:
        gain, leverage: the slopes in the decisions and in the continuation.
        noise: how many times the accuracy that was asked for `values` may be off by.
        memory: what makes an evaluation nearby quick.
        ok: False if the functions are infinite here, or were not settled with the given effort.
        slack: how far the weighted sum's tangent may lie below it, in a precise evaluation.
    """

    values: Array
    gain: Array
    leverage: Array
    noise: Array
    memory: tuple[Array, ...]
    ok: Array
    slack: Array


class ConvexOracle(Protocol):
    """Functions that are jointly convex, and decreasing, in the decisions and a continuation.

    The objective is the largest of them; or, where they fall into several equal `groups`, the
    logsumexp of each group's largest.
    """

    count: int
    groups: int
    memory: tuple[Array, ...]  # For the first evaluation.
    safe_continuation: Array  # With it the functions are finite when nothing is bought.

    def discount(self, continuation: Array) -> Array: ...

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
        gap: proven, and relative to the exponential of the objective; or under a cap that can be
            met, to the spending.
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


class Visit(NamedTuple):
    x: Array
    continuation: Array
    found: OracleReply


class Merit(NamedTuple):
    """The smooth function that the inner method lowers. `log_weights` has a row for each group."""

    log_weights: Array
    temperature: Array
    joint_multipliers: Floats
    stiffness: Floats

    def weights(self, values: Array) -> Array:
        logs = self.logs(values)
        if len(logs) == 1:
            return jax.nn.softmax(logs[0])
        return (self.shares(values)[:, None] * jax.nn.softmax(logs)).ravel()

    def logs(self, values: Array) -> Array:
        return self.log_weights + values.reshape(self.log_weights.shape) / self.temperature

    def shares(self, values: Array) -> Array:
        """The weight of each group."""
        return jax.nn.softmax(self.temperature * jax.nn.logsumexp(self.logs(values), 1))

    def entropy(self, values: Array) -> Floats:
        """What the weighted sum lacks of being a tangent to the logsumexp over groups."""
        if len(self.log_weights) == 1:
            return 0.0
        return jax.scipy.special.entr(self.shares(values)).sum()

    def objective(self, values: Array) -> Array:
        return _over_groups(values.reshape(self.log_weights.shape).max(1))

    def joint_at(self, region: Region, x: Array) -> Floats:
        if region.joint is None:
            return None
        excess = region.joint.load(x) - region.joint.room
        return jnp.maximum(self.joint_multipliers + self.stiffness * excess, 0.0)

    def charge(self, region: Region, x: Array) -> Floats:
        return 0.0 if region.joint is None else region.joint.charge(self.joint_at(region, x), x)

    def at(self, region: Region, x: Array, values: Array) -> Array:
        merit = _over_groups(self.temperature * jax.nn.logsumexp(self.logs(values), 1))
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


def _over_groups(values: Array) -> Array:
    return values[0] if len(values) == 1 else jax.nn.logsumexp(values)


class StepLength(NamedTuple):
    """The step length, by the adaptive rule of Bonettini, Zanella and Zanni."""

    length: Array
    short: Array  # The latest short steps.
    threshold: Array


class Errors(NamedTuple):
    """The certificate at a point, and the parts of its gap that each mechanism can remove."""

    upper: Array
    lower: Array
    inner: Array
    weights: Array
    joint_multipliers: Array
    spent: Array
    total_price: Array
    stake: Array  # The size of the terms through which an error in the gain enters `lower`.


class DescentState(NamedTuple):
    point: Visit
    trial: Array
    continuation: Array
    fresh: Array  # The trial is not a step, but the point under a new merit or accuracy.
    merit: Merit
    history: Array
    pace: StepLength
    prices: Prices
    total: Array
    needed: Array  # Under a cap, the most spending that any evaluation has shown to be needed.
    proven: Array  # The same, by precise evaluations alone.
    accuracy: Array
    stride: Array  # How far the continuation is lowered, in units of 1 / leverage.
    margin: Array  # The share of the tolerance at which a precise evaluation is tried.
    age: Array
    failures: Array
    steps: Array
    gap: Array
    solved: Array
    infeasible: Array
