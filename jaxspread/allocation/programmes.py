"""Each objective written as a `System`. State 0 is the value; nodes follow, step by step."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.levers import Levers
from jaxspread.allocation.linear_system import LinearSystem
from jaxspread.allocation.perron_system import PerronSystem
from jaxspread.allocation.system import CONSTANT, System
from jaxspread.network import Network
from jaxspread.risk.objectives import GrowthRate, Objective, Risk, StagedRisk, node_values
from jaxspread.risk.timeline import step_rates, unroll

FIXED = -1


class Terms(NamedTuple):
    """A batch of terms. The fields broadcast against each other.

    Attributes:
        row, column, weight: as in `System`.
        rate: the rate, among edges then nodes, whose reduction scales the term; or `FIXED`.
        stage: the row of the levers' kernel that is in force.
    """

    row: np.ndarray | int
    column: np.ndarray | int
    weight: np.ndarray | float
    rate: np.ndarray | int = FIXED
    stage: np.ndarray | int = 0


def assemble(kind: type[System], owner: np.ndarray, batches: list[Terms], levers: Levers) -> System:
    """Join batches of terms, in order, into a system over the flattened decisions."""
    spread = [np.broadcast_arrays(*batch) for batch in batches]
    row, column, weight, rate, stage = (
        np.concatenate([batch[field].ravel() for batch in spread]) for field in range(5)
    )
    moved = np.flatnonzero((rate != FIXED) & (weight > 0))
    sites = levers.moves[rate[moved]].tocoo()
    in_force = sp.csr_array(levers.kernel)[stage[moved][sites.row]].tocoo()
    entry = in_force.row
    where = moved[sites.row[entry]], in_force.col * levers.shape[1] + sites.col[entry]
    effect = sp.csr_array((sites.data[entry] * in_force.data, where), (len(row), levers.price.size))
    return kind.build(owner, row, column, weight.astype(float), effect)


def build_system(net: Network, objective: Objective, levers: Levers) -> System:
    if isinstance(objective, GrowthRate):
        return growth_system(net, levers)
    states, batches = (_staged if isinstance(objective, StagedRisk) else _continuous)(
        net,
        objective,  # type: ignore[arg-type]
        levers,
    )
    # Row s belongs to state s. The value's rows come after them: one, or one per node.
    nodes = np.arange(net.n)
    rows = 1 + states + (nodes if objective.aggregate == "max" else 0 * nodes)
    owner = np.r_[np.arange(1 + states), np.zeros(net.n, int)]
    batches.append(Terms(rows, 1 + nodes, node_values(net, objective)[1]))
    return assemble(LinearSystem, owner, batches, levers)


def ceilings(net: Network, levers: Levers, delta: np.ndarray) -> np.ndarray:
    """The ceiling of each node whose recovery can be raised, and `delta` for the others."""
    return np.where(levers.room[len(net.source) :] > 0, levers.ceiling, delta)


def growth_shift(net: Network, levers: Levers) -> float:
    """What is added to the growth rate to make it the Perron root of a non-negative matrix."""
    return float(ceilings(net, levers, net.rates()[1][0]).max())


def growth_system(net: Network, levers: Levers) -> System:
    (beta,), (delta,) = net.rates()
    edges, nodes = np.arange(len(beta)), np.arange(net.n)
    ceiling = ceilings(net, levers, delta)
    batches = [
        Terms(1 + net.source, 1 + net.target, beta, edges),
        Terms(1 + nodes, 1 + nodes, ceiling - delta, len(edges) + nodes),
        Terms(1 + nodes, 1 + nodes, growth_shift(net, levers) - ceiling),
    ]
    return assemble(PerronSystem, np.arange(1 + net.n), batches, levers)


def _continuous(net: Network, objective: Risk, levers: Levers) -> tuple[int, list[Terms]]:
    (beta,), (delta,) = net.rates()
    edges, nodes = np.arange(len(beta)), np.arange(net.n)
    ceiling = ceilings(net, levers, delta)
    decay = objective.discount_rate + ceiling
    # With neither discount nor recovery a node keeps all of its impact: a loop of weight 1.
    stuck = decay == 0
    decay = np.where(stuck, 1.0, decay)
    return net.n, [
        Terms(1 + net.source, 1 + net.target, beta / decay[net.source], edges),
        Terms(1 + nodes, 1 + nodes, (ceiling - delta) / decay + stuck, len(edges) + nodes),
        Terms(1 + nodes, CONSTANT, node_values(net, objective)[0] / decay),
    ]


def _staged(net: Network, objective: StagedRisk, levers: Levers) -> tuple[int, list[Terms]]:
    timeline = unroll(net, objective, levers.settled)
    beta, delta = (rates[timeline.snapshot] for rates in step_rates(net, timeline))
    ceiling, h, discount = ceilings(net, levers, delta), objective.step, objective.discount
    if h * ceiling.max() > 1 + 1e-12:
        raise ValueError(
            f"step {h:g} is too long for delta_ceiling {ceiling.max():g}. The longest step that "
            f"works is {1 / ceiling.max():.6g}; or lower delta_ceiling to {1 / h:.6g}."
        )
    steps, edges, nodes = len(beta), np.arange(len(net.source)), np.arange(net.n)
    # Without a tail, one more block of states holds the cost alone.
    blocks = steps + (timeline.loop is None)
    following = np.r_[1:steps, steps if timeline.loop is None else timeline.loop]
    here, then = (1 + net.n * k[:, None] for k in (np.arange(steps), following))
    stage = timeline.stage[:, None]
    cost = np.tile(node_values(net, objective)[0], blocks)
    return blocks * net.n, [
        Terms(here + net.source, then + net.target, discount * h * beta, edges, stage),
        Terms(
            here + nodes, then + nodes, discount * h * (ceiling - delta), len(edges) + nodes, stage
        ),
        Terms(here + nodes, then + nodes, discount * np.maximum(1 - h * ceiling, 0)),
        Terms(1 + np.arange(len(cost)), CONSTANT, cost),
    ]
