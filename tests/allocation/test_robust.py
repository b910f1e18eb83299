import itertools

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxspread as js
from bench import robust as measured
from bench.calibration_data import airports, radius, record, ring
from tests.support import shapes

GROWTH = js.GrowthRate()
TOTAL, WORST = (js.Risk(np.arange(6.0), 0.1, 1.0, each) for each in ("total", "max"))
STAGED = js.StagedRisk(np.arange(6.0), 0.1, step=0.2, discount=0.8, stages=2)
BOTH = js.Resources(beta_min=0.01, delta_max=0.9)
NET = ring(6, 2, np.random.default_rng(0))


def value(net, objective):
    if objective is STAGED:
        return float(js.evaluate(net, objective))
    if objective is GROWTH:
        return shapes.growth(net)
    risks = objective.outbreak * shapes.impact(net, objective.cost, float(objective.discount_rate))
    return risks.max() if objective.aggregate == "max" else risks.sum()


def under(net, u, v):
    return net.replace(beta=net.beta * np.exp(-u), delta=1 - (1 - net.delta) * np.exp(-v))


def draws(aggregate="worst", count=5):
    random = np.random.default_rng(1)
    beta, delta = (
        rate * random.uniform(0.5, 1.5, (count, len(rate))) for rate in (NET.beta, NET.delta)
    )
    return js.Draws(beta, delta, aggregate)


def coherent(net=NET, noise=0.01, low=0.5):
    obs = js.Observations(record(net, np.linspace(0.05, 0.9, net.n), 8))
    return js.coherent_set(net, obs, low * net.beta, 1.8 * net.beta, noise)


def corners(found, node):
    """Every vertex of one node's polytope, by brute force."""
    edges = np.flatnonzero(NET.target == node)
    cuts = found.cuts.toarray()[:, edges]
    A = np.vstack([cuts[cuts.any(1)], np.eye(2), -np.eye(2)])
    b = np.r_[found.bound[cuts.any(1)], found.beta_high[edges], -found.beta_low[edges]]
    pairs = [
        p
        for p in map(list, itertools.combinations(range(len(b)), 2))
        if abs(np.linalg.det(A[p])) > 1e-12
    ]
    points = np.array([np.linalg.solve(A[p], b[p]) for p in pairs])
    return points[(points @ A.T <= b + 1e-10).all(1)]


@pytest.mark.parametrize("objective", [GROWTH, TOTAL, WORST, STAGED])
def test_intervals_plan_for_the_worst_corner(objective):
    limits = js.Intervals(0.5 * NET.beta, 1.5 * NET.beta, 0.8 * NET.delta, 1.2 * NET.delta)
    corner = NET.replace(beta=1.5 * NET.beta, delta=0.8 * NET.delta)
    plan = js.allocate(NET, objective, BOTH, 0.5, uncertainty=limits)
    assert plan.risk == pytest.approx(js.allocate(corner, objective, BOTH, 0.5).risk, rel=1e-5)
    assert value(plan.worst_network, objective) == pytest.approx(plan.risk, rel=1e-6)
    assert value(plan.network, objective) < plan.risk


@pytest.mark.parametrize("aggregate", ["worst", "mean"])
@pytest.mark.parametrize("objective", [GROWTH, TOTAL, WORST])
def test_draws_match_a_general_optimiser(objective, aggregate):
    sample, combine = draws(aggregate), np.max if aggregate == "worst" else np.mean
    members = sample.networks(NET)
    plan = js.allocate(NET, objective, js.Resources(delta_max=0.9), 1.0, uncertainty=sample)

    def values(v):
        matrices = [shapes.generator(under(net, 0, v)) for net in members]
        if objective is GROWTH:
            each = np.linalg.eigvals(matrices).real.max(1, keepdims=True)
        else:
            each = 0.1 * np.linalg.solve(np.eye(6) - matrices, np.arange(6.0))
            each = each.sum(1, keepdims=True) if objective is TOTAL else each
        return each

    def slack(z):
        return np.r_[
            (z[6:11, None] - values(z[:6])).ravel(),
            1 - z[:6].sum(),
            z[11] - (z[6:11] if aggregate == "worst" else z[6:11].mean()),
        ]

    peer = scipy.optimize.minimize(
        lambda z: z[11],
        np.r_[np.full(6, 0.1), np.full(6, 9.0)],
        method="SLSQP",
        bounds=[(0, 1)] * 6 + [(None, None)] * 6,
        constraints={"type": "ineq", "fun": slack},
        tol=1e-10,
    )
    assert plan.status == "optimal" and plan.gap <= 1e-6
    assert plan.risk == pytest.approx(combine(values(plan.node_spend).max(1)), abs=1e-9)
    assert plan.risk == pytest.approx(peer.fun, abs=1e-5)


