"""A graph that networkx or igraph writes, in each format they offer, reads back the same."""

import json
from collections import Counter
from typing import NamedTuple

import igraph as ig
import networkx as nx
import numpy as np
import pytest
import scipy.io
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jaxspread.io import read_network
from jaxspread.io.messages import FileError

pytestmark = pytest.mark.filterwarnings("ignore")

# Words above nothing but numbers are a header, so a bare list of edges could not mix the two.
WORDS = ["port", "farm", "town", "Győr", "NA", "a#1", "x_1", "mill", "R&D"]
NAMES = {
    "words": WORDS,
    "ascii": [word for word in WORDS if word.isascii()],
    "numbers": [3, 0, 10, 2, 1, 7, 5],
    "tuples": [(0, 0), (0, 1), (1, 0), (2, 11), ("a", 1), ((1, 2), 3)],
    "phrases": ["New York", "O'Hare", "a, b", "<b>", "St. Louis", "01", "50% [new]"],
}
WEIGHTS = [0.5, 1.0, 2, 1e-5, 1.234, 250.0, np.float64(0.25), 3e20]


class Writer(NamedTuple):
    """A way to write a graph, and what its format can hold."""

    write: object
    names: str = "words numbers tuples phrases"
    direction: bool = True
    weights: bool = True
    isolated: bool = True
    repeats: bool = True
    counts_from: int | None = None


def as_json(convert, **options):
    return lambda graph, path: path.write_text(json.dumps(convert(graph, **options)))


def by_igraph(method, named=True, **options):
    def write(graph, path):
        place = {node: k for k, node in enumerate(graph)}
        edges = list(graph.edges(data="weight"))
        pairs = [(place[a], place[b]) for a, b, _ in edges]
        twin = ig.Graph(len(place), pairs, directed=graph.is_directed())
        if named:
            twin.vs["name"] = list(map(str, graph))
        if edges[0][2] is not None:
            twin.es["weight"] = [float(weight) for *_, weight in edges]
        getattr(twin, method)(str(path), **options)

    return write


def matrix_market(graph, path):
    with path.open("wb") as stream:
        scipy.io.mmwrite(stream, nx.to_scipy_sparse_array(graph, dtype=float))


PLAIN = "words numbers tuples"
LIST = {"direction": False, "isolated": False}
WRITERS = {
    "nx graphml": Writer(nx.write_graphml),
    "nx gexf": Writer(nx.write_gexf),
    "nx gexf 1.1": Writer(lambda graph, path: nx.write_gexf(graph, path, version="1.1draft")),
    "nx gml": Writer(nx.write_gml, "words numbers phrases"),
    "nx pajek": Writer(nx.write_pajek),
    "nx dot": Writer(lambda g, path: nx.nx_pydot.write_dot(g, path), "words numbers"),
    "nx edgelist": Writer(nx.write_edgelist, PLAIN, **LIST),
    "nx edgelist, tabs": Writer(lambda g, path: nx.write_edgelist(g, path, delimiter="\t"), **LIST),
    "nx edgelist, commas": Writer(
        lambda g, path: nx.write_edgelist(g, path, delimiter=","), PLAIN, **LIST
    ),
    "nx edgelist, bare": Writer(
        lambda g, path: nx.write_edgelist(g, path, data=False), PLAIN, weights=False, **LIST
    ),
    "nx weighted edgelist": Writer(nx.write_weighted_edgelist, PLAIN, **LIST),
    "nx adjlist": Writer(nx.write_adjlist, PLAIN, direction=False, weights=False),
    "nx multiline adjlist": Writer(nx.write_multiline_adjlist, direction=False),
    "nx node-link": Writer(as_json(nx.node_link_data, edges="edges")),
    "nx node-link, links": Writer(as_json(nx.node_link_data, edges="links")),
    "nx adjacency json": Writer(as_json(nx.adjacency_data)),
    "nx cytoscape": Writer(as_json(nx.cytoscape_data)),
    "scipy mtx": Writer(matrix_market, counts_from=1, repeats=False),
    "ig graphml": Writer(by_igraph("write_graphml")),
    "ig graphmlz": Writer(by_igraph("write_graphmlz")),
    "ig gml": Writer(by_igraph("write_gml")),
    "ig gml, unnamed": Writer(by_igraph("write_gml", named=False), counts_from=0),
    "ig pajek": Writer(by_igraph("write_pajek")),
    "ig dot": Writer(by_igraph("write_dot")),
    "ig leda": Writer(by_igraph("write_leda")),
    "ig ncol": Writer(by_igraph("write_ncol"), "ascii numbers", **LIST),
    "ig lgl": Writer(by_igraph("write_lgl"), "numbers", direction=False),
    "ig edgelist": Writer(by_igraph("write_edgelist"), weights=False, counts_from=0, **LIST),
    "ig dimacs": Writer(
        by_igraph("write_dimacs", source=0, target=1), weights=False, direction=False, counts_from=1
    ),
    "ig adjacency": Writer(
        by_igraph("write_adjacency"), weights=False, counts_from=0, repeats=False
    ),
}


