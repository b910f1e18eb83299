"""The propositions of Wang, Zafar and Manchester, and each step against models written apart."""

import cvxpy as cp
import numpy as np
import pytest

import jaxspread as js
from jaxspread.allocation.control.fill import fill
from jaxspread.allocation.convex.optimum import solve
from tests.support import shapes
from tests.support.closed_loop import CLOCKS, case, discounted_costs, step_matrices
from tests.support.wildfire import wildfire

NODE_PRICE = 0.3  # That of the "both" cases, whose edges cost 1.


def cuts_of(edge_spend, node_spend):
    return np.concatenate([edge_spend, node_spend / NODE_PRICE], -1)


def decisions(problem, steps, budget=None):
    """Each step's state, decision and log reductions by stage, on states that jump about."""
    controller = js.Controller(*problem.arguments, problem.budget if budget is None else budget)
    random, held = np.random.default_rng(0), 0.0
    for _ in range(steps):
        state = problem.initial * random.random(problem.net.n)
        decision = controller.step(state)
        cuts = held + cuts_of(decision.edge_plan, decision.node_plan).cumsum(0)
        held = cuts[0]
        yield state, decision, cuts


@pytest.mark.parametrize(("seed", "stages"), [(0, 1), (4, 1), (5, 3), (6, 2)])
def test_impact_solves_the_bellman_equation(seed, stages):
    problem = case(seed, stages=stages)
    net, objective = problem.net, problem.objective
    for _, decision, cuts in decisions(problem, 5):
        steps = step_matrices(net, objective, 0, cuts, stages)
        A = [objective.discount * (np.diag(1 - recovery) + matrix) for matrix, recovery in steps]
        p = [np.linalg.solve(np.eye(net.n) - A[-1].T, objective.cost)]
        for earlier in A[-2::-1]:
            p.append(objective.cost + p[-1] @ earlier)
        np.testing.assert_allclose(decision.impact, p[-1], rtol=1e-8)
        np.testing.assert_allclose(decision.beta, net.beta * np.exp(-cuts[0, : len(net.source)]))
        np.testing.assert_allclose(1 - decision.delta, (1 - net.delta) * np.exp(-cuts[0, -net.n :]))


@pytest.mark.parametrize("stages", [1, 3])
def test_every_step_is_feasible_and_spends_all_until_the_bounds_are_met(stages):
    problem = case(1, stages=stages, n=8)
    net, budget = problem.net, 2.0
    room = np.log(net.beta / 0.02).sum() + NODE_PRICE * np.log((1 - net.delta) / 0.1).sum()
    steps = int(room / budget) + 3
    trace = js.control(*problem.arguments, problem.initial, budget, steps, history=True)
    expected = np.diff(np.minimum(budget * np.arange(steps + 1), room))
    np.testing.assert_allclose(trace.spent, expected, atol=1e-8)
    assert (trace.spent <= budget).all() and (trace.gap <= 1e-6).all()
    assert (trace.edge_history >= 0).all() and (trace.node_history >= 0).all()
    assert (trace.network.beta >= 0.02).all() and (trace.network.delta <= 0.9).all()
    np.testing.assert_allclose(trace.network.beta, 0.02)
    np.testing.assert_allclose(trace.network.delta, 0.9)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(("stages", "per_stage"), [(1, 1), (2, 2)])
def test_risk_and_bound_are_the_costs_of_the_two_models(clock, stages, per_stage):
    problem = case(5 + stages, clock=clock, stages=stages, per_stage=per_stage, n=10)
    for k, (state, decision, cuts) in enumerate(decisions(problem, 6)):
        linear, field = discounted_costs(problem.net, problem.objective, k * per_stage, cuts, state)
        assert decision.risk == pytest.approx(field, rel=2e-6)
        assert decision.risk < decision.bound
        # Before a network has entered its cycle, its tail takes the worst of the later rates.
        if clock in ("static", "periodic") or (k + stages) * per_stage >= 9:
            assert decision.bound == pytest.approx(linear, rel=1e-7)
        assert decision.bound >= linear * (1 - 1e-8)


def test_without_a_tail_both_costs_end_with_the_horizon():
    problem = case(2, stages=3, tail=False)
    for state, decision, cuts in decisions(problem, 2):
        costs = discounted_costs(problem.net, problem.objective, 0, cuts, state, steps=3)
        np.testing.assert_allclose([decision.bound, decision.risk], costs, rtol=1e-8)


def test_fading_purchases_wear_off_and_are_bought_again():
    problem = case(3, "fading", stages=2, n=8)
    net, effect = problem.net, np.array([1, 0.7] + [0.2] * 10)
    controller, bought = js.Controller(*problem.arguments, 6.0), []
    for k in range(5):
        decision = controller.step(problem.initial)
        planned = [*bought, *np.c_[decision.edge_plan, decision.node_plan]]
        bought.append(planned[k])
        cuts = [
            sum(effect[stage - j] * x for j, x in enumerate(planned[: stage + 1]))
            for stage in range(k, k + 5)
        ]
        np.testing.assert_allclose(decision.beta, net.beta * np.exp(-cuts[0][: -net.n]))
        assert (cuts[0][: -net.n] <= np.log(net.beta / 0.02) + 1e-9).all()
        linear, field = discounted_costs(net, problem.objective, k, cuts, problem.initial)
        assert decision.risk == pytest.approx(field, rel=2e-6) and linear <= decision.bound


