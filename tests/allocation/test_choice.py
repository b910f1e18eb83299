"""The default solver follows size and fill."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxspread as js
from jaxspread.allocation import choice
from jaxspread.allocation.choice import default_solver
from jaxspread.allocation.convex.factor_work import fill_work
from tests.support import shapes

RISK, STAGED = js.Risk(1, 1), js.StagedRisk(1, 1, stages=10)


@pytest.mark.parametrize(
    ("edges", "objective", "name"),
    [
        (shapes.grid(25, 40), RISK, "InteriorPoint"),
        (shapes.grid(25, 40), STAGED, "InteriorPoint"),
        (shapes.grid(60, 60), RISK, "InteriorPoint"),
        (shapes.edges("tree", 20_000), RISK, "InteriorPoint"),
        (shapes.edges("star", 20_000), RISK, "InteriorPoint"),
        (shapes.hubs(1500), RISK, "InteriorPoint"),
        (shapes.hubs(6000), js.GrowthRate(), "FirstOrder"),
        (shapes.hubs(6000), RISK, "FirstOrder"),
        (shapes.grid(200, 200), RISK, "InteriorPoint"),
        (shapes.grid(400, 400), RISK, "FirstOrder"),
        (shapes.grid(250, 250), js.Risk(1, 1, aggregate="total"), "FirstOrder"),
    ],
)
def test_factoring_is_chosen_where_it_stays_sparse(edges, objective, name):
    assert default_solver(js.Network(*edges, 0.1, 0.5), objective, js.Resources(1e-4)).name == name


def test_first_order_takes_over_where_factoring_certifies_nothing(monkeypatch):
    land = js.generate_landscape(10, 10)
    problem = land.network, js.Risk(land.cost, land.outbreak, 4.0), js.Resources(1e-4), 3.0
    best = js.allocate(*problem)
    monkeypatch.setattr(choice, "_worth_factoring", lambda _: False)
    assert js.allocate(*problem).solver == "InteriorPoint"
    monkeypatch.setattr(choice, "_PATIENCE", 1)
    plan = js.allocate(*problem)
    assert plan.solver == "FirstOrder" and plan.risk == pytest.approx(best.risk, 1e-3)


@pytest.mark.parametrize("edges", [shapes.grid(40, 40), shapes.hubs(1000)])
def test_predicted_work_is_near_that_of_real_factors(edges):
    net = js.Network(*edges, 0.1, 0.5)
    matrix = sp.csc_array(net.to_scipy() + net.to_scipy().T + 1e3 * sp.eye_array(net.n))
    counts = np.diff(splu(matrix, "MMD_AT_PLUS_A", 0.0, relax=1).L.indptr)
    assert 0.5 < fill_work(net.graph) / (counts**2.0).sum() < 3
