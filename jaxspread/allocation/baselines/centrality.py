"""Rankings of sites by the shape of the network alone."""

import heapq

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence, eigsh

from jaxspread.allocation.search.market import Market
from jaxspread.network import Network

# Betweenness is estimated from as many sources as this many visits to edges allow.
_VISITS, _LEAST_PIVOTS = 30_000_000, 16
_DENSE = 200


def by_degree(net: Network, market: Market) -> np.ndarray:
    """The sum of the rates at each site, worked out again after each pick."""
    return _cover(net, market, _flows(net))


def by_netshield(net: Network, market: Market) -> np.ndarray:
    """The drop in the leading eigenvalue that its eigenvector predicts, after each pick.

    This is NetShield (Tong et al. 2010, "On the vulnerability of large graphs"), with the rates of
    the two directions added up.
    """
    flows = _flows(net)
    matrix = sp.csr_array((flows, (net.source, net.target)), (net.n, net.n))
    matrix = matrix + matrix.T
    vector = np.ones(net.n)
    if net.n <= _DENSE:
        vector = np.linalg.eigh(matrix.toarray())[1][:, -1]
    elif flows.any():
        try:
            vector = eigsh(matrix, 1, which="LA", v0=vector, tol=1e-4, maxiter=30)[1][:, 0]
        except ArpackNoConvergence:  # On a large lattice the leading eigenvalues all but tie.
            for _ in range(_DENSE):
                vector = matrix @ vector + vector * flows.max()
                vector /= vector.max()
    return _cover(net, market, flows * np.abs(vector[net.source] * vector[net.target]))


def by_betweenness(net: Network, market: Market, rng: np.random.Generator) -> np.ndarray:
    """How many shortest paths pass each site, from a sample of sources on a large network."""
    from jaxspread.allocation.baselines.brandes import betweenness

    count = min(max(_VISITS // (len(net.source) + net.n), _LEAST_PIVOTS), net.n)
    live, by_edge = np.flatnonzero(net.beta > 0), np.zeros(len(net.source))
    pivots = rng.permutation(net.n)[:count]
    by_node, by_edge[live] = betweenness(net.n, net.source[live], net.target[live], pivots)
    space = market.space
    scores = by_node[space.origin] if space.at_node else np.r_[by_edge, by_node] @ space.moves
    return scores / market.price.min(0)


def _flows(net: Network) -> np.ndarray:
    """Each edge's rate; between populations, the contacts of an infectious node."""
    return net.beta if net.population is None else net.beta * net.population[net.target]


def _cover(net: Network, market: Market, weight: np.ndarray) -> np.ndarray:
    """Rank sites by the `weight` of the edges that they touch and no earlier site does."""
    space, edges = market.space, np.arange(len(weight))
    ends = sp.csr_array(
        (np.ones(2 * len(edges)), (np.r_[edges, edges], np.r_[net.source, net.target])),
        (len(edges), net.n),
    ).sign()
    moves = space.moves.sign()
    touches = (
        ends[:, space.origin]
        if space.at_node
        else moves[: space.edges] + ends @ moves[space.edges :]
    )
    touches, price = sp.csc_array(touches.sign()), market.price.min(0)
    if not space.tied and not space.heals:  # An edge is as central as its two ends.
        degree = weight @ ends
        weight = weight * np.sqrt(degree[net.source] * degree[net.target])
    scores = weight @ touches / price * market.top.any(0)
    if not space.cost_model.shares:
        return scores
    left, weight = market.amounts.sum(), weight.copy()
    heap = [(-score, site) for site, score in enumerate(scores.tolist()) if score > 0]
    heapq.heapify(heap)
    picked, factor = list[int](), 1 - space.cost_model.efficacy  # type: ignore[attr-defined]
    while heap and left > 0 and len(picked) < (market.most_sites or np.inf):
        site = heapq.heappop(heap)[1]
        own = touches.indices[touches.indptr[site] : touches.indptr[site + 1]]
        scores[site] = weight[own].sum() / price[site]
        if heap and scores[site] < -heap[0][0]:  # Scores only fall, so a stale one is a bound.
            heapq.heappush(heap, (-scores[site], site))
        else:
            picked.append(site)
            weight[own] *= factor
            left -= price[site]
    scores /= scores.max(initial=0) or 1.0
    scores[picked] = 1 + np.arange(len(picked), 0, -1)
    return scores