def paper_programme(net, objective, state, budget):
    """The least value of the paper's programme (19), for rates within 0.02 and 0.9."""
    stages, h, alpha = objective.stages, objective.step, objective.discount
    y, u = cp.Variable((stages, net.n)), cp.Variable((stages, len(net.source)), nonneg=True)
    v = cp.Variable((stages, net.n), nonneg=True)
    leaves = 1.0 * (np.arange(net.n)[:, None] == net.source)
    rules = [
        cp.sum(u, 0) <= np.log(net.beta / 0.02),
        cp.sum(v, 0) <= np.log((1 - net.delta) / 0.1),
        cp.sum(u, 1) + NODE_PRICE * cp.sum(v, 1) <= budget,
    ]
    for k in range(stages):
        now, then = y[k], y[min(k + 1, stages - 1)]
        spread = then[net.target] - now[net.source] - cp.sum(u[: k + 1], 0)
        rules.append(
            leaves @ cp.exp(spread + np.log(alpha * h * net.beta))
            + cp.exp(then - now - cp.sum(v[: k + 1], 0) + np.log(alpha * h * (1 - net.delta)))
            + alpha * (1 - h) * cp.exp(then - now)
            + cp.exp(np.log(objective.cost) - now)
            <= 1
        )
    least = cp.Minimize(cp.log_sum_exp(y[0] + np.log(state + 1e-8)))
    return np.exp(cp.Problem(least, rules).solve("CLARABEL"))


@pytest.mark.parametrize(("seed", "stages"), [(2, 1), (5, 3)])
def test_a_later_step_solves_the_papers_programme(seed, stages):
    problem = case(seed, stages=stages, n=8)
    *_, (_, before, _), (state, decision, _) = decisions(problem, 4)
    net = problem.net.replace(beta=before.beta, delta=before.delta)
    least = paper_programme(net, problem.objective, state, problem.budget)
    assert (state + 1e-8) @ decision.impact == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "stages", "budget"),
    [("edges", 1, 9), ("nodes", 4, 1), ("vaccination", 2, 2), ("routes", 3, 0.01), ("cells", 1, 3)],
)
def test_each_gap_holds_against_a_cold_solve(kind, stages, budget):
    problem = case(4, kind, stages=stages)
    net, old, resources = problem.arguments
    controller = js.Controller(net, old, resources, budget, epsilon=1e-3)
    for state in np.random.default_rng(1).random((4, net.n)) ** 4 * 0.9:
        decision = controller.step(state)
        new = js.StagedRisk(old.cost, state + 1e-3, old.step, old.discount, stages, True, "total")
        cold = js.allocate(net, new, resources, budget, solver=js.InteriorPoint(1e-8))
        value = (state + 1e-3) @ decision.impact
        assert decision.gap <= 1e-6
        assert value * (1 - decision.gap - 1e-9) <= cold.risk <= value * (1 + 2e-8)
        assert decision.edge_spend.sum() + decision.node_spend.sum() == pytest.approx(budget)
        net = net.replace(beta=decision.beta, delta=decision.delta)
    assert (net.beta >= np.minimum(0.02, problem.net.beta)).all()


def test_a_reciprocal_cost_goes_on_from_what_was_bought():
    problem = case(2, "reciprocal")
    trace = js.control(*problem.arguments, problem.initial, 0.5, 4)
    old, new = problem.net.beta, trace.network.beta
    money = problem.resources.edge_price * (1 / new - 1 / old) / (1 / 0.02 - 1 / old)
    np.testing.assert_allclose(trace.edge_spend, money, atol=1e-12)
    np.testing.assert_allclose(trace.spent, 0.5, rtol=1e-4)


def test_a_named_conic_solver_gives_the_same_loop():
    problem = case(2, n=8)
    ours, theirs = (
        js.control(*problem.arguments, problem.initial, 1.0, 3, solver=solver)
        for solver in (None, js.Cvxpy("CLARABEL"))
    )
    np.testing.assert_allclose(theirs.bound, ours.bound, rtol=1e-4)


@pytest.mark.parametrize("stages", [1, 3])
def test_the_cost_that_follows_stays_under_each_bound(stages):
    problem = case(4, stages=stages, clock="periodic" if stages == 1 else "static")
    trace = js.control(*problem.arguments, problem.initial, 0.5, 60)
    later = 0.0
    for cost, bound in zip(trace.cost[::-1], trace.bound[::-1], strict=True):
        later = cost + problem.objective.discount * later
        assert later <= bound
    assert (trace.risk <= trace.bound).all()


