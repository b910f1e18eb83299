"""Closed forms, awkward values and the messages of `allocate`."""

import itertools
import re

import numpy as np
import pytest

import jaxspread as js
from tests.support.by_hand import dense_risk
from tests.support.problems import random_problem
from tests.support.verdict import check_valid

CUT = js.Resources(beta_min=1e-3)
FORK = js.Network([0, 0], [1, 2], beta=1.0, delta=0.5)
FORK_RISK = js.Risk(cost=[0, 9, 1], outbreak=[1, 0, 0], discount_rate=0.5)
RING = js.Network([0, 1], [1, 0], beta=2.0, delta=0.5)


def landscape(seed=0, n=20):
    rng = np.random.default_rng(seed)
    source, target = rng.integers(n, size=(2, 3 * n))
    net = js.Network(source, target, rng.uniform(0.1, 0.6, 3 * n), 0.4, n)
    return net, rng.uniform(0.1, 1, n), rng.uniform(0.1, 1, n)


def number(pattern, error):
    return float(re.search(pattern + r" ([-+.\de]*\d)", str(error.value))[1])


def test_money_goes_where_it_is_worth_most_until_the_worths_are_level():
    assert js.allocate(FORK, FORK_RISK, CUT, 1).edge_spend.tolist() == [pytest.approx(1), 0]
    plan = js.allocate(FORK, FORK_RISK, CUT, budget=4)
    assert plan.risk == pytest.approx(2 * 3 * np.exp(-2), rel=1e-6)
    assert plan.edge_spend == pytest.approx(2 + np.log(3) * np.array([1, -1]), abs=2e-3)
    assert js.allocate(FORK, FORK_RISK, CUT, risk_cap=plan.risk).spent == pytest.approx(4, 1e-5)


def test_growth_rate_of_a_ring():
    assert js.allocate(RING, js.GrowthRate(), CUT, 2).risk == pytest.approx(2 / np.e - 0.5, 1e-5)
    extinct = js.allocate(RING, js.GrowthRate(), CUT, risk_cap=0)
    assert extinct.spent == pytest.approx(2 * np.log(4), 1e-6) and extinct.risk <= 1e-12


@pytest.mark.parametrize(
    "objective", [js.Risk(1, 1), js.Risk(0, 1), js.Risk(1, 0), js.StagedRisk(1, 1), js.GrowthRate()]
)
@pytest.mark.parametrize("budget", [0, 1])
@pytest.mark.parametrize(
    "net",
    [
        js.Network([], [], 1.0, 0.5, n=1),
        js.Network([0], [0], 0.3, 0.5),
        FORK.replace(beta=0.0),
        FORK,
    ],
)
def test_zeros_give_finite_plans(net, objective, budget):
    plan = js.allocate(net, objective, CUT, budget)
    assert plan.status == "optimal" and np.isfinite([plan.risk, plan.gap]).all()
    check_valid(net, objective, CUT, {"budget": budget}, plan)


def test_an_edge_at_or_below_the_bound_is_left_alone():
    plan = js.allocate(FORK.replace(beta=[1e-4, 1.0]), FORK_RISK, CUT, budget=100)
    assert plan.beta == pytest.approx([1e-4, 1e-3]) and plan.edge_spend[0] == 0


def test_what_is_free_is_taken():
    plan = js.allocate(FORK, FORK_RISK, js.Resources(1e-3, edge_price=[0, 1]), budget=1)
    assert plan.risk == pytest.approx(9e-3 + 1 / np.e, 1e-6)


@pytest.mark.parametrize("aggregate", ["max", "total"])
def test_a_surplus_is_left_unspent(aggregate):
    net, cost, outbreak = landscape()
    objective = js.Risk(cost, outbreak, 3.5, aggregate)
    rich, richer = (js.allocate(net, objective, CUT, budget) for budget in (1e3, 1e9))
    assert rich.spent == pytest.approx(richer.spent) and rich.gap <= 1e-6
    assert rich.risk == pytest.approx(dense_risk(net.replace(beta=1e-3), objective), 1e-6)
    everything = np.log(net.beta / 1e-3).sum()
    if aggregate == "max":
        assert rich.spent < everything / 4
        enough = js.allocate(net, objective, CUT, everything / 2)
        assert enough.spent == pytest.approx(rich.spent, 0.1)


