"""The decisions that are allowed: a box, budgets, and limits that several decisions share."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspread._checks import Floats
from jaxspread._precision import inner
from jaxspread.solvers.linalg.incidence import Incidence, mix

TINY = 1e-300
# A price is bracketed to this share of itself, and ten times as much lifts it clear of a tie.
_RESOLUTION = 1e-15


class Curve(Protocol):
    """How the cost of a decision grows, at a price of 1."""

    @property
    def linear(self) -> bool: ...
    def cost(self, x: Array) -> Array: ...
    def marginal(self, x: Array | float) -> Array: ...
    def best_response(self, gain: Array) -> Array: ...


class Joint(NamedTuple):
    """The limits ``links.times(kernel @ x) <= room``. No links stand for the identity."""

    kernel: Floats
    links: Incidence | None
    room: Array

    def load(self, x: Array) -> Array:
        mixed = mix(self.kernel, x)
        return mixed if self.links is None else self.links.times(mixed)

    def charge(self, joint_multipliers: Array, like: Array) -> Array:
        """What a unit of each decision pays under these multipliers: the transpose of `load`."""
        return jax.vjp(self.load, like)[1](joint_multipliers)[0]

    def repair(self, x: Array) -> Array:
        """Scale down each column of `x` that has a part in a broken limit."""
        load = self.load(x).max(0)
        share = jnp.where(load > self.room, self.room / load, 1.0)
        if self.links is not None:
            share = jnp.minimum(self.links.least(share[self.links.row]), 1.0)
        return x * share


class Prices(NamedTuple):
    """The shadow price of money in each row, of which `total` is owed to the total budget."""

    rows: Array
    total: Array


class Region(eqx.Module):
    """Decisions ``0 <= x <= upper`` of shape ``(rows, columns)``.

    Attributes:
        price: each costs ``price * curve.cost(x)``.
        budget, total: the most to spend in each row, and in all. None sets no limit.
    """

    upper: Array
    price: Array
    budget: Array | None
    total: Array | None
    joint: Joint | None
    curve: Curve = eqx.field(static=True)

    def spending(self, x: Array) -> Array:
        """The money that `x` takes in each row."""
        return (self.price * self.curve.cost(x)).sum(1)

    def marginal(self, x: Array) -> Array:
        return self.price * self.curve.marginal(x)

    def repair(self, x: Array) -> Array:
        return x if self.joint is None else self.joint.repair(x)

    def bounded(self) -> tuple["Region", Array]:
        """The region with no budget above what all decisions cost; and the most it can take."""
        rows = self.spending(self.upper)
        if self.budget is not None:
            rows = jnp.minimum(rows, self.budget)
        most = rows.sum() if self.total is None else jnp.minimum(rows.sum(), self.total)
        budget = None if self.budget is None else rows
        total = None if self.total is None else most
        return Region(self.upper, self.price, budget, total, self.joint, self.curve), most

    def with_total(self, total: Array) -> "Region":
        return Region(self.upper, self.price, self.budget, total, self.joint, self.curve)

    def step(
        self,
        x: Array,
        gain: Array,
        joint_charge: Floats,
        length: Array,
        guess: Prices,
        floor: Array,
        precision: Array,
    ) -> tuple[Array, Prices]:
        """A projected gradient step within the box and the budgets, and its prices.

        It moves each decision by about ``length * log(gain / outlay)``, which suits a gain that
        falls exponentially and does not depend on units.

        Args:
            gain, joint_charge: the slopes of the objective, downwards, and of the joint penalty.
            floor: the least value of money. What gains less is not bought.
            precision: the share of a budget that may be left over.
        """
        marginal = self.marginal(x)
        outlay = guess.rows[:, None] * marginal + joint_charge
        # Close to the logarithmic mean, without a logarithm.
        pace = length / ((gain + outlay) / 6 + 2 / 3 * jnp.sqrt(gain * outlay) + TINY)
        free, brake = lax.optimization_barrier((x + pace * (gain - joint_charge), pace * marginal))

        def moved(value: Array) -> Array:
            return jnp.clip(free - value[:, None] * brake, 0.0, self.upper)

        def demand(value: Array) -> tuple[Array, Array]:
            y = moved(value)
            inside = (y > 0) & (y < self.upper)
            return self.spending(y), jnp.where(inside, brake * self.marginal(y), 0.0).sum(1)

        priced = (brake > 0) & (self.upper > 0)
        top = jnp.maximum(
            jnp.where(priced, free / brake, 0.0).max(1, initial=0.0) * (1 + 10 * _RESOLUTION), floor
        )
        rows, total = jnp.full(len(x), floor), jnp.zeros(())
        if self.budget is not None:
            rows = _clear(demand, self.budget, guess.rows, floor, top, precision)
        if self.total is not None:

            def whole_demand(value: Array) -> tuple[Array, Array]:
                money, slope = demand(jnp.maximum(rows, value))
                return money.sum(), jnp.where(value >= rows, slope, 0.0).sum()

            total = _clear(whole_demand, self.total, guess.total, floor, top.max(), precision)
            rows = jnp.maximum(rows, total)
        return moved(rows), Prices(rows, total)

    def most_gain(self, gain: Array, guess: Prices, near: Array) -> tuple[Array, Array]:
        """An upper bound on ``gain . x`` within the box and the budgets, by weak duality.

        Any prices give one. These are `guess` times a factor, which is returned too. It is sought
        up to where nothing more would be bought than at the allowed decision `near`.
        """
        outlay = guess.rows[:, None] * self.price
        worth = 0.0 if self.total is None else guess.total * self.total
        if self.budget is not None:
            worth += inner(guess.rows - guess.total, self.budget)
        wanted = gain / (guess.rows[:, None] * self.marginal(near))
        reach = jnp.log(jnp.where((outlay > 0) & (near < self.upper), wanted, 1.0).max(initial=1.0))

        def bisect(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            depth, stride, best, best_factor = state
            factor = jnp.exp(reach * 2**-depth)
            asked = factor * outlay
            x = jnp.where(gain > asked * self.curve.marginal(0.0), self.upper, 0.0)
            if not self.curve.linear:
                x = jnp.where(x > 0, jnp.minimum(self.curve.best_response(gain / asked), x), 0.0)
            paid = (outlay * self.curve.cost(x)).sum()
            bound = (gain * x).sum() + factor * (worth - paid)
            depth += jnp.where(paid > worth, -stride, stride)
            return (
                depth,
                stride / 2,
                jnp.minimum(bound, best),
                jnp.where(bound < best, factor, best_factor),
            )

        start = tuple(map(jnp.float64, (5.0, 2.5, jnp.inf, 1.0)))
        return lax.fori_loop(0, 5, bisect, start)[2:]


def _clear(
    demand: Callable[[Array], tuple[Array, Array]],
    supply: Array,
    guess: Array,
    floor: Array,
    top: Array,
    precision: Array,
) -> Array:
    """The least value, from `floor`, at which `demand` is within `supply`: bracketed Newton.

    `demand` also gives its downward slope, and is 0 at `top`.
    """

    def refine(state: tuple) -> tuple:
        value, low, high, done, count = state
        money, slope = demand(value)
        over = money > supply
        low = jnp.where(over & ~done, value, low)
        high = jnp.where(over | done, high, value)
        done |= ~over & ((money >= supply * (1 - precision)) | (value <= floor))
        done |= high - low <= _RESOLUTION * high
        newton = jnp.maximum(value + (money - supply * (1 - precision / 2)) / slope, floor)
        trusted = (newton > low) & (newton < high) & (count % 8 < 7)
        value = jnp.where(trusted, newton, jnp.sqrt(jnp.maximum(low, floor)) * jnp.sqrt(high))
        return value, low, high, done, count + 1

    start = jnp.clip(guess, floor, top), jnp.zeros_like(top), top, supply <= 0, jnp.int32(0)
    return lax.while_loop(lambda s: ~s[3].all() & (s[4] < 200), refine, start)[2]
