"""Allocation in which money can also lower the probability of an outbreak."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.convex.diagnosis import diagnosed
from jaxspread.allocation.convex.program import Program
from jaxspread.allocation.methods.barrier import Barrier
from jaxspread.allocation.plan import Prevented
from jaxspread.allocation.problem import AllocationProblem, Feature
from jaxspread.allocation.solution import Solution


class Preventing(Barrier):
    """The geometric program with one more site for each node, which scales that node's outbreak."""

    takes = frozenset({Feature.RISK, Feature.ONE_WORST_CASE, Feature.FEW_SITES, Feature.PREVENTION})

    def solve(self, problem: AllocationProblem) -> Solution:
        assert problem.prevention is not None
        net, space = problem.members[0], problem.program.space
        before = np.array(problem.linear.node_values(net)[1])
        room, price = problem.prevention._sites(net, before)
        nodes = np.flatnonzero(room)
        program = _widened(problem.program, nodes, room[nodes], price[nodes])
        found = self.optimum(problem, program, thrifty=True)
        found = diagnosed(net, problem.linear, program, found)
        problem.watch.tell(1.0)

        x, own = found.x.reshape(program.space.shape), space.shape[1]
        money, after, spend = program.space.spending(x), before.copy(), np.zeros(net.n)
        after[nodes] *= np.exp(-program.space.kernel[0] @ x[:, own:])
        spend[nodes] = money[:, own:].sum(0)
        return found.with_(
            space=space,
            x=x[:, :own].ravel(),
            spent=money.sum(),
            prevented=Prevented(before, after, spend) if found.ok else None,
            worst=None if problem.uncertainty is None else net,
        )


def _widened(program: Program, nodes: np.ndarray, room: np.ndarray, price: np.ndarray) -> Program:
    """`program` with a site for each of `nodes`, after the others of each stage."""
    space, system = program.space, program.system
    (stages, own), count = space.shape, len(nodes)
    assert space.incidence is not None
    price = np.broadcast_to(price / space.cost_model.unit(room)[0], (stages, count))
    wider = replace(
        space,
        incidence=replace(space.incidence, shape=(len(space.room), own + count)),
        limit=np.r_[space.limit, room],
        price=np.hstack([space.price, price]),
    )
    # The value's terms are the outbreaks. They come at the start, when only the first stage acts.
    top = np.flatnonzero(system.state == 0)
    node = system.state_origin[system.column[top]] - 1
    top, site = top[np.isin(node, nodes)], np.searchsorted(nodes, node[np.isin(node, nodes)])
    old = system.effect.tocoo()
    where = np.r_[old.row, top], np.r_[old.col + old.col // max(own, 1) * count, own + site]
    strength = np.r_[old.data, np.full(len(top), space.kernel[0, 0])]
    effect = sp.csr_array((strength, where), (len(system.row), wider.price.size))
    effect.eliminate_zeros()
    return replace(program, system=replace(system, effect=effect), space=wider)
