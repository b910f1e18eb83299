"""The oracle of the worst, or the mean, risk over several networks on one graph."""

from collections.abc import Callable

import jax
from jax import Array, lax

from jaxspread._checks import Floats
from jaxspread.allocation.matrix_free.arrays import Numbers, Structure
from jaxspread.allocation.matrix_free.oracle import RiskOracle
from jaxspread.solvers.first_order.state import OracleReply

_DRAW = "draw"


class WorstDraw:
    """Every draw's functions side by side. The rates in `numbers` have a leading axis of draws."""

    averaged = False

    def __init__(self, structure: Structure, numbers: Numbers) -> None:
        self.structure, self.numbers, draws = structure, numbers, len(numbers.beta)

        def survey(beta: Array, delta: Array) -> tuple:
            one = RiskOracle(structure, numbers._replace(beta=beta, delta=delta))
            self.count = draws * one.count
            return one.reached, one.memory, one.safe_continuation

        self.reached, self.memory, safe = jax.vmap(survey)(numbers.beta, numbers.delta)
        self.safe_continuation, self.groups = safe.max(), draws if self.averaged else 1

    def _each(self, function: Callable, *by_draw: Floats) -> Floats:
        def one(beta: Array, delta: Array, reached: Array, *rest: Floats) -> Floats:
            numbers = self.numbers._replace(beta=beta, delta=delta)
            return function(RiskOracle(self.structure, numbers, reached), *rest)

        return jax.vmap(one, axis_name=_DRAW)(*self.numbers[:2], self.reached, *by_draw)

    def discount(self, continuation: Array) -> Array:
        return self._each(lambda one: one.discount(continuation)).max()

    def __call__(
        self,
        x: Array,
        continuation: Array,
        weigh: Callable[[Array], Array],
        memory: Floats,
        accuracy: Array,
        effort: Array,
    ) -> OracleReply:
        shares = self.numbers.log_shares[:, None]

        def own_weights(values: Array) -> Array:
            every = lax.all_gather(values, _DRAW) + shares  # Its weights depend on all draws.
            return weigh(every.ravel()).reshape(every.shape)[lax.axis_index(_DRAW)]

        def ask(one: RiskOracle, memory: Floats) -> OracleReply:
            return one(x, continuation, own_weights, memory, accuracy, effort)

        each = self._each(ask, memory)
        values, noise = (each.values + shares).ravel(), 1 + (each.noise - 1).sum()
        slopes = each.gain.sum(0), each.leverage.sum()
        return OracleReply(values, *slopes, noise, each.memory, each.ok.all(), each.slack.sum())


class MeanDraw(WorstDraw):
    """Each draw is a group of its own, with its share of the mean."""

    averaged = True
