"""A sample of the sweep in `bench/sweep.py`, and the same checks on every back end."""

import numpy as np
import pytest

import jaxspread as js
from jaxspread.allocation.convex import optimum, screening
from jaxspread.allocation.convex.optimum import solve
from jaxspread.allocation.convex.program import assess, certify
from jaxspread.allocation.convex.working_set import solve_working_set
from jaxspread.allocation.problem import pose
from tests.support.problems import KINDS, featured_problem, random_problem
from tests.support.verdict import verdict


@pytest.mark.parametrize("kind", KINDS)
def test_harsh_problems_end_certified_or_proven_infeasible(kind):
    count = 40 if kind == "single" else 10
    compared = [verdict(*random_problem(seed, kind, size=30))[1] for seed in range(count)]
    assert sum(compared) >= count / 2


def test_a_cap_next_to_the_least_risk_is_certified():
    assert verdict(*featured_problem(309, feature="stage bounds", size=14))[0] == "optimal"


@pytest.mark.parametrize("kind", KINDS)
def test_clarabel_back_end(kind):
    solver = js.Cvxpy("CLARABEL")
    compared = [verdict(*random_problem(s, kind, 10, harsh=False), solver)[1] for s in range(4)]
    assert any(compared)


@pytest.mark.parametrize("name", ["ECOS", "scs"])
def test_other_back_ends(name):
    solver = js.Cvxpy(name)
    problems = (random_problem(seed, "single", 10, harsh=False) for seed in range(4))
    compared = [verdict(*problem, solver, agree=solver.tol)[1] for problem in problems]
    assert sum(compared) >= 3


@pytest.mark.parametrize("kind", KINDS)
def test_no_multipliers_prove_more_than_is_true(kind):
    rng, bounded = np.random.default_rng(0), 0
    for seed in range(8):
        *parts, limits = random_problem(seed, kind, 12, harsh=False)
        program = pose(*parts).within(**limits).program
        best = solve(program, js.InteriorPoint(), thrifty=False)
        if best.multipliers is None or not best.ok:
            continue
        least = np.log(best.value) if program.cap is None else program.bill(best.x)
        for noise in (1e-3, 0.3, 3.0):
            multipliers = best.multipliers * np.exp(noise * rng.normal(size=len(best.multipliers)))
            bound = certify(program, assess(program, best.x), multipliers).bound
            bounded += bound is not None
            assert bound is None or bound.lower <= least + 1e-10
    assert bounded >= 6


@pytest.mark.parametrize("kind", ["staged", "temporal"])
def test_eliminating_the_states_gives_the_same_optimum(kind):
    solved = 0
    for seed in range(12):
        *parts, limits = random_problem(seed, kind, 30, harsh=False)
        program = pose(*parts).within(**limits).program
        if program.cap is None and program.useful.any():
            found = solve_working_set(program, 1e-6)
            if found is not None:
                solved += 1
                best = solve(program, js.InteriorPoint())
                assert found.value == pytest.approx(best.value, rel=2e-6)
    assert solved >= 4


@pytest.mark.parametrize("aggregate", ["max", "total"])
@pytest.mark.parametrize("spare", [(3, 200), (1, 0)])
def test_screening_gives_the_optimum_of_the_full_programme(monkeypatch, aggregate, spare):
    land = js.generate_landscape(20, 20)
    risk = js.Risk(land.cost, land.outbreak, 4.0, aggregate)
    program = pose(land.network, risk, js.Resources(1e-4)).within(10.0).program
    monkeypatch.setattr(screening, "_SPARE", spare)  # With none to spare, some must join later.
    found = screening.solve_screened(program, js.InteriorPoint())
    monkeypatch.setattr(optimum, "screens", lambda _: False)
    assert found.value == pytest.approx(solve(program, js.InteriorPoint()).value, rel=2e-6)
    assert len(found.last[0].decisions) < program.useful.sum() / 2
