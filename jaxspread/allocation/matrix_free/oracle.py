"""Log risk and its gradient for `FirstOrder`: two warm-started solves, no finer than asked."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspread._checks import Floats
from jaxspread._precision import inner
from jaxspread.allocation.matrix_free.arrays import Numbers, Structure
from jaxspread.network.operators import Pattern, add_at, take
from jaxspread.risk.linalg.series import HUGE, TINY, Apply, bicgstab, reaching
from jaxspread.solvers.first_order.state import OracleReply

_PRODUCTS = 400  # For one solve, at an effort of 1.


class StepRows(NamedTuple):
    """The `spread` and the `leak` of the `Coefficients` of each distinct step."""

    spread: Array
    leak: Array


class RiskOracle:
    """The `ConvexOracle` of a problem. It divides each repeating step by ``exp(continuation)``.

    Args:
        reached: the nodes that an outbreak can reach, if they are known.
    """

    groups = 1

    def __init__(
        self, structure: Structure, numbers: Numbers, reached: Array | None = None
    ) -> None:
        products, recurrence, space = structure.products, numbers.recurrence, numbers.space
        # Spread that no outbreak can reach may be endless, and must not hold up the solves.
        if reached is None:
            present = products.incoming.weigh(numbers.beta.max(0))
            reached = reaching(
                lambda x: products.incoming.apply(present, x), recurrence.outbreak > 0
            )
        self.structure, self.numbers, self.reached = structure, numbers, reached
        self.cost = jnp.where(self.reached, recurrence.cost, 0.0)
        self.count = 1 if numbers.summed else len(self.cost)
        self.memory: tuple[Array, ...] = jnp.zeros_like(self.cost), jnp.zeros_like(self.cost)
        # A bound on every leak, so that ``base - leak`` is a positive term of the step.
        self.base: Floats = 1.0
        if recurrence.clock is None:
            ceiling = space.ceiling * space.heals
            base = recurrence.discount + jnp.maximum(numbers.delta, ceiling).max()
            self.base = jnp.where(base > 0, base, 1.0)
        spread, leak = self._rows(jnp.zeros(space.shape))
        growth = jax.vmap(lambda own, rates: add_at(own, products.source, rates))(-leak, spread)
        self.safe_continuation = jnp.log1p((growth / self.base).max(initial=0.0)) + 0.1

    def _rows(self, x: Array) -> StepRows:
        steps = self.numbers.recurrence.coefficients(*self.structure.rates(self.numbers, x))
        return StepRows(steps.spread, steps.leak)

    def discount(self, continuation: Array) -> Array:
        """The discount that does for the repeating steps what `continuation` does."""
        if self.numbers.recurrence.clock is None:
            return self.numbers.recurrence.discount + jnp.expm1(continuation) * self.base
        return self.numbers.recurrence.discount * jnp.exp(-continuation)

    def __call__(
        self,
        x: Array,
        continuation: Array,
        weigh: Callable[[Array], Array],
        memory: Floats,
        accuracy: Array,
        effort: Array,
    ) -> OracleReply:
        structure, outbreak = self.structure, self.numbers.recurrence.outbreak
        rows, pull_back = jax.vjp(self._rows, x)
        forward = _Steps.of(structure.products.outgoing, rows, self.reached)
        quota, shrink = _PRODUCTS * effort, jnp.exp(-continuation)
        single = len(structure.loop) == 1
        if single:
            decay = rows.leak[structure.loop[0]] + jnp.expm1(continuation) * self.base

        def close(steps: _Steps, b: Array, start: Array, floor: Floats, reverse: bool) -> Floats:
            """Solve for the values at the start of the loop."""
            if single:
                table, kept = steps.table(structure.loop[0]), jnp.where(steps.kept, 1 / decay, 0.0)
                stuck = jnp.isinf(kept)  # With no decay, all that a node collects is endless.
                kept = jnp.where(stuck, 1.0, kept)

                def apply(y: Array) -> Array:
                    return kept * steps.pattern.apply(table, y) + 2 * stuck * y

                return _settle(apply, kept * b, start, floor, accuracy, quota)
            return _settle(
                lambda y: steps.run(structure.loop, y, 0.0, shrink, reverse)[0],
                b, start, floor, accuracy, quota,
            )  # fmt: skip

        def negligible(p: Array) -> Array:
            # Far below the least cost too, lest endless spread among cheap nodes go unseen.
            cheapest = jnp.where(self.cost > 0, p, jnp.inf).min()
            return accuracy**2.5 * jnp.minimum((outbreak * p).max(), cheapest) + TINY

        tail, ok = self.cost, jnp.ones((), bool)
        if len(structure.loop):
            b = self.cost
            if not single:
                b = forward.run(structure.loop, jnp.zeros_like(b), b, shrink, True)[0]
            tail, ok = close(forward, b, memory[0], negligible, True)
        impact, later = forward.run(structure.opening, tail, self.cost, 1.0, True)
        values = self.numbers.logs(impact)
        seed = jax.vjp(self.numbers.logs, impact)[1](weigh(values))[0]

        backward = _Steps.of(structure.products.incoming, rows, True)
        arriving, earlier = backward.run(structure.opening, seed, 0.0, 1.0, False)
        index, visits = structure.opening, memory[1]
        leverage = turns = jnp.zeros(())
        if len(structure.loop):
            # Visits count only where they lead to a cost, and are resolved by that cost.
            backward = backward._replace(kept=tail > 0 if single else True, ends=tail > 0)
            rare = 0.1 / len(tail) / jnp.where(tail > 0, tail * (decay if single else 1.0), 1.0)
            arriving = jnp.where(tail > 0, arriving, 0.0)
            visits, settled = close(
                backward, arriving, visits, lambda _: jnp.minimum(rare, HUGE), False
            )
            ok &= settled
            if single:
                inner_later, inner_earlier = tail[None], visits[None]
                leverage, turns = (
                    inner(visits, tail) * self.base / shrink,
                    inner(visits, tail * decay),
                )
            else:
                inner_later = forward.run(structure.loop, tail, self.cost, shrink, True)[1]
                inner_earlier = backward.run(structure.loop, visits, 0.0, shrink, False)[1]
                leverage = (inner_earlier * jnp.roll(inner_later, 1, 0)).sum()
                inner_earlier, turns = inner_earlier * shrink, inner(visits, tail)
            index = jnp.concatenate([index, structure.loop])
            later = jnp.concatenate([later, inner_later])
            earlier = jnp.concatenate([earlier, inner_earlier])
        (slope,) = pull_back(self._sensitivity(rows, index, earlier, later))
        gain = jnp.maximum(-slope, 0.0)
        ok &= jnp.isfinite(values.sum() + gain.sum()) & (turns * accuracy < 0.5)
        return OracleReply(values, gain, leverage, 1 + turns, (tail, visits), ok, jnp.zeros(()))

    def _sensitivity(self, rows: StepRows, index: Array, earlier: Array, later: Array) -> StepRows:
        """The slope in each row, from the visits before each step and the impact after it."""
        source, target = self.structure.products[:2]

        def of_step(q: Array, p: Array) -> StepRows:
            return StepRows(take(q, source) * take(p, target), -q * p)

        if len(index) == 1:
            return StepRows(*(part[None] for part in of_step(earlier[0], later[0])))

        def add(sums: StepRows, step: tuple[Array, ...]) -> tuple[StepRows, None]:
            parts = of_step(*step[1:])
            return jax.tree.map(lambda a, b: a.at[step[0]].add(b), sums, parts), None

        return lax.scan(add, jax.tree.map(jnp.zeros_like, rows), (index, earlier, later))[0]


class _Steps(NamedTuple):
    """Steps along one direction of the edges. Only `kept` nodes hold values, and `ends` at last."""

    pattern: Pattern
    tables: Floats
    leak: Array
    kept: Floats
    ends: Floats = True

    @classmethod
    def of(cls, pattern: Pattern, rows: StepRows, kept: Floats) -> "_Steps":
        if len(rows.spread) == 1:
            return cls(pattern, pattern.weigh(rows.spread[0]), rows.leak, kept)
        return cls(pattern, lax.map(pattern.weigh, rows.spread), rows.leak, kept)

    def table(self, row: Array) -> Floats:
        if len(self.leak) == 1:
            return self.tables
        return jax.tree.map(lambda part: part[row], self.tables)

    def run(
        self, index: Array, y: Array, gain: Floats, factor: Floats, reverse: bool
    ) -> tuple[Array, Array]:
        """Take the steps in `index`. Returns the last values, and those that each step read."""

        def step(y: Array, row: Array) -> tuple[Array, Array]:
            new = gain + (1 - self.leak[row]) * y + self.pattern.apply(self.table(row), y)
            return jnp.where(self.kept, factor * new, 0.0), y

        y, read = lax.scan(step, y, index, reverse=reverse)
        return jnp.where(self.ends, y, 0.0), read


def _settle(
    apply: Apply, b: Array, x: Array, floor: Apply, accuracy: Array, quota: Array
) -> tuple[Array, Array]:
    """Solve ``x = b + apply(x)`` from a guess, each entry to `accuracy` of itself or of its floor.

    Also returns whether that succeeded with a non-negative `x`, which shows that the sum converges.
    """

    def measure(x: Array) -> tuple[Array, Array, Array]:
        residual = b + apply(x) - x
        size = jnp.maximum(jnp.abs(x), floor(x))
        return residual, size, jnp.abs(residual / size).max()

    def improve(state: tuple) -> tuple:
        x, error, used = state
        # Sweeps find the scale of each entry; once they have, a Krylov method is quicker.
        sweeps = 1 + jnp.where(error > 0.5, 2 + used // 4, used // 8)
        x = lax.fori_loop(0, sweeps, lambda _, x: b + apply(x), x)
        residual, size, error = measure(x)
        steps = jnp.where((error > accuracy) & (error < 0.5), 20 + used // 2, 0)
        new, steps = bicgstab(apply, x, residual, size, accuracy / 2, steps)
        _, size, new_error = measure(new)
        x, error = jnp.where(new_error < error, new, x), jnp.fmin(new_error, error)
        negative = (x < -100 * accuracy * size).any()
        error = jnp.where(negative, jnp.where(error <= accuracy, jnp.nan, 1.0), error)
        return jnp.maximum(x, 0.0), error, used + sweeps + 2 * steps + 2

    start = x, jnp.float64(jnp.inf), jnp.int32(0)
    x, error, _ = lax.while_loop(lambda s: (s[1] > accuracy) & (s[2] < quota), improve, start)
    return x, (error <= accuracy) & (x.max() < HUGE)
