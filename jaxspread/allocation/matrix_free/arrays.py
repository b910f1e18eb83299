"""An allocation problem as the arrays of a compiled solve.

Their shapes do not depend on the rates, so new rates need no new compilation.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspread._checks import Floats
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.network import Network
from jaxspread.network.operators import Operators, operators
from jaxspread.risk.recurrence import Recurrence
from jaxspread.risk.timeline import step_rates
from jaxspread.solvers.first_order.region import TINY, Joint, Region
from jaxspread.solvers.linalg.incidence import mix


class Numbers(NamedTuple):
    """All that can be differentiated. `beta` and `delta` are the tables of `step_rates`.

    For a growth rate, `ticket` stands for the matrices, which stay on the host. With several
    networks, `log_shares` are added to the logs of their values: their weights in a mean, or 0.
    """

    beta: Floats
    delta: Floats
    recurrence: Recurrence
    space: DecisionSpace
    cap: Floats | None
    ticket: Floats = None
    log_shares: Floats = None

    def logs(self, impact: Array) -> Array:
        """The logarithms whose largest is that of the risk."""
        risks = self.recurrence.outbreak * impact
        return log_risk(risks.sum(keepdims=True) if self.summed else risks)

    @property
    def summed(self) -> bool:
        return self.recurrence.aggregate == "total"


class Structure(NamedTuple):
    """The distinct steps of a problem, and the order in which they come.

    Attributes:
        snapshot, kernel: for each distinct step, its rates and how purchases act on it.
        opening, loop: the distinct step behind each that comes once, and each that then repeats.
        joint: the rows of the kernel at which several purchases may add up past a bound.
    """

    products: Operators
    snapshot: np.ndarray
    kernel: np.ndarray
    opening: Floats
    loop: Floats
    joint: np.ndarray

    def region(self, space: DecisionSpace) -> Region:
        peak, budget, total = space.kernel.max(0), space.budget, space.total
        upper = space.limit * jnp.where(peak > 0, 1 / peak, 0.0)[:, None]
        if space.only is not None:
            upper = upper * space.only.reshape(space.shape)
        if space.budget is not None and len(peak) == 1:  # One stage needs only a total.
            budget, total = None, jnp.minimum(space.budget[0], jnp.inf if total is None else total)
        room = space.limit if space.incidence is None else space.room
        joint = Joint(self.joint, space.incidence, room) if len(self.joint) else None
        return Region(upper, space.price, budget, total, joint, space.cost_model)

    def rates(self, numbers: Numbers, x: Array) -> list[Array]:
        """`beta` and `delta` of each distinct step, under the decision `x`."""
        before = (rates if len(rates) == 1 else rates[self.snapshot] for rates in numbers[:2])
        after = numbers.space.apply(before, numbers.space.reductions(mix(self.kernel, x)))
        return [jnp.broadcast_to(rates, (len(self.kernel), rates.shape[1])) for rates in after]


def log_risk(risk: Array) -> Array:
    return jnp.log(jnp.where(risk > TINY, risk, TINY))


def as_arrays(
    net: Network, recurrence: Recurrence, space: DecisionSpace, cap: Floats | None
) -> tuple[Structure, Numbers]:
    timeline = recurrence.timeline(net, space.settled)
    stage = np.minimum(timeline.stage, space.shape[0] - space.settled)
    (snapshot, stage), row = np.unique([timeline.snapshot, stage], axis=1, return_inverse=True)
    tightest, (opening, loop) = space.tightest, timeline.split(row.ravel())
    structure = Structure(
        operators(net.graph),
        snapshot.astype(np.int32),
        space.kernel[stage],
        opening,
        loop,
        tightest[np.count_nonzero(tightest, axis=1) >= (1 if space.shared.size else 2)],
    )
    cost, outbreak = recurrence.node_values(net)
    recurrence = replace(recurrence, cost=cost, outbreak=outbreak)
    return structure, Numbers(*step_rates(net, timeline), recurrence, space, cap)
