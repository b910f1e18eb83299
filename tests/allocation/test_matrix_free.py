"""FirstOrder, against the interior-point solver, published values and finite differences."""

import jax
import numpy as np
import pytest

import jaxspread as js
from bench.scale_problems import random_case
from tests.support import shapes
from tests.support.by_hand import dense_risk, dense_value
from tests.support.wildfire import wildfire

BASE = shapes.network("sparse", 40)
RANDOM = np.random.default_rng(0)
COST, OUTBREAK = RANDOM.uniform(0.1, 1, (2, 40))
CUTS = js.Resources(beta_min=1e-3)


def allocate(net, objective, resources=CUTS, solver=None, **options):
    solver = solver or js.FirstOrder()
    return js.allocate(net, objective, resources, solver=solver, **options)


def total(rate=1.0, cost=COST):
    return js.Risk(cost, OUTBREAK, rate, "total")


@pytest.mark.parametrize(
    ("variant", "aggregate"),
    [("edges", "total"), ("reciprocal", "total"), ("fading", "max"), ("vaccination", "total")],
)
def test_plans_are_allowed_and_their_gaps_hold(variant, aggregate):
    for seed in range(3):
        case = random_case(BASE, variant, aggregate, seed)
        plan, best = case.allocate(js.FirstOrder()), case.allocate(js.InteriorPoint())
        assert (plan.status, best.status, plan.solver) == ("optimal", "optimal", "FirstOrder")
        assert plan.gap <= 1e-3
        assert plan.risk * (1 - plan.gap) <= best.risk * (1 + 1e-9)
        assert plan.risk >= best.risk * (1 - 2e-6)
        money = plan.edge_spend.sum(-1) + plan.node_spend.sum(-1)
        assert np.all(money <= case.limits["budget"])
        assert plan.spent <= case.limits.get("total_budget", np.inf)
        if not case.net.temporal:
            assert (plan.beta >= np.minimum(case.resources.beta_min, case.net.beta)).all()
        assert (plan.delta <= 0.8).all()
        assert plan.risk == pytest.approx(
            float(js.evaluate(plan.network, case.objective)), rel=1e-6
        )


DRAWN = BASE.beta * RANDOM.uniform(0.6, 1.2, (3, len(BASE.beta)))
MAXIMUM = js.Risk(COST, OUTBREAK, 1.0)


@pytest.mark.parametrize(
    ("objective", "aggregate"),
    [
        (js.GrowthRate(), None),
        *(
            pytest.param(objective, aggregate, marks=pytest.mark.slow)
            for objective in (js.GrowthRate(), total(), MAXIMUM)
            for aggregate in ("worst", "mean")
        ),
    ],
)
def test_growth_rates_and_draws_have_true_values_and_gaps(objective, aggregate):
    draws = None if aggregate is None else js.Draws(DRAWN, None, aggregate, [1, 2, 5])
    shift = BASE.delta.max() * isinstance(objective, js.GrowthRate)
    for budget in (1.0, 8.0):
        plan = allocate(BASE, objective, budget=budget, uncertainty=draws)
        best = js.allocate(BASE, objective, CUTS, budget, uncertainty=draws)
        assert (plan.status, best.solver) == ("optimal", "InteriorPoint")
        assert (plan.risk + shift) * (1 - plan.gap) <= (best.risk + shift) * (1 + 1e-9)
        truth = dense_value(BASE, objective, draws or js.Draws(BASE.beta[None]), plan)
        assert plan.risk == pytest.approx(truth, rel=1e-8, abs=1e-9)


@pytest.mark.slow
def test_the_growth_rate_of_a_large_component_and_a_cap_on_it():
    net = js.Network(*shapes.hubs(400), 0.1, 0.5)
    best = js.allocate(net, js.GrowthRate(), CUTS, 10.0, solver=js.InteriorPoint())
    plan = allocate(net, js.GrowthRate(), risk_cap=best.risk)
    assert plan.spent * (1 - plan.gap) <= 10 <= plan.spent * (1 + 1e-5)
    assert plan.risk == pytest.approx(dense_risk(plan.network, js.GrowthRate()), abs=1e-9)


def test_pruning_keeps_to_few_sites_and_matches_reweighting():
    dense = allocate(BASE, total(), budget=8)
    plan = allocate(BASE, total(), budget=8, max_sites=4)
    peer = js.allocate(BASE, total(), CUTS, 8, max_sites=4, solver=js.InteriorPoint())
    assert plan.sites <= 4 < dense.sites and plan.risk <= 1.02 * peer.risk
    assert plan.risk * (1 - plan.gap) <= dense.risk
    fewer = allocate(BASE, total(), budget=8, sparsify=0.05)
    assert fewer.sites < dense.sites and fewer.risk <= 1.05 * dense.risk
    capped = allocate(BASE, total(), risk_cap=dense.risk, sparsify=True)
    assert capped.sites < dense.sites and capped.risk <= dense.risk


def test_a_second_derivative_is_refused():
    with pytest.raises(ValueError, match="no second derivatives"):
        jax.eval_shape(jax.hessian(lambda b: allocate(BASE, total(), budget=b).risk), 5.0)


