import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxspread.io import read_contacts, read_edges, read_network, read_nodes
from jaxspread.io.messages import FileError

pytestmark = pytest.mark.filterwarnings("ignore::jaxspread.io.messages.FileNote")


def rates(net):
    pairs = zip(net.source, net.target, net.beta.T.tolist(), strict=True)
    return {net.labels[a] + net.labels[b]: rate for a, b, rate in pairs}


def test_repeats_are_summed_and_nothing_is_doubled(file):
    path = file("source,target,beta\na,b,1\na,b,2\nb,b,4\nb,c,5\nc,b,5\n")
    with pytest.warns(UserWarning, match="1 repeated edge summed; 1 self-loop kept; 1 pair listed"):
        net = read_network(path, delta=1, directed=False)
    assert rates(net) == {"ab": 3, "ba": 3, "bb": 4, "bc": 5, "cb": 5}
    assert "ba" not in rates(read_network(path, delta=1))


def test_nodes_are_joined_by_label(file):
    edges = file("source,target,beta,price\n1,01,1,7\n01,x,,8\n")
    nodes = file("node,delta,cost\nalone,0.1,1\n01,0.2,\n1,0.3,3\n", "nodes.csv")
    with pytest.raises(FileError, match="no delta for node 'x'"):
        read_network(edges, nodes, beta=9)
    net = read_network(edges, nodes, beta=9, delta=0.5)
    assert net.labels == ("alone", "01", "1", "x")
    assert net.delta.tolist() == [0.1, 0.2, 0.3, 0.5]
    assert rates(net) == {"101": 1, "01x": 9}
    assert read_nodes(nodes, net).get("cost", 0).tolist() == [1, 0, 3, 0]
    with pytest.raises(FileError, match="line 3: no cost for node '01', node 'x'"):
        read_nodes(nodes, net)["cost"]
    assert read_edges(file("to,from,price\nx,01,8\n01,1,7\n", "p.csv"), net)["price"].tolist() == [
        7,
        8,
    ]


def test_mismatched_node_tables_are_refused(file):
    edges = file("source,target,beta\n03401,03402,1\n")
    with pytest.raises(FileError, match="'03401' is not '3401'"):
        read_network(edges, file("node,delta\n3401,1\n3402,1\n", "n.csv"), delta=1)
    with pytest.raises(FileError, match="line 3.*already stands on line 2"):
        read_network(edges, file("node,delta\n03401,1\n03401,2\n", "n.csv"))
    with pytest.raises(FileError, match="line 4: 'Total' looks like a row of totals"):
        read_network(edges, file("node,delta\n03401,1\n03402,2\nTotal,3\n", "n.csv"))
    with pytest.raises(FileError, match="no recovery rates"):
        read_network(edges)


def test_matrix_axis_and_hop_counts(file):
    path = file(",a,b\na,0,2\nb,0,0\n")
    assert rates(read_network(path, delta=1)) == {"ab": 2}
    assert rates(read_network(path, delta=1, sources="columns", scale=2)) == {"ba": 4}
    hops = file("1,2,3\n1,0,1,2\n2,1,0,1\n3,2,1,0\n")
    with pytest.warns(UserWarning, match="hop counts"):
        read_network(hops, delta=1)
    assert rates(read_network(hops, beta=3, delta=1, link=1)) == dict.fromkeys(
        ["12", "21", "23", "32"], 3
    )


def test_snapshots_keep_their_place(file):
    net = read_network(file("source,target,beta,snapshot\na,b,1,1\nb,c,2,3\n"), delta=1, interval=2)
    assert rates(net) == {"ab": [1, 0, 0], "bc": [0, 0, 2]}
    assert net.interval == 2


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gml, nx.write_pajek, nx.write_gexf])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_graph_files_as_networkx_writes_them(tmp_path, write, kind):
    graph = kind()
    graph.add_weighted_edges_from([("New York", "Győr", 1e-5), ("Győr", "01", 2.0)])
    graph.add_node("alone")
    write(graph, path := tmp_path / "graph")
    net = read_network(path, delta=1)
    assert set(net.labels) == set(graph)
    assert rates(net) == {a + b: w for a, b, w in graph.to_directed().edges(data="weight")}


