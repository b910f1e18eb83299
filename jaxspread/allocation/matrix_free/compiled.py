"""The compiled first-order solve, and its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspread._checks import Floats
from jaxspread.allocation.errors import Unsupported
from jaxspread.allocation.matrix_free.arrays import Numbers, Structure, log_risk
from jaxspread.allocation.matrix_free.oracle import RiskOracle
from jaxspread.allocation.plan import FAILED, INFEASIBLE, OPTIMAL
from jaxspread.network.graph import Graph
from jaxspread.risk.linear_model import TRACED_ROUNDING, StepLayout, solve_impact
from jaxspread.solvers.first_order.descent import descend, start
from jaxspread.solvers.first_order.implicit import Posed, tangents
from jaxspread.solvers.first_order.region import TINY
from jaxspread.solvers.first_order.state import Answer, ConvexOracle, DescentState, Goal

OracleKind = Callable[[Structure, Numbers], ConvexOracle]

# For a gradient the gap is cut by the first factor, again and again, until the slopes change by
# less than the second share, or the gap is the third.
_TIGHTER, _SLOPES_AGREE, _FINEST = 10.0, 1e-2, 1e-8


class Ending(NamedTuple):
    """The fields of a `Solution`, all as floats so that they can carry tangents."""

    x: Array
    risk: Array
    gap: Array
    code: Array
    discount: Array
    surplus: Array


def goal(tol: float, steps: int, enough: float | None = None) -> Goal:
    steps = min(steps, np.iinfo(np.int32).max)
    return Goal(np.float64(tol), np.int32(steps), np.float64(enough or tol))


def blank_state(kind: OracleKind, structure: Structure, numbers: Numbers) -> DescentState:
    """A state of no steps, from which `stretch` starts afresh. Making it compiles nothing."""
    shapes = _first_state.eval_shape(kind, structure, numbers)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


@partial(jax.jit, static_argnums=0)
def _first_state(kind: OracleKind, structure: Structure, numbers: Numbers) -> DescentState:
    return start(kind(structure, numbers), structure.region(numbers.space), jnp.zeros(()))


@partial(jax.jit, static_argnums=0)
def stretch(
    kind: OracleKind, structure: Structure, numbers: Numbers, aim: Goal, state: DescentState
) -> tuple[Ending, DescentState]:
    """Go on from `state`, in 64 bits, which must be enabled."""
    end, _, state = _descent(kind, structure, numbers, aim, state)
    return end, state


def _descent(
    kind: OracleKind, structure: Structure, numbers: Numbers, aim: Goal, state: DescentState | None
) -> tuple[Ending, Answer, DescentState]:
    oracle, space, clock = kind(structure, numbers), numbers.space, numbers.recurrence.clock
    cap = None if numbers.cap is None else log_risk(numbers.cap)
    answer, state = descend(oracle, structure.region(space), cap, aim, state)
    code = jnp.where(answer.solved, OPTIMAL, jnp.where(answer.infeasible, INFEASIBLE, FAILED))
    if clock is not None:  # Traced rates have not been checked against the step.
        ceiling = space.ceiling * (space.by_kind(space.room)[1] > 0)
        fastest = jnp.maximum(numbers.delta, ceiling).max(initial=numbers.beta.max(initial=0.0))
        code = jnp.where(clock.step * fastest > 1 + TRACED_ROUNDING, FAILED, code)
    risk = jnp.exp(state.merit.objective(answer.values))
    risk = jnp.where(answer.continuation > 0, jnp.inf, jnp.where(risk > 2 * TINY, risk, 0.0))
    gap = jnp.where((risk == 0) & (cap is None), 0.0, answer.gap)
    # Where max risk has no use for all the money, every budget's shadow price is at its floor.
    surplus = (code == OPTIMAL) & answer.x.any() & (answer.prices.rows <= 2 * answer.floor).all()
    surplus &= oracle.count > oracle.groups and cap is None
    discount = oracle.discount(answer.continuation)
    return Ending(answer.x, risk, gap, code * 1.0, discount, surplus * 1.0), answer, state


@jax.jit
def _whole(structure: Structure, numbers: Numbers, aim: Goal) -> Ending:
    return _descent(RiskOracle, structure, numbers, aim, None)[0]


@jax.jit
def _until_slopes_settle(
    structure: Structure, numbers: Numbers, aim: Goal
) -> tuple[Ending, Answer, Array]:
    """Solve, and go on to ever smaller gaps until two in a row give the same slopes.

    A gap bounds the error of the value, but that of its slopes is about its square root. The last
    result says whether they did settle.
    """

    def tighten(carry: tuple) -> tuple:
        end, answer, state, tol, _, _ = carry
        new = _descent(RiskOracle, structure, numbers, Goal(tol, aim.max_steps, tol), state)
        first, solved = state.steps == 0, new[0].code == OPTIMAL
        gains = state.point.found.gain, new[2].point.found.gain
        close = _close(*gains, 0.0) & _close(
            answer.prices.rows, new[1].prices.rows, 2 * answer.floor
        )
        exact = jnp.minimum(tol, new[0].gap) <= _FINEST
        settled = solved & (exact | (close & ~first))
        end, answer = jax.tree.map(partial(jnp.where, first | solved), new[:2], (end, answer))
        tol = jnp.maximum(jnp.minimum(tol, end.gap) / _TIGHTER, _FINEST)
        return end, answer, new[2], tol, settled, settled | ~solved

    shapes = jax.eval_shape(partial(_descent, RiskOracle), structure, numbers, aim, None)
    blank, no = jax.tree.map(jnp.zeros_like, shapes), jnp.zeros((), bool)
    found: tuple = jax.lax.while_loop(lambda carry: ~carry[-1], tighten, (*blank, aim.tol, no, no))
    return found[0], found[1], found[4]


def _close(old: Array, new: Array, negligible: Floats) -> Array:
    return jnp.abs(new - old).sum() <= _SLOPES_AGREE * new.sum() + negligible * new.size


def differentiable_descent(
    graph: Graph, structure: Structure, numbers: Numbers, aim: Goal
) -> Ending:
    """A solve, with implicit derivatives of the decision and the risk.

    With no plan both are 0. If the slopes did not settle within the steps allowed, both are NaN.
    """
    floats, indices = eqx.partition(numbers, eqx.is_inexact_array)

    @jax.custom_jvp
    def solved(floats: Numbers) -> Ending:
        return _whole(structure, eqx.combine(floats, indices), aim)

    @solved.defjvp
    def _(primals: tuple[Numbers], changes: tuple[Numbers]) -> tuple[Ending, Ending]:
        fixed = eqx.combine(_first_order_only(primals[0]), indices)
        end, answer, settled = _until_slopes_settle(structure, fixed, aim)
        layout = StepLayout.of(graph, numbers.recurrence, structure.opening, structure.loop)
        x, risk = _tangents(structure, layout, indices, *primals, *changes, answer, end)
        trust = jnp.where(settled | (end.code != OPTIMAL), 1.0, jnp.nan)
        return end, jax.tree.map(jnp.zeros_like, end)._replace(x=trust * x, risk=trust * risk)

    return solved(floats)


@jax.custom_jvp
def _first_order_only(numbers: Numbers) -> Numbers:
    """The identity. It is differentiated only when a derivative of the solve is."""
    return numbers


@_first_order_only.defjvp
def _(primals: tuple[Numbers], changes: tuple[Numbers]) -> NoReturn:
    raise Unsupported("FirstOrder has no second derivatives: pass solver=InteriorPoint().")


@jax.jit
def _tangents(
    structure: Structure,
    layout: StepLayout,
    indices: Numbers,
    floats: Numbers,
    change: Numbers,
    answer: Answer,
    end: Ending,
) -> tuple[Array, Array]:
    def pose(floats: Numbers) -> Posed:
        numbers = eqx.combine(floats, indices)

        def logs(x: Array) -> Array:
            rates = structure.rates(numbers, x)
            return numbers.logs(solve_impact(layout, numbers.recurrence, *rates)[0])

        cap = None if numbers.cap is None else log_risk(numbers.cap)
        return logs, structure.region(numbers.space), cap

    # Masking the change, not the result, keeps the NaN of a missing plan out of a batch's sum.
    ok = end.code == OPTIMAL
    change = jax.tree.map(lambda leaf: jnp.where(ok, leaf, 0.0), change)
    x, value = tangents(pose, floats, change, answer)
    return jnp.where(ok, x, 0.0), jnp.where(ok, value * end.risk, 0.0)
