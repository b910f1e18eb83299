"""Each rule against its definition, and every baseline against the optimum."""

import numpy as np
import pytest
import scipy.optimize

import jaxspread as js
from jaxspread.allocation.baselines.rules import METHODS
from tests.support import shapes
from tests.support.closed_loop import case, discounted_costs

CUT = js.Resources(beta_min=1e-3)
FORK = js.Network([0, 0, 1], [1, 2, 2], [1.0, 2.0, 0.002], 0.5)
FORK_RISK = js.Risk([0, 1, 3], [1, 0, 0], 0.5)


def test_uniform_passes_on_what_a_site_cannot_take():
    plan = js.baseline(FORK, FORK_RISK, CUT, "uniform", 6.0)
    rest = (6 - np.log(2)) / 2
    np.testing.assert_allclose(plan.edge_spend, [rest, rest, np.log(2)])


def test_degree_spends_in_proportion_to_weighted_degrees():
    degree = np.array([3.0, 1.002, 2.002])
    edges = js.baseline(FORK, FORK_RISK, CUT, "degree", 1.0).edge_spend
    products = degree[FORK.source] * degree[FORK.target]
    np.testing.assert_allclose(edges, products / products.sum())
    vaccines = js.Resources(1e-6, 0.99, groups=js.Groups.vaccination(FORK))
    for resources in (js.Resources(delta_max=0.99), vaccines):
        nodes = js.baseline(FORK, FORK_RISK, resources, "degree", 1.0).node_spend
        np.testing.assert_allclose(nodes, degree / degree.sum())


def test_eigenvector_levels_the_scores_of_the_dense_eigenvectors():
    net = shapes.network("hubs", 15)
    values, left, right = scipy.linalg.eig(shapes.generator(net), left=True)
    top = values.real.argmax()
    score = np.log(np.abs(left[net.source, top] * net.beta * right[net.target, top]))
    level = scipy.optimize.brentq(lambda t: np.maximum(score - t, 0).sum() - 5, -50, 50)
    plan = js.baseline(net, js.GrowthRate(), CUT, "eigenvector", 5.0, portions=250)
    np.testing.assert_allclose(plan.edge_spend, np.maximum(score - level, 0), atol=0.021)


def test_greedy_follows_finite_differences():
    net = shapes.network("sparse", 12)
    cost, price = np.linspace(0.1, 2, net.n), np.linspace(2, 1, len(net.source))
    rate, cut = shapes.growth(net) + 0.5, np.zeros(len(price))

    def risk(u):
        return shapes.impact(net.replace(beta=net.beta * np.exp(-u)), cost, rate).sum()

    for _ in range(4):
        gains = [risk(cut) - risk(cut + 1e-6 * unit) for unit in np.eye(len(cut))] / price
        cut[gains.argmax()] += 1 / price[gains.argmax()]
    objective, resources = js.Risk(cost, 1.0, rate, "total"), js.Resources(1e-3, edge_price=price)
    plan = js.baseline(net, objective, resources, "greedy", 4.0, portions=4)
    np.testing.assert_allclose(plan.edge_spend, cut * price, atol=1e-9)
    assert plan.risk == pytest.approx(risk(cut))


