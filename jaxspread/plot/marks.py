"""A plan's spending, ready to draw."""

from typing import NamedTuple

import numpy as np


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
