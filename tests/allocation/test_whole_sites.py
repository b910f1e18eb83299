"""Whole sites under the convex objectives, against every set; and the advice on convex plans."""

import itertools

import numpy as np
import pytest

import jaxspread as js
from jaxspread.allocation.methods import whole_sites
from jaxspread.allocation.search import strategy
from tests.support import outcomes

N, RATE = 9, 4.0


def problem(seed):
    rng = np.random.default_rng(seed)
    source, target = np.nonzero((rng.random((N, N)) < 0.35) & ~np.eye(N, dtype=bool))
    net = js.Network(source, target, rng.uniform(0.3, 1.5, len(source)), 1.0, n=N)
    return net, rng.lognormal(0, 1, N), rng.random(N), rng.choice([1.0, 1.5], N)


def dense(net, cost, outbreak, aggregate, sites, efficacy):
    left = 1 - efficacy * np.isin(np.arange(N), sites)
    matrix = net.to_scipy().toarray() * left * left[:, None] - np.eye(N)
    if aggregate == "growth":
        return np.linalg.eigvals(matrix).real.max()
    each = outbreak * np.linalg.solve(RATE * np.eye(N) - matrix, cost)
    return each.max() if aggregate == "max" else each.sum()


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize(
    ("aggregate", "efficacy"), [("total", 1.0), ("total", 0.6), ("max", 1.0), ("growth", 0.8)]
)
def test_the_best_set_and_a_true_bound(aggregate, efficacy, listed, monkeypatch):
    if not listed:
        monkeypatch.setattr(whole_sites, "_MOST_LISTED", 0)
        monkeypatch.setattr(strategy, "_MOST_LISTED", 0)
    net, cost, outbreak, price = problem(1)
    objective = (
        js.GrowthRate() if aggregate == "growth" else js.Risk(cost, outbreak, RATE, aggregate)
    )
    cells = js.Resources(groups=js.Groups.cells(net, price), model="whole", efficacy=efficacy)
    plan = js.allocate(net, objective, cells, 3)
    sets = [
        s
        for k in range(4)
        for s in itertools.combinations(range(N), k)
        if price[list(s)].sum() <= 3
    ]
    best = min(dense(net, cost, outbreak, aggregate, s, efficacy) for s in sets)
    own = dense(net, cost, outbreak, aggregate, np.flatnonzero(plan.group_spend), efficacy)
    assert plan.risk == pytest.approx(own) == pytest.approx(best) and plan.spent <= 3
    assert plan.gap < 0.5 and (plan.status == "optimal" or not listed)


def test_the_bound_holds_for_a_poor_plan_too(monkeypatch):
    monkeypatch.setattr(whole_sites, "_MOST_LISTED", 0)
    monkeypatch.setattr(
        whole_sites, "search", lambda oracle, market, *_: strategy.Ranked(market.buy(np.ones(1)), 0)
    )
    for seed, efficacy in itertools.product(range(4), (1.0, 0.5)):
        net, cost, outbreak, _ = problem(seed)
        cells = js.Resources(groups=js.Groups.cells(net), model="whole", efficacy=efficacy)
        plan = js.allocate(net, js.Risk(cost, outbreak, RATE, "total"), cells, 2)
        pairs = itertools.combinations(range(N), 2)
        best = min(dense(net, cost, outbreak, "total", s, efficacy) for s in pairs)
        assert 0.6 * best < plan.risk * (1 - plan.gap) <= best


def test_a_cap_stages_and_an_infinite_start():
    net, cost, outbreak, _ = problem(2)
    cells = js.Resources(groups=js.Groups.cells(net), model="whole")
    risk = js.Risk(cost, outbreak, RATE, "total")
    two = js.allocate(net, risk, cells, 2)
    assert js.allocate(net, risk, cells, risk_cap=two.risk * 1.0001).spent == 2
    staged = js.StagedRisk(cost, outbreak, 0.1, 0.7, 2, aggregate="total")
    plan = js.allocate(net, staged, cells, 1)
    assert plan.group_spend.sum(1).tolist() == [1, 1]
    assert plan.risk == pytest.approx(float(js.evaluate(plan.network, staged)), rel=1e-5)
    weak = js.Risk(cost, outbreak, 0.1, "total")
    assert js.least_discount(net, weak) > 0.1 and np.isfinite(js.allocate(net, weak, cells, 4).risk)
    with pytest.raises(js.AllocationError, match="infinite whatever is bought"):
        js.allocate(net, weak, cells, 0)


def test_compare_is_exact_and_keeps_max_sites():
    net, cost, outbreak, _ = problem(0)
    parts = net, js.Risk(cost, outbreak, RATE, "total"), js.Resources(1e-3)
    table = js.compare(*parts, 6, max_sites=2)
    assert table["sites"].max() == 2 and table["difference"].min() == 0
    assert table.loc["nothing", "risk"] == pytest.approx(dense(net, cost, outbreak, "total", [], 1))
    for method in ("uniform", "degree", "eigenvector", "greedy"):
        plan = js.baseline(*parts, method, 6, max_sites=2)
        assert plan.sites <= 2 and plan.spent == pytest.approx(6)
    with pytest.warns(UserWarning, match="more than the rules of thumb may"):
        js.compare(*parts, 1, plans={"rich": plan})


def test_a_short_discount_points_to_expected_cost():
    net, town, ignitions, _ = outcomes.lake(9)
    plan = js.allocate(net, js.Risk(town, ignitions, 10.0), js.Resources(1e-3), 1)
    assert plan.horizon == 0.1 and "ExpectedCost" in plan.advice and "ExpectedCost" in repr(plan)
    fading = js.allocate(net.replace(beta=0.01), js.Risk(1, ignitions, 0.1), js.Resources(1e-3), 1)
    assert fading.horizon == 10 and not fading.advice


def test_a_weak_edge_that_caps_a_vaccine_is_named():
    net = js.Network([0, 1, 2], [2, 2, 3], [1, 0.0011, 1], 0.5, labels=["a", "b", "hub", "c"])
    shots = js.Resources(1e-3, groups=js.Groups.vaccination(net))
    with pytest.warns(UserWarning, match=r"hub \(at 9%, by .?b.? → .?hub.*efficacy"):
        js.allocate(net, js.Risk(1, {"a": 1}, 0.1), shots, 3)


def test_a_convex_plans_vaccine_lowers_the_background():
    net = js.Network([0], [1], 1.0, 0.5, background=[[0.1, 0.2], [0.3, 0.4]], background_interval=7)
    shots = js.Resources(1e-3, groups=js.Groups.vaccination(net))
    plan = js.allocate(net, js.Risk(1, 1, 1.0, "total"), shots, np.log(4))
    assert plan.network.background == pytest.approx(np.array([[0.1, 0.05], [0.3, 0.1]]))


@pytest.mark.parametrize(("aggregate", "reduce"), [("worst", np.max), ("mean", np.mean)])
def test_whole_sites_under_draws(aggregate, reduce):
    net, cost, outbreak, _ = problem(3)
    rates = net.beta * np.random.default_rng(0).uniform(0.2, 1.3, (3, len(net.beta)))
    cells = js.Resources(groups=js.Groups.cells(net), model="whole")
    risk, draws = js.Risk(cost, outbreak, RATE, "total"), js.Draws(rates, aggregate=aggregate)
    plan = js.allocate(net, risk, cells, 2, uncertainty=draws)
    best = min(
        reduce([dense(one, cost, outbreak, "total", pair, 1) for one in draws.networks(net)])
        for pair in itertools.combinations(range(N), 2)
    )
    assert plan.risk == pytest.approx(best) and plan.worst_network is not None
