"""The layer under JAX's transformations, at zeros and ties, and when it fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspread as js
from jaxspread.allocation.gradients import derivatives, store
from jaxspread.solvers.conic import cvxpy_layer
from jaxspread.solvers.interior_point import central_path
from tests.support import shapes

NET = shapes.network("sparse", 10, seed=1)
COST, OUTBREAK = np.random.default_rng(0).uniform(0.1, 1, (2, 10))
PROBLEM = NET, js.Risk(COST, OUTBREAK, 2.5, "total"), js.Resources(1e-2)
LAYER = js.AllocationLayer(*PROBLEM)
WEIGHTS = np.random.default_rng(1).normal(size=len(NET.source))
both_routes = pytest.mark.parametrize(
    "solver", [js.InteriorPoint(), js.CvxpyLayers()], ids=["native", "conic"]
)


def counted(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or real(*a, **k))
    return calls


@both_routes
def test_a_batch_in_32_bits_keeps_its_items_apart(solver):
    layer = js.AllocationLayer(*PROBLEM, solver)
    cap = js.allocate(*PROBLEM, budget=2.0).risk

    def loss(beta, cap):
        plan = layer(beta=beta, risk_cap=cap)
        return plan.edge_spend @ WEIGHTS, plan

    batch = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))
    gradient, plan = batch(NET.beta, jnp.array([cap, 1e-3, np.nan]))
    assert plan.status.tolist() == ["optimal", "infeasible", "failed"]
    assert plan.risk.dtype == np.float32 and np.isnan(plan.edge_spend[1:]).all()
    assert plan.gap[0] <= solver.tol and plan.spent[0] == pytest.approx(2.0, rel=2e-4)
    assert plan.least_risk[1] == pytest.approx(js.allocate(*PROBLEM, budget=1e4).risk, rel=1e-5)
    way = NET.beta * np.random.default_rng(2).uniform(size=len(WEIGHTS))
    up, down = (LAYER(beta=NET.beta + h * way, risk_cap=cap).edge_spend for h in (1e-5, -1e-5))
    assert gradient[0] @ way == pytest.approx(
        (up - down) @ WEIGHTS / 2e-5, rel=10 * solver.tol**0.8
    )
    assert not gradient[1:].any()


def test_new_values_do_not_compile_again(caplog):
    def risks(budgets, beta):
        net = NET.replace(beta=beta)
        return jax.vmap(lambda b: js.allocate(net, *PROBLEM[1:], budget=b).risk)(budgets).sum()

    slopes = jax.grad(risks)
    first = slopes(jnp.array([1.0, 2.0]), NET.beta)
    budgets = jnp.array([2.0, 3.0])
    with jax.log_compiles():
        second = slopes(budgets, 0.9 * NET.beta)
    assert "Compiling" not in caplog.text and (first != second).all()
    assert -first[1] == pytest.approx(js.sensitivity(*PROBLEM, 2.0).marginal_value, rel=1e-5)


def test_the_conic_layer_is_built_once(monkeypatch):
    layer = js.AllocationLayer(*PROBLEM, js.CvxpyLayers())
    layer(2.0)
    built = counted(monkeypatch, cvxpy_layer.ConicLayer, "__init__")
    given = {"beta": 0.9 * NET.beta, "cost": COST[::-1], "edge_price": 1 + abs(WEIGHTS) / 9}
    assert layer(2.5, **given).risk == pytest.approx(LAYER(2.5, **given).risk, rel=1e-6)
    assert not built


def test_a_wrong_conic_answer_is_no_plan():
    plan = js.AllocationLayer(*PROBLEM, js.CvxpyLayers(options={"max_iter": 1}))(2.0)
    assert plan.status == "failed" and np.isnan(plan.risk)


def test_backward_reuses_the_forward_solve_and_the_risk_needs_no_other(monkeypatch):
    store.KEPT.solves.clear()
    solves = counted(monkeypatch, derivatives, "Solved")
    adjoints = counted(monkeypatch, central_path.Adjoint, "__init__")
    jax.grad(lambda b: LAYER(b).risk)(2.0)
    assert (len(solves), len(adjoints)) == (1, 0)
    spend = jax.jacrev(lambda b: LAYER(b).edge_spend)(2.1)
    assert spend.sum() == pytest.approx(1, rel=1e-5)
    assert (len(solves), len(adjoints), len(store.KEPT.solves)) == (2, 1, 1)


def test_a_forgotten_solve_is_made_again(monkeypatch):
    monkeypatch.setattr(store, "_MOST_KEPT", 0)
    pulls = [jax.vjp(lambda b: LAYER(b).spent, budget)[1] for budget in (1.0, 2.0)]
    assert len(store.KEPT.solves) == 1
    assert pulls[0](1.0)[0] == pytest.approx(1, rel=1e-5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("zero", ["some", "budget", "beta", "cost", "outbreak"])
def test_zeros_get_one_sided_derivatives(zero):
    at = {"budget": np.float64(1.0), "beta": NET.beta, "cost": COST, "outbreak": OUTBREAK}
    if zero == "some":
        at = {k: v * (np.arange(v.size) % 3 > 0) if v.ndim else v for k, v in at.items()}
    else:
        at[zero] = 0 * at[zero]
    values, pull = jax.vjp(lambda at: (p := LAYER(**at), (p.risk, p.beta @ WEIGHTS))[1], at)
    values = np.array(values)
    (of_risk,), (of_plan,) = pull((1.0, 0.0)), pull((0.0, 1.0))
    assert all(np.isfinite(part).all() for part in jax.tree.leaves((of_risk, of_plan)))
    for name, value in at.items():
        if name == zero and zero in ("cost", "outbreak"):
            continue  # With nothing at risk every plan ties.
        moved = LAYER(**at | {name: value + 1e-6})
        assert of_risk[name].sum() == pytest.approx((moved.risk - values[0]) / 1e-6, 1e-3, 1e-6)
        if zero in ("some", "budget"):
            expected = (moved.beta @ WEIGHTS - values[1]) / 1e-6
            assert of_plan[name].sum() == pytest.approx(expected, 1e-2, 1e-3)


def test_at_a_tie_the_shared_total_has_its_derivative():
    chain = js.Network([0, 1], [1, 2], 1.0, 0.5)
    layer = js.AllocationLayer(chain, js.Risk([0, 0, 1], [1, 0, 0], 0.5), js.Resources(1e-3))
    of_budget, of_price = jax.jacrev(lambda b, w: layer(b, edge_price=w).edge_spend, (0, 1))(
        1.0, jnp.ones(2)
    )
    assert of_budget.sum() == pytest.approx(1, rel=1e-5) and (of_budget > 0).all()
    assert np.abs(of_price).max() < 1


def test_smoothing_reaches_unfunded_edges_and_costs_no_more_than_it_says():
    smooth, exact = js.AllocationLayer(*PROBLEM, smoothing=0.05), LAYER(1.0)
    plan, idle = smooth(1.0), exact.edge_spend == 0
    assert plan.status == "heuristic" and plan.spent <= 1
    assert 0 < 1 - exact.risk / plan.risk <= plan.gap <= 0.05
    sparse, dense = (
        jax.grad(lambda beta, layer=layer: layer(1.0, beta).edge_spend[idle].sum())(NET.beta)
        for layer in (LAYER, smooth)
    )
    assert np.abs(sparse).max() < 1e-7 and np.abs(dense[idle]).max() > 1e-3


def test_group_prices_are_an_argument():
    resources = js.Resources(1e-2, groups=js.Groups.cells(NET))
    layer = js.AllocationLayer(*PROBLEM[:2], resources)
    slope = jax.grad(lambda price: layer(1.0, group_price=price).risk)(1.0)
    # Dearer groups are the same as a smaller budget.
    assert slope == pytest.approx((layer(0.999).risk - layer(1.001).risk) / 2e-3, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LAYER(), "Give a budget"),
        (lambda: LAYER(1.0, beta=np.ones(3)), "one entry per edge"),
        (lambda: LAYER(1.0, node_price=2.0), "no effect without delta_max"),
        (lambda: LAYER(1.0, beta=np.ones((2, len(WEIGHTS)))), "needs a static network"),
        (lambda: jax.grad(lambda b: LAYER(b).risk)(-1.0), "is -1, but must be"),
        (lambda: js.AllocationLayer(*PROBLEM, js.Cvxpy()), "CvxpyLayers"),
        (lambda: js.AllocationLayer(*PROBLEM, js.CvxpyLayers(), smoothing=0.1), "InteriorPoint"),
        (lambda: js.AllocationLayer(*PROBLEM, throw=True)(risk_cap=1e-3), "cannot be met"),
        (lambda: js.risk_curve(*PROBLEM, 1.0), "flat list"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_sensitivities_of_one_edge_in_closed_form():
    # risk = beta * exp(-budget / price) * cost / ((r + delta0) * (r + delta1))
    net = js.Network([0], [1], 2.0, [0.5, 1.5], labels="ab")
    problem = net, js.Risk([0, 3], [1, 0], 0.5), js.Resources(1e-3)
    found, risk = js.sensitivity(*problem, budget=1.0), 3 / np.e
    assert found.marginal_value == pytest.approx(risk) and found.edge_price == pytest.approx([risk])
    assert found.delta == pytest.approx([-risk, -risk / 2]) and found.node_price is None
    assert found.top(2).to_numpy().tolist() == [
        ["beta", 0, "a", "b", pytest.approx(risk)],
        ["delta", 1, "b", None, pytest.approx(-0.75 * risk)],
    ]
    assert js.sensitivity(*problem, risk_cap=risk).marginal_value == pytest.approx(risk)
    curve = js.risk_curve(*problem, [0, 1, 99])
    assert curve.risk == pytest.approx([3, risk, 1.5e-3])
    assert curve.marginal_value == pytest.approx([3, risk, 0])


def test_a_curve_is_infinite_until_the_budget_suffices():
    loop = js.Network([0, 1], [1, 0], 2.0, 0.5)
    curve = js.risk_curve(loop, js.Risk(1, 1, 0.5), js.Resources(1e-3), [0.5, 3.0])
    assert curve.risk == pytest.approx([np.inf, 1 / (1 - 2 * np.exp(-1.5))])


def test_first_order_is_routed_to():
    plan = js.AllocationLayer(*PROBLEM, js.FirstOrder())(2.0, cost=2 * COST)
    assert plan.solver == "FirstOrder"
    assert float(plan.risk) == pytest.approx(2 * LAYER(2.0).risk, rel=1e-3)


@pytest.mark.usefixtures("x64")
def test_a_surplus_stays_unspent():
    # Only the first edge bears on the larger risk, and it is cut to its bound.
    net = js.Network([0, 2], [1, 3], [1.0, 0.1], 0.5)
    risk = js.Risk([0, 1, 0, 1e-3], [1, 0, 1, 0], 0.5)
    layer = js.AllocationLayer(net, risk, js.Resources(1e-2))
    spent, (of_budget, of_beta) = jax.value_and_grad(lambda *a: layer(*a).spent, (0, 1))(
        6.0, net.beta
    )
    assert spent == pytest.approx(np.log(100), rel=1e-6)
    np.testing.assert_allclose([of_budget, *of_beta], [0, 1, 0], atol=1e-6)


def test_the_learning_example(tmp_path):
    from examples.decision_focused import main

    regrets = main(small=True, out=tmp_path)
    assert all(0 <= regret < 1 for by_seed in regrets.values() for regret in by_seed)
    assert (tmp_path / "decision_focused.png").stat().st_size > 5_000
