"""How long the interior-point method would take, from the fill of a minimum-degree ordering."""

import numpy as np
import scipy.sparse as sp

from jaxspread.network import Network
from jaxspread.network.graph import Graph
from jaxspread.risk.recurrence import Recurrence

# The seconds of a whole solve on one core: for each term, and for each unit of `fill_work`.
_PER_TERM, _PER_WORK = 1.1e-5, 6e-8
# With dense panels, the seconds to load them and those for each unit.
_PANELS = 0.6, 1.2e-8
# About what `FirstOrder` takes to compile and run, with a little for its far larger gap.
QUICK = 5.0
# The count of operations is given up at this, where no caller would factor.
_HOPELESS = 2e9
# What is left of a graph counts as full once this share of its pairs are neighbours.
_FULL = 0.5
# A round takes nodes whose degree is within about this factor of the least.
_NEAR_LEAST = 1.6


def factors_quickly(
    net: Network, recurrence: Recurrence, seconds: float = QUICK, copies: float = 1.0
) -> bool:
    """Whether a solve is predicted to take at most `seconds`.

    Args:
        copies: how many networks on this graph are in one program. They share the decisions.
    """
    blocks = len(recurrence.timeline(net).stage) * copies
    left = seconds - _PER_TERM * blocks * (net.n + len(net.source))
    # Blocks are coupled, but past a few their work adds up rather than multiplies.
    allowed = max(left / _PER_WORK, (left - _PANELS[0]) / _PANELS[1]) / (blocks * min(blocks, 6))
    if allowed <= 0 or net.n**3 / 3 <= allowed:
        return allowed > 0
    return net.graph.cached("fill", lambda: fill_work(net.graph)) <= allowed


def fill_work(graph: Graph) -> float:
    """The sum of the squared column counts of a Cholesky factor on `graph`; or infinity.

    The ordering is by multiple minimum degree: each round eliminates nodes of low degree, no two
    of them neighbours, and joins the neighbours of each. No numbers are factored.
    """
    ends = graph.source, graph.target
    links = sp.csr_array((np.ones(len(graph.source), bool), ends), (graph.n, graph.n))
    links = links + links.T + sp.eye_array(graph.n, dtype=bool, format="csr")
    work, random = 0.0, np.random.default_rng(0)
    while (size := links.shape[0]) and links.nnz < _FULL * size**2:
        degree = np.diff(links.indptr).astype(float)
        if work + (degree**2).sum() / 3 > _HOPELESS:
            return np.inf
        # Nodes with the same neighbours have the same sum of marks, and go together.
        mark = links @ random.random(size)
        rank = degree + mark / (degree + 1)
        lowest = np.minimum.reduceat(rank[links.indices], links.indptr[:-1])
        gone = (rank == lowest) & (degree <= _NEAR_LEAST * degree.min() + 1)
        _, first, twins = np.unique(rank[gone], return_index=True, return_counts=True)
        width = degree[gone][first]
        work += float((width**3 - (width - twins) ** 3).sum() / 3)
        joined, kept = links[np.flatnonzero(gone)[first]][:, ~gone], links[~gone][:, ~gone]
        links = sp.csr_array(kept + joined.T @ joined)
    return work + size**3 / 3