@pytest.mark.parametrize("aggregate", ["worst", "mean"])
def test_staged_draws_reach_a_cap(aggregate):
    sample = draws(aggregate)
    plan = js.allocate(NET, STAGED, BOTH, total_budget=1.0, uncertainty=sample)
    capped = js.allocate(NET, STAGED, BOTH, risk_cap=plan.risk, uncertainty=sample)
    assert capped.risk <= plan.risk * (1 + 1e-11)
    assert capped.spent == pytest.approx(1.0, rel=1e-4)
    assert value(plan.worst_network, STAGED) >= plan.risk * (1 - 1e-6)


@pytest.mark.parametrize("objective", [GROWTH, TOTAL])
def test_no_vertex_of_a_coherent_set_is_worse_than_the_plan_says(objective):
    found = coherent()
    plan = js.allocate(NET, objective, BOTH, 1.0, uncertainty=found)
    assert plan.status == "optimal" and plan.spent <= 1
    beta = plan.worst_network.beta * np.exp(plan.edge_spend)
    assert found.contains(beta)
    assert value(plan.worst_network, objective) == pytest.approx(plan.risk, abs=1e-6)
    # On a product of polytopes, a member that no one node can worsen is the worst.
    for node in range(6):
        for corner in corners(found, node):
            rates = beta.copy()
            rates[NET.target == node] = corner
            member = under(NET.replace(beta=rates), plan.edge_spend, plan.node_spend)
            assert value(member, objective) <= plan.risk + 1e-6


@pytest.mark.parametrize("objective", [GROWTH, TOTAL])
def test_both_methods_for_a_coherent_set_agree(objective):
    ours, by_vertices = (
        js.allocate(NET, objective, BOTH, 1.0, uncertainty=coherent(), solver=solver)
        for solver in (None, js.Cvxpy("CLARABEL"))
    )
    assert ours.risk == pytest.approx(by_vertices.risk, abs=1e-4)


@pytest.mark.parametrize("objective", [GROWTH, TOTAL])
def test_dense_and_sparse_factors_agree_with_no_rounds_of_vertices(objective, monkeypatch):
    monkeypatch.setattr("jaxspread.allocation.robust.dual.solve_against", None)
    dense = js.allocate(NET, objective, BOTH, 1.0, uncertainty=coherent())
    monkeypatch.setattr("jaxspread.solvers.linalg.saddle._DENSE", 0)
    sparse = js.allocate(NET, objective, BOTH, 1.0, uncertainty=coherent())
    assert sparse.risk == pytest.approx(dense.risk, abs=1e-6)
    assert max(dense.gap, sparse.gap) <= 1e-6


@pytest.mark.parametrize(("degree", "rows", "cuts"), [(2, 8, "tight"), (8, 4, "published")])
def test_the_dualised_programme_of_the_paper_agrees(degree, rows, cuts, monkeypatch):
    """With more cuts than edges into a node, and with fewer."""
    monkeypatch.setattr("jaxspread.allocation.robust.dual.solve_against", None)
    net = ring(12, degree, np.random.default_rng(0))
    found = measured.airport_set(net, cuts, rows)
    plan = js.allocate(net, GROWTH, measured.RESOURCES, 2.0, uncertainty=found)
    assert 1 + plan.risk == pytest.approx(measured.dualised(net, found, 2.0)[1], abs=1e-5)


def test_max_risk_takes_each_edges_largest_coherent_rate():
    found = coherent()
    highest = np.concatenate([corners(found, node).max(0) for node in range(6)])
    np.testing.assert_allclose(found.highest(), highest, rtol=1e-6)
    plan = js.allocate(NET, WORST, BOTH, 0.0, uncertainty=found)
    assert plan.risk == pytest.approx(value(NET.replace(beta=highest), WORST), rel=1e-6)


@pytest.mark.parametrize("make", [coherent, draws, lambda: js.Intervals(0, 1.3 * NET.beta)])
def test_the_least_budget_for_extinction(make):
    nodes = np.arange(6) > 0
    resources = js.Resources(delta_max=4, delta_ceiling=5, nodes=nodes)
    plan = js.allocate(NET, GROWTH, resources, risk_cap=0, uncertainty=make())
    assert plan.risk <= 1e-11 and plan.node_spend[0] == 0
    assert js.allocate(NET, GROWTH, resources, 0.999 * plan.spent, uncertainty=make()).risk > 0
    short = js.allocate(
        NET, GROWTH, resources, plan.spent / 2, risk_cap=0, uncertainty=make(), throw=False
    )
    best = js.allocate(NET, GROWTH, resources, plan.spent / 2, uncertainty=make())
    assert short.status == "infeasible" and short.least_risk == pytest.approx(best.risk, abs=1e-5)


