"""Continuous-time risk, against dense solves and the published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspread as js
from jaxspread.risk import least_discount, longest_step
from jaxspread.risk.linalg import ordering
from tests.support import shapes
from tests.support.wildfire import wildfire


@pytest.fixture(params=["eliminated", "iterated"])
def method(request, monkeypatch):
    """Small graphs are eliminated whole, unless made to go the way of large ones."""
    if request.param == "iterated":
        monkeypatch.setattr(ordering, "_MOST_UPDATES", 0)


@pytest.mark.parametrize("shape", ["cycle", "grid", "sparse"])
def test_impact_and_its_infinities_match_a_dense_solve(x64, method, shape):
    net = shapes.network(shape, 300 if shape == "grid" else 60)
    random = np.random.default_rng(1)
    cost = 10 ** random.uniform(-6, 6, net.n) * (random.random(net.n) < 0.5)
    for factor in (3, 1.001, 0.999, 0.1):
        rate = shapes.growth(net) * factor
        expected = shapes.impact(net, cost, rate)
        np.testing.assert_allclose(js.impact(net, js.Risk(cost, 1, rate)), expected, rtol=1e-9)
    assert np.isinf(expected).any()


def test_risk_is_infinite_only_if_an_outbreak_can_start_where_impact_is():
    net = js.Network([0, 1, 2], [1, 0, 3], 2.0, 0.5)
    for aggregate in ("max", "total"):
        assert js.evaluate(net, js.Risk(1, 0.1, 1.0, aggregate)) == np.inf
        safe = js.Risk(1, [0, 0, 0, 0.3], 1.0, aggregate)
        assert js.evaluate(net, safe) == pytest.approx(0.2)
    assert js.evaluate(net, js.Risk(1, 0.1, 1.5)) == np.inf
    assert js.evaluate(net, js.Risk([0, 0, 0, 1.5], 1, 1.0)) == pytest.approx(4 / 3)
    assert least_discount(net, js.Risk(1, 0.1)) == pytest.approx(1.5)
    assert least_discount(net, safe) == pytest.approx(-0.5)
    assert longest_step(net) == 0.5


@pytest.mark.parametrize("wide", [False, True])
def test_gradients_under_jit_and_vmap_match_the_dense_adjoint(wide):
    net = shapes.network("sparse", 60)
    rate, cost = shapes.growth(net) + 0.5, np.linspace(0, 1, 60)

    def risk(beta, delta, cost):
        return js.evaluate(net.replace(beta=beta, delta=delta), js.Risk(cost, 0.1, rate, "total"))

    betas = np.stack([net.beta, net.beta * (np.arange(90) % 2)])
    with jax.enable_x64(wide):
        batch = jax.jit(jax.vmap(jax.value_and_grad(risk, (0, 1, 2)), (0, None, None)))
        values, gradients = jax.device_get(batch(betas, net.delta, cost))
    assert values.dtype == (np.float64 if wide else np.float32)
    for k, beta in enumerate(betas):
        matrix = rate * np.eye(60) - shapes.generator(net.replace(beta=beta))
        p, q = np.linalg.solve(matrix, cost), np.linalg.solve(matrix.T, np.full(60, 0.1))
        expected = 0.1 * p.sum(), q[net.source] * p[net.target], -q * p, q
        for got, want in zip((values, *gradients), expected, strict=True):
            np.testing.assert_allclose(got[k], want, rtol=1e-10 if wide else 1e-5, atol=1e-14)


@pytest.mark.parametrize("edges", [([], []), ([0], [0])])
def test_one_node_gives_finite_values_and_gradients(edges):
    net = js.Network(*edges, 0.0, 0.5, n=1)
    slope = jax.jit(jax.value_and_grad(lambda c: js.evaluate(net, js.Risk(c, 1, 1.5))))
    assert slope(0.0) == (0, 0.5)


def test_new_rates_and_any_kind_of_scalar_share_one_compilation(caplog):
    net = shapes.network("sparse", 60)
    js.evaluate(net, js.Risk(1.0, 0.5, 4.0))
    scalars = 5, np.float32(6), jnp.asarray(7.0)
    with jax.log_compiles():
        risks = [js.evaluate(net.replace(beta=0.1), js.Risk(1, 0.5, rate)) for rate in scalars]
    assert "Compiling" not in caplog.text
    assert risks[0] > risks[1] > risks[2]


def test_reference_values_without_spending(data):
    net, cost, outbreak, _ = wildfire(data / "wildfire-paper")
    assert js.evaluate(net, js.Risk(cost, outbreak)) == pytest.approx(0.1931484, abs=6e-8)
    total = js.Risk(cost, outbreak, aggregate="total")
    assert js.evaluate(net, total) == pytest.approx(14.838133, abs=1e-6)


def test_an_iteration_compiled_before_vmap_keeps_its_64_bits(monkeypatch):
    monkeypatch.setattr(ordering, "_MOST_UPDATES", 0)
    net = shapes.network("grid", 100)
    rates = shapes.growth(net) * np.array([1.01, 2], np.float32)
    risk = jax.jit(lambda rate: js.evaluate(net, js.Risk(1, 1, rate, "total")))
    expected = [shapes.impact(net, np.ones(100), rate).sum() for rate in rates]
    np.testing.assert_allclose(jax.vmap(risk)(rates), expected, rtol=1e-5)


def test_transformations_compose_in_any_order_in_32_bits():
    net = js.Network([0, 1], [1, 0], 1.0, 0.5)
    risk = jax.jit(lambda beta: js.evaluate(net.replace(beta=beta), js.Risk(1, 1, 1.5, "total")))
    betas = jnp.array([0.5, 1.0])
    np.testing.assert_allclose(jax.vmap(risk)(betas), 2 / (2 - betas), rtol=1e-6)
    for slope in (jax.grad(risk), jax.jit(jax.grad(risk)), jax.jacfwd(risk)):
        np.testing.assert_allclose(jax.vmap(slope)(betas), 2 / (2 - betas) ** 2, rtol=1e-6)
    assert jax.hessian(risk)(1.0) == pytest.approx(4)
    with jax.enable_x64(True):
        assert jax.grad(jax.grad(risk.__wrapped__))(1.0) == pytest.approx(4)
