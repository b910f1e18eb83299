"""A recurrence as posynomial constraints. State 0 is the value; nodes follow, step by step."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.convex.linear_system import LinearSystem
from jaxspread.allocation.convex.perron_system import PerronSystem
from jaxspread.allocation.convex.posynomials import CONSTANT, PosynomialSystem
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.network import Network
from jaxspread.risk.recurrence import Recurrence
from jaxspread.risk.timeline import step_rates

FIXED = -1


class Terms(NamedTuple):
    """A batch of terms. The fields broadcast against each other.

    Attributes:
        row, column, weight: as in `PosynomialSystem`.
        rate: the rate, among edges then nodes, whose reduction scales the term; or `FIXED`.
        stage: the row of the decision space's kernel that is in force.
    """

    row: np.ndarray | int
    column: np.ndarray | int
    weight: np.ndarray | float
    rate: np.ndarray | int = FIXED
    stage: np.ndarray | int = 0


def assemble(
    kind: type[PosynomialSystem], owner: np.ndarray, batches: list[Terms], space: DecisionSpace
) -> PosynomialSystem:
    """Join batches of terms, in order, into a system over the flattened decisions."""
    spread = [np.broadcast_arrays(*batch) for batch in batches]
    row, column, weight, rate, stage = (
        np.concatenate([batch[field].ravel() for batch in spread]) for field in range(5)
    )
    moved = np.flatnonzero((rate != FIXED) & (weight > 0))
    sites = space.moves[rate[moved]].tocoo()
    in_force = sp.csr_array(space.kernel)[stage[moved][sites.row]].tocoo()
    entry = in_force.row
    where = moved[sites.row[entry]], in_force.col * space.shape[1] + sites.col[entry]
    effect = sp.csr_array((sites.data[entry] * in_force.data, where), (len(row), space.price.size))
    return kind.build(owner, row, column, weight.astype(float), effect)


class TermWeights(NamedTuple):
    """A step as ``decay * p >= cost + (stay + headroom) * later + spread * later[target]``.

    Spending shrinks `spread`, by edge, and `headroom`, the recovery that is still to be bought.
    """

    spread: np.ndarray
    headroom: np.ndarray
    stay: np.ndarray
    decay: np.ndarray

    @classmethod
    def of(
        cls,
        recurrence: Recurrence,
        space: DecisionSpace,
        beta: np.ndarray,
        delta: np.ndarray,
        shift: float,
    ) -> "TermWeights":
        """Recovery is written as its ceiling less the headroom, so that all terms are positive."""
        ceiling = space.ceilings(delta)
        spread, stay, decay = recurrence.coefficients(beta, ceiling)
        if recurrence.growth:
            stay, decay = shift - decay, 1.0
        # With neither discount nor recovery a node keeps all of its impact: a loop of weight 1.
        stuck = np.broadcast_to(decay, delta.shape) == 0
        headroom = recurrence.gain * (ceiling - delta)
        return cls(spread, headroom, np.maximum(stay, 0.0) + stuck, decay + stuck)


def growth_shift(nets: list[Network], space: DecisionSpace) -> float:
    """What is added to a growth rate to make it the Perron root of a non-negative matrix."""
    return max(float(space.ceilings(net.rates()[1]).max()) for net in nets)


def build_system(
    net: Network, recurrence: Recurrence, space: DecisionSpace, shift: float = 0.0
) -> PosynomialSystem:
    """The system whose value is that of `recurrence` on `net`; for a growth rate, plus `shift`."""
    timeline = recurrence.timeline(net, space.settled)
    beta, delta = (table[timeline.snapshot] for table in step_rates(net, timeline))
    spread, headroom, stay, decay = TermWeights.of(recurrence, space, beta, delta, shift)
    edges, nodes, stage = np.arange(len(net.source)), np.arange(net.n), timeline.stage[:, None]
    here, then = (1 + net.n * k[:, None] for k in (np.arange(len(stage)), timeline.following))
    batches = [
        Terms(here + net.source, then + net.target, spread / decay[:, net.source], edges, stage),
        Terms(here + nodes, then + nodes, headroom / decay, len(edges) + nodes, stage),
        Terms(here + nodes, then + nodes, stay / decay),
    ]
    if recurrence.growth:
        return assemble(PerronSystem, np.arange(1 + net.n), batches, space)
    cost, outbreak = recurrence.node_values(net)
    # Without a tail, one more block of states holds the cost alone.
    cost = np.tile(cost / decay[0], len(stage) + (timeline.loop is None))
    # Row s belongs to state s. The value's rows come after them: one, or one per node.
    states = np.arange(1 + len(cost))
    tops = len(states) + nodes * (recurrence.aggregate == "max")
    batches += [Terms(states[1:], CONSTANT, cost), Terms(tops, 1 + nodes, outbreak)]
    return assemble(LinearSystem, np.r_[states, 0 * nodes], batches, space)
