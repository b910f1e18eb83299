"""A plan's spending, ready to draw."""

from typing import NamedTuple

import numpy as np

from jaxspread.allocation.plan import Plan
from jaxspread.network import Network


class Marks(NamedTuple):
    """Lines (segments on a map, pairs of nodes on a graph) and nodes, with the money on each."""

    lines: np.ndarray
    line_money: np.ndarray
    nodes: np.ndarray
    node_money: np.ndarray

    @property
    def total(self) -> float:
        return float(self.line_money.sum() + self.node_money.sum())

    @property
    def most(self) -> float:
        return float(max(self.line_money.max(initial=0), self.node_money.max(initial=0)))

    def ordered(self) -> "Marks":
        """The same with the largest sums last, so that they are drawn on top."""
        lines, nodes = np.argsort(self.line_money), np.argsort(self.node_money)
        return Marks(
            self.lines[lines], self.line_money[lines], self.nodes[nodes], self.node_money[nodes]
        )


def check_plan(net: Network, plan: Plan) -> None:
    """Refuse anything but one result of `allocate` on `net`."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a Plan, as allocate returns, not {type(plan).__name__}.")
    if np.ndim(plan.code):
        raise ValueError(
            "plan is a batch of plans. Pick one, as in jax.tree.map(lambda x: x[0], plan)."
        )
    own = plan.network
    same = np.array_equal(own.source, net.source) and np.array_equal(own.target, net.target)
    if own.n != net.n or not same:
        raise ValueError(f"The plan was made for {own!r}, whose edges are not those of {net!r}.")


def spending(net: Network, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Money on edges and on nodes, each with a leading stage axis."""
    check_plan(net, plan)
    if not plan.ok:
        raise ValueError(f"There is no plan to draw: its status is {plan.status!r}. {plan.message}")
    return np.atleast_2d(np.asarray(plan.edge_spend)), np.atleast_2d(np.asarray(plan.node_spend))
