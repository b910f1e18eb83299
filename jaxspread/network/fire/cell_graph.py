"""Edges as straight lines over a grid, and the cells that each of them crosses."""

import functools
from collections.abc import Hashable, Iterable, Iterator
from fractions import Fraction
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from jaxspread._checks import whole
from jaxspread.network.graph import Graph

Step = tuple[int, int]  # rows to the south, and columns to the east


class CellGraph(Graph):
    """A graph whose nodes are the cells of a grid, row by row.

    An edge runs straight from the centre of one cell to that of another, so a long one passes
    over other cells. Closing any of them must cut it, or fire would jump a break.
    """

    def __init__(
        self,
        source: ArrayLike,
        target: ArrayLike,
        n: int,
        labels: Iterable[Hashable] | None,
        columns: int,
    ) -> None:
        super().__init__(source, target, n, labels)
        self.columns = whole("columns", columns, 1)

    def by_step(self) -> Iterator[tuple[Step, NDArray[np.intp]]]:
        """Each step that occurs, with the edges that take it."""
        down = self.target // self.columns - self.source // self.columns
        across = self.target % self.columns - self.source % self.columns
        key = down.astype(np.int64) * 2 * self.columns + across
        order = np.argsort(key, kind="stable")
        for edges in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
            if len(edges):
                yield (int(down[edges[0]]), int(across[edges[0]])), edges

    def shares(self) -> sp.csr_array:
        """The ``(edges, cells)`` share of each edge's length in each cell, its ends included."""
        steps = list(self.by_step())
        lengths = np.zeros(len(self.source), np.int64)
        for step, edges in steps:
            lengths[edges] = len(line(step))
        first = np.r_[0, np.cumsum(lengths)]
        cells, shares = np.empty(first[-1], np.int32), np.empty(first[-1])
        for step, edges in steps:
            for place, ((down, across), share) in enumerate(sorted(line(step))):
                cells[first[edges] + place] = self.source[edges] + down * self.columns + across
                shares[first[edges] + place] = share
        return sp.csr_array((shares, cells, first), shape=(len(self.source), self.n))

    def __reduce__(self) -> tuple:
        return CellGraph, (self.source, self.target, self.n, self.labels, self.columns)


@functools.cache
def line(step: Step) -> tuple[tuple[Step, float], ...]:
    """The cells under a step, from its start to its end, with the share of its length in each.

    A cell that the line only touches at a corner is not among them.

    >>> line((1, 2))
    (((0, 0), 0.25), ((0, 1), 0.25), ((1, 1), 0.25), ((1, 2), 0.25))
    """
    borders = {Fraction(2 * k + 1, 2 * abs(size)) for size in step for k in range(abs(size))}
    pieces = pairwise([Fraction(0), *sorted(borders), Fraction(1)])
    return tuple(
        ((round(step[0] * (a + b) / 2), round(step[1] * (a + b) / 2)), float(b - a))
        for a, b in pieces
    )
