"""One call of `simulate`, with its arguments checked."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxspread._checks import Floats, is_traced
from jaxspread.dynamics.arguments import Beginning
from jaxspread.dynamics.compartments import Front, Model
from jaxspread.dynamics.runs import LatentState, State
from jaxspread.dynamics.schedule import Schedule, make_schedule, phase_rates
from jaxspread.network import Network

HOST_MEMORY = 2**30  # the default of `memory`, but for the queue on a GPU

T = TypeVar("T")


class Request(eqx.Module):
    """What is to be simulated.

    Attributes:
        beginning, given: how runs begin; one of the two is None.
        population: as integers; None where each node is one individual.
        cost: per node, or per person where there are populations; None if it is not counted.
        decay: the discount rate. With a step, it and `cost` are per step.
    """

    net: Network
    key: Array
    times: Floats
    beginning: Beginning | None
    given: State | LatentState | None
    population: Floats
    cost: Floats | None
    decay: Floats
    model: Model = eqx.field(static=True)
    runs: int = eqx.field(static=True)
    step: float | None = eqx.field(static=True)
    start: float = eqx.field(static=True)
    keep_state: bool = eqx.field(static=True)
    record: bool = eqx.field(static=True)
    memory: int | None = eqx.field(static=True)

    @property
    def special_start(self) -> bool:
        """Whether runs begin with more than independent infections."""
        begin = self.beginning
        if begin is None:
            return False
        parts = jax.tree.leaves((begin.exposed, begin.immune, begin.stopped))
        return begin.one or is_traced(parts) or any(map(np.any, parts))

    @property
    def tells_people_apart(self) -> bool:
        """Whether counts show who has ever been infected, which reinfection in a crowd hides."""
        return self.population is None or isinstance(self.model, Front) or not self.model.reinfects

    def in_segments(self) -> tuple[Schedule, tuple]:
        """The schedule, and the rates of its phases. With a step they are per step."""
        schedule = make_schedule(self.net, self.times, self.step, self.start)
        rates = phase_rates(self.net, schedule)
        return schedule, rates if self.step is None else jax.tree.map(
            lambda r: r * self.step, rates
        )


def narrow(tree: T) -> T:
    """Floats as float32, so that a key gives the same runs with and without 64-bit JAX."""

    def one(leaf: Floats) -> Floats:
        leaf = leaf if is_traced(leaf) else np.asarray(leaf)
        return leaf.astype(np.float32) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(one, tree)


def without_gradient(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with a remedy in place of a derivative."""

    def refuse(*_: object) -> tuple[T, T]:
        raise TypeError(
            "Stochastic runs have no gradient. Differentiate mean_field, or evaluate of an "
            "ExpectedCost; or pass the inputs of simulate through jax.lax.stop_gradient."
        )

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(refuse)
    return wrapped
