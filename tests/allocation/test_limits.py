"""Limits of the user's own, posynomial costs and revisit intervals."""

import jax
import numpy as np
import pytest

import jaxspread as js
from jaxspread.allocation.convex.optimum import solve
from jaxspread.allocation.convex.program import assess, certify
from jaxspread.allocation.problem import pose
from tests.support.problems import FEATURES, featured_problem
from tests.support.verdict import check_valid, verdict

FORK = js.Network([0, 0], [1, 2], beta=1.0, delta=0.5, labels=["hub", "town", "farm"])
RISK, CUTS = js.Risk([0, 9, 1], [1, 0, 0], 0.5), js.Resources(1e-3)


def spend(*limits, **options):
    return js.allocate(FORK, RISK, CUTS, **{"budget": 1.0} | options, limits=limits)


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_agrees_with_a_model_written_apart(feature):
    compared = [verdict(*featured_problem(seed, feature, 10))[1] for seed in range(0, 20, 3)]
    assert sum(compared) >= 5


@pytest.mark.parametrize("feature", ["regions", "shares", "rows", "stage bounds"])
def test_no_multipliers_prove_more_than_is_true_under_limits(feature):
    rng, bounded = np.random.default_rng(0), 0
    for seed in (1, 2, 4, 5, 7):
        *parts, given = featured_problem(seed, feature, 8)
        program = pose(*parts, limits=tuple(given.pop("limits"))).within(**given).program
        best = solve(program, js.InteriorPoint(), thrifty=False)
        if best.ok and best.bound is not None:
            optimum = np.log(best.value) if program.cap is None else program.bill(best.x)
            prices = best.bound.prices
            for noise in (1e-3, 1.0):
                joint = prices.joint * np.exp(noise * rng.normal(size=len(prices.joint)))
                rough = best.multipliers, prices._replace(joint=joint)
                assert (
                    certify(program, assess(program, best.x), *rough).bound.lower <= optimum + 1e-9
                )
                bounded += 1
    assert bounded


def test_places_go_by_label_and_an_edge_counts_half_for_each_end():
    plan = spend(js.Limit(region={"town"}, at_most=0.3))
    np.testing.assert_allclose(plan.edge_spend, [0.6, 0.4], rtol=1e-6)
    plan = spend(js.Limit(edges={("hub", "town"): 1, ("hub", "farm"): -1}, at_least=0, at_most=0))
    np.testing.assert_allclose(plan.edge_spend, [0.5, 0.5], rtol=1e-6)
    assert spend(js.Limit(region={"town"}, at_most=0)).edge_spend[0] == 0


def test_a_demand_is_met_even_where_it_buys_nothing():
    demand = js.Limit(edges=[False, True], at_least=0.5)
    assert spend(demand, budget=None, risk_cap=100.0).edge_spend.tolist() == [0, 0.5]
    harmless = js.Risk([0, 9, 0], [1, 0, 0], 0.5, "total")
    plan = js.allocate(FORK, harmless, CUTS, 100.0, limits=[demand])
    np.testing.assert_allclose(plan.edge_spend, [np.log(1e3), 0.5], rtol=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"max_sites": 1}, {"uncertainty": js.Draws([[1, 1], [1, 2]])}]
)
def test_limits_that_cannot_be_kept_are_infeasible(options):
    with pytest.raises(js.AllocationError, match="all of the limits") as error:
        spend(js.Limit(at_least=2.0), **options)
    assert error.value.status == "infeasible"


@pytest.mark.parametrize("feature", ["regions", "shares"])
def test_limits_hold_on_few_sites(feature):
    planned = 0
    for seed in (1, 2, 4):
        net, objective, resources, given = featured_problem(seed, feature, 10)
        plan = js.allocate(net, objective, resources, **given, max_sites=5, throw=False)
        if plan.ok:
            planned += 1
            assert plan.sites <= 5
            check_valid(net, objective, resources, given, plan)
    assert planned


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.Limit(region=[1, 0, 0]), "at_most, at_least or both"),
        (lambda: js.Limit(at_least=2, at_most=1), "is above"),
        (lambda: js.Limit(at_least=25, share=True), "at_least"),
        (lambda: spend(js.Limit(nodes={"town"}, at_most=1)), "as its region"),
        (lambda: spend(js.Limit(region=[1, 0], at_most=1)), "one entry per node"),
        (lambda: spend(js.Limit(stages=[1, 0], at_most=1)), "each of 1 stages"),
        (lambda: spend(js.Limit(groups=[1], at_most=1)), "have none"),
        (lambda: spend(js.StageBounds(delta_max=[[0.6]])), "give Resources a delta_max"),
        (lambda: spend(js.Limit(at_most=1), solver=js.FirstOrder()), "limits of your own"),
        (lambda: jax.grad(lambda b: spend(js.Limit(at_most=1), budget=b).risk)(1.0), "limits of"),
        (lambda: js.PosynomialCost([1, 2], [1]), "each term"),
        (lambda: js.PosynomialCost([1], [-1]), "powers"),
    ],
)
def test_what_cannot_be_taken_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_posynomial_of_one_term_is_the_reciprocal_cost():
    models = "reciprocal", js.PosynomialCost([5], [1])
    risks = [js.allocate(FORK, RISK, js.Resources(0.1, model=m), 0.3).risk for m in models]
    assert risks[0] == pytest.approx(risks[1], rel=1e-9)


def test_a_staged_posynomial_has_gradients():
    risk = js.StagedRisk([0, 9, 1], [1, 0, 0], 0.1, 0.9, 2, aggregate="total")
    cuts = js.Resources(0.01, model=js.PosynomialCost([3, 1], [0.5, 1.5]))
    up, down = (
        js.allocate(FORK, risk, cuts, 0.01 + h, solver=js.InteriorPoint(1e-10))
        for h in (1e-5, -1e-5)
    )
    slope = js.sensitivity(FORK, risk, cuts, 0.01).marginal_value
    assert slope == pytest.approx((down.risk - up.risk) / 2e-5, rel=1e-4)


def test_each_revisit_interval_brings_its_node_to_the_cap():
    rate = np.array([0.2, 0.5, 0.5])
    intervals = js.revisit_intervals(FORK, RISK, 2.0, rate)
    assert intervals[2] == np.inf  # Its impact of 1 can never reach the cap.
    np.testing.assert_allclose((-np.expm1(-rate * intervals) * [10, 9, 1])[:2], 2.0, rtol=1e-6)