@pytest.mark.parametrize(
    ("kind", "goal"),
    [
        ("edges", "max"),
        ("nodes", "growth"),
        ("both", "periodic"),
        ("vaccination", "total"),
        ("routes", "growth"),
        ("cells", "static"),
        ("fading", "forecast"),
        ("reciprocal", "total"),
    ],
)
def test_baselines_are_valid_plans_with_their_true_gap(kind, goal):
    staged = goal in ("static", "periodic", "forecast")
    problem = case(5, kind, goal if staged else "static", stages=3, n=12)
    net, old, resources = problem.arguments
    objective, budget = js.GrowthRate(), 8.0 if kind == "cells" else 3.0
    if staged:
        objective = js.StagedRisk(
            old.cost, problem.initial, old.step, old.discount, 3, True, "total"
        )
    elif goal != "growth":
        objective = js.Risk(old.cost, problem.initial, shapes.growth(net) + 1, goal)
    best = js.allocate(net, objective, resources, budget)
    for method in METHODS:
        options = {"portions": 12} if method in ("eigenvector", "greedy") else {}
        plan = js.baseline(net, objective, resources, method, budget, **options)
        assert plan.status == "heuristic" and method in plan.solver
        spent = plan.edge_spend.sum(-1) + plan.node_spend.sum(-1)
        assert (spent <= budget).all()
        if kind != "cells":  # Whose bounds are met on the way.
            np.testing.assert_allclose(spent, budget)
        beta, delta = plan.network.rates()
        if not net.temporal:
            assert (beta >= 0.02).all() and (delta <= 0.9).all()
        if resources.edges is not None:
            assert not plan.edge_spend[~resources.edges].any()
        if goal == "growth":
            assert plan.risk == pytest.approx(shapes.growth(plan.network))
        elif staged:
            uncut = np.zeros((1, len(net.source) + net.n))
            linear, _ = discounted_costs(plan.network, objective, 0, uncut, problem.initial)
            assert linear <= plan.risk * (1 + 1e-9)
            assert linear == pytest.approx(plan.risk, rel=0.5 if goal == "forecast" else 1e-6)
        else:
            risks = problem.initial * shapes.impact(plan.network, old.cost, objective.discount_rate)
            assert plan.risk == pytest.approx(risks.max() if goal == "max" else risks.sum())
        assert plan.risk >= best.risk - 1e-5 * abs(best.risk)
        if goal != "growth":
            assert plan.gap == pytest.approx(1 - best.risk / plan.risk, abs=3e-6)


def test_a_total_is_spent_early_unless_purchases_fade():
    objective = js.StagedRisk(1.0, 0.5, 0.1, stages=3)

    def by_stage(resources, **budgets):
        return js.baseline(FORK, objective, resources, "uniform", **budgets).edge_spend.sum(1)

    np.testing.assert_allclose(by_stage(CUT, total_budget=3.0), [3, 0, 0])
    np.testing.assert_allclose(by_stage(CUT, budget=2.0, total_budget=3.0), [2, 1, 0])
    fading = js.Resources(1e-3, effect=[1, 0])
    np.testing.assert_allclose(
        by_stage(fading, budget=[5, 5, 0.2], total_budget=3), [1.4, 1.4, 0.2]
    )


def test_an_infinite_risk_is_reported_and_greedy_gets_out_of_it():
    net = js.Network([0, 1, *[2] * 8], [1, 0, *range(3, 11)], 2.0, 0.5)
    objective = js.Risk(1.0, 0.5, 0.5, "total")
    spread = js.baseline(net, objective, CUT, "uniform", 3.0)
    assert (spread.risk, spread.gap, spread.status) == (np.inf, 1.0, "heuristic")
    assert js.baseline(net, objective, CUT, "greedy", 3.0, portions=20).gap < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_zeros_free_sites_and_a_surplus(method):
    def plan(budget, net=FORK, objective=FORK_RISK, resources=CUT):
        return js.baseline(net, objective, resources, method, budget)

    assert plan(0.0).spent == 0 and plan(0.0).gap == pytest.approx(0, abs=1e-12)
    assert plan(1e6).spent == pytest.approx(np.log(FORK.beta / 1e-3).sum())
    assert plan(1.0, objective=js.Risk(0.0, 1.0)).risk == 0
    assert plan(1.0, js.Network([], [], 1.0, 0.5, n=3)).spent == 0
    free = plan(0.0, resources=js.Resources(1e-3, edge_price=[0, 1, 1]))
    np.testing.assert_allclose(free.beta, [1e-3, 2, 0.002])


def test_stages_with_nothing_to_buy():
    net, risk = js.Network([0], [1], 0.01, 0.5), js.StagedRisk(1, 1)
    plan = js.baseline(net, risk, js.Resources(beta_min=0.1), "uniform", 1.0)
    assert plan.spent == 0 and plan.risk == pytest.approx(float(js.evaluate(net, risk)), rel=1e-6)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="method must be one of 'uniform'"):
        js.baseline(FORK, FORK_RISK, CUT, "random", 1.0)
    with pytest.raises(ValueError, match="Give a budget"):
        js.baseline(FORK, FORK_RISK, CUT, "uniform")
    with pytest.raises(ValueError, match="portions has no effect"):
        js.baseline(FORK, FORK_RISK, CUT, "degree", 1.0, portions=5)
