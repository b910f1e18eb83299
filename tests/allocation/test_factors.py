"""Dense panels give the factors that a dense solve implies, and the plans that QDLDL gives."""

import numpy as np
import pytest
import scipy.sparse as sp

import jaxspread as js
from jaxspread.allocation.convex import screening
from jaxspread.solvers.linalg import ldl
from tests.support import shapes


@pytest.fixture
def panels(monkeypatch):
    monkeypatch.setattr(ldl, "LEAST_PANEL_WORK", 1)


def saddle(edges, seed):
    """Quasi-definite, with rows scaled over twelve decades, and one pattern for all seeds."""
    random, n = np.random.default_rng(seed), max(map(max, edges)) + 1
    links = sp.csr_array((random.uniform(0.1, 1, len(edges[0])), edges), (n, n))
    top = links + links.T + sp.diags_array((links + links.T).sum(1) + 0.1)
    matrix = sp.block_array([[top, links.T], [links, -sp.diags_array(random.uniform(0.1, 1, n))]])
    scale = 10 ** random.uniform(-6, 6, 2 * n)
    upper = sp.csc_matrix(sp.triu(matrix.multiply(scale).multiply(scale[:, None])))
    return upper, matrix.toarray(), scale


@pytest.mark.parametrize("edges", [shapes.grid(20, 25), shapes.hubs(500), shapes.edges("tree", 40)])
def test_new_numbers_are_solved_as_dense_algebra_solves_them(panels, edges):
    factors = ldl.Factors(saddle(edges, 0)[0])
    for seed in (1, 2):
        upper, unscaled, scale = saddle(edges, seed)
        factors.update(upper)
        right = np.random.default_rng(seed).normal(size=len(scale))
        found = factors.solve(right * scale) * scale
        assert found == pytest.approx(np.linalg.solve(unscaled, right), 1e-9, 1e-11)
    with pytest.raises(ValueError, match="quasi-definite"):
        factors.update(upper.multiply(np.inf))


@pytest.mark.parametrize(("discount", "budget"), [(3.4, 20), (6.0, 200)])
def test_a_cold_working_set_on_panels_gives_the_full_plan(monkeypatch, discount, budget):
    """One discount is near endless spread, and the other leaves a surplus."""
    land = js.generate_landscape(40, 40)
    problem = land.network, js.Risk(land.cost, land.outbreak, discount), js.Resources(1e-4), budget
    with monkeypatch.context() as patch:
        patch.setattr(screening, "_LEAST_DECISIONS", np.inf)
        full = js.allocate(*problem)
    monkeypatch.setattr(ldl, "LEAST_PANEL_WORK", 1)
    monkeypatch.setattr(screening, "_COLD_ONLY", 0)
    monkeypatch.setattr("jaxspread.allocation.convex.optimum._least_value", None)
    plan = js.allocate(*problem)
    assert plan.risk == pytest.approx(full.risk, 2e-6)
    assert plan.spent == pytest.approx(full.spent, 1e-2) and plan.spent < 100