def test_pajek_arcs_run_one_way_and_edges_both(file):
    net = read_network(file("*Vertices 3\n*Arcs\n1 2 0.5\n*Edges\n2 3\n"), delta=1)
    assert rates(net) == {"12": 0.5, "23": 1, "32": 1}
    with pytest.raises(FileError, match="line 3: '4' is not a vertex"):
        read_network(file("*Vertices 3\n*Arcs\n1 4\n"), delta=1)


def test_matrix_market(tmp_path, file):
    matrix = sp.random_array((9, 9), density=0.3, rng=0)
    scipy.io.mmwrite(path := tmp_path / "m.mtx", matrix)
    assert np.allclose(read_network(path, delta=1).to_scipy().toarray(), matrix.toarray())
    with pytest.raises(FileError, match="decimal points"):
        read_network(
            file("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 0,5\n"), delta=1
        )


def test_contacts(file):
    path = file("10 a b\n20 b a\n350 b c\n")
    net = read_contacts(path, interval=100, beta=2, delta=1, time_unit=50)
    assert rates(net) == {
        "ab": [2, 0, 0, 0],
        "ba": [2, 0, 0, 0],
        "bc": [0, 0, 0, 2],
        "cb": [0, 0, 0, 2],
    }
    assert net.interval == 2
    overlapping = read_contacts(path, interval=100, beta=1, delta=1, duration=20, directed=False)
    assert rates(overlapping)["ab"] == pytest.approx([0.3, 0, 0, 0])
    spans = read_contacts(file("time,i,j,end\n50,a,b,325\n"), interval=100, beta=1, delta=1)
    assert rates(spans)["ab"] == pytest.approx([0.5, 1, 1, 0.25])
    with pytest.raises(FileError, match="look like people"):
        read_contacts(file("a b 1\nb c 2\nc a 3\n"), interval=1, beta=1, delta=1)


@settings(settings.get_profile("seeded"), max_examples=60)
@given(
    contacts=st.lists(
        st.tuples(st.integers(0, 60), st.sampled_from(["ab", "ba", "bc"]), st.integers(1, 25)),
        min_size=1,
        max_size=8,
    ),
    interval=st.integers(1, 20),
)
def test_contacts_agree_with_counting_each_second(file, contacts, interval):
    text = "".join(f"{time},{a},{b},{length}\n" for time, (a, b), length in contacts)
    net = read_contacts(file("time,i,j,duration\n" + text), interval, 1, 1, start=0)
    for pair, shares in rates(net).items():
        together = np.zeros(net.snapshots * interval)
        for time, people, length in contacts:
            if set(people) == set(pair):
                together[time : time + length] = 1
        assert shares == pytest.approx(together.reshape(-1, interval).mean(1), abs=1e-7)
    assert (net.snapshots - 1) * interval < max(time + length for time, _, length in contacts)


def test_times_in_another_unit_are_pointed_out(file):
    with pytest.warns(UserWarning, match="one snapshot of 86400 holds every contact"):
        read_contacts(file("time,i,j\n45355.4,a,b\n45365.7,b,c\n"), 86400, 1, 1)


@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [
        ("networks/ca-GrQc.txt", 5242, 28980),
        ("networks/USAir97.net", 332, 2 * 2126),
        ("networks/power.gml", 4941, 2 * 6594),
        ("networks/airlines.graphml", 235, 2 * 1297),
        ("networks/chesapeake.mtx", 39, 2 * 170),
        ("flights/flights-airport.csv", 305, 5366),
        ("chickenpox/hungary_county_edges.csv", 20, 102),
    ],
)
def test_real_networks(data, name, nodes, edges):
    net = read_network(data / name, beta=0.1, delta=0.2)
    assert (net.n, len(net.source)) == (nodes, edges)


def test_real_contacts(data):
    people = data / "workplace/workplace_InVS_metadata.txt"
    net = read_contacts(data / "workplace/tij_InVS.dat", 86400, 1, 1, duration=20, nodes=people)
    assert net.n == 92
    assert np.flatnonzero(net.beta.sum(1) == 0).tolist() == [5, 6]  # the weekend
    assert net.beta.sum() * 86400 == pytest.approx(2 * 20 * 9827)
