"""The default solver follows size and fill."""

import pytest

import jaxspread as js
from jaxspread.allocation.choice import default_solver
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
        (shapes.hubs(3000), js.GrowthRate(), "InteriorPoint"),
        (shapes.hubs(3000), RISK, "FirstOrder"),
        (shapes.grid(200, 200), RISK, "FirstOrder"),
    ],
)
def test_factoring_is_chosen_where_it_stays_sparse(edges, objective, name):
    assert default_solver(js.Network(*edges, 0.1, 0.5), objective, js.Resources(1e-4)).name == name
