import jax
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import jaxspread as js


def test_networkx_round_trip_keeps_direction_rates_and_labels():
    net = js.Network([2, 0], [0, 1], [0.3, 0.7], [0.1, 0.2, 0.4, 0.5], labels=["01", "1", "b", "c"])
    graph = net.to_networkx()
    assert graph["b"]["01"]["beta"] == 0.3 and not graph.has_edge("01", "b")
    back = js.Network.from_networkx(graph)
    assert back.labels == net.labels and back.delta.tolist() == net.delta.tolist()
    assert (back.to_scipy() != net.to_scipy()).nnz == 0


def test_an_undirected_edge_spreads_both_ways():
    net = js.Network.from_networkx(nx.path_graph(2), beta=0.5, delta=0.1)
    assert net.to_scipy().toarray().tolist() == [[0, 0.5], [0.5, 0]]


def test_a_matrix_is_read_from_row_to_column_and_stays_sparse():
    net = js.Network.from_scipy(sp.coo_array(([2.0], ([5], [7])), shape=(10**6, 10**6)))
    assert (net.source.tolist(), net.target.tolist(), net.n) == ([5], [7], 10**6)


def test_new_rates_on_one_graph_share_a_compilation():
    traces = []
    total = jax.jit(lambda net: traces.append(1) or net.beta.sum())
    for beta in (0.5, np.float32(0.25), jax.numpy.asarray(2.0), 3):
        assert total(js.Network([0, 1], [1, 0], beta, 0.1)) == 2 * beta
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("periodic", "expected"),
    [(False, [0, 1, 2, 2, 2, 2]), (True, [0, 1, 2, 0, 1, 2]), (2, [0, 1, 2, 1, 2, 1])],
)
def test_what_follows_the_last_snapshot(periodic, expected):
    net = js.Network([0], [1], [[1.0], [2.0], [6.0]], 0.1, periodic=periodic)
    assert net.snapshot_index(np.arange(6)).tolist() == expected
    assert net.average().beta.tolist() == [3.0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta": [1, -1]}, r"beta\[1\] is -1"),
        ({"beta": [np.nan, 1]}, r"beta\[0\] is nan"),
        ({"delta": np.inf}, "delta is inf"),
        ({"beta": [1, 2, 3]}, "one entry per edge"),
        ({"target": [1, 5], "n": 3}, r"target\[1\] is 5, out of range"),
        ({"source": [0.5, 1]}, r"source\[0\] is 0.5"),
        ({"labels": ["a", "a"]}, "'a' 2 times"),
        ({"target": [1, 10**12]}, "the limit is"),
    ],
)
def test_bad_values_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        js.Network(**{"source": [0, 1], "target": [1, 0], "beta": 1.0, "delta": 1.0} | change)