@pytest.mark.parametrize("kind", ["edges", "both", "vaccination"])
def test_gamma_m_agrees_with_the_papers_programme(kind):
    net = shapes.network("hubs", 10)
    cost = np.random.default_rng(0).uniform(0.5, 2, net.n)
    u, v = cp.Variable(len(net.source), nonneg=True), cp.Variable(net.n, nonneg=True)
    money, options = cp.sum(u) + cp.sum(v), {"delta_max": 0.9}
    if kind == "edges":
        v, money, options = np.zeros(net.n), cp.sum(u), {}
    elif kind == "vaccination":
        u, money = v[net.target], cp.sum(v)
        options = {"delta_max": 0.9999, "groups": js.Groups.vaccination(net)}
    leaves = 1.0 * (np.arange(net.n)[:, None] == net.source)
    passed = leaves @ cp.multiply(cost[net.target] * net.beta, cp.exp(-u))
    rules = [passed <= cp.multiply(cost, 1 - cp.multiply(1 - net.delta, cp.exp(-v)))]
    rules.append(u <= np.log(net.beta / 1e-5))
    if options:
        rules.append(v <= np.log((1 - net.delta) / (1 - options["delta_max"])))
    least = cp.Problem(cp.Minimize(money), rules).solve("CLARABEL")
    objective = js.StagedRisk(cost, 0, 0.05, 0.7, 1, aggregate="total")
    trace = js.control(net, objective, js.Resources(1e-5, **options), 0.1, 3.0, 1)
    assert trace.gamma_m == pytest.approx(least, rel=1e-5)
    assert trace.estimated_turn == np.ceil(least / 3)


def test_gamma_m_at_its_extremes():
    net = js.Network([0], [1], [[1.0], [2.0]], 0.5, periodic=True)

    def gamma_m(cost, **options):
        objective = js.StagedRisk(cost, 0, 0.1, stages=1, aggregate="total")
        return js.Controller(net, objective, js.Resources(1e-2, **options)).gamma_m

    assert gamma_m([1, 1]) == pytest.approx(np.log(4), rel=1e-5)  # The worse snapshot decides.
    assert gamma_m([1, 1], effect=[1, 0.5]) == pytest.approx(2 * np.log(4), rel=1e-5)
    assert gamma_m([5, 1]) == gamma_m([1, 0]) == 0
    assert gamma_m([0, 1]) == gamma_m([1, 100]) == gamma_m([1, 1], effect=[1, 0]) == np.inf


def test_the_bound_falls_once_every_node_loses_more_cost_than_it_passes_on():
    net = shapes.network("grid", 30)
    objective = js.StagedRisk(1.0, 0, 0.1, 0.6, 1, aggregate="total")
    initial = 0.01 * (np.arange(net.n) == 14)
    trace = js.control(net, objective, js.Resources(1e-3), initial, 4.0, 200, history=True)
    beta = net.beta * np.exp(-trace.edge_history.cumsum(0))
    inside = [(np.bincount(net.source, row) < net.delta).all() for row in beta]
    turn = trace.observed_turn
    assert 0 < turn <= inside.index(True) and trace.estimated_turn <= inside.index(True) + 1
    assert trace.bound[turn] > trace.bound[turn - 1] and (np.diff(trace.bound[turn:]) < 0).all()


@pytest.mark.parametrize("stages", [1, 4])
def test_water_filling_agrees_with_a_conic_model(stages):
    random = np.random.default_rng(stages)
    z, (price, room) = random.normal(0, 2, (stages, 12)), random.uniform(0.3, 2, (2, 12))
    amounts = random.uniform(0.5, 2, stages).cumsum()
    u = cp.Variable(z.shape, nonneg=True)
    rules = [u[-1] <= room, u @ price == amounts, *(u[k - 1] <= u[k] for k in range(1, stages))]
    cp.Problem(cp.Minimize(cp.sum(cp.exp(z - u) @ price)), rules).solve("CLARABEL")
    for guess in (None, np.full(stages, 30.0)):
        np.testing.assert_allclose(fill(z, price, room, amounts, guess)[0], u.value, atol=1e-3)


@pytest.mark.parametrize(("stages", "steps"), [(1, 40), (4, 4)])
def test_wildfire_steps_after_the_first_need_no_conic_solve(data, stages, steps, monkeypatch):
    solved = []
    monkeypatch.setattr(
        "jaxspread.allocation.control.planner.solve",
        lambda *given, **named: solved.append(1) or solve(*given, **named),
    )
    net, cost, outbreak, mask = wildfire(data / "wildfire-authors")
    objective = js.StagedRisk(cost, outbreak, stages=stages, aggregate="total")
    trace = js.control(net, objective, js.Resources(1e-8, edges=mask), outbreak, 10.0, steps)
    assert trace.gap.max() <= 1e-6 and not trace.edge_spend[~mask].any()
    assert len(solved) <= 1
    np.testing.assert_allclose(trace.spent, 10.0, rtol=1e-5)
    if stages == 4:  # The first step is the staged allocation problem, whose value is known.
        assert trace.bound[0] == pytest.approx(153.7183, rel=2e-6)
