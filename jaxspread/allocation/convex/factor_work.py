"""Whether a problem's matrices can be factored quickly."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from jaxspread.network import Network
from jaxspread.network.graph import Graph
from jaxspread.risk.recurrence import Recurrence

# Both limits are about where the interior-point method takes ten seconds, which is more than
# `FirstOrder` needs to compile and run.
_MOST_TERMS = 300_000
_MOST_WORK = 6e8


def factors_quickly(net: Network, recurrence: Recurrence) -> bool:
    steps = len(recurrence.timeline(net).stage)
    if steps * (net.n + len(net.source)) > _MOST_TERMS:
        return False
    # Steps are coupled in a chain, so past a dozen their work adds up rather than multiplies.
    allowed = _MOST_WORK / (steps * min(steps, 12))
    return net.n**3 <= allowed or net.graph.cached("fill", lambda: fill_work(net.graph)) <= allowed


def fill_work(graph: Graph) -> float:
    """Roughly the operations in one sparse factorisation on `graph`.

    Each level of a breadth-first search separates the graph, and fills in to a dense block. Nodes
    with one or two neighbours cause no fill, nor can a block be wider than the number of cycles.
    """
    apart = graph.source != graph.target
    ends = graph.source[apart], graph.target[apart]
    links = sp.csr_array((np.ones(len(ends[0])), ends), (graph.n, graph.n))
    links = links + links.T
    count, component = connected_components(links, directed=False)
    roots = np.unique(component, return_index=True)[1]
    level = dijkstra(links, indices=roots, unweighted=True, min_only=True).astype(np.int64)
    degree = np.diff(links.indptr)
    cycles = np.bincount(component, degree / 2 - 1) + 1
    blocks, width = np.unique((level * count + component)[degree > 2], return_counts=True)
    return float((np.minimum(width, cycles[blocks % count]) ** 3).sum())
