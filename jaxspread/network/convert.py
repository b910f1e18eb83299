"""Networks to and from networkx and SciPy."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxspread._checks import Floats, checked
from jaxspread.network.graph import Graph
from jaxspread.network.labels import is_pandas
from jaxspread.network.matching import Axis, Items, place

_GRAPH_ATTRIBUTES = ("interval", "periodic", "background_interval")
_NODE_ATTRIBUTES = {"population": "population", "positions": "pos", "background": "background"}


def from_networkx(graph: Any, beta: Any, delta: Any) -> dict[str, Any]:
    """The arguments of the `Network` that a networkx graph describes."""
    nodes = list(graph.nodes(data=True))
    index = {label: i for i, (label, _) in enumerate(nodes)}
    edges = [((a, b), data) for a, b, data in graph.edges(data=True)]
    if not graph.is_directed():
        edges += [((b, a), data) for (a, b), data in edges if a != b]
        if isinstance(beta, Mapping) or (is_pandas(beta, "Series") and beta.index.nlevels == 2):
            beta = {pair[::-1]: rate for pair, rate in beta.items()} | dict(beta.items())
    if beta is None and not any("beta" in data for _, data in edges):
        beta = "weight" if any("weight" in data for _, data in edges) else None
    arguments = {
        "source": np.array([index[a] for (a, _), _ in edges], dtype=int),
        "target": np.array([index[b] for (_, b), _ in edges], dtype=int),
        "beta": _rates(edges, "edge", "beta", beta),
        "delta": _rates(nodes, "node", "delta", delta),
        "n": len(nodes),
        "labels": list(index),
    }
    for name, key in _NODE_ATTRIBUTES.items():
        if any(key in data for _, data in nodes):
            values = _attribute(nodes, "node", key, None, "set it on every node or on none")
            arguments[name] = values if name == "positions" else values.T
    return arguments | {key: graph.graph[key] for key in _GRAPH_ATTRIBUTES if key in graph.graph}


def _rates(items: list, kind: str, name: str, choice: Any) -> Any:
    """Read one rate per item. `choice` is None, an attribute's name, a fallback or an array."""
    if isinstance(choice, Mapping) or np.ndim(choice):
        return choice
    key, fallback = (choice, None) if isinstance(choice, str) else (name, choice)
    return _attribute(items, kind, key, fallback, f"set it, or pass a number as {name}=").T


def _attribute(items: Iterable, kind: str, key: str, fallback: Any, remedy: str) -> np.ndarray:
    values = []
    for item, data in items:
        if key not in data and fallback is None:
            raise ValueError(f"The {kind} {item!r} has no attribute {key!r}: {remedy}.")
        values.append(data.get(key, fallback))
    return np.array(values)


def from_scipy(matrix: Any, labels: Iterable[Hashable] | None) -> dict[str, Any]:
    """The edges, rates and labels of a square matrix whose rows are the sources."""
    import scipy.sparse as sp

    if is_pandas(matrix, "DataFrame") and matrix.shape[0] == matrix.shape[1]:
        matrix, labels = _square(matrix, labels)
    if np.ma.isMaskedArray(matrix):
        matrix = checked("matrix", matrix)
    entries = sp.coo_array(matrix, copy=True)
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1]:
        raise ValueError(f"matrix has shape {entries.shape}, but must be square.")
    entries.sum_duplicates()
    return {
        "source": entries.row,
        "target": entries.col,
        "beta": entries.data,
        "n": entries.shape[0],
        "labels": labels,
    }


def _square(frame: Any, labels: Iterable[Hashable] | None) -> tuple[np.ndarray, list | None]:
    """A DataFrame with its rows and columns in one order, and the labels in that order."""
    down, across = (Axis(tuple(side.tolist()), "rows") for side in frame.axes)
    own = across if down.counts_rows else down
    if labels is None and down.counts_rows and set(across.keys) == set(down.keys):
        own = down
    elif labels is None:
        labels = own.keys
    graph = Graph([], [], len(frame), labels)
    nodes = Items(graph, "node")
    if not nodes.share(own):  # The labels given are new names for the rows.
        nodes = Items(Graph([], [], len(frame), own.keys), "node")
    rows = place("the index of matrix", down, nodes, False)
    columns = place("the header of matrix", across, nodes, False)
    values = checked("matrix", frame, axes=[down.keys, across.keys])
    return values[np.ix_(rows, columns)], None if graph.labels is None else list(graph.labels)


def to_networkx(edges: Graph, fields: Mapping[str, Any]) -> Any:
    """A networkx graph with these edges, and the other `fields` of a network as attributes."""
    import networkx as nx

    pairs = edges.source.astype(np.int64) * edges.n + edges.target
    graph = nx.MultiDiGraph() if len(np.unique(pairs)) < len(pairs) else nx.DiGraph()
    graph.graph.update({key: fields[key] for key in _GRAPH_ATTRIBUTES if fields[key]})
    labels = range(edges.n) if edges.labels is None else edges.labels
    graph.add_nodes_from(labels)
    for name, key in ({"delta": "delta"} | _NODE_ATTRIBUTES).items():
        if (values := fields[name]) is not None:
            values = np.asarray(values if name == "positions" else values.T).tolist()
            nx.set_node_attributes(graph, dict(zip(labels, values, strict=True)), key)
    rates = np.asarray(fields["beta"]).T.tolist()
    graph.add_edges_from(
        (labels[a], labels[b], {"beta": rate})
        for a, b, rate in zip(edges.source, edges.target, rates, strict=True)
    )
    return graph


def to_scipy(edges: Graph, beta: Floats) -> Any:
    import scipy.sparse as sp

    rates = np.asarray(beta).reshape(-1)
    return sp.csr_array((rates, (edges.source, edges.target)), shape=(edges.n, edges.n))
