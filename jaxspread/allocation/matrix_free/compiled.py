"""The compiled first-order solve, and its derivatives."""

from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxspread._checks import Floats
from jaxspread.allocation.errors import Unsupported
from jaxspread.allocation.matrix_free.arrays import Numbers, Structure, log_risk
from jaxspread.allocation.matrix_free.oracle import RiskOracle
from jaxspread.allocation.plan import FAILED, INFEASIBLE, OPTIMAL
from jaxspread.network.graph import Graph
from jaxspread.risk.linear_model import TRACED_ROUNDING, StepLayout, solve_impact
from jaxspread.solvers.first_order.descent import Answer, descend
from jaxspread.solvers.first_order.implicit import Posed, tangents
from jaxspread.solvers.first_order.region import TINY


class Ending(NamedTuple):
    """The fields of a `Solution`, all as floats so that they can carry tangents."""

    x: Array
    risk: Array
    gap: Array
    code: Array
    discount: Array
    surplus: Array


@jax.jit
def descent(
    structure: Structure, numbers: Numbers, tol: Array, max_steps: Array
) -> tuple[Ending, Answer]:
    """Solve in 64 bits, which must be enabled."""
    oracle, space, clock = RiskOracle(structure, numbers), numbers.space, numbers.recurrence.clock
    cap = None if numbers.cap is None else log_risk(numbers.cap)
    answer = descend(oracle, structure.region(space), cap, tol, max_steps)
    code = jnp.where(answer.solved, OPTIMAL, jnp.where(answer.infeasible, INFEASIBLE, FAILED))
    if clock is not None:  # Traced rates have not been checked against the step.
        ceiling = space.ceiling * (space.by_kind(space.room)[1] > 0)
        fastest = jnp.maximum(numbers.delta, ceiling).max(initial=numbers.beta.max(initial=0.0))
        code = jnp.where(clock.step * fastest > 1 + TRACED_ROUNDING, FAILED, code)
    risk = jnp.exp(answer.values.max())
    risk = jnp.where(answer.continuation > 0, jnp.inf, jnp.where(risk > 2 * TINY, risk, 0.0))
    gap = jnp.where((risk == 0) & (cap is None), 0.0, answer.gap)
    # Where max risk has no use for all the money, every budget's shadow price is at its floor.
    surplus = (code == OPTIMAL) & answer.x.any() & (answer.prices.rows <= 2 * answer.floor).all()
    surplus &= not numbers.summed and cap is None
    discount = oracle.discount(answer.continuation)
    return Ending(answer.x, risk, gap, code * 1.0, discount, surplus * 1.0), answer


def differentiable_descent(
    graph: Graph, structure: Structure, numbers: Numbers, tol: Floats, max_steps: Floats
) -> Ending:
    """`descent`, with implicit derivatives of the decision and the risk. With no plan, both 0."""
    floats, indices = eqx.partition(numbers, eqx.is_inexact_array)

    @jax.custom_jvp
    def solved(floats: Numbers) -> Ending:
        return descent(structure, eqx.combine(floats, indices), tol, max_steps)[0]

    @solved.defjvp
    def _(primals: tuple[Numbers], changes: tuple[Numbers]) -> tuple[Ending, Ending]:
        fixed = eqx.combine(_first_order_only(primals[0]), indices)
        end, answer = descent(structure, fixed, tol, max_steps)
        layout = StepLayout.of(graph, numbers.recurrence, structure.opening, structure.loop)
        x, risk = _tangents(structure, layout, indices, *primals, *changes, answer, end)
        return end, jax.tree.map(jnp.zeros_like, end)._replace(x=x, risk=risk)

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