def test_a_surplus_still_pays_for_a_part_that_would_otherwise_lead():
    net = js.Network([2], [2], 0.54, [0.23, 0.32, 0.40])
    plan = js.allocate(net, js.GrowthRate(), js.Resources(delta_max=0.88), 2.0)
    assert plan.risk == pytest.approx(-0.34, abs=1e-6)
    assert plan.delta == pytest.approx([0.34, 0.34, 0.88], abs=1e-2)


@pytest.mark.parametrize("aggregate", ["max", "total"])
def test_units_do_not_change_the_plan(aggregate):
    net, cost, outbreak = landscape(1)
    plan = js.allocate(net, js.Risk(cost, outbreak, 3.5, aggregate), CUT, 5)
    dearer = js.allocate(net, js.Risk(1e6 * cost, outbreak, 3.5, aggregate), CUT, 5)
    hourly = js.allocate(
        net.replace(beta=net.beta / 24, delta=net.delta / 24),
        js.Risk(cost / 24, outbreak, 3.5 / 24, aggregate),
        js.Resources(1e-3 / 24, edge_price=1e6),
        5e6,
    )
    assert dearer.edge_spend == pytest.approx(plan.edge_spend, abs=1e-6)
    assert hourly.edge_spend / 1e6 == pytest.approx(plan.edge_spend, abs=1e-6)


@pytest.mark.parametrize("limits", [{}, {"budget": 3.0}])
def test_a_cap_just_under_the_least_is_infeasible_and_names_it(limits):
    net, cost, outbreak = landscape(2)
    objective = js.Risk(cost, outbreak, 3.5, "total")
    least = js.allocate(net, objective, CUT, limits.get("budget", 1e9)).risk
    with pytest.raises(js.AllocationError, match="cannot be met") as error:
        js.allocate(net, objective, CUT, risk_cap=least * (1 - 1e-5), **limits)
    assert error.value.least_risk == pytest.approx(least, 2e-6)
    plan = js.allocate(net, objective, CUT, risk_cap=least * (1 - 1e-5), throw=False, **limits)
    assert plan.status == "infeasible" and not plan.ok and np.isnan(plan.network.beta).all()
    assert js.allocate(net, objective, CUT, risk_cap=least * (1 + 1e-4), **limits).ok


def test_a_budget_can_make_an_infinite_risk_finite():
    weak = js.Risk(1, 1, discount_rate=0.5)
    assert js.allocate(RING, weak, CUT, 2).risk == pytest.approx(1 / (1 - 2 / np.e), 1e-5)
    with pytest.raises(js.AllocationError, match="infinite") as error:
        js.allocate(RING, weak, CUT, 1)
    least = number("discount_rate above", error)
    assert least == pytest.approx(2 * np.exp(-0.5) - 0.5, abs=1e-5)
    assert js.allocate(RING, js.Risk(1, 1, least * 1.001), CUT, 1).ok


def test_a_weak_staged_discount_names_the_one_that_works():
    with pytest.raises(js.AllocationError, match="infinite") as error:
        js.allocate(RING, js.StagedRisk(1, 1, 0.1, 0.99, 2), CUT, 0.25)
    expected = 1 / (1 + 0.1 * (2 * np.exp(-0.25) - 0.5))
    assert number("discount below", error) == pytest.approx(expected, abs=1e-5)


def test_too_many_stages_are_refused_before_their_memory_is_taken():
    endless = js.StagedRisk(1, 1, stages=10**9)
    with pytest.raises(ValueError, match="limit on memory"):
        js.evaluate(RING, endless)
    with pytest.raises(ValueError, match="2,000 at most"):
        js.allocate(RING, endless, CUT, 1, solver=js.InteriorPoint())


def test_a_long_step_names_the_longest():
    with pytest.raises(ValueError, match=r"longest step that works is 0\.5"):
        js.allocate(RING, js.StagedRisk(1, 1, step=0.6), CUT, 1)