@pytest.mark.slow
def test_a_gradient_at_the_default_tolerance_is_within_a_hundredth():
    slope = jax.jit(jax.grad(lambda b: allocate(BASE, MAXIMUM, budget=b).risk))
    for budget in (1.0, 4.0, 9.0):
        exact = js.sensitivity(BASE, MAXIMUM, CUTS, budget).marginal_value
        assert -float(slope(budget)) == pytest.approx(exact, rel=1e-2)


@pytest.mark.slow
def test_the_papers_plan(data):
    net, cost, outbreak, _ = wildfire(data / "wildfire-paper")
    solver = js.FirstOrder(tol=1e-6)
    plan = allocate(net, js.Risk(cost, outbreak), js.Resources(1e-4), solver, budget=25)
    assert (plan.risk, plan.sites) == (pytest.approx(0.0516198, abs=1e-7), 89)


def test_least_spending_under_a_cap_and_a_cap_out_of_reach():
    objective = total()
    best = js.allocate(BASE, objective, CUTS, budget=5, solver=js.InteriorPoint())
    plan = allocate(BASE, objective, risk_cap=best.risk)
    assert plan.risk <= best.risk
    assert plan.spent * (1 - plan.gap) <= 5 <= plan.spent * (1 + 1e-5)
    assert allocate(BASE, objective, risk_cap=1e6).spent == 0
    least = shapes.impact(BASE.replace(beta=1e-3), COST, 1.0) @ OUTBREAK
    with pytest.raises(js.AllocationError, match="cannot be met") as error:
        allocate(BASE, objective, risk_cap=least * 0.9999)
    assert error.value.least_risk == pytest.approx(least, rel=1e-3)


def test_a_budget_can_make_an_infinite_risk_finite_or_name_a_discount_that_would():
    assert js.evaluate(BASE, total(0.1)) == np.inf
    best = js.allocate(BASE, total(0.1), CUTS, budget=10, solver=js.InteriorPoint())
    assert allocate(BASE, total(0.1), budget=10).risk == pytest.approx(best.risk, rel=1e-3)
    with pytest.raises(js.AllocationError, match="infinite whatever") as error:
        allocate(BASE, total(0.1), budget=0)
    named = float(str(error.value).split("discount_rate above ")[1].split(",")[0])
    assert shapes.growth(BASE) < named < 1.05 * shapes.growth(BASE)


def test_zeros_units_and_surplus():
    plan = allocate(BASE, total(), budget=5)
    assert 0 < plan.sites < 40
    hours = BASE.replace(beta=BASE.beta / 24, delta=BASE.delta / 24)
    same = allocate(hours, total(1 / 24, COST * 1e6), js.Resources(1e-3 / 24), budget=5)
    np.testing.assert_allclose(same.edge_spend, plan.edge_spend, atol=1e-6)
    assert allocate(BASE, total(), budget=0).spent == 0
    free = allocate(BASE, total(cost=0 * COST), budget=5)
    assert (free.risk, free.spent, free.gap) == (0, 0, 0)
    assert allocate(BASE, total(), budget=1e9).spent <= np.log(BASE.beta / 1e-3).sum() + 1e-9


def test_a_failed_solve_is_no_plan():
    plan = allocate(BASE, total(), solver=js.FirstOrder(max_steps=2), budget=5, throw=False)
    assert plan.status == "failed"
    assert np.isnan([plan.risk, plan.spent, *plan.beta, *plan.edge_spend]).all()
    with pytest.raises(js.AllocationError, match="max_steps"):
        allocate(BASE, total(), solver=js.FirstOrder(max_steps=2), budget=5)
    with pytest.raises(ValueError, match="use InteriorPoint"):
        jax.grad(lambda b: allocate(BASE, js.GrowthRate(), budget=b).risk)(5.0)


@pytest.mark.slow
def test_gradients_in_a_batch_match_differences_and_survive_an_item_with_no_plan():
    solver, marks = js.FirstOrder(tol=1e-8), np.linspace(0, 1, 60)

    def loss(beta, budget, rate):
        net = BASE.replace(beta=beta)
        plan = allocate(net, total(rate), solver=solver, budget=budget, throw=False)
        return plan.risk + plan.edge_spend @ marks, plan.ok

    batch = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (None, 0, 0)))
    (by_beta, by_budget), ok = batch(BASE.beta, np.array([5.0, 0.0]), np.array([1.0, 0.1]))
    assert ok.tolist() == [True, False]
    assert not by_beta[1].any()
    way = BASE.beta * np.cos(np.arange(60))
    for slope, beta, budget in ((by_beta[0] @ way, way, 0), (by_budget[0], 0, 1)):
        low, high = (loss(BASE.beta + h * beta, 5 + h * budget, 1.0)[0] for h in (-1e-3, 1e-3))
        assert slope == pytest.approx((high - low) / 2e-3, rel=1e-3)


def test_risk_and_allocation_lower_for_cuda_with_no_host_callback():
    def hot(net, objective):
        plan = allocate(net, objective, budget=5, throw=False)
        return plan.edge_spend, plan.risk, js.evaluate(net, objective)

    lowered = jax.jit(hot).trace(BASE, total()).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()
    flat = jax.jit(lambda leaves: hot(*jax.tree.structure((BASE, total())).unflatten(leaves)))
    exported = jax.export.export(flat, platforms=["cuda"])(jax.tree.leaves((BASE, total())))
    assert exported.platforms == ("cuda",)
