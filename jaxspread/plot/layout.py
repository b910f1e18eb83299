"""Positions for a network that has none: linked nodes near each other, the same every time."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jaxspread.network.graph import Graph

_ALL_PAIRS = 700  # Up to this many nodes, every distance is used.
_LAID_OUT = 60  # Components after the largest few become rings.


def layout(graph: Graph) -> np.ndarray:
    """``(n, 2)`` positions. Each component has a square of its own, in order of size."""
    return graph.cached("layout", lambda: _layout(graph))


def _layout(graph: Graph) -> np.ndarray:
    ends = np.r_[graph.source, graph.target], np.r_[graph.target, graph.source]
    links = sp.csr_array((np.ones(len(ends[0])), ends), shape=(graph.n, graph.n))
    _, component = csgraph.connected_components(links, directed=False)
    sizes = np.bincount(component)
    by_size = np.argsort(-sizes, kind="stable")
    sizes, component = sizes[by_size], np.argsort(by_size)[component]
    order, starts = np.argsort(component, kind="stable"), np.cumsum(sizes) - sizes

    size = sizes[component]
    turn = (np.argsort(order) - starts[component]) / size
    ring = 0.6 * (size > 1) * np.exp(2j * np.pi * turn)
    points = np.column_stack([ring.real, ring.imag])
    for start, count in zip(starts[:_LAID_OUT], sizes, strict=False):
        if count > 2:
            nodes = order[start : start + count]
            points[nodes] = _connected(links if count == graph.n else links[nodes][:, nodes])
    sides = np.sqrt(sizes)
    return _shelves(sides)[component] + 0.42 * sides[component, None] * points


def _shelves(sides: np.ndarray) -> np.ndarray:
    """The centres of squares of falling size, packed in columns."""
    height = max(sides[0], 0.8 * np.sqrt((sides**2).sum()))
    ends, centres = np.r_[0, np.cumsum(sides)], np.empty((len(sides), 2))
    first, left = 0, 0.0
    while first < len(sides):
        last = max(first + 1, int(np.searchsorted(ends, ends[first] + height, "right")) - 1)
        centres[first:last, 0] = left + sides[first] / 2
        centres[first:last, 1] = ends[first] - ends[first:last] - sides[first:last] / 2
        first, left = last, left + sides[first]
    return centres


def _connected(links: sp.csr_array) -> np.ndarray:
    """Positions within [-1, 1] whose distances follow the number of hops."""
    n = links.shape[0]
    points = _pivot_scaling(links, min(n, 40 if n < 50_000 else 10))
    # Nodes at equal distances from every pivot would otherwise hide each other.
    points += np.random.default_rng(0).normal(0, 0.2, points.shape)
    if n <= _ALL_PAIRS:
        points = _relax(points, csgraph.shortest_path(links, unweighted=True))
    points -= points.mean(0)
    points = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]
    points -= (points.max(0) + points.min(0)) / 2
    return points / np.abs(points).max()


def _pivot_scaling(links: sp.csr_array, pivots: int) -> np.ndarray:
    """Classical scaling of the hops to a few far-apart nodes (Brandes and Pich), in hops."""
    hops = np.empty((pivots, links.shape[0]))
    nearest, pivot = np.full(links.shape[0], np.inf), 0
    for row in hops:
        row[:] = _hops(links, pivot)
        pivot = int(np.minimum(nearest, row, out=nearest).argmax())
    squares = hops**2
    squares -= squares.mean(0)
    squares -= squares.mean(1, keepdims=True)
    weights, axes = np.linalg.eigh(squares @ squares.T)
    weights = np.maximum(weights[-2:], 1e-9 * weights[-1])
    points = squares.T @ (axes[:, -2:] * weights**-0.25)
    return points * hops.max() / np.ptp(points, axis=0).max()


def _hops(links: sp.csr_array, start: int) -> np.ndarray:
    """Depths in the breadth-first tree, by pointer doubling: quicker than Dijkstra's method."""
    _, parent = csgraph.breadth_first_order(links, start)
    parent[start] = start
    depth = (np.arange(len(parent)) != start).astype(np.int32)
    while (parent != start).any():
        depth, parent = depth + depth[parent], parent[parent]
    return depth


def _relax(points: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Lower Kamada and Kawai's energy by majorisation (Gansner, Koren and North)."""
    inverse = 1 / np.where(hops > 0, hops, np.inf)
    weights = inverse**2
    solve = np.linalg.inv(np.diag(weights.sum(1)) - weights + 1 / len(hops))
    z = points @ [1, 1j]
    for _ in range(60 if len(z) > 100 else 300):
        pull = inverse / np.maximum(np.abs(z[:, None] - z), 1e-9)
        points = solve @ (pull.sum(1)[:, None] * points - pull @ points)
        z = points @ [1, 1j]
    return points
