"""Labelled values are joined to a network by label."""

import dataclasses

import equinox as eqx
import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxspread as js
from jaxspread.network.labels import (
    arranged,
    indices,
    join,
    labelled,
    per_edge,
    per_group,
    per_node,
)

NAMES = ["port", "farm", "town"]
NET = js.Network([0, 1, 1], [1, 2, 0], [0.5, 0.2, 0.1], 0.3, labels=NAMES)
VALUES = {"town": 3.0, "port": 1.0, "farm": 2.0}
PAIRS = {("farm", "port"): 3.0, ("port", "farm"): 1.0, ("farm", "town"): 2.0}


def numbered(labels):
    return js.Network([0, 1], [1, 2], 0.5, 0.3, labels=labels)


@pytest.mark.parametrize(
    "value",
    [
        VALUES,
        pd.Series(VALUES),
        pd.Series(VALUES, dtype="Float64"),
        pd.Series(VALUES).to_frame("cost"),
        pd.Series([1, 2, 3]),
        pd.Series([1, 2, 3], index=[4, 7, 9]),
    ],
)
def test_one_value_for_each_node(value):
    assert per_node("cost", value, NET).tolist() == [1, 2, 3]


def test_a_table_has_its_labels_on_either_axis():
    frame = pd.DataFrame([VALUES, {name: 2 * value for name, value in VALUES.items()}])
    for value in (frame, frame.T, frame.to_dict("list")):
        assert per_node("price", value, NET, rows="stages").tolist() == [[1, 2, 3], [2, 4, 6]]


def test_edges_are_named_by_their_ends():
    series = pd.Series(PAIRS)
    matrix = series.unstack(fill_value=0).reindex(index=NAMES[::-1], columns=NAMES, fill_value=0)
    for value in (PAIRS, series, series.to_frame(), matrix):
        assert per_edge("price", value, NET).tolist() == [1, 2, 3]
    assert per_edge("edges", [("farm", "town")], NET, missing=0).tolist() == [0, 1, 0]
    assert indices("edges", ("farm", "port"), NET, "edge") == [2]


@pytest.mark.parametrize(
    "value",
    ["farm", {"farm"}, ["farm"], {"farm": 1}, pd.Index(["farm"]), np.array(["farm"])],
)
def test_some_nodes_can_be_named(value):
    assert per_node("initial", value, NET, 0, 1, missing=0).tolist() == [0, 1, 0]


def test_labels_that_are_numbers_or_tuples():
    def start(value, labels):
        return per_node("initial", value, numbered(labels), 0, 1, missing=0).tolist()

    assert start([7], [9, 7, 8]) == start({1}, None) == start({7}, ["9", "7", "07"]) == [0, 1, 0]
    assert start([(0, 1)], [(0, 0), (0, 1), (1, 1)]) == [0, 1, 0]
    assert start(pd.Series([1, 0, 0]), [2, 0, 1]) == [0, 1, 0]
    assert start({(0, 1)}, ["(0, 0)", "(0, 1)", "(1, 1)"]) == [0, 1, 0]
    with pytest.raises(ValueError, match="give a set"):
        js.Risk(1, [7, 9])
    with pytest.raises(ValueError, match="row numbers or the labels"):
        start(pd.Series([1, 0, 0]), ["2", "0", "1"])
    with pytest.raises(ValueError, match="one entry per node"):
        start([1, 0], [0, 1, 2])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"port": 1, "farm": 2}, "no value for the node 'town'"),
        (VALUES | {"twon": 1}, "names 'twon', but there is no such node"),
        (pd.Series([1, 2, 3], index=["port", "port", "town"]), r"2 value\(s\) for 'port'"),
        (VALUES | {"farm": -1}, r"cost\['farm'\] is -1"),
        (pd.Series(VALUES | {"farm": None}, dtype="Int64"), r"cost\['farm'\] is nan"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), r"cost\[1\] is masked"),
        (pd.Series(pd.to_timedelta([1, 2, 3], "D")), "durations have no unit"),
        ({"farm"}, "gives them no values"),
    ],
)
def test_what_cannot_be_joined_is_named(value, message):
    with pytest.raises(ValueError, match=message):
        per_node("cost", value, NET)


def test_labels_for_a_network_without_any_get_a_note():
    with pytest.warns(UserWarning, match="taken in the order given"):
        assert per_node("cost", pd.Series(VALUES), numbered(None)).tolist() == [3, 1, 2]


