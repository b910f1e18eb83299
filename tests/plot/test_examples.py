"""The papers' experiments, run small, on their own inputs and on files."""

import numpy as np
import pytest

import jaxspread as js
from examples import (
    flight_schedule,
    rumour,
    vaccination,
    wildfire_objectives,
    wildfire_stages,
    wildfire_wind,
)


@pytest.fixture
def out(tmp_path):
    yield tmp_path / "figures"
    assert any(path.stat().st_size > 10_000 for path in (tmp_path / "figures").glob("*.png"))


@pytest.fixture
def grids(tmp_path):
    """Grass with a town of four cells in the middle."""
    town = np.pad(np.ones((2, 2)), ((3, 3), (4, 4)))
    layers = {"fuel": 2 + 2 * town, "cost": 0.001 + town, "outbreak": 0.5 - 0.5 * town}
    for name, layer in layers.items():
        np.savetxt(tmp_path / f"{name}.csv", layer, "%g", ",")
    return {name: tmp_path / f"{name}.csv" for name in layers}


@pytest.fixture
def chain(tmp_path):
    edges, nodes = tmp_path / "edges.csv", tmp_path / "nodes.csv"
    edges.write_text("source,target,beta\na,b,0.5\nb,a,0.5\nb,c,0.5\n")
    nodes.write_text("node,delta,cost,outbreak\na,0.2,0.01,1\nb,0.2,0.01,0\nc,0.2,1,0\n")
    return {"edges": edges, "nodes": nodes}


def test_vaccination_starts_with_the_likely_case(out):
    best, few = vaccination.main(small=True, out=out).values()
    assert best.node_spend[0, 0] > 0 and not best.node_spend[0, 4]
    assert few.risk <= best.risk * (1 + 1e-6) and few.sites <= best.sites


def test_vaccination_reads_files(out, chain):
    best, _ = vaccination.main(small=True, out=out, **chain).values()
    assert best.network.labels == ("a", "b", "c") and best.spent > 0


def test_knowing_how_the_network_switches_pays(out):
    risks = rumour.main(small=True, out=out)
    assert risks["switching"] < risks["average"] < risks["static"]


def test_the_rumour_reads_contacts(out, tmp_path):
    path = tmp_path / "contacts.csv"
    path.write_text("time,i,j\n0,ann,bo\n10,bo,cy\n20,ann,cy\n30,ann,bo\n40,bo,cy\n")
    risks = rumour.main(True, out, path, interval=10, starter="ann", protect="cy")
    assert 0 < risks["switching"] <= min(risks.values()) * (1 + 1e-4)


def test_a_known_fire_is_fought_at_its_source(out):
    known = wildfire_stages.main(small=True, out=out, ignition=(2, 10))["known"]
    first = known.network.source[known.edge_spend[0] > 0]
    assert first.size and (first == 2 * 14 + 10).all()


def test_an_unknown_fire_is_met_at_the_town(out, grids):
    plan = wildfire_stages.main(out=out, **grids)["anywhere"]
    into_town = np.isin(plan.network.target, [34, 35, 44, 45])
    assert plan.edge_spend[0, into_town].sum() > 0.5 * plan.edge_spend[0].sum()


@pytest.mark.parametrize("own", [False, True])
def test_planning_for_the_forecast_pays(out, grids, own):
    none, steady, forecast = wildfire_wind.main(True, out, **(grids if own else {})).values()
    assert forecast < steady < none


def test_each_objective_wins_on_its_own_measure(out):
    risk, growth, reciprocal, few = wildfire_objectives.main(small=True, out=out).values()
    land = js.generate_landscape(10, 14)
    assert js.evaluate(growth.network, js.Risk(land.cost, land.outbreak)) > risk.risk
    assert js.evaluate(risk.network, js.GrowthRate()) > growth.risk
    assert max(reciprocal.risk, few.risk) <= risk.risk * (1 + 1e-6)
    assert few.sites < risk.sites <= reciprocal.sites


def test_the_objectives_read_files(out, chain):
    plans = wildfire_objectives.main(small=True, out=out, **chain)
    assert plans["Least growth rate"].edge_spend[2] == 0 < plans["Least risk"].spent


def test_flights_are_cut_early_and_at_the_origin(out):
    plan = flight_schedule.main(small=True, out=out)
    net, origin = plan.network, plan.network.labels.index("PHL")
    at_origin = (net.source == origin) | (net.target == origin)
    assert plan.edge_spend[:, at_origin].sum() > 0.9 * plan.spent
    np.testing.assert_allclose(plan.group_spend[:3].sum(1), 5, rtol=1e-3)
    assert plan.spent == pytest.approx(25, rel=1e-3)


def test_flights_read_files(out, tmp_path):
    routes, airports = tmp_path / "routes.csv", tmp_path / "airports.csv"
    routes.write_text("origin,destination,count\nPHL,NAN,90\nNAN,PHL,80\nNAN,SYD,5\n")
    airports.write_text("iata,latitude,longitude\nSYD,-34,151\nNAN,-18,177\nPHL,40,-75\n")
    plan = flight_schedule.main(False, out, routes, airports)
    assert plan.network.labels == ("PHL", "NAN", "SYD") and plan.network.positions[0, 0] == -75
    assert plan.group_spend[0].tolist() == pytest.approx([5, 0], abs=1e-2)
