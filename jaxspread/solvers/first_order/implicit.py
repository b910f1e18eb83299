"""Derivatives of an `Answer`, from its optimality conditions and with no matrix formed.

The optimal value follows from the multipliers alone. The decisions that are off their bounds solve
one symmetric system, by conjugate gradients, in which the limits that bind are quadratic penalties.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspread._checks import Floats
from jaxspread._precision import inner
from jaxspread.solvers.first_order.region import TINY, Region
from jaxspread.solvers.first_order.state import Answer

# The differentiable functions of the decisions, the region, and the cap if any.
Posed = tuple[Callable[[Array], Array], Region, Array | None]
Parameters = TypeVar("Parameters")

# One over the weight of the penalties; also the curvature that picks one of equally good moves.
_GIVE = 1e-6
# Conjugate gradients aim to cut the residual by the first factor, and must reach the second.
_AIM, _ENOUGH = 1e-11, 1e-4
_MOST_STEPS = 2000


def tangents(
    pose: Callable[[Parameters], Posed], parameters: Parameters, change: Parameters, answer: Answer
) -> tuple[Array, Array]:
    """How the decisions, and the largest value, move with a `change` of the `parameters`.

    The move of the decisions is NaN if its system could not be solved.
    """
    _, region, cap = pose(parameters)
    x, prices = answer.x, answer.prices
    full = (x >= region.upper) & (x > 0)
    free = (x > 0) & ~full
    spent = region.spending(x)

    def parts(moved: Array, parameters: Parameters) -> tuple[Array, Array, list[Array]]:
        """The decisions, the functions, and the excess over each limit."""
        functions, region, cap = pose(parameters)
        x = jnp.where(full, region.upper, jnp.where(free, moved, 0.0))
        values, money, nothing = functions(x), region.spending(x), jnp.zeros(())
        return x, values, [
            nothing if region.budget is None else money - region.budget,
            money.sum() - (0.0 if region.total is None or cap is not None else region.total),
            nothing if region.joint is None else region.joint.load(x) - region.joint.room,
            nothing if cap is None else inner(answer.weights, values) - cap,
        ]  # fmt: skip

    def binding(price: Array) -> Array:
        return jnp.where(price > 2 * answer.floor, price, 0.0)

    own, shared = binding(prices.rows - prices.total), binding(prices.total)
    joint_multipliers: Floats = (
        0.0 if answer.joint_multipliers is None else answer.joint_multipliers
    )
    multipliers = [own, prices.total if cap is not None else shared, joint_multipliers, 0.0]
    stiffness = [
        _ratio(own, spent),
        0.0 if cap is not None else _ratio(shared, spent.sum()),
        joint_multipliers,
        _ratio(1.0, prices.total * spent.sum()),
    ]
    _, level, rest = parts(x, parameters)
    ties = answer.weights / (level.max() - level + _GIVE)

    def lagrangian(values: Array, excess: list[Array]) -> Array:
        penalties = (jnp.sum(m * e) for m, e in zip(multipliers, excess, strict=True))
        return inner(answer.weights, values) + sum(penalties)

    def model(moved: Array, parameters: Parameters) -> Array:
        _, values, excess = parts(moved, parameters)
        rise = values - level
        stretch = sum(
            jnp.sum(k * (e - r) ** 2) for k, e, r in zip(stiffness, excess, rest, strict=True)
        )
        uneven = inner(ties, (rise - inner(ties, rise) / ties.sum()) ** 2)
        return lagrangian(values, excess) + (uneven + stretch / _GIVE) / 2

    def direct(parameters: Parameters) -> tuple[Array, Array]:
        placed, values, excess = parts(x, parameters)
        if cap is None:
            return placed, lagrangian(values, excess)
        return placed, inner(answer.weights, values) - jnp.where(spent.sum() > 0, excess[-1], 0.0)

    slope = jax.grad(model)
    held, value_change = jax.jvp(direct, (parameters,), (change,))[1]
    push = jax.jvp(lambda parameters: slope(x, parameters), (parameters,), (change,))[1]
    bend = jax.linearize(lambda moved: slope(moved, parameters), x)[1]
    scale = prices.rows[:, None] * region.marginal(x)
    if region.joint is not None:
        scale += region.joint.charge(joint_multipliers, x)
    scale = jnp.where(free, jnp.maximum(scale, answer.floor * _GIVE), 1.0)
    moved = _solve(lambda d: bend(d) + _GIVE * scale * d, scale, -push)
    return held + moved, value_change


def _solve(apply: Callable[[Array], Array], scale: Array, b: Array) -> Array:
    def solve(apply: Callable[[Array], Array], b: Array) -> Array:
        root = jnp.sqrt(scale)
        size = jnp.abs(b / root).max() + TINY
        unit = b / root / size

        def scaled(y: Array) -> Array:
            return apply(y / root) / root

        y = _conjugate_gradients(scaled, unit)
        return jnp.where(jnp.abs(scaled(y) - unit).max() < _ENOUGH, y * size / root, jnp.nan)

    return lax.custom_linear_solve(apply, b, solve, symmetric=True)


def _conjugate_gradients(apply: Callable[[Array], Array], b: Array) -> Array:
    """JAX's own takes dot products, which `inner` must replace."""

    def step(state: tuple) -> tuple:
        x, residual, direction, error, count = state
        bent = apply(direction)
        length = error / inner(direction, bent)
        x, residual = x + length * direction, residual - length * bent
        new = inner(residual, residual)
        return x, residual, residual + new / error * direction, new, count + 1

    start = jnp.zeros_like(b), b, b, inner(b, b), jnp.int32(0)
    end = lax.while_loop(lambda s: (s[3] > _AIM**2 * start[3]) & (s[4] < _MOST_STEPS), step, start)
    return end[0]


def _ratio(top: Array | float, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / bottom, 0.0)
