"""Betweenness by Brandes's algorithm (2001), compiled. Importing this loads Numba."""

import numpy as np

from jaxspread.dynamics.outbreaks.compiled import kernel


def betweenness(
    n: int, source: np.ndarray, target: np.ndarray, pivots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shortest paths from `pivots`, counted in hops, through each node and along each edge."""
    order = np.argsort(source, kind="stable")
    first = np.r_[0, np.cumsum(np.bincount(source, minlength=n))].astype(np.int64)
    by_node, along, by_edge = np.zeros(n), np.zeros(len(order)), np.zeros(len(order))
    scratch = np.full(n, -1, np.int64), np.zeros(n, np.int64), np.zeros(n), np.zeros(n)
    _accumulate(
        first, target[order].astype(np.int64), pivots.astype(np.int64), by_node, along, *scratch
    )
    by_edge[order] = along
    return by_node, by_edge


@kernel
def _accumulate(
    first: np.ndarray,
    target: np.ndarray,
    pivots: np.ndarray,
    by_node: np.ndarray,
    by_edge: np.ndarray,
    hops: np.ndarray,
    queue: np.ndarray,
    paths: np.ndarray,
    dependency: np.ndarray,
) -> None:
    for pivot in pivots:
        queue[0], hops[pivot], paths[pivot], size, done = pivot, 0, 1.0, 1, 0
        while done < size:
            node = queue[done]
            done += 1
            for edge in range(first[node], first[node + 1]):
                other = target[edge]
                if hops[other] < 0:
                    queue[size], hops[other], paths[other] = other, hops[node] + 1, 0.0
                    size += 1
                if hops[other] == hops[node] + 1:  # A large lattice has more paths than a float.
                    paths[other] = min(paths[other] + paths[node], 1e300)
        for place in range(size - 1, -1, -1):
            node = queue[place]
            dependency[node] = 0.0
            for edge in range(first[node], first[node + 1]):
                other = target[edge]
                if hops[other] == hops[node] + 1:
                    share = paths[node] / paths[other] * (1 + dependency[other])
                    by_edge[edge] += share
                    dependency[node] += share
            by_node[node] += dependency[node] if place else 0.0
        for place in range(size):
            hops[queue[place]] = -1