@st.composite
def graphs(draw, writer):
    names = draw(st.permutations(NAMES[draw(st.sampled_from(writer.names.split()))]))
    names = names[: draw(st.integers(2, len(names)))]
    kinds = [nx.Graph, nx.DiGraph] + [nx.MultiGraph, nx.MultiDiGraph] * writer.repeats
    graph = draw(st.sampled_from(kinds))()
    graph.add_nodes_from(names)
    weighted = writer.weights and draw(st.booleans())
    node = st.sampled_from(names)
    for a, b in draw(st.lists(st.tuples(node, node), min_size=1, max_size=9)):
        if writer.repeats or a != b:  # Matrices differ on whether a loop counts twice.
            graph.add_edge(a, b, **({"weight": draw(st.sampled_from(WEIGHTS))} if weighted else {}))
    assume(graph.number_of_edges())
    return graph, weighted


def rates(net):
    ends = zip(net.source, net.target, net.beta, strict=True)
    return {(net.labels[a], net.labels[b]): rate for a, b, rate in ends}


@pytest.mark.parametrize("name", WRITERS)
@settings(settings.get_profile("seeded"), max_examples=15)
@given(data=st.data())
def test_what_is_written_is_read(tmp_path, name, data):
    writer = WRITERS[name]
    graph, weighted = data.draw(graphs(writer))
    path = tmp_path / ("graph.lgl" if "lgl" in name else "graph")
    writer.write(graph, path)
    first = writer.counts_from
    label = {node: str(node if first is None else first + k) for k, node in enumerate(graph)}
    right = Counter()
    for a, b, weight in graph.edges(data="weight", default=1):
        for ends in {(a, b)} if graph.is_directed() else {(a, b), (b, a)}:
            right[label[ends[0]], label[ends[1]]] += weight
    options = {"beta": None if weighted else 1, "delta": 1}
    if not writer.direction and not graph.is_directed():
        options["directed"] = False
    try:
        net = read_network(path, **options)
    except FileError as error:  # Two or three rows of as many numbers.
        assert "could be a list of edges or a matrix" in str(error)
        net = read_network(path, layout="matrix" if "adjacency" in name else "edges", **options)
    assert rates(net) == pytest.approx(dict(right))
    linked = {node for ends in right for node in ends}
    assert set(net.labels) == (set(label.values()) if writer.isolated else linked)


@pytest.mark.parametrize("write", [nx.write_graph6, nx.write_sparse6])
@pytest.mark.parametrize("n", [5, 70])
def test_graph6(tmp_path, write, n):
    graph = nx.gnm_random_graph(n, n, seed=1)
    write(graph, path := tmp_path / "graph")
    net = read_network(path, beta=1, delta=1)
    assert (net.to_scipy() != nx.to_scipy_sparse_array(graph)).nnz == 0


@pytest.mark.parametrize("write", [nx.write_edgelist, nx.write_weighted_edgelist, nx.write_adjlist])
def test_spaces_that_make_labels_unclear_are_refused(tmp_path, write):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([("New York", "b", 0.5), ("b", "c", 2), ("c", "d", 1)])
    write(graph, path := tmp_path / "graph")
    with pytest.raises(FileError, match="space"):
        read_network(path, beta=1, delta=1)


def test_lgl_is_told_from_an_edge_list_with_comments(file):
    def pairs(text):
        return set(rates(read_network(file(text), beta=1, delta=1)))

    assert pairs("# a\nb 0.5\n# b\nc 2\n") == pairs("# a\nb\n# b\nc\n") == {("a", "b"), ("b", "c")}
    assert pairs("# north\n1 2\n# south\n2 3\n3 4\n") == {("1", "2"), ("2", "3"), ("3", "4")}


def test_a_pickle_is_never_loaded(tmp_path):
    ig.Graph.Ring(3).write_pickle(str(path := tmp_path / "graph"))
    with pytest.raises(FileError, match="is a pickle"):
        read_network(path, beta=1, delta=1)