@pytest.mark.parametrize("seed", range(16))
def test_awkward_sets_are_certified(seed):
    random = np.random.default_rng(seed)
    net = shapes.network(["sparse", "tree", "chain", "hubs"][seed % 4], 12, seed)
    net = net.replace(beta=0.3 * net.beta)
    found = coherent(net, random.choice([0, 0.05]), random.choice([0, 0.5]))
    objective = (
        GROWTH
        if seed % 8 < 4
        else js.Risk(random.random(12), random.random(12) < 0.5, 2.0, "total")
    )
    groups = js.Groups.vaccination(net) if seed % 3 == 0 else None
    resources = js.Resources(
        0.01, 0.9, model=str(random.choice(["log", "reciprocal"])), groups=groups
    )
    plan = js.allocate(net, objective, resources, random.choice([0.3, 3, 1e3]), uncertainty=found)
    assert plan.gap <= 1e-6
    assert value(plan.network, objective) <= plan.risk + 1e-6
    assert value(plan.worst_network, objective) == pytest.approx(plan.risk, abs=1e-5)


@pytest.mark.parametrize("make", [coherent, draws])
def test_an_infinite_worst_case_names_a_discount_that_works(make):
    with pytest.raises(js.AllocationError, match="discount_rate above") as caught:
        js.allocate(NET, js.Risk(1, 1, 0.0, "total"), BOTH, 0.01, uncertainty=make())
    rate = float(str(caught.value).split("above ")[1].split(",")[0])
    assert js.allocate(NET, js.Risk(1, 1, rate, "total"), BOTH, 0.01, uncertainty=make()).ok


@pytest.mark.parametrize("make", [coherent, draws])
def test_few_sites(make):
    plan = js.allocate(NET, TOTAL, BOTH, 2.0, uncertainty=make(), max_sites=2)
    assert plan.sites <= 2
    assert value(plan.worst_network, TOTAL) == pytest.approx(plan.risk, rel=1e-6)


def test_the_matrix_free_solver_takes_intervals():
    limits, resources = js.Intervals(0, 1.5 * NET.beta), js.Resources(beta_min=0.2, delta_max=0.5)
    exact, rough = (
        js.allocate(NET, TOTAL, resources, 2.0, uncertainty=limits, solver=solver)
        for solver in (None, js.FirstOrder())
    )
    assert rough.risk == pytest.approx(exact.risk, rel=1e-3)
    assert value(rough.worst_network, TOTAL) == pytest.approx(rough.risk, rel=1e-5)


def test_an_edge_estimated_at_zero_can_be_cut():
    net = js.Network([0], [1], 0.0, 0.5)
    risk = js.Risk([0, 1], [1, 0], 0.5)
    plan = js.allocate(net, risk, js.Resources(beta_min=0.01), 1.0, uncertainty=js.Intervals(0, 2))
    assert plan.risk == pytest.approx(2 / np.e, rel=1e-5)


def test_refusals():
    def plan(uncertainty, budget=1.0, **options):
        return js.allocate(NET, GROWTH, BOTH, budget, uncertainty=uncertainty, **options)

    for call, words in [
        (lambda: js.Intervals([0.2, 0.1], [0.1, 0.2]), r"beta_high\[0\] is 0.1"),
        (lambda: js.Intervals(0, 1, delta_low=0.1), "both delta_low"),
        (lambda: js.Draws(np.ones(12)), "one row per draw"),
        (lambda: plan(js.Draws(np.ones((2, 5)))), "one entry per edge"),
        (lambda: plan(js.Intervals(0, np.inf)), "no upper limit"),
        (lambda: plan(coherent(ring(6, 2, np.random.default_rng(5)))), "another network"),
        (lambda: plan(coherent(NET), solver=js.FirstOrder()), "FirstOrder cannot"),
        (lambda: jax.jit(lambda budget: plan(draws(), budget))(1.0), "outside jit"),
        (lambda: plan((0, 1)), "uncertainty must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()


def test_the_airports(data):
    net = airports(data / "flights")
    published, tight = (measured.airport_set(net, cuts) for cuts in ("published", "tight"))
    prior = js.Intervals(0.5 * net.beta, 1.5 * net.beta)
    assert radius(net) == pytest.approx(1.2)
    assert measured.worst_radius(net, prior) == pytest.approx(1.55)
    assert measured.worst_radius(net, published) == pytest.approx(1.236, abs=5e-4)
    assert 1.2 <= measured.worst_radius(net, tight) <= 1.211
    assert measured.worst_radius(net, measured.noise_ignored(net, measured.noisy_record(net))) < 1.2
    known, robust = (
        js.allocate(net, GROWTH, measured.RESOURCES, 50, uncertainty=each) for each in (None, tight)
    )
    assert 1 + known.risk <= radius(robust.network) <= min(1.02 * (1 + known.risk), 1 + robust.risk)
