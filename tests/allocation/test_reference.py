"""The published and reference values on the papers' two wildfire networks."""

import numpy as np
import pytest

import jaxspread as js
from tests.support.wildfire import wildfire


@pytest.fixture(scope="module")
def paper(data):
    net, cost, outbreak, mask = wildfire(data / "wildfire-paper")

    def solve(aggregate="max", model="log", **limits):
        resources = js.Resources(1e-4, edges=mask, model=model)
        return js.allocate(net, js.Risk(cost, outbreak, 3.5, aggregate), resources, **limits)

    return solve


@pytest.fixture(scope="module")
def authors(data):
    net, cost, outbreak, mask = wildfire(data / "wildfire-authors")
    return net, cost, outbreak, js.Resources(1e-8, edges=mask)


def test_the_papers_plan(paper):
    plan = paper(budget=25)
    assert plan.risk == pytest.approx(0.0516198, abs=1e-7)
    assert plan.sites == np.count_nonzero(plan.edge_spend) == 89
    assert plan.gap <= 1e-6 and plan.status == "optimal" and plan.solver == "InteriorPoint"


def test_the_papers_plan_from_its_grids_with_square_cells(data):
    fuel, cost, outbreak = (
        data / "wildfire-paper" / "grids" / f"{name}.csv"
        for name in ("Vegetation", "Cost", "Likelihood")
    )
    factors, wind = {1: 1.4, 2: 1, 3: 0.1, 4: 0, 5: 0}, js.Wind(speed_ms=4, from_degrees=45)
    land = js.read_landscape(fuel, factors, wind=wind, cost=cost, outbreak=outbreak, delta=0.2)
    plan = js.allocate(land.network, js.Risk(land.cost, land.outbreak), js.Resources(1e-4), 25)
    assert (plan.risk, plan.sites) == (pytest.approx(0.0516742, abs=1e-7), 89)


def test_total_risk(paper):
    assert paper("total", budget=25).risk == pytest.approx(11.034044, rel=1e-6)


def test_least_spending(paper):
    plan = paper(risk_cap=0.06)
    assert plan.spent == pytest.approx(17.84807, rel=1.3e-6) and plan.risk <= 0.06


def test_least_reciprocal_cost(paper):
    plan = paper(model="reciprocal", risk_cap=0.05162)
    assert plan.spent == pytest.approx(0.0054246, abs=1e-7) and 110 <= plan.sites <= 130


def test_fewest_edges(paper):
    plan = paper(risk_cap=0.05162, sparsify=True)
    assert plan.sites <= 22 and plan.risk <= 0.05162 and plan.status == "heuristic"


@pytest.mark.parametrize(
    ("aggregate", "budget", "risk"),
    [("max", 200, 0.0449599), ("max", 25, 0.0564367), ("total", 25, 5.801285)]
    + [("total", 200, 2.532869)],
)
def test_the_authors_network(authors, aggregate, budget, risk):
    net, cost, outbreak, resources = authors
    plan = js.allocate(net, js.Risk(cost, outbreak, 3.1, aggregate), resources, budget)
    assert plan.risk == pytest.approx(risk, rel=2e-6) and plan.gap <= 1e-6


@pytest.mark.parametrize(
    ("aggregate", "stages", "risk"),
    [("max", 1, 3.530176), ("max", 4, 1.396684), ("max", 10, 1.396178), ("total", 4, 153.7183)],
)
def test_stages(authors, aggregate, stages, risk):
    net, cost, outbreak, resources = authors
    objective = js.StagedRisk(cost, outbreak, 0.036, 0.9, stages, aggregate=aggregate)
    plan = js.allocate(net, objective, resources, budget=10)
    assert plan.risk == pytest.approx(risk, rel=1.4e-6) and plan.gap <= 1e-6
    assert plan.edge_spend.shape == plan.beta.shape == (stages, len(net.source))
    assert (plan.edge_spend.sum(1) <= 10).all()