def test_parallel_edges_need_a_value_each():
    net = js.Network([0, 0], [1, 1], 0.1, 0.3, labels=["a", "b"])
    both = pd.Series([1, 2], index=pd.MultiIndex.from_tuples([("a", "b")] * 2))
    assert per_edge("beta", both, net).tolist() == [1, 2]
    assert per_edge("edges", {("a", "b")}, net, missing=0).tolist() == [1, 1]
    with pytest.raises(ValueError, match="names 2 edge"):
        per_edge("beta", {("a", "b"): 1}, net)


def test_values_that_are_not_numbers():
    kinds = {"town": "large", "port": "small", "farm": "rural"}
    for value in (kinds, pd.Series(kinds)):
        assert arranged("per", value, NET, "node").tolist() == ["small", "rural", "large"]


def test_a_route_is_named_from_either_end():
    routes = (("a", "b"), ("b", "c"))
    assert per_group("price", {("c", "b"): 2, ("a", "b"): 1}, 2, routes).tolist() == [1, 2]


def test_labels_wait_in_a_pytree_under_jit_and_grad():
    class Goal(eqx.Module):
        cost: object

    def total(goal):
        return join(NET, goal).cost @ np.array([1.0, 10.0, 100.0])

    goal = Goal(labelled("cost", VALUES, "node"))
    assert jax.jit(total)(goal) == total(goal) == 321
    slope = jax.grad(lambda x: total(Goal(labelled("cost", VALUES | {"farm": x}, "node"))))(2.0)
    assert slope == 10
    plain = Goal(np.ones(3))
    assert join(NET, plain) is plain
    with pytest.raises(TypeError, match="cost has labels"):
        np.asarray(goal.cost)


def test_joining_runs_the_checks_of_a_dataclass_again():
    @dataclasses.dataclass(frozen=True)
    class Limits:
        high: object

        def __post_init__(self):
            if isinstance(self.high, np.ndarray) and self.high[0] < 2:
                raise ValueError("too low")

    with pytest.raises(ValueError, match="too low"):
        join(NET, Limits(labelled("high", VALUES, "node")))


def test_a_network_joins_its_own_arguments():
    places = pd.DataFrame({"lat": VALUES, "lon": {name: -x for name, x in VALUES.items()}})
    net = NET.replace(beta=PAIRS, delta=VALUES, population=pd.Series(VALUES), positions=places)
    assert net.beta.tolist() == net.delta.tolist() == net.population.tolist() == [1, 2, 3]
    assert net.positions.tolist() == [[-1, 1], [-2, 2], [-3, 3]]
    layout = {name: (-x, x) for name, x in VALUES.items()}
    assert NET.replace(positions=layout).positions.tolist() == net.positions.tolist()


def test_edges_may_be_given_by_name():
    table = pd.DataFrame({"a": ["port", "farm", "farm"], "b": ["farm", "town", "port"]})
    assert js.Network(table.a, table.b, 0.5, 0.3, labels=NAMES).graph == NET.graph
    with pytest.raises(ValueError, match="target names 'twon'"):
        js.Network(["port"], ["twon"], 0.5, 0.3, labels=NAMES)


def test_columns_of_one_edge_table_stay_together():
    table = pd.DataFrame({"a": [0, 1, 2], "b": [1, 2, 0], "rate": [0.1, 0.2, 0.3]}).iloc[[2, 0, 1]]
    net = js.Network(table.a, table.b.sort_index(), table.rate.sort_values(), 0.5)
    assert (net.target.tolist(), net.beta.tolist()) == ([0, 1, 2], [0.3, 0.1, 0.2])


def test_a_labelled_matrix_and_an_undirected_graph():
    frame = pd.DataFrame([[0, 0, 5], [0, 2, 0], [0, 0, 0]], index=[*"abc"], columns=[*"acb"])
    for labels in (None, [*"cab"]):
        graph = js.Network.from_scipy(frame, labels=labels).to_networkx()
        assert sorted(graph.edges(data="beta")) == [("a", "b", 5), ("b", "c", 2)]
    net = js.Network.from_networkx(nx.path_graph("abc"), {("c", "b"): 2, ("a", "b"): 1}, 0.1)
    assert net.beta.tolist() == [1, 2, 1, 2]
