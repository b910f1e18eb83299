"""An allocation problem as JAX arrays, any of whose numbers may be traced.

Unlike `Levers`, it keeps a site for every edge, node or group, whether or not there is room to
spend there. So its shapes do not depend on the rates, and new rates need no new compilation.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxspread._checks import Floats
from jaxspread.allocation.levers import Levers
from jaxspread.allocation.resources import Resources
from jaxspread.network import Network
from jaxspread.network.operators import Operators, operators
from jaxspread.risk.objectives import Risk, StagedRisk, node_values
from jaxspread.risk.timeline import step_rates, unroll
from jaxspread.solvers.first_order.region import TINY, Joint, Links, Region, mix


class Numbers(NamedTuple):
    """All that can be differentiated. None stands for what is not given."""

    beta: Floats
    delta: Floats
    cost: Floats
    outbreak: Floats
    discount: Floats
    beta_min: Floats
    delta_max: Floats
    ceiling: Floats
    masks: tuple[Floats, Floats]
    prices: tuple[Floats, ...]
    budget: Floats
    total: Floats
    cap: Floats


class Rows(NamedTuple):
    """The distinct steps ``p = cost + (spread * later[target] by source) + (1 - leak) * later``.

    In continuous time there is one, with ``later = p``, and `leak` may exceed 1.
    """

    spread: Array
    leak: Array


class Model(eqx.Module):
    """The structure of a problem. Its "rates" are the edges, then the nodes, that can be moved.

    Attributes:
        links: the strengths of the groups on the rates, if spending is tied.
        snapshot, kernel: for each of the `Rows`, its rates and how purchases act on it.
        opening, loop: the rows of the steps that come once, and of those that then repeat.
        peak: the most of each stage's purchase that is ever in force.
        joint: the rows of the kernel at which several purchases may add up past a bound.
        step: None in continuous time.
    """

    products: Operators
    links: Links | None
    snapshot: Any
    kernel: Any
    opening: Any
    loop: Any
    peak: Any
    joint: Any
    step: Any
    groups: int = eqx.field(static=True)
    curved: bool = eqx.field(static=True)
    summed: bool = eqx.field(static=True)

    def room(self, numbers: Numbers) -> Array:
        """How far each rate can be reduced."""
        spans = []
        if numbers.beta_min is not None:
            spans.append((numbers.beta.max(0), numbers.beta_min, numbers.masks[0]))
        if numbers.delta_max is not None:
            start, end = numbers.ceiling - numbers.delta.min(0), numbers.ceiling - numbers.delta_max
            spans.append((start, end, numbers.masks[1]))
        movable = [(start > end * (1 + 1e-9)) & (mask > 0) for start, end, mask in spans]
        ratios = [jnp.where(m, s[0] / s[1], 1.0) for m, s in zip(movable, spans, strict=True)]
        return jnp.log(jnp.concatenate(ratios))

    def moves(self, room: Array) -> Links | None:
        """`links` without the rates that are left alone."""
        if (links := self.links) is None:
            return None
        return Links(links.row, links.column, links.strength * (room[links.row] > 0), links.size)

    def region(self, numbers: Numbers) -> Region:
        limit = room = self.room(numbers)
        links, stages = self.moves(room), len(self.peak)
        if links is not None:
            limit = links.least(room[links.row] / self.links.strength, self.groups)  # type: ignore[union-attr]
            limit = jnp.where(jnp.isfinite(limit), limit, 0.0)
        prices = [jnp.atleast_2d(price) for price in numbers.prices]
        if len(prices) == 2:
            sizes = numbers.beta.shape[1], numbers.delta.shape[1]
            prices = [jnp.broadcast_to(p, (stages, s)) for p, s in zip(prices, sizes, strict=True)]
        price = jnp.concatenate(prices, 1)
        if self.curved:
            price = price / jnp.where(limit > 0, jnp.expm1(limit), 1.0)
        upper = limit * jnp.where(self.peak > 0, 1 / self.peak, 0.0)[:, None]
        joint = Joint(self.joint, links, room) if len(self.joint) else None
        return Region(upper, price, numbers.budget, numbers.total, joint, self.curved)

    def rows(self, numbers: Numbers, links: Links | None, x: Array) -> Rows:
        """The steps under the decision `x`."""
        cut = mix(self.kernel, x)
        cut = cut if links is None else links.times(cut)
        beta, delta = (
            rates if len(rates) == 1 else rates[self.snapshot]
            for rates in (numbers.beta, numbers.delta)
        )
        if numbers.beta_min is not None:
            beta = beta * jnp.exp(-cut[:, : beta.shape[1]])
        if numbers.delta_max is not None:
            delta = delta - (numbers.ceiling - delta) * jnp.expm1(-cut[:, -delta.shape[1] :])
        beta, delta = (jnp.broadcast_to(a, (len(cut), a.shape[1])) for a in (beta, delta))
        if self.step is None:
            return Rows(beta, numbers.discount + delta)
        weight = numbers.discount * self.step
        return Rows(weight * beta, 1 - numbers.discount + weight * delta)

    def logs(self, numbers: Numbers, impact: Array) -> Array:
        """The logarithms whose largest is that of the risk."""
        risks = numbers.outbreak * impact
        return log_risk(risks.sum(keepdims=True) if self.summed else risks)


def log_risk(risk: Array) -> Array:
    return jnp.log(jnp.where(risk > TINY, risk, TINY))


def build_model(
    net: Network, objective: Risk | StagedRisk, resources: Resources, levers: Levers, limits: tuple
) -> tuple[Model, Numbers]:
    """Split a problem into structure and numbers. `limits` are the two budgets and the cap."""
    if isinstance(objective, StagedRisk):
        timeline = unroll(net, objective, levers.settled)
        rates, discount, step = step_rates(net, timeline), objective.discount, objective.step
        stage = np.minimum(timeline.stage, objective.stages - levers.settled)
        (snapshot, stage), row = np.unique([timeline.snapshot, stage], axis=1, return_inverse=True)
        start = len(row) if timeline.loop is None else timeline.loop
    else:
        rates, discount, step = net.rates(), objective.discount_rate, None
        snapshot, stage, row, start = *np.zeros((3, 1), int), 0
    cuts, heals, groups = (
        resources.beta_min is not None,
        resources.delta_max is not None,
        resources.groups,
    )
    prices = (resources.edge_price,) * cuts + (resources.node_price,) * heals
    links, shared = None, False
    if groups is not None:
        entries = sp.coo_array(sp.vstack([groups.edges] * cuts + [groups.nodes] * heals))
        entries.eliminate_zeros()
        ends = (index.astype(np.int32) for index in entries.coords)
        links = Links(*ends, entries.data, entries.shape[0])  # type: ignore[call-arg]
        prices, shared = (groups.price,), np.bincount(entries.row).max(initial=0) > 1
    opening, loop = np.split(row.ravel().astype(np.int32), [start])
    tightest = levers.tightest
    model = Model(
        operators(net.graph),
        links,
        snapshot.astype(np.int32),
        levers.kernel[stage],
        opening,
        loop,
        peak=levers.kernel.max(0),
        joint=tightest[np.count_nonzero(tightest, axis=1) >= (1 if shared else 2)],
        step=None if step is None else np.float64(step),
        groups=0 if groups is None else len(groups),
        curved=levers.reciprocal,
        summed=objective.aggregate == "total",
    )
    masks = tuple(np.ones(()) if m is None else m * 1.0 for m in (resources.edges, resources.nodes))
    bounds = resources.beta_min, resources.delta_max, resources.delta_ceiling
    values = node_values(net, objective)
    return model, Numbers(*rates, *values, discount, *bounds, masks, prices, *limits)  # type: ignore[arg-type]
