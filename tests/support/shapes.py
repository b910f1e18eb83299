"""Graphs of awkward shapes, and dense references for what spreads on them."""

import numpy as np

import jaxspread as js


def both_ways(a, b):
    return np.r_[a, b], np.r_[b, a]


def grid(rows, columns):
    node = np.arange(rows * columns).reshape(rows, columns)
    pairs = [
        (node[:, :-1], node[:, 1:]),
        (node[:-1], node[1:]),
        (node[:-1, :-1], node[1:, 1:]),
        (node[:-1, 1:], node[1:, :-1]),
    ]
    return both_ways(*(np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1)))


def hubs(n, links=3, seed=0):
    import networkx as nx

    return both_ways(*np.array(nx.barabasi_albert_graph(n, links, seed).edges).T)


def edges(shape, n, seed=0):
    random, node = np.random.default_rng(seed), np.arange(n)
    return {
        "chain": lambda: (node[:-1], node[1:]),
        "cycle": lambda: (node, (node + 1) % n),
        "tree": lambda: both_ways(node[1:], random.integers(0, node[1:])),
        "star": lambda: both_ways(node[1:], 0 * node[1:]),
        "grid": lambda: grid(n // 10, 10),
        "hubs": lambda: hubs(n, seed=seed),
        "sparse": lambda: tuple(random.integers(0, n, (2, 3 * n // 2))),
    }[shape]()


def network(shape, n, seed=0):
    random = np.random.default_rng(seed)
    source, target = edges(shape, n, seed)
    beta, delta = random.uniform(0.2, 1, len(source)), random.uniform(0.1, 0.5, n)
    return js.Network(source, target, beta, delta, n=n)


def generator(net, snapshot=0):
    """``B - diag(delta)`` with sources as rows."""
    beta, delta = (np.asarray(rate[snapshot]) for rate in net.rates())
    matrix = np.diag(-delta)
    np.add.at(matrix, (net.source, net.target), beta)
    return matrix


def growth(net):
    return np.linalg.eigvals(generator(net)).real.max()


def impact(net, cost, rate):
    """By strong components, so that infinities are found apart from any linear solve."""
    import networkx as nx

    matrix = generator(net)
    links = np.where(np.eye(net.n), 0, matrix)
    parts = nx.condensation(nx.from_numpy_array(links, create_using=nx.DiGraph))
    p = np.zeros(net.n)
    for part in reversed(list(nx.topological_sort(parts))):
        nodes = sorted(parts.nodes[part]["members"])
        block = matrix[np.ix_(nodes, nodes)]
        b = cost[nodes] + (links[nodes] * np.where(links[nodes] > 0, p, 0)).sum(1)
        if b.any():
            finite = np.isfinite(b).all() and np.linalg.eigvals(block).real.max() < rate
            p[nodes] = np.linalg.solve(rate * np.eye(len(nodes)) - block, b) if finite else np.inf
    return p
