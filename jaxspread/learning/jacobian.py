"""Derivatives of the predicted means with respect to the parameters."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspread._checks import Floats
from jaxspread.learning.model import Local, Model, State, in_force


@jax.jit
def push(model: Model, theta: Floats, directions: Floats) -> Floats:
    """How the means move along each row of `directions`; that axis comes last."""

    def along(direction: Floats) -> Floats:
        return jax.jvp(lambda point: model.rollout(point)[1], (theta,), (direction,))[1]

    return jax.vmap(along, out_axes=-1)(directions)


@jax.jit
def pull(model: Model, theta: Floats, weights: Floats) -> Floats:
    """The gradient of a weighted sum of the means."""
    return jax.grad(lambda point: (weights * model.rollout(point)[1]).sum())(theta)


@jax.jit
def own_effects(model: Model, theta: Floats, states: State, owner: Floats) -> Floats:
    """How each parameter moves its owner's means, while other nodes keep their `states`.

    Each parameter follows a copy of its node, so one pass over the record serves them all.
    The result is ``(rows, parameters, outbreaks)``; it is meaningless for shared parameters.
    """
    part, index = model.split(theta), model.split(jnp.arange(len(theta)))
    ones = {name: jnp.ones_like(value) for name, value in part.items()}
    tables = model.per_step(part)
    per_unit = model.per_step(part | {name: ones[name] for name in part if "factor" in name})
    loops = (model.source == model.target)[:, None]

    def only(name: str, effect: Floats) -> Floats:
        """`effect` for the parameters of one name, and zero for the others."""
        return jnp.zeros(len(theta)).at[index[name]].set(effect[owner[index[name]]])[:, None]

    def step(moved: State, row: Any) -> tuple[State, Floats]:
        state, clock, value, seen = row
        beta, infected = in_force(tables[0], clock)[:, None], state.infected[model.source]
        slope = jax.jvp(model.hazard, (beta * infected,), (jnp.ones_like(infected),))[1]
        feedback = jax.ops.segment_sum(loops * slope * beta, model.target, len(model.population))
        pressure = feedback[owner] * moved.infected
        if model.beta_groups is not None:  # The factors on beta lead the parameter vector.
            direct = slope * infected * in_force(per_unit[0], clock)[:, None]
            pressure += jax.ops.segment_sum(direct, model.beta_groups, len(theta))
        outside = nothing = jnp.zeros((len(theta), 1))
        if "background_level" in part:
            unit = model.outside(part | {"background_level": ones["background_level"]}, clock)
            outside = only("background_level", jnp.broadcast_to(unit, model.population.shape))
        recovery = only("delta_factor", in_force(per_unit[1], clock))
        local = model.local(part, tables, state, clock)
        return jax.jvp(
            lambda own, inputs: model.advance(part, own, inputs, value[owner], seen[owner]),
            jax.tree.map(lambda array: array[owner], (state, local)),
            (moved, Local(pressure, recovery, outside, nothing)),
        )[1]

    outbreaks = model.values.shape[2]
    mine = jnp.zeros((len(theta), outbreaks))
    mine = mine.at[index["initial"], model.unknown_initial % outbreaks].set(1.0)
    start = jax.jvp(
        lambda initial: model.first(part | {"initial": initial}),
        (part["initial"],),
        (ones["initial"],),
    )[1]
    moved, first = jax.tree.map(lambda array: mine * array[owner], start)
    earlier = jax.tree.map(lambda array: array[:-1], states)
    _, later = jax.lax.scan(step, moved, (earlier, model.clock, model.values[1:], model.seen[1:]))
    return jnp.concatenate([first[None], later])
