"""What the specifications of graph formats allow, and what Gephi and yEd write."""

import json

import networkx as nx
import numpy as np
import pytest

import jaxspread as js
from jaxspread.io import read_network
from jaxspread.io.messages import FileError

pytestmark = pytest.mark.filterwarnings("ignore::jaxspread.io.messages.FileNote")

NODES = '<node id="0" label="a"/><node id="1" label="b"/><node id="2" label="c"/>'
MIXED = {"ab": 0.5, "ba": 0.5, "bc": 1}
CHAIN = {"ab": 0.5, "bc": 1}


def gexf(edges, graph='defaultedgetype="directed"', nodes=NODES, head="", space="gexf.net/1.3"):
    return (
        f'<gexf xmlns="http://{space}"><graph {graph}>{head}<nodes>{nodes}</nodes>'
        f"<edges>{edges}</edges></graph></gexf>"
    )


def rates(net):
    pairs = zip(net.source, net.target, net.beta.T.tolist(), strict=True)
    return {net.labels[a] + net.labels[b]: rate for a, b, rate in pairs}


@pytest.fixture
def read(file):
    return lambda text, name="graph", **options: read_network(file(text, name), delta=1, **options)


AB, BC = 'source="0" target="1"', 'source="1" target="2"'
FILES = {
    "GEXF, mixed": (gexf(f'<edge {AB} weight="0.5" type="mutual"/><edge {BC}/>'), MIXED),
    "GEXF, undirected by default": (
        gexf(f'<edge {AB} weight=".5"/><edge {BC} type="directed"/>', "", space="www.gexf.net/1.1"),
        MIXED,
    ),
    "GEXF, an arc beside an edge": (
        gexf(f'<edge {AB} weight="2" type="undirected"/><edge source="1" target="0"/>'),
        {"ab": 2, "ba": 3},
    ),
    "GEXF, a default and a hierarchy": (
        gexf(
            f'<edge {AB}><attvalues><attvalue for="r" value="0.5"/></attvalues></edge>',
            nodes='<node id="0" label="a"><viz:size value="1"/><nodes><node id="1" label="b"/>'
            f'<node id="2" label="c"/></nodes><edges><edge {BC}/></edges></node>',
            head='<attributes class="edge"><attribute id="r" title="beta" type="float">'
            "<default>1</default></attribute></attributes>",
        ),
        CHAIN,
    ),
    "GraphML, nested, with ports and a default for all": (
        """<g:graphml xmlns:g="x"><g:key id="w" attr.name="beta"><g:default>1</g:default></g:key>
        <g:graph edgedefault="directed"><g:edge source="b" target="c" sourceport="p"/>
        <g:node id="c"><g:graph edgedefault="undirected"><g:node id="a"/><g:node id="b">
        <g:port name="p"/></g:node><g:edge source="a" target="b"><g:data key="w"> 0.5 </g:data>
        </g:edge></g:graph></g:node></g:graph></g:graphml>""",
        MIXED,
    ),
    "GraphML, a hyperedge": (
        """<graphml><key id="beta" for="hyperedge"><default>2</default></key>
        <graph edgedefault="directed"><node id="a"/><node id="b"/><node id="c"/><hyperedge>
        <endpoint node="a" type="out"/><endpoint node="b"/><endpoint node="c"/>
        </hyperedge></graph></graphml>""",
        dict.fromkeys(["ab", "ac", "bc", "cb"], 2),
    ),
    "GraphML, Gephi": (
        f"""<graphml><key attr.name="label" for="node" id="label"/>
        <key attr.name="weight" for="edge" id="weight"/><graph edgedefault="directed">
        <node id="0"><data key="label">a</data></node><node id="1"><data key="label">b</data></node>
        <edge {AB} directed="0"><data key="weight">2.0</data></edge></graph></graphml>""",
        {"ab": 2, "ba": 2},
    ),
    "GraphML, yEd": (
        """<graphml xmlns:y="y"><key for="node" id="d6" yfiles.type="nodegraphics"/>
        <key for="edge" id="d7" attr.name="beta"/><graph edgedefault="directed"><node id="n0">
        <data key="d6"><y:ShapeNode><y:NodeLabel>a</y:NodeLabel></y:ShapeNode></data></node>
        <edge source="n0" target="n0"><data key="d7">2</data></edge></graph></graphml>""",
        {"aa": 2},
    ),
    "GML, mixed": (
        """Creator "Gephi" graph [ directed 1 # a remark
        node [ id "x" label "&#97;" graphics [ x 1.0 y 2.0 ] ] node [ id 1 label "b" ]
        node [ id 2 label "c" ] edge [ source "x" target 1 value 5e-01 directed 0 ]
        edge [ source 1 target 2 value 1 ] ]""",
        MIXED,
    ),
    "DOT": (
        """strict digraph "G" { rankdir=LR; edge [weight=1] // a remark
        a:n -> {b} -> "c"; a -> b [weight=.5]; subgraph s { edge [weight=0.5]; b -> a } }""",
        MIXED,
    ),
    "GDF": (
        "nodedef> name VARCHAR,label VARCHAR\n0,'a'\n1,\"b\"\n2,c\n"
        "edgedef> node1,node2,weight DOUBLE,directed BOOLEAN\n0,1,0.5,false\n1,2,1.0,true\n",
        MIXED,
    ),
    "VNA": (
        '*Node data\nID\n0\n1\n2\n*Node properties\nID x y shortlabel\n0 1 1 "a"\n1 2 1 b\n'
        "2 3 1 c\n*Tie data\nfrom to strength\n0 1 0.5\n1 2 1.0\n",
        CHAIN,
    ),
    "DL, edges": ("dl\nformat = edgelist1\nn = 3\nlabels embedded:\ndata:\na b .5\nb c 1\n", CHAIN),
    "DL, matrix": ("dl n=3\nlabels:\na,b,c\ndata:\n0 0.5 0\n0.0 0 1\n0 0 0\n", CHAIN),
    "JSON, Gephi": (
        """{"options": {"type": "mixed"}, "nodes": [{"key": "0", "attributes": {"label": "a"}},
        {"key": "1", "attributes": {"label": "b"}}], "edges": [{"source": "0", "target": "1",
        "undirected": true, "attributes": {"weight": 2}}]}""",
        {"ab": 2, "ba": 2},
    ),
    "JSON, D3": (
        """{"nodes": [{"name": "a"}, {"name": "b"}],
        "links": [{"source": 1, "target": 0, "value": 2}]}""",
        {"ba": 2},
    ),
    "Gephi's matrix": (";a;b;c\na;0;0.5;0\nb;0;0;1.0\nc;0;0;0\n", CHAIN),
    "brackets in a name": ("a (b, (c))|d|2\n", {"a (b, (c))d": 2}),
    "tuples under a header": ("to,from,beta\n(0, 1),a (b),2\n", {"a (b)(0, 1)": 2}),
    "GEXF, a type of the user's own": (gexf(f'<edge {AB} weight="2" type="road"/>'), {"ab": 2}),
    "a dict within a dict": ("a b {'x': {'beta': 9}, 'note': 'a, {b}', 'beta': 2}\n", {"ab": 2}),
    "Matrix Market, no banner": ("% by hand\n3 3 2\n1 2 0.5\n2 3 1\n", {"12": 0.5, "23": 1}),
    "Matrix Market, one %": (
        "%MatrixMarket MATRIX coordinate pattern symmetric\n3 3 1\n2 1\n",
        {"12": 1, "21": 1},
    ),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_labels_rates_and_directions(read, name, encoding, newline):
    text, right = FILES[name]
    assert rates(read(text.replace("\n", newline).encode(encoding))) == right


def test_an_edge_list_may_be_called_mtx(read):
    assert rates(read("1 2\n2 3\n", "a.mtx", beta=2)) == {"12": 2, "23": 2}
    assert read("5 5 2\n1 2\n2 3\n", "a.mtx", beta=2).n == 5


def test_a_tree_in_json(read):
    text = json.dumps(nx.tree_data(nx.DiGraph(["ab", "bc", "bd"]), "a"))
    assert rates(read(text, beta=2)) == {"ab": 2, "bc": 2, "bd": 2}


def test_pajek_draws_downwards(read):
    net = read('*Vertices 2\n1 "north" 0.5 0.25\n2 "south" 0.5 1\n*Edges\n1 2 1\n')
    assert net.positions.tolist() == [[0.5, 0.75], [0.5, 0]]


def test_words_that_are_left_out_get_a_note(read):
    with pytest.warns(UserWarning, match="If labels hold spaces"):
        read("Ann Lee party\nBo Chan party\n", beta=1)


def test_ids_serve_where_the_user_goes_by_them(read, file):
    text = gexf(f'<edge {AB} weight="2"/>')
    assert rates(read(text, columns={"node": "id"})) == {"01": 2}
    assert rates(read(text, nodes=file("node,cost\n2,1\n1,1\n0,1\n", "n.csv"))) == {"01": 2}


DYNAMIC = 'mode="dynamic" defaultedgetype="directed"'
WEIGHT = '<attributes class="edge" mode="dynamic"><attribute id="w" title="Weight"/></attributes>'
TIMED = {
    "start and end": (
        gexf(f'<edge {AB} start="0.5" endopen="0.7"/><edge {BC} start="0.3" end="0.4"/>', DYNAMIC),
        {"ab": [0, 0, 1, 1, 0], "bc": [1, 0, 0, 0, 0]},
        0.1,
    ),
    "overlapping spells, and an edge with no end": (
        gexf(
            f'<edge {AB}><spells><spell start="0" end="4"/><spell start="2" end="4"/></spells>'
            f'</edge><edge {BC} start="2"/>',
            DYNAMIC,
        ),
        {"ab": [1, 1, 0], "bc": [0, 1, 1]},
        2,
    ),
    "dates": (
        gexf(f'<edge {AB} end="2024-02-28"/><edge {BC} start="2024-03-01"/>', DYNAMIC),
        {"ab": [1, 0, 0], "bc": [0, 0, 1]},
        2,
    ),
    "moments": (
        gexf(f'<edge {AB} timestamps="&lt;[10, 30]>"/><edge {BC} timestamp="20"/>', DYNAMIC),
        {"ab": [1, 0, 1, 0], "bc": [0, 1, 0, 0]},
        10,
    ),
    "a node that leaves": (
        gexf(
            f'<edge {AB} intervals="&lt;[0, 1]; [2, 3]>"/><edge {BC}/>',
            DYNAMIC,
            NODES.replace('label="c"', 'label="c" start="1" end="2"'),
        ),
        {"ab": [1, 0, 1, 0], "bc": [0, 1, 0, 0]},
        1,
    ),
    "Pajek": (
        '*Vertices 3\n1 "a"\n2 "b"\n3 "c" [1-2]\n*Arcs\n1 2 [1,3-*]\n2 3 [2-3]\n',
        {"ab": [1, 0, 1], "bc": [0, 1, 0]},
        1,
    ),
    "Gephi's table": (
        'Source,Target,Type,timeset\na,b,Directed,"<[0.0, 1.0]; [2.0, 3.0]>"\nb,c,Directed,\n',
        {"ab": [1, 0, 1, 0], "bc": [1, 1, 1, 1]},
        1,
    ),
}


@pytest.mark.parametrize("name", TIMED)
def test_edge_times_become_snapshots(read, name):
    text, right, interval = TIMED[name]
    with pytest.warns(UserWarning, match="edge times became"):
        net = read(text, beta=1)
    assert (rates(net), net.interval) == (right, pytest.approx(interval))


def test_weights_that_change_and_a_chosen_interval(read):
    steps = (
        '<attvalue for="w" value="2" start="0" end="1"/><attvalue for="w" value="4" start="1" '
        'end="3"/>'
    )
    text = gexf(f"<edge {AB}><attvalues>{steps}</attvalues></edge>", DYNAMIC, head=WEIGHT)
    assert rates(read(text)) == {"ab": [2, 4, 4, 0]}
    assert rates(read(text, interval=2)) == {"ab": [3, 2, 0]}
    assert rates(read(text, periodic=True)) == {"ab": [2, 4, 4]}


@pytest.mark.parametrize(("first", "reached"), [("ab", True), ("bc", False)])
def test_spread_follows_the_order_of_times(tmp_path, first, reached):
    graph = nx.DiGraph(mode="dynamic")
    for pair in ("ab", "bc"):
        graph.add_edge(*pair, start=int(pair != first), end=1 + int(pair != first))
    nx.write_gexf(graph, path := tmp_path / "graph.gexf")
    net = read_network(path, beta=20, delta=0)
    share = js.mean_field(net, np.array([1.0, 0, 0]), times=[4.0])
    assert (float(np.asarray(share)[-1, 2]) > 1e-6) == reached


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (gexf(f"<edge {AB}>"), "line 1, is not valid XML"),
        (gexf('<edge source="0"/>'), "edge 1 lacks a source or a target"),
        (gexf("", nodes=NODES * 2), "node 4 has the id '0' of an earlier one"),
        (gexf(f'<edge {AB} start="3" end="1"/>'), "ends at 1, before it starts at 3"),
        (gexf(f'<edge {AB} start="noon"/>'), "'noon' is not a number or a date"),
        (gexf(f'<edge {AB} start="0" end="1"/><edge {BC} end="3.14159"/>'), "Set interval"),
        ("<?xml version='1.0'?><svg/>", "kind <svg>"),
        ("graph [\nnode [ id 1 ]\nedge [ source ]\n]", "line 3, is not valid GML"),
        ("digraph {\na -> ;\n}", "line 2, is not valid DOT"),
        ('{"type": "FeatureCollection"}', "JSON, but not a graph"),
        ("p sp 3 2\na 1 2 1\n", "it has 1 of 2 edges"),
        (">>sparse6<<:~~~~~~~~", "the limit is"),
    ],
)
def test_refusals_give_the_cause(read, text, message):
    with pytest.raises(FileError, match=message):
        read(text, beta=1)
