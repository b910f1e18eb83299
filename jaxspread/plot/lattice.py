"""Nodes as the cells of a grid, and cut edges as the borders between them."""

from typing import NamedTuple

import numpy as np

from jaxspread.network import Network
from jaxspread.network.landscape import Landscape, Transform

_FEWEST_CELLS = 20


class Lattice(NamedTuple):
    """Each node's cell. The transform takes (column, row) to x and y, as in `Landscape`."""

    row: np.ndarray
    column: np.ndarray
    shape: tuple[int, int]
    transform: Transform

    @classmethod
    def of(cls, land: Landscape) -> "Lattice":
        row, column = np.divmod(np.arange(land.fuel.size, dtype=np.int32), land.shape[1])
        return cls(row, column, land.shape, land.transform)

    def grid(self, values: np.ndarray) -> np.ndarray:
        """Values by row and column, NaN where there is no node."""
        grid = np.full(self.shape, np.nan)
        grid[self.row, self.column] = values
        return grid


def find_lattice(net: Network) -> Lattice | None:
    """The grid that the positions lie on, if they fill a fair part of one and edges are local."""
    if net.positions is None or net.n < _FEWEST_CELLS:
        return None
    across, up = (_regular(np.asarray(values, float)) for values in net.positions.T)
    if across is None or up is None:
        return None
    (column, west, width), (row, south, height) = across, up
    rows, columns = int(row.max()) + 1, int(column.max()) + 1
    if rows * columns > 10 * net.n or np.bincount(row * columns + column).max() > 1:
        return None
    sample = slice(None, None, 1 + len(net.source) // 10_000)
    source, target = net.source[sample], net.target[sample]
    reach = np.maximum(abs(row[source] - row[target]), abs(column[source] - column[target]))
    if (reach > 2).sum() > len(reach) / 4:
        return None
    transform = width, 0.0, west - width / 2, 0.0, -height, south + (rows - 0.5) * height
    return Lattice(rows - 1 - row, column, (rows, columns), transform)


def _regular(values: np.ndarray) -> tuple[np.ndarray, float, float] | None:
    """Indices, origin and spacing, if `values` are evenly spaced but for rounding and gaps."""
    low, span = float(values.min()), float(np.ptp(values))
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-6 * span]
    if not gaps.size:
        return None
    spacing = span / np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    index = np.round((values - low) / spacing)
    if np.abs(low + index * spacing - values).max() > 0.1 * spacing:
        return None
    return index.astype(np.int64), low, float(spacing)


def borders(
    lattice: Lattice, source: np.ndarray, target: np.ndarray, money: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lines that show spending on some edges, as (column, row) segments, and their money.

    An edge between cells that share a side is that side. A diagonal edge crosses a corner: its
    money goes to the cut sides that meet there, so that a containment line is one line, and failing
    those to a bracket round the corner of the cell that it protects. A longer edge is drawn as
    itself, and a loop as a stroke in its cell. All the money is on some line.
    """
    start, end = (
        np.column_stack([lattice.column[k], lattice.row[k]]) + 0.5 for k in (source, target)
    )
    middle, step = (start + end) / 2, end - start
    length = (step**2).sum(1)
    side, diagonal = length == 1, length == 2
    stride = 2 * lattice.shape[1] + 2

    def key(points: np.ndarray) -> np.ndarray:
        return np.round(2 * points @ [1, stride]).astype(np.int64)

    keys, first, which = np.unique(key(middle[side]), return_index=True, return_inverse=True)
    along = step[side][first, ::-1] / 2
    sides = np.stack([middle[side][first] - along, middle[side][first] + along], axis=1)
    on_sides = np.bincount(which, money[side], len(keys)).astype(float)

    corner, heading, crossing = middle[diagonal], step[diagonal], money[diagonal]
    arms = key(corner)[:, None] + np.array([1, -1, stride, -stride])
    cut = np.isin(arms, keys)
    shares = np.broadcast_to((crossing / np.maximum(cut.sum(1), 1))[:, None], cut.shape)
    np.add.at(on_sides, np.searchsorted(keys, arms[cut]), shares[cut])
    alone = ~cut.any(1)
    brackets = [
        np.stack([corner[alone], corner[alone] + heading[alone] * half], axis=1)
        for half in ([0.5, 0], [0, 0.5])
    ]

    other = ~side & ~diagonal
    stroke = (length[other] == 0)[:, None] * [0.15, 0]
    others = np.stack([start[other] - stroke, end[other] + stroke], axis=1)
    halves = crossing[alone] / 2
    return np.concatenate([sides, *brackets, others]), np.r_[on_sides, halves, halves, money[other]]
