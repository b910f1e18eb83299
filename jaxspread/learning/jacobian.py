"""Derivatives of the predicted means with respect to the parameters."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspread._checks import Floats
from jaxspread.learning.clock import in_force
from jaxspread.learning.compiling import compiled
from jaxspread.learning.course import Pool
from jaxspread.learning.likelihood import responses
from jaxspread.learning.model import Local, Model, Situation


@compiled
def push(model: Model, theta: Floats, directions: Floats) -> Floats:
    """How the means move along each row of `directions`; that axis comes last."""

    def along(direction: Floats) -> Floats:
        return jax.jvp(lambda point: responses(model, point), (theta,), (direction,))[1]

    return jax.vmap(along, out_axes=-1)(directions)


@compiled
def pull(model: Model, theta: Floats, weights: Floats) -> Floats:
    """The gradient of a weighted sum of the means."""
    return jax.grad(lambda point: (weights * responses(model, point)).sum())(theta)


@jax.jit
def own_effects(model: Model, theta: Floats, states: Situation, owner: Floats) -> Floats:
    """How each parameter moves its owner's means, while other nodes keep their `states`.

    Each parameter follows a copy of its node, so one pass over the record serves them all.
    The result is ``(rows, parameters, outbreaks)``; it is meaningless for shared parameters.
    The model must be plain.
    """
    part, index = model.split(theta), model.split(jnp.arange(len(theta)))
    ones = {name: jnp.ones_like(value) for name, value in part.items()}
    tables = model.per_step(part)
    per_unit = model.per_step(part | {name: ones[name] for name in part if "factor" in name})
    loops = (model.source == model.target)[:, None]

    def only(name: str, effect: Floats) -> Floats:
        """`effect` for the parameters of one name, and zero for the others."""
        return jnp.zeros(len(theta)).at[index[name]].set(effect[owner[index[name]]])[:, None]

    def owners(tree: Any) -> Any:
        return jax.tree.map(lambda array: array[..., owner, :], tree)

    def step(moved: Pool, row: Any) -> tuple[Pool, Floats]:
        pool, clock, entry = row
        beta, infected = in_force(tables[0], clock)[:, None], pool.stages[0, model.source]
        slope = jax.jvp(model.hazard, (beta * infected,), (jnp.ones_like(infected),))[1]
        feedback = jax.ops.segment_sum(loops * slope * beta, model.target, len(model.population))
        pressure = feedback[owner] * moved.stages[0]
        if model.beta_groups is not None:  # The factors on beta lead the parameter vector.
            direct = slope * infected * in_force(per_unit[0], clock)[:, None]
            pressure += jax.ops.segment_sum(direct, model.beta_groups, len(theta))
        outside = nothing = jnp.zeros((len(theta), 1))
        if "background_level" in part:
            unit = model.outside(part | {"background_level": ones["background_level"]}, clock)
            outside = only("background_level", jnp.broadcast_to(unit, model.population.shape))
        recovery = only("delta_factor", in_force(per_unit[1], clock))

        def advance(own: Pool, local: Local) -> tuple[Pool, Floats]:
            if model.kind == "counts":
                outlook = model.outlook(own, lambda _: local)
                state, row = model.counted(part, outlook, None, local.population, 0, owners(entry))
            else:
                state, row = model.measured(part, own, local, owners(entry))
            return state.pool, row.mean

        local = model.local(part, tables, pool, clock, 0.0)
        return jax.jvp(
            advance, owners((pool, local)), (moved, Local(pressure, recovery, outside, nothing))
        )[1]

    def start(name: str, outbreak: Floats) -> tuple[Pool, Floats]:
        """How the parameters of one name move the first row, each in its own `outbreak`."""
        mine = jnp.zeros((len(theta), outbreaks)).at[index[name], outbreak].set(1.0)
        state, row = jax.jvp(
            lambda value: model.first(part | {name: value}), (part[name],), (ones[name],)
        )[1]
        return jax.tree.map(lambda array: mine * array, owners((state.pool, row.mean)))

    outbreaks = model.values.shape[2]
    moved, first = start("initial", model.unknown_initial % outbreaks)
    if "earlier" in part:
        own = jnp.arange(len(part["earlier"])) % outbreaks
        moved = moved.plus(start("earlier", own)[0])
        moved = moved.plus(start("delta_factor", slice(None))[0])
    before = jax.tree.map(lambda array: array[:-1], states.pool)
    _, later = jax.lax.scan(step, moved, (before, model.clock, model.entries))
    return jnp.concatenate([first[None], later])