def test_a_failed_solve_is_no_plan():
    net, cost, outbreak = landscape()
    arguments = net, js.Risk(cost, outbreak), CUT, 5
    with pytest.raises(js.AllocationError, match="larger tol"):
        js.allocate(*arguments, solver=js.InteriorPoint(max_steps=1))
    plan = js.allocate(*arguments, solver=js.InteriorPoint(max_steps=1), throw=False)
    assert plan.status == "failed" and np.isnan([plan.risk, plan.spent, *plan.beta]).all()


def test_mosek_without_a_licence_says_how_to_get_one(monkeypatch, tmp_path):
    pytest.importorskip("mosek")
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", str(tmp_path / "absent.lic"))
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(RuntimeError, match="MOSEK needs a licence"):
        js.allocate(FORK, FORK_RISK, CUT, 1, solver=js.Cvxpy("MOSEK"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "Give a budget"),
        ({"budget": -1}, "budget is -1"),
        ({"budget": np.nan}, "budget is nan"),
        ({"budget": [1, 2]}, "one entry per stage"),
        ({"risk_cap": -1}, "risk_cap is -1"),
        ({"budget": 1, "solver": "CLARABEL"}, "solver must be"),
        ({"budget": 1, "max_sites": 1.5}, "max_sites must be a whole number"),
        (
            {"budget": 1, "limits": [js.Limit(at_most=1)], "solver": js.FirstOrder()},
            "your own: use InteriorPoint",
        ),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.allocate(FORK, FORK_RISK, CUT, **keywords)


def test_an_intervention_that_ends_gives_the_rate_back():
    resources = js.Resources(1e-3, effect=[1, 0])
    objective = js.StagedRisk([0, 9, 1], [1, 0, 0], step=0.5, stages=3, tail=False)
    plan = js.allocate(FORK, objective, resources, budget=[1, 0, 0])
    assert plan.beta[:, 0] == pytest.approx([1 / np.e, 1, 1])


def test_tied_spending_moves_every_member():
    routes = js.Resources(1e-3, groups=js.Groups.routes(RING, price=2))
    plan = js.allocate(RING, js.Risk([1, 0], [0, 1]), routes, 2)
    assert plan.beta == pytest.approx([2 / np.e] * 2) and plan.group_spend == pytest.approx([2])
    shots = js.Resources(1e-3, 0.9, groups=js.Groups.vaccination(FORK))
    plan = js.allocate(FORK, js.Risk([0, 1, 0], [1, 0, 0]), shots, 1)
    assert plan.node_spend == pytest.approx([0, 1, 0]) and plan.sites == 1
    assert (plan.beta[0], plan.delta[1]) == pytest.approx((1 / np.e, 1 - 0.5 / np.e))


def test_max_sites_against_every_choice_of_sites():
    net, cost, outbreak = landscape(3, n=3)
    objective = js.Risk(cost, outbreak, 2.5, "total")
    edges = np.arange(len(net.source))
    best = min(
        js.allocate(net, objective, js.Resources(1e-3, edges=np.isin(edges, pair)), 4).risk
        for pair in itertools.combinations(edges, 2)
    )
    plan = js.allocate(net, objective, CUT, 4, max_sites=2)
    assert plan.sites == 2 and plan.risk * (1 - plan.gap) <= best
    assert plan.risk == pytest.approx(best, 0.02)


@pytest.mark.parametrize("kind", ["single", "staged", "tied", "growth", "reciprocal"])
def test_sparse_plans_are_valid_and_no_denser(kind):
    for seed in range(3):
        *parts, limits = random_problem(seed, kind, 12, harsh=False)
        dense = js.allocate(*parts, **limits, throw=False)
        if dense.ok:
            sparse = js.allocate(*parts, **limits, sparsify=True)
            check_valid(*parts, limits, sparse)
            assert sparse.sites <= dense.sites
            few = js.allocate(*parts, **limits, max_sites=2, throw=False)
            assert few.sites <= 2 if few.ok else "Raise max_sites" in few.message
