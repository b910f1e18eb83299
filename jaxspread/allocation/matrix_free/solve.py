"""The compiled solve of a `Model`, and its derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspread.allocation.matrix_free.model import Model, Numbers, log_risk
from jaxspread.allocation.matrix_free.oracle import RiskOracle
from jaxspread.allocation.plan import FAILED, INFEASIBLE, OPTIMAL
from jaxspread.network.graph import Graph
from jaxspread.risk.linear import Tables, resolve, tables
from jaxspread.risk.staged import staged_impact
from jaxspread.solvers.first_order.descent import Answer, descend
from jaxspread.solvers.first_order.implicit import tangents
from jaxspread.solvers.first_order.region import TINY

_THRIFT = np.int32(500)  # The most steps spent on saving money.


class Result(NamedTuple):
    """A decision with its risk. If `code` says that there is no plan, it is the nearest miss.

    Attributes:
        discount: where the risk is infinite, a discount under which it would not be.
    """

    x: Array
    risk: Array
    gap: Array
    code: Array
    discount: Array
    steps: Array


@jax.jit
def solve(model: Model, numbers: Numbers, tol: Array, max_steps: Array) -> tuple[Result, Answer]:
    """Solve in 64 bits, which must be enabled."""
    oracle, region = RiskOracle(model, numbers), model.region(numbers)
    cap = None if numbers.cap is None else log_risk(numbers.cap)
    answer = descend(oracle, region, cap, tol, max_steps)
    code = jnp.where(answer.solved, OPTIMAL, jnp.where(answer.infeasible, INFEASIBLE, FAILED))
    if model.step is not None:  # Traced rates have not been checked against the step.
        movable = model.room(numbers)[-numbers.delta.shape[1] :] > 0
        ceiling = 0.0 if numbers.delta_max is None else numbers.ceiling * movable
        fastest = jnp.maximum(numbers.delta, ceiling).max(initial=numbers.beta.max(initial=0.0))
        code = jnp.where(model.step * fastest > 1 + 1e-6, FAILED, code)
    risk = jnp.exp(answer.values.max())
    risk = jnp.where(answer.handicap > 0, jnp.inf, jnp.where(risk > 2 * TINY, risk, 0.0))
    discount = oracle.discount(answer.handicap)
    gap = jnp.where((risk == 0) & (cap is None), 0.0, answer.gap)
    return Result(answer.x, risk, gap, code * 1.0, discount, answer.steps * 1.0), answer


def solve_thriftily(model: Model, numbers: Numbers, tol: Any, max_steps: Any) -> Result:
    """`solve` from the host. Where max risk has no use for all the money, take back what can be."""
    found, answer = solve(model, numbers, tol, max_steps)
    result = jax.device_get(found)
    if model.summed or numbers.cap is not None or result.code != OPTIMAL or not result.x.any():
        return result
    if (np.asarray(answer.prices.rows) > 2 * np.asarray(answer.floor)).any():
        return result
    lower = result.risk * (1 - result.gap)
    capped = numbers._replace(cap=max(result.risk, lower / (1 - 0.9 * tol)))
    cheaper = jax.device_get(solve(model, capped, np.float64(0.05), min(max_steps, _THRIFT))[0])
    if cheaper.code != OPTIMAL:
        return result
    return cheaper._replace(gap=max(1 - lower / cheaper.risk, 0.0))


def solve_differentiably(
    graph: Graph, model: Model, numbers: Numbers, tol: Any, max_steps: Any
) -> Result:
    """`solve`, with implicit derivatives of the decision and the risk. They are 0 with no plan."""

    @jax.custom_jvp
    def solved(numbers: Numbers) -> Result:
        return solve(model, numbers, tol, max_steps)[0]

    @solved.defjvp
    def _(primals: tuple[Numbers], changes: tuple[Numbers]) -> tuple[Result, Result]:
        result, answer = solve(model, jax.lax.stop_gradient(primals[0]), tol, max_steps)
        elimination = tables(graph) if len(model.loop) == 1 else None
        x, risk = _tangents(model, elimination, *primals, *changes, answer, result)
        return result, jax.tree.map(jnp.zeros_like, result)._replace(x=x, risk=risk)

    return solved(numbers)


@jax.jit
def _tangents(
    model: Model,
    graph: Tables | None,
    numbers: Numbers,
    change: Numbers,
    answer: Answer,
    result: Result,
) -> tuple[Array, Array]:
    def pose(numbers: Numbers) -> Any:
        links = model.moves(model.room(numbers))

        def logs(x: Array) -> Array:
            spread, leak = model.rows(numbers, links, x)
            if model.step is None:
                impact, _ = resolve(graph, spread[0], leak[0], numbers.cost)  # type: ignore[arg-type]
            else:
                layout = model.products, graph, model.opening, model.loop
                impact, _ = staged_impact(*layout, spread, 1 - leak, numbers.cost)
            return model.logs(numbers, impact)

        return logs, model.region(numbers), None if numbers.cap is None else log_risk(numbers.cap)

    # Masking the change, not the result, keeps the NaN of a missing plan out of a batch's sum.
    ok = result.code == OPTIMAL
    change = jax.tree.map(lambda leaf: jnp.where(ok, leaf, 0.0), change)
    x, value = tangents(pose, numbers, change, answer)
    return jnp.where(ok, x, 0.0), jnp.where(ok, value * result.risk, 0.0)
