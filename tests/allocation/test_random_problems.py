"""A sample of the sweep in `bench/sweep.py`, and the same checks on every back end."""

import numpy as np
import pytest

import jaxspread as js
from jaxspread.allocation.condensed import solve_condensed
from jaxspread.allocation.direct import pose
from jaxspread.allocation.problem import assess, certify
from jaxspread.allocation.solve import solve
from tests.support.problems import KINDS, random_problem
from tests.support.verdict import verdict


@pytest.mark.parametrize("kind", KINDS)
def test_harsh_problems_end_certified_or_proven_infeasible(kind):
    count = 40 if kind == "single" else 10
    compared = [verdict(*random_problem(seed, kind, size=30))[1] for seed in range(count)]
    assert sum(compared) >= count / 2


@pytest.mark.parametrize("kind", KINDS)
def test_clarabel_back_end(kind):
    solver = js.Cvxpy("CLARABEL")
    compared = [verdict(*random_problem(s, kind, 10, harsh=False), solver)[1] for s in range(4)]
    assert any(compared)


@pytest.mark.parametrize("name", ["ECOS", "scs"])
def test_other_back_ends(name):
    solver = js.Cvxpy(name)
    for seed in range(4):
        verdict(*random_problem(seed, "single", 10, harsh=False), solver, agree=solver.tol)


@pytest.mark.parametrize("kind", KINDS)
def test_no_multipliers_prove_more_than_is_true(kind):
    rng, bounded = np.random.default_rng(0), 0
    for seed in range(8):
        *parts, limits = random_problem(seed, kind, 12, harsh=False)
        problem = pose(*parts, **limits)[0]
        best = solve(problem, js.InteriorPoint(), thrifty=False)
        if best.flow is None or not best.ok:
            continue
        optimum = np.log(best.value) if problem.cap is None else problem.bill(best.x)
        for noise in (1e-3, 0.3, 3.0):
            flow = best.flow * np.exp(noise * rng.normal(size=len(best.flow)))
            bound = certify(problem, assess(problem, best.x), flow).bound
            bounded += bound is not None
            assert bound is None or bound.lower <= optimum + 1e-10
    assert bounded >= 6


@pytest.mark.parametrize("kind", ["staged", "temporal"])
def test_eliminating_the_states_gives_the_same_optimum(kind):
    solved = 0
    for seed in range(12):
        *parts, limits = random_problem(seed, kind, 30, harsh=False)
        problem = pose(*parts, **limits)[0]
        if problem.cap is None and problem.useful.any():
            found = solve_condensed(problem, 1e-6)
            if found is not None:
                solved += 1
                best = solve(problem, js.InteriorPoint())
                assert found.value == pytest.approx(best.value, rel=2e-6)
    assert solved >= 4
